"""What the readers of container files share: choosing a matrix in the file, and checking its size."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._assembly.rows import Rows, require_numbers
from .._errors import InputError
from .._parallel.machine import available_memory, readable_size


def pick(names: list[str], part: str | None, role: str, path: Path) -> str:
    """The one that was asked for, or the only one, or the one named like its role (A, B, Omega, H, M, dipoles)."""
    if part is not None:
        found = [name for name in names if name == part.strip("/")]
    else:
        found = names if len(names) == 1 else [name for name in names if name.lower() == role.lower()]
    if len(found) != 1:
        asked = "does not say which array to use" if part is None else f"has no array {part!r}"
        advice = f"Name one as {path}:{names[0]}" if names else ""
        raise InputError(f"{path} {asked}; it holds: {', '.join(names[:20]) or 'none'}. {advice}")
    return found[0]


def require_fits(size: float, name: str) -> None:
    """For what a library can only read whole."""
    if size > (free := available_memory()):
        raise InputError(
            f"{name} needs {readable_size(size)} to be read, but only {readable_size(free)} of memory is free"
        )


def sparse_rows(matrix: Any, name: str) -> Rows:
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    require_fits(8 * max(matrix.shape), name)
    rows = sparse.csr_matrix(matrix)
    is_complex = require_numbers(rows.dtype, name)
    return Rows(name, np.shape(rows), is_complex, True, lambda i, j: rows[i:j], entries=rows.nnz, in_memory=True)
