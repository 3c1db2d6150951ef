"""Tables and lists of entries in text, as NumPy, pandas, spreadsheets and Fortran programs write them."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from .._assembly.rows import Rows
from .._errors import InputError
from .._kernels.stacks import Array
from . import sequences
from .arrays import in_memory, matrix_of
from .parts import require_fits, sparse_rows
from .sequences import Dump
from .settings import FileSettings
from .text import BLANKS, in_plain_notation, open_text

_FORTRAN_COMPLEX = re.compile(r"\(\s*([^\s,()j]+)\s*,\s*([^\s,()j]+)\s*\)")
_NUMBER = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_CELL = re.compile(rf"[-+]?{_NUMBER}(?:j|[-+]{_NUMBER}j)?", re.IGNORECASE | re.ASCII)
_COMMENT = re.compile(r"[#%!](?<!\S.)(?!N/A|[A-Z/0]+[!?]).*")  # but not a spreadsheet's #DIV/0!
_DIGITS_ALIKE = str.maketrans("123456789", "000000000")


@dataclass
class _Line:
    number: int
    cells: list[str]

    def numeric(self, first: int = 0) -> bool:
        return all(map(_CELL.fullmatch, set(" ".join(self.cells[first:]).translate(_DIGITS_ALIKE).split(" "))))


def read(path: Path, role: str, name: str, settings: FileSettings) -> Rows | None:
    """None if the file holds no numbers."""
    require_fits(8 * path.stat().st_size, name)
    if role != "dipoles" and (rows := sequences.read_plain(path, role, name, settings)) is not None:
        return rows
    with open_text(path) as stream:
        text, brackets = _FORTRAN_COMPLEX.subn(_as_one_cell, stream.read())
    lines = _lines(text, path)
    if not any(_CELL.fullmatch(cell) for line in lines for cell in line.cells):
        return None
    heading = _take_heading(lines, folded=role != "dipoles" and bool(settings.order or settings.packed))
    if len(lines[-1].cells) > 1 and not any(_CELL.fullmatch(line.cells[0]) for line in lines):  # row labels
        lines = [_Line(line.number, line.cells[1:]) for line in lines]
    dump = Dump(_values(lines, path), np.array([len(line.cells) for line in lines]))
    if role != "dipoles" and [name.lower()[:2] for name in heading] == ["im", "re"] and (dump.widths == 2).all():
        dump = dump._replace(values=dump.values.reshape(-1, 2)[:, ::-1].ravel())
    if role != "dipoles" and (rows := sequences.read(dump, path, role, name, settings)) is not None:
        return rows
    table = _without_counters(_table(dump, lines, path), role, lines)
    if role != "dipoles" and _is_list(table):
        return _from_list(table, name)
    width, names = table.shape[1], " ".join(heading[-2:]).lower()
    axes = [name.lower()[-1:] for name in heading[-width:]]
    if role == "dipoles" and sorted(axes) == list("xyz"[:width]):
        table = table[:, np.argsort(axes)]
    paired = re.search(r"(\b|_)re.* .*im", names) if role == "dipoles" else width == 2 * len(table)
    if paired and np.isrealobj(table) and width % 2 == 0:
        table, name = np.ascontiguousarray(table).view(complex), f"{name}, read as pairs of re and im,"
    # NumPy and MATLAB, which write 1+2j, put a row on each line. Other programs put a column there as often.
    order = "unknown" if paired or brackets else "usual"
    return replace(matrix_of(in_memory(table, order=order), name, role, settings), in_memory=True)


def _as_one_cell(pair: re.Match[str]) -> str:
    return f" {pair[1]}\0{pair[2]}j " + "\n" * pair[0].count("\n")


def _lines(text: str, path: Path) -> list[_Line]:
    stripped = (_COMMENT.sub("", line).strip(BLANKS) for line in text.split("\n"))
    found = [(number, line) for number, line in enumerate(stripped, start=1) if line.strip(",;\t")]
    sample = "".join(line for _, line in found[-3:])
    spaced = re.search(r"[\d)]\s+[-+(\d]", sample) and "." not in sample  # its commas can only be decimal
    separator = ";" if ";" in sample else "," if "," in sample and not spaced else None
    decimal_comma = separator != "," and "," in sample
    if decimal_comma and (found_point := next((n for n, line in found[1:] if re.search(r"\d\.\d", line)), None)):
        raise InputError(f"{path}, line {found_point}: the file has both decimal points and decimal commas. Use one")
    lines = []
    for number, line in found:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
        joined = "\1".join(cell.strip(BLANKS + "\"'").replace(" ", "_") for cell in cells).rstrip("\1")
        joined = in_plain_notation(joined.replace(",", ".") if decimal_comma else joined)
        joined = re.sub(r"[iI](?<=[\d.].)(?!\w)", "j", joined.replace("_+_", "+"))
        joined = re.sub(r"\(([^()]*j)\)", r"\1", joined)  # other brackets may be an accountant's minus sign
        lines.append(_Line(number, joined.replace("\0", "+").replace("+-", "-").replace("++", "+").split("\1")))
    return lines


def _take_heading(lines: list[_Line], *, folded: bool) -> list[str]:
    """Removes titles, names of columns and a line of sizes. Returns the last of them."""
    heading: list[str] = []
    labelled = not _CELL.fullmatch(lines[-1].cells[0])
    while len(lines) > 1:
        first, cells = lines[0], lines[0].cells
        words = not first.numeric(labelled) and not _CELL.fullmatch(cells[0])
        data = first.numeric(1) and any("." in cell for cell in cells[1:]) and len(cells) == len(lines[1].cells)
        sizes = all(map(str.isdecimal, cells)) and len(cells) <= 3 and len(cells) != len(lines[1].cells)
        sizes = sizes and (folded or str(len(lines) - 1) in (cells[0], cells[-1]))
        if not ((words and not data) or sizes or (labelled and len(cells) != len(lines[-1].cells))):
            break
        heading = lines.pop(0).cells
    return heading


def _values(lines: list[_Line], path: Path) -> Array:
    for line in lines:
        if not line.numeric():
            cell = next(cell for cell in line.cells if not _CELL.fullmatch(cell))
            raise InputError(f"{path}, line {line.number}: expected a number, but found {cell[:40]!r}")
    cells = [cell for line in lines for cell in line.cells]
    return np.array([*map(complex if any(cell[-1] in "jJ" for cell in cells) else float, cells)])


def _table(dump: Dump, lines: list[_Line], path: Path) -> Array:
    width = len(lines[0].cells)
    if line := next((line for line in lines if len(line.cells) != width), None):
        raise InputError(
            f"{path}, line {line.number}: it has {len(line.cells)} numbers, but line {lines[0].number} has "
            f"{width}. Is the file truncated? If its lines are only wrapped, set `order` or `packed`"
        )
    return dump.values.reshape(len(lines), width)


def _counts(values: Array) -> bool:
    return any(np.array_equal(values, np.arange(len(values)) + first) for first in (0, 1))


def _without_counters(table: Array, role: str, lines: list[_Line]) -> Array:
    """pandas numbers the columns in a first line, and the rows in a first column."""
    height, width = table.shape
    if role == "dipoles":
        plain = [all(map(str.isdecimal, line.cells)) for line in lines]
        table = table[1:] if _counts(table[0]) and plain[0] and not any(plain[1:]) else table
        return table[:, 1:] if width > 1 and len(table) > 3 and _counts(table[:, 0]) else table
    if height == width + 1 and _counts(table[0]):
        return table[1:]
    return table[:, 1:] if width - 1 in (height, 2 * height) and _counts(table[:, 0]) else table


def _is_list(table: Array) -> bool:
    """Lines of i, j and a value. A square table is one only if no matrix of ours could look like it."""
    index = table[:, :2].real
    if table.shape[1] not in (3, 4) or (index != np.floor(index)).any() or not 0 <= index.min() <= index.max() < 2**53:
        return False
    if len(table) == table.shape[1] and np.array_equal(np.abs(table), np.abs(table.T)):
        return False
    return table.shape != (2, 4) or not table[0, 2] == table[1, 0] != table[0, 0]


def _from_list(table: Array, name: str) -> Rows:
    sizes = table[0].real
    stated = len(sizes) == 3 and sizes[0] == sizes[1] >= table[:, :2].real.max() and sizes[2] == len(table) - 1
    index, values = table[int(stated) :, :2].real.astype(np.int64), table[int(stated) :, 2:]
    index -= index.min() > 0
    if len(np.unique(index, axis=0)) < len(index):
        raise InputError(f"{name} is read as a list of row, column and value, but names an entry twice")
    n = int(sizes[0] if stated else index.max() + 1)
    values = values[:, 0] + 1j * values[:, 1] if values.shape[1] == 2 else values[:, 0]
    return sparse_rows(sparse.coo_matrix((values, tuple(index.T)), (n, n)), f"{name}, read as a list of entries,")
