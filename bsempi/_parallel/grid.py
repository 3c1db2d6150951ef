"""A two-dimensional grid of any number of ranks, for a dense matrix whose vectors are distributed by rows.

The ranks form about √p teams of about √p. A team holds the rows of its members, and each member holds one range of the
columns of all those rows. So a product brings a rank 1/√p of the vectors, and it sends each member a partial sum of
that member's rows. Teams may differ in size by one, which is how a prime p is served.

Members of a team are √p ranks apart, so that a rank's columns lie around its own rows, which it need not fetch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.gemm import Product
from .._kernels.stacks import Array
from . import messages
from .layout import Layout

_UNEVEN_ROWS, _UNEVEN_SHARE = 2, 1 / 8  # by which ranks may differ; what one has more than its partner is copied
_SWAP_BYTES = 2**22
_VECTORS, _SUMS = 1, 2  # message tags


class Patch(NamedTuple):
    """A rectangle of the matrix, in the rows of one member of the team."""

    member: int
    rows: slice
    """Among the member's own."""
    columns: slice
    values: Array


class Plan:
    """Who holds what, and who sends what. It needs no communicator, so that any number of ranks can be priced."""

    def __init__(self, counts: Array, rank: int, *, in_rows: bool = False) -> None:
        """With `in_rows`, each rank is a team of its own, and so keeps its rows."""
        self.rank, self._counts, ranks = rank, counts, len(counts)
        self._offsets = np.concatenate([[0], np.cumsum(counts)])
        even = np.ptp(counts) <= max(_UNEVEN_ROWS, _UNEVEN_SHARE * counts.max())
        self._teams = ranks if ranks < 4 or in_rows or not even else round(math.sqrt(ranks))
        self.team = self._team_of(rank)
        """From the next member on, and ourselves last."""
        self.columns = self.columns_of(rank)

    def _team_of(self, rank: int) -> list[int]:
        members = range(rank % self._teams, len(self._counts), self._teams)
        return sorted(members, key=lambda member: (member <= rank, member))

    def columns_of(self, rank: int) -> slice:
        size, order = len(range(rank % self._teams, len(self._counts), self._teams)), int(self._offsets[-1])
        return slice(rank // self._teams * order // size, (rank // self._teams + 1) * order // size)

    def rows_of(self, rank: int) -> slice:
        return slice(int(self._offsets[rank]), int(self._offsets[rank + 1]))

    def arriving(self) -> dict[int, slice]:
        """The rows of the vectors that each other rank sends here."""
        return self._overlaps(lambda rank: overlap(self.rows_of(rank), self.columns))

    def leaving(self) -> dict[int, slice]:
        return self._overlaps(lambda rank: overlap(self.rows_of(self.rank), self.columns_of(rank)))

    def _overlaps(self, common: Callable[[int], slice]) -> dict[int, slice]:
        return {rank: rows for rank in range(len(self._counts)) if rank != self.rank and length(rows := common(rank))}

    def stages(self) -> list[slice]:
        """Our columns in the order of their use: those of our own rows first, while the others arrive."""
        own = overlap(self.rows_of(self.rank), self.columns)
        others = slice(own.stop, self.columns.stop), slice(self.columns.start, own.start)
        return [stage for stage in ((own, *others) if length(own) else (self.columns,)) if length(stage)]

    def sent_rows(self) -> list[int]:
        """The length of each message of one product, for each vector."""
        return [*map(length, self.leaving().values()), *(int(self._counts[member]) for member in self.team[:-1])]

    def buffer_rows(self) -> int:
        """The rows of all that one product holds beside its argument and its result, for each vector."""
        return length(self.columns) + int(self._counts[self.team].sum() + len(self.team) * self._counts[self.rank])


class GridMatrix:
    """A matrix that moves between this rank's rows and its place in the grid, within the same memory.

    Each two members of a team swap the rectangles of their rows that lie in the other's columns. Where those differ in
    shape by a row or a column, that fringe is copied.
    """

    def __init__(self, rows: Array, layout: Layout, plan: Plan) -> None:
        self._local, self._comm, self._plan = rows, layout.comm, plan
        self._on_grid: bool | None = False
        self._fringes: list[Patch] | None = None

    def rows(self) -> Array:
        """Collective. They are valid until the next product."""
        self.move(on_grid=False)
        return self._local

    def patches(self) -> list[Patch]:
        """Collective."""
        if self._fringes is None:
            self._fringes = [patch for member in self._partners() for patch in self._copy_fringes(member)]
        self.move(on_grid=True)
        swapped = [
            Patch(member, slice(0, len(values)), _first(self._plan.columns, values.shape[1]), values)
            for member in self._plan.team
            for values in [self._common(member)]
        ]
        return [patch for patch in swapped + self._fringes if patch.values.size]

    def _partners(self) -> list[int]:
        """In rounds in which all members are paired off."""
        team = sorted(self._plan.team)
        partners = (team[(step - team.index(self._plan.rank)) % len(team)] for step in range(len(team)))
        return [member for member in partners if member != self._plan.rank]

    def _common(self, member: int) -> Array:
        plan, theirs = self._plan, self._plan.columns_of(member)
        return self._local[: length(plan.rows_of(member)), _first(theirs, min(length(theirs), length(plan.columns)))]

    def _copy_fringes(self, member: int) -> Iterator[Patch]:
        plan, (height, width) = self._plan, self._common(member).shape
        for rows, columns in ((slice(height, None), slice(0, width)), (slice(0, None), slice(width, None))):
            sent = self._local[:, plan.columns_of(member)][rows, columns]
            theirs = range(length(plan.rows_of(member)))[rows], range(plan.columns.start, plan.columns.stop)[columns]
            values = self._comm.swap(sent, member, tuple(map(len, theirs)))
            their_rows, our_columns = (slice(span.start, span.stop) for span in theirs)
            yield Patch(member, their_rows, our_columns, values)

    def move(self, *, on_grid: bool) -> None:
        if self._on_grid is None:
            raise RuntimeError("this problem was interrupted while its matrix moved between ranks; make it again")
        if self._on_grid != on_grid:
            self._on_grid = None
            for member in self._partners():
                common = self._common(member)
                step = max(1, _SWAP_BYTES // (common.itemsize * max(1, common.shape[1])))
                for band in (common[start : start + step] for start in range(0, len(common), step)):
                    band[:] = self._comm.swap(band, member, band.shape)
            self._on_grid = on_grid


class GridProduct:
    """Multiplies while the vectors arrive, and sends each member's sum while it works on the next."""

    def __init__(self, matrix: GridMatrix, layout: Layout, plan: Plan, kernel: Callable[[Array, int], Product]) -> None:
        """`kernel` gets a piece of the matrix, and the offset at which the main diagonal crosses it."""
        self._matrix, self._layout, self._plan, patches = matrix, layout, plan, matrix.patches()
        self._arriving, self._leaving, self._sent_rows = plan.arriving(), plan.leaving(), plan.sent_rows()
        self._work: list[tuple[list[int], dict[int, list[tuple[slice, slice, Product]]]]] = []
        """For each stage, the ranks that it waits for, and its products for each member."""
        for stage in plan.stages() or [slice(0, 0)]:
            senders = [rank for rank, rows in self._arriving.items() if length(overlap(rows, stage))]
            self._work.append((senders, {member: [] for member in plan.team}))
            for member, rows, columns, values in patches:
                if length(used := overlap(stage, columns)):
                    offset = plan.rows_of(member).start + rows.start - used.start
                    task = rows, _within(used, plan.columns), kernel(values[:, _within(used, columns)], offset)
                    self._work[-1][1][member].append(task)

    def __call__(self, source: Array) -> Array:
        """The argument and the result hold local columns, as (columns, rows)."""
        plan, own, mpi = self._plan, self._layout.own, self._layout.comm.mpi
        self._matrix.move(on_grid=True)

        def buffer(rows: slice) -> Array:
            return np.zeros((len(source), length(rows)), source.dtype)

        # The vectors travel row by row, so that each rank's part arrives in its place.
        vectors, mine = np.empty((length(plan.columns), len(source)), source.dtype), np.ascontiguousarray(source.T)
        arrivals = {
            rank: messages.start_receiving(mpi, vectors[_within(rows, plan.columns)], rank, _VECTORS)
            for rank, rows in self._arriving.items()
        }
        theirs = {member: buffer(own) for member in plan.team[:-1]}
        pending = [
            request for rank, sums in theirs.items() for request in messages.start_receiving(mpi, sums, rank, _SUMS)
        ]
        for rank, rows in self._leaving.items():
            pending += messages.start_sending(mpi, mine[_within(rows, own)], rank, _VECTORS)
        if length(kept := overlap(own, plan.columns)):
            vectors[_within(kept, plan.columns)] = mine[_within(kept, own)]

        ours = {member: buffer(plan.rows_of(member)) for member in plan.team}
        for index, (senders, tasks) in enumerate(self._work):
            messages.finish([request for rank in senders for request in arrivals[rank]])
            for member, products in tasks.items():
                for rows, columns, kernel in products:
                    ours[member][:, rows] += kernel(vectors[columns].T)
                if index == len(self._work) - 1 and member != plan.rank:
                    pending += messages.start_sending(mpi, ours[member], member, _SUMS)
                messages.advance(pending)
        messages.finish(pending)
        for sums in theirs.values():
            ours[plan.rank] += sums
        self._layout.comm.count_exchange([rows * len(source) * source.itemsize for rows in self._sent_rows])
        return ours[plan.rank]


def length(span: slice) -> int:
    return max(0, span.stop - span.start)


def overlap(first: slice, second: slice) -> slice:
    return slice(max(first.start, second.start), min(first.stop, second.stop))


def _within(span: slice, whole: slice) -> slice:
    return slice(span.start - whole.start, span.stop - whole.start)


def _first(span: slice, count: int) -> slice:
    return slice(span.start, span.start + count)
