"""The numbers of a text file, shared out among the ranks, which parse them.

Plain text is cut at line ends, and each rank reads its own pieces. Rank 0 reads and deals out any other.
"""

from __future__ import annotations

import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import mmread
from threadpoolctl import ThreadpoolController

from .._errors import InputError
from .._kernels.stacks import Array
from .._parallel.communicator import Communicator
from .failures import reading
from .text import BLANKS, encoding_of, in_plain_notation, is_compressed, open_text

# Text is parsed in pieces, so that it is never held whole, and about so many bytes at each end are treated apart.
_PIECE_BYTES, _END_BYTES = 2**21, 2**13
_PLAIN = re.compile(rb"-?(0+\.?0*|\.0+)(e[-+]?0+)?")
_DIGITS_ALIKE = bytes.maketrans(b"123456789E", b"000000000e")
_ONE_A_LINE = bytes.maketrans(b" \t", b"\n\n")
_BRACKETS = str.maketrans("(,)", "   ")


@dataclass(frozen=True)
class Numbers:
    """Consecutive numbers, and the lines that they are on."""

    path: Path
    values: Array
    lines: Array
    first: int
    """The index of the first among all numbers of the file."""

    def within(self, start: int, count: float = math.inf) -> Numbers:
        """Ours among so many from index `start` on. Their `first` counts from there."""
        i, j = (int(min(max(index - self.first, 0), len(self.values))) for index in (start, start + count))
        return replace(self, values=self.values[i:j], lines=self.lines[i:j], first=self.first + i - start)

    def fail(self, what: str, at: int = 0) -> InputError:
        return InputError(f"{self.path}, line {self.lines[at]}: {what}")

    def table(self, columns: int) -> Array:
        """A line may hold several of its rows, but no part of one."""
        ends = np.flatnonzero(np.diff(self.lines, append=-1)) + 1
        if (broken := ends % columns != 0).any():
            end = ends[broken.argmax()]
            found = np.count_nonzero(self.lines == self.lines[end - 1])
            hint = ". Is the file truncated?" if end == len(self.values) and found < columns else ""
            raise self.fail(f"expected {columns} number(s), but found {found}{hint}", end - 1)
        return self.values.reshape(-1, columns)

    def entries(self, numbers: int) -> tuple[Array, Array]:
        """The indices and values of entries of one or two numbers. A half entry comes with zero for its other half."""
        if numbers == 1:
            return self.first + np.arange(len(self.values)), self.values
        before = self.first % 2 * bool(len(self.values))
        values = np.pad(self.values, (before, (before + len(self.values)) % 2)).view(complex)
        return self.first // 2 + np.arange(len(values)), values


class _Parsed(NamedTuple):
    values: Array
    counts: Array
    """For each line."""
    fault: str = ""
    """Of the line after those."""


def _parse_plain(data: bytes) -> _Parsed | None:
    """By SciPy, which is fast, but takes 1.5D-3 or 1,5 for another number. So each shape of line is checked first."""
    lines = data.translate(_DIGITS_ALIKE).removesuffix(b"\n").split(b"\n")
    shapes = [shape.split() for shape in set(lines)]
    widths = set(map(len, shapes))
    if len(widths) > 1 or 0 in widths or not all(map(_PLAIN.fullmatch, {word for line in shapes for word in line})):
        return None
    counts = np.full(len(lines), widths.pop())
    header = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % counts.sum()
    with suppress(ValueError, OverflowError):
        return _Parsed(mmread(io.BytesIO(header + data.translate(_ONE_A_LINE) + b"\n"))[:, 0], counts)
    return None


def _parse(text: str) -> _Parsed:
    """The ends are taken apart, because a header or a short last line would keep all the rest from the fast way."""
    if (parsed := _parse_plain(text.encode())) is not None:
        return parsed
    first, last = text.find("\n", _END_BYTES) + 1, text.rfind("\n", 0, -_END_BYTES) + 1
    if 0 < first < last and not (head := _parse_lines(text[:first])).fault:
        middle = text[first:last]
        middle = in_plain_notation(middle.translate(_BRACKETS) if middle.count("(") == middle.count(",") else middle)
        if (body := _parse_plain(middle.encode())) is not None:
            parts = head, body, (tail := _parse_lines(text[last:]))
            values, counts = (np.concatenate([part[at] for part in parts]) for at in (0, 1))
            return _Parsed(values, counts, tail.fault)
    return _parse_lines(text)


