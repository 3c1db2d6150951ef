"""Where the entries of a dense matrix lie on a grid of ranks, and moving them to and from a layout by rows.

Nothing here needs ScaLAPACK. The same layout describes a host's own matrix, the matrices that ELPA and ScaLAPACK get,
and the grid on which we multiply.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from .._kernels.stacks import Array
from .layout import Layout

ROWS, COLUMNS = 0, 1
"""The two axes of a matrix."""
Place = tuple[int, int] | None
"""A rank's row and column in the grid. A rank outside the grid has None, and holds nothing."""
Blocks = int | Array | None
"""How an axis is cut: into blocks of one size, at given edges, or with None into one even block for each place."""

# A matrix moves in so many pieces, so that the buffers stay small. With fewer entries, latency would dominate.
_PIECES, _LEAST_PIECE = 16, 2**17


class BlockCyclicLayout:
    """The blocks of each axis are dealt in turn to the places along it, starting at `first`.

    A rank keeps its rows and its columns in ascending order, as ScaLAPACK does. The layout needs no communicator, so
    that any number of ranks can be priced.
    """

    def __init__(self, places: Sequence[Place], blocks: tuple[Blocks, Blocks], first: tuple[int, int] = (0, 0)) -> None:
        self.places, self.blocks, self.first = places, blocks, first
        self._widths = Counter(place[ROWS] for place in places if place)
        """The places in each row of the grid. They need not be as many in all."""

    @classmethod
    def regular(
        cls, ranks: int, grid: tuple[int, int], block: tuple[int, int], order: str = "row"
    ) -> BlockCyclicLayout:
        """The first ranks fill the grid, by rows or by columns, as BLACS numbers them."""
        places = list(np.ndindex(grid)) if order == "row" else [place[::-1] for place in np.ndindex(grid[::-1])]
        return cls([*((row, column) for row, column in places), *[None] * (ranks - len(places))], block)

    @classmethod
    def in_teams(cls, counts: Array, teams: int) -> BlockCyclicLayout:
        """Each team holds the consecutive rows of its members, which share the columns evenly."""
        places = [(rank % teams, rank // teams) for rank in range(len(counts))]
        return cls(places, (np.concatenate([[0], np.cumsum(counts)]), None))

    @classmethod
    def by_rows(cls, counts: Array) -> BlockCyclicLayout:
        return cls.in_teams(counts, len(counts))

    def scaled(self, factor: int) -> BlockCyclicLayout:
        """For a matrix in which each entry has become a square of so many rows."""
        rows, columns = (None if blocks is None else factor * blocks for blocks in self.blocks)
        return BlockCyclicLayout(self.places, (rows, columns), self.first)

    def held(self, rank: int, axis: int, size: int, among: slice = slice(None)) -> Array:
        """The rows or the columns that a rank holds of so many, or of a range of them."""
        indices, blocks = np.arange(*among.indices(size)), self.blocks[axis]
        if (place := self.places[rank]) is None:
            return indices[:0]
        along = len(self._widths) if axis == ROWS else self._widths[place[ROWS]]
        if isinstance(blocks, int):
            block = indices // blocks
        else:
            edges = np.arange(along + 1) * size // along if blocks is None else blocks
            block = np.searchsorted(edges, indices, side="right") - 1
        return indices[(block + self.first[axis]) % along == place[axis]]

    def shape(self, rank: int, height: int, width: int) -> tuple[int, int]:
        return len(self.held(rank, ROWS, height)), len(self.held(rank, COLUMNS, width))

    def to_rows(self, local: Array, rows: Layout, out: Array, top: int = 0) -> Array:
        """Writes this rank's rows to `out`, and returns that. They count from the row `top` on. Collective."""
        for cyclic, in_rows in self._pieces(rows, out.shape[1], top):
            shapes = [(len(at), len(across)) for at, across in in_rows]
            received = rows.comm.exchange([local[at].astype(out.dtype, copy=False) for at in cyclic], shapes)
            for (at, across), piece in zip(in_rows, received, strict=True):
                out[_rectangle(at, across)] = piece
        return out

    def from_rows(self, own: Array, rows: Layout, out: Array) -> Array:
        """The reverse, from this rank's rows of a whole matrix."""
        for cyclic, in_rows in self._pieces(rows, own.shape[1], 0):
            sent = [own[_rectangle(at, across)].astype(out.dtype, copy=False) for at, across in in_rows]
            for at, piece in zip(cyclic, rows.comm.exchange(sent, [out[at].shape for at in cyclic]), strict=True):
                out[at] = piece
        return out

    def _pieces(
        self, rows: Layout, width: int, top: int
    ) -> Iterator[tuple[list[tuple[slice, slice]], list[tuple[Array, Array]]]]:
        """For each range of columns and each rank: its rows in our local array, and its entries in our rows."""
        rank, ranks, height = rows.comm.rank, range(rows.comm.size), top + rows.size
        theirs = slices_at(self.held(rank, ROWS, height), top + rows.offsets)
        ours = [self.held(other, ROWS, height, slice(top + rows.start, top + rows.stop)) for other in ranks]
        ours, columns = [at - top - rows.start for at in ours], self.held(rank, COLUMNS, width)
        step = max(math.ceil(width / _PIECES), _LEAST_PIECE // max(1, int(rows.counts.max())), 1)
        for start in range(0, width, step):
            (part,) = slices_at(columns, np.array([start, start + step]))
            spans = (self.held(other, COLUMNS, width, slice(start, start + step)) for other in ranks)
            yield [(at, part) for at in theirs], list(zip(ours, spans, strict=True))


def slices_at(indices: Array, edges: Array) -> list[slice]:
    """The parts of some ascending indices that lie between each two edges."""
    return [slice(int(start), int(stop)) for start, stop in pairwise(np.searchsorted(indices, edges))]


def crossings(rows: Array, columns: Array) -> Array:
    """For each of these rows of a matrix, which of these columns holds its diagonal entry, or −1 if none does."""
    at = np.searchsorted(columns, rows)
    return np.where(np.append(columns, -1)[at] == rows, at, -1)


def as_slice(indices: Array) -> slice | Array:
    """Ascending indices as a slice, if they are consecutive. NumPy is several times faster with that."""
    if len(indices) and indices[-1] - indices[0] >= len(indices):
        return indices
    return slice(int(indices[0]), int(indices[-1]) + 1) if len(indices) else slice(0, 0)


def _rectangle(rows: Array, columns: Array) -> tuple[slice | Array, ...]:
    down, across = as_slice(rows), as_slice(columns)
    return (down, across) if isinstance(down, slice) or isinstance(across, slice) else np.ix_(rows, columns)
