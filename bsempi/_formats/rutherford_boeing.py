"""The Rutherford–Boeing and Harwell–Boeing formats. SciPy reads only real unsymmetric files of the older one."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from .._assembly.rows import Rows
from .._errors import InputError
from .._kernels.stacks import Array
from .parts import sparse_rows
from .text import in_plain_notation, open_text

_KIND = re.compile(r"([rcip])([suhzr])([ae])\s+(\d+)\s+(\d+)\s+(\d+)(\s+\d+)?\s*", re.IGNORECASE)
_MIRRORS = {"s": np.positive, "h": np.conjugate, "z": np.negative}


def recognizes(lines: list[str]) -> bool:
    return len(lines) > 3 and bool(_KIND.fullmatch(lines[2].strip()))


def read(path: Path, name: str) -> Rows:
    with open_text(path) as stream:
        _, cards, kind, formats = (stream.readline().lower() for _ in range(4))
        field, symmetry, layout, *sizes = _KIND.findall(kind)[0]
        m, n, count = map(int, sizes[:3])
        widths = [int(width) for width in re.findall(r"\([^()]*?[iedfg](\d+)[^()]*\)", formats)]
        if layout != "a" or len(widths) < 3 - (field == "p"):
            raise InputError(f"{path} is elemental, or has Fortran formats that bsempi cannot read: {formats.strip()}")
        if any(map(int, cards.split()[4:])):  # Harwell–Boeing's line on right-hand sides
            stream.readline()
        pointers, rows = (
            _fields(stream, size, width, path) for size, width in zip((n + 1, count), widths, strict=False)
        )
        values = np.ones(count) if field == "p" else _fields(stream, count * (1 + (field == "c")), widths[2], path)
    matrix = sparse.csc_matrix(
        (values.view(complex) if field == "c" else values, rows.astype(int) - 1, pointers.astype(int) - 1), (m, n)
    )
    matrix.check_format(full_check=True)
    if symmetry in _MIRRORS:
        mirror = (sparse.tril(matrix, -1) + sparse.triu(matrix, 1)).T.tocsc()
        mirror.data = _MIRRORS[symmetry](mirror.data)
        matrix = matrix + mirror
    return sparse_rows(matrix, name)


def _fields(lines: Iterator[str], count: int, width: int, path: Path) -> Array:
    """Fields of a fixed width may touch. Some writers keep to no width, and put spaces between them."""
    numbers: list[float] = []
    while len(numbers) < count:
        if not (line := next(lines, "")).endswith("\n") and len(line) % width:
            line = ""
        if not line:
            raise InputError(f"{path} is truncated: a section ends after {len(numbers)} of {count} numbers")
        words = line.split()
        if any(len(word) > width for word in words) and not len(line := line.rstrip()) % width:
            words = [line[at : at + width] for at in range(0, len(line), width)]
        numbers += map(float, map(in_plain_notation, words))
    return np.array(numbers[:count])
