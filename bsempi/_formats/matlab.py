"""MATLAB's v4 to v7 files, through SciPy, which reads a variable whole."""

from __future__ import annotations

import math
import re
import struct
import warnings
from dataclasses import replace
from pathlib import Path

from scipy import io, sparse

from .._assembly.rows import Rows
from .._errors import InputError
from .arrays import in_memory, matrix_of
from .parts import pick, require_fits, sparse_rows
from .settings import FileSettings


def is_version_4(start: bytes) -> bool:
    """It has no signature, only five numbers and a name."""
    for ending, machine in (("<", 0), (">", 1)) if len(start) > 22 else ():
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{ending}5i", start)
        sound = kind // 100 == 10 * machine and min(rows, columns) >= 0 and imaginary in (0, 1) and length > 1
        if sound and re.fullmatch(rb"[A-Za-z_]\w*\0", start[20 : 20 + length]):
            return True
    return False


def read(path: Path, part: str | None, role: str, name: str, settings: FileSettings) -> Rows:
    variables = {key: (shape, kind) for key, shape, kind in io.whosmat(path, appendmat=False) if kind != "char"}
    if part is None and variables.get("Problem", ((), ""))[1] == "struct":
        part = "Problem.A"  # the SuiteSparse collection's layout
    first, *fields = part.strip("/").replace("/", ".").split(".") if part else (None,)
    key = pick(list(variables), first, role, path)
    if variables[key][1] != "sparse":
        size = 8 * math.prod(variables[key][0])
        require_fits(size, name)
        if size > 8 * 1032 * path.stat().st_size:  # the most that deflate can pack, at one byte a number
            raise InputError(f"{name} is truncated: it cannot hold a matrix of shape {variables[key][0]}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)  # Either of SciPy's sparse classes serves.
        value = io.loadmat(path, appendmat=False, variable_names=[key])[key]
    for field in fields:
        if field not in (getattr(value.dtype, "names", None) or ()):
            raise InputError(f"{path}: {key} has no field {field!r}")
        value = value[field][0, 0]
    if sparse.issparse(value):
        return sparse_rows(value, name)
    return replace(matrix_of(in_memory(value.T, by_columns=True), name, role, settings), in_memory=True)