def _parse_lines(text: str) -> _Parsed:
    values: list[float] = []
    counts: list[int] = []
    for line in text.removesuffix("\n").split("\n") if text else ():
        line = line.replace("#", "%").partition("%")[0].strip(BLANKS)
        words = in_plain_notation(line.translate(_BRACKETS) if "(" in line or ")" in line else line).split()
        try:
            values += [float(word if word.isascii() and "_" not in word else "") for word in words]
        except ValueError:
            hint = ". Use a decimal point, and spaces between numbers" if set(line) & set(",;") else ""
            hint = hint or ("" if text.endswith("\n") or len(counts) < text.count("\n") else ". Is the file truncated?")
            return _Parsed(np.array(values), np.array(counts, int), f"expected numbers, but found {line[:60]!r}{hint}")
        counts.append(len(words))
    return _Parsed(np.array(values), np.array(counts, int))


def all_numbers(path: Path) -> tuple[Array, Array] | None:
    """Read by this rank alone, with the count on each line that has any. (re,im) is one number.

    It is None if the file holds anything else than numbers and whole lines of comment.
    """
    pieces, brackets = [], 0
    with open_text(path) as stream, _one_thread()():
        while text := stream.read(_PIECE_BYTES) + stream.readline():
            text = re.sub(r"(?m)^[ \t]*[#%](?!N/A|[A-Z/0]+[!?]).*", "", text) if "#" in text or "%" in text else text
            if "#" in text or "%" in text or text.count("(") != text.count(",") or (parsed := _parse(text)).fault:
                return None
            pieces.append(parsed)
            brackets += text.count("(")
    values, counts = (np.concatenate([piece[at] for piece in pieces]) for at in (0, 1))
    if not brackets:
        return values, counts[counts > 0]
    return (
        (values.view(complex), counts[counts > 0] // 2)
        if 2 * brackets == len(values) and not (counts % 2).any()
        else None
    )


def _one_thread() -> Callable[[], Any]:
    """Gives contexts in which SciPy's reader does not start a thread for every core of the node."""
    _parse_plain(b"0")  # loads it
    return partial(ThreadpoolController().select(user_api="scipy").limit, limits=1)


class SharedNumbers:
    """Iterating is collective. In each round a rank gets the numbers that follow those of the rank before it."""

    def __init__(self, path: Path, comm: Communicator) -> None:
        self._path, self._comm = path, comm
        self.count = self._lines = 0
        """Of all ranks, so far."""

    def __iter__(self) -> Iterator[Numbers]:
        comm, one_thread = self._comm, _one_thread()
        for piece in self._own_pieces() if comm.on_root(self._can_be_cut) else self._dealt_pieces():
            with one_thread():
                values, counts, fault = _parse(piece)
            sizes = np.array(comm.collect((len(values), len(counts))))
            first, line = (sizes[: comm.rank].sum(axis=0) + np.array([self.count, self._lines + 1])).tolist()
            self.count, self._lines = self.count + int(sizes[:, 0].sum()), self._lines + int(sizes[:, 1].sum())
            with comm.together():
                if fault:
                    raise InputError(f"{self._path}, line {line + len(counts)}: {fault}")
            yield Numbers(self._path, values, np.repeat(line + np.arange(len(counts)), counts), first)

    def truncated(self, what: str) -> InputError:
        return InputError(f"{self._path}, line {self._lines}: the file is truncated: it ends {what}")

    def _can_be_cut(self) -> bool:
        with reading(self._path), self._path.open("rb") as stream:
            start = stream.read(2**12)
            return b"\n" in start and encoding_of(start[:4]) == "utf-8-sig" and not is_compressed(self._path)

    def _own_pieces(self) -> Iterator[str]:
        comm = self._comm
        with comm.together(), reading(self._path):
            size = self._path.stat().st_size
        size = comm.broadcast(size)
        step = min(_PIECE_BYTES, -(-size // comm.size))
        for start in range(0, size, step * comm.size):
            with comm.together(), reading(self._path):
                piece = self._lines_starting_in(start + comm.rank * step, step)
            yield piece.decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")

    def _lines_starting_in(self, start: int, length: int) -> bytes:
        with self._path.open("rb", buffering=2**10) as stream:
            if start:
                stream.seek(start - 1)
                stream.readline()
            piece = stream.read(max(0, start + length - stream.tell()))
            return piece + stream.readline() if piece and not piece.endswith(b"\n") else piece

    def _dealt_pieces(self) -> Iterator[str]:
        comm, stream = self._comm, None
        with ExitStack() as stack:
            while True:
                pieces: list[str | None] = [None] * comm.size
                with comm.together(), reading(self._path):
                    if comm.rank == 0:
                        stream = stream or stack.enter_context(open_text(self._path))
                        pieces = [stream.read(_PIECE_BYTES) + stream.readline() for _ in pieces]
                if not comm.any(piece := comm.deal(pieces)[0] or ""):
                    return
                yield piece
