"""Text in which a program has dumped a matrix as one sequence of numbers, however its lines are cut."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._assembly.rows import Rows
from .._kernels.stacks import Array
from .arrays import in_memory, matrix_of
from .numbers import all_numbers
from .settings import FileSettings

_BERKELEYGW = re.compile(r"hbse_[ab]\.dat(\.\w+)?")
_LIST_WIDTHS = (3, 4)  # These are the widths of the lines "i j value" and "i j re im".


class Dump(NamedTuple):
    values: Array
    widths: Array
    """The count of numbers on each line."""


def read_plain(path: Path, role: str, name: str, settings: FileSettings) -> Rows | None:
    """As `read`, for a file of nothing but numbers, which is parsed many times as fast as a table."""
    if (found := all_numbers(path)) is None or not len(found[0]):
        return None
    dump = Dump(*found)
    other_heading = not (dump.values[: dump.widths[0]].real % 1).any() and dump.widths[0] != dump.widths[:2][-1]
    return None if other_heading and not _without_sizes(dump, settings)[0] else read(dump, path, role, name, settings)


def read(dump: Dump, path: Path, role: str, name: str, settings: FileSettings) -> Rows | None:
    """None for a table whose lines are its rows, and for a list of entries.

    Lines of one or two numbers are always a sequence. Others are one after a line of sizes, or if a setting says so.
    """
    n, dump = _without_sizes(dump, settings)
    values, widths = dump
    lines, width = len(widths), int(widths[0])
    regular = bool((widths == width).all())
    if regular and n is None and _is_table(values.reshape(lines, width)):
        return None
    if regular and n == lines and width in (n, 2 * n):  # its rows
        return None
    if not ((regular and width <= 2) or n or settings.order or settings.packed):
        return None
    if _in_pairs(dump, n, settings):
        values, name = values.view(complex), f"{name}, read as pairs of re and im,"
    if berkeleygw := bool(n and _BERKELEYGW.fullmatch(path.name)):
        settings = replace(settings, order=settings.order or "fortran")
    rows = matrix_of(in_memory(values), name, role, settings)
    return replace(rows, in_memory=True, units="rydberg" if berkeleygw else None)


def _entries(n: int, settings: FileSettings) -> int:
    return n * (n + 1) // 2 if settings.packed else n * n


def _fits(count: int, settings: FileSettings) -> bool:
    return _entries(math.isqrt(2 * count if settings.packed else count), settings) == count


def _without_sizes(dump: Dump, settings: FileSettings) -> tuple[int | None, Dump]:
    """The n of a first line "n" or "n n" that the count of the other numbers bears out, and those numbers."""
    values, widths = dump
    sizes, rest = values[: widths[0]], values[widths[0] :]
    if len(sizes) <= 2 and (sizes == sizes[0]).all() and 1 < sizes[0].real <= len(rest) and not sizes[0].real % 1:
        n = int(sizes[0].real)
        is_entry = widths[0] == widths[1] and _fits(len(values), settings)
        if len(rest) in (_entries(n, settings), 2 * _entries(n, settings)) and not is_entry:
            return n, Dump(rest, widths[1:])
    return None, dump


def _is_table(table: Array) -> bool:
    """Whether the lines are rows, perhaps with a first line or column that counts them, or entries of a list."""
    lines, width = table.shape
    whole = (table.real % 1 == 0) & (table.real >= 0)
    listed = width in _LIST_WIDTHS and whole[:, :2].all() and table[:, 0].any()
    counted = (whole[0].all() and width == lines - 1) or (whole[:, 0].all() and width - 1 in (lines, 2 * lines))
    return width in (lines, 2 * lines) or bool(listed or (counted and lines > 1))


def _in_pairs(dump: Dump, n: int | None, settings: FileSettings) -> bool:
    """Whether the numbers are re and im in turn. Only a few counts, such as 210, make a packed triangle either way."""
    count = len(dump.values)
    if np.iscomplexobj(dump.values) or count % 2:
        return False
    if n or not _fits(count, settings):
        return (
            count == 2 * _entries(n, settings) if n else _fits(count // 2, settings) or bool((dump.widths == 2).all())
        )
    said = settings.dtype and np.dtype(settings.dtype).kind == "c"
    return _fits(count // 2, settings) and bool(said if settings.dtype else (dump.widths == 2).all())
