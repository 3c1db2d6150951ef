"""The product of a dense matrix that lies on a grid of ranks with vectors that are distributed by rows.

A rank gets the entries of the vectors that meet its columns, and sends a partial sum to each owner of its rows. On a
square grid both are 1/√p of the vectors.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._kernels.gemm import Product
from .._kernels.stacks import Array
from . import messages
from .block_cyclic import COLUMNS, ROWS, BlockCyclicLayout, as_slice, crossings, slices_at
from .layout import Layout
from .patches import Patch, joined, length, overlap

_VECTORS_TAG, _SUMS_TAG = 1, 2  # These tell the two kinds of message apart.


class OnGrid(Protocol):
    """A rank's share of a matrix. Its methods are collective."""

    def patches(self) -> list[Patch]: ...

    def move(self, *, on_grid: bool) -> None: ...


class InPlace(NamedTuple):
    """A host's own array, which is on the grid already and is never changed."""

    local: Array

    def patches(self) -> list[Patch]:
        return [Patch(slice(0, len(self.local)), slice(0, self.local.shape[1]), self.local)]

    def move(self, *, on_grid: bool) -> None:
        pass


class Plan:
    """What one rank sends and receives in a product, where the ranks own so many rows of the vectors."""

    def __init__(self, layout: BlockCyclicLayout, counts: Array, rank: int) -> None:
        self.layout, self.rank = layout, rank
        offsets = np.concatenate([[0], np.cumsum(counts)])
        order, own = int(offsets[-1]), slice(int(offsets[rank]), int(offsets[rank + 1]))
        self.rows, self.columns = (layout.held(rank, axis, order) for axis in (ROWS, COLUMNS))

        def by_owner(indices: Array) -> dict[int, slice]:
            return {other: part for other, part in enumerate(slices_at(indices, offsets)) if length(part)}

        def by_holder(axis: int) -> dict[int, Array]:
            held = (layout.held(other, axis, order, own) - own.start for other in range(len(counts)))
            return {other: indices for other, indices in enumerate(held) if len(indices)}

        self.arriving, self.leaving = by_owner(self.columns), by_holder(COLUMNS)
        """For each rank: which of our columns meet its rows of the vectors, and which of our rows meet its columns."""
        self.sums_leaving, self.sums_arriving = by_owner(self.rows), by_holder(ROWS)
        """The same for the rows of the matrix. All four include this rank itself."""

    def stages(self) -> list[slice]:
        """Our columns in the order of their use: those of our own rows first, while the others arrive."""
        own = self.arriving.get(self.rank, slice(0, 0))
        return [stage for stage in (own, slice(own.stop, len(self.columns)), slice(0, own.start)) if length(stage)]

    def sent_rows(self) -> list[int]:
        """The length of each message of one product, for each vector."""
        vectors = [len(rows) for rank, rows in self.leaving.items() if rank != self.rank]
        return vectors + [length(rows) for rank, rows in self.sums_leaving.items() if rank != self.rank]

    def buffer_rows(self) -> int:
        """The rows of all that one product holds beside its argument and its result, for each vector."""
        return len(self.columns) + len(self.rows) + sum(map(len, self.sums_arriving.values()))


class _Task(NamedTuple):
    rows: slice
    columns: slice
    product: Product
    senders: list[int]
    """The ranks whose vectors it needs."""
    served: list[int]
    """The ranks whose sums are complete after it."""


class GridProduct:
    """Multiplies while the vectors arrive, and sends each rank its sum while it works on the next."""

    def __init__(
        self, matrix: OnGrid, rows: Layout, plan: Plan, kernel: Callable[[Array, Array], Product], *, packs: bool
    ) -> None:
        """`kernel` gets a piece of the matrix, and the `crossings` of the main diagonal in it.

        One that `packs` reads its piece once, a few rows at a time, so the piece need not be one array.
        """
        self._matrix, self._comm, self._plan, patches = matrix, rows.comm, plan, matrix.patches()
        patches = joined(patches, len(plan.rows), len(plan.columns)) if packs else patches
        self._sent_rows, self._tasks = plan.sent_rows(), []
        for stage in plan.stages():
            senders = [rank for rank, at in plan.arriving.items() if rank != plan.rank and length(overlap(at, stage))]
            for down, across, values in patches:
                if length(down) and length(used := overlap(stage, across)):
                    piece = values[:, used.start - across.start : used.stop - across.start]
                    product = kernel(piece, crossings(plan.rows[down], plan.columns[used]))
                    self._tasks.append(_Task(down, used, product, senders, []))
                    senders = []
        self._unserved: list[int] = []
        for rank, at in plan.sums_leaving.items():
            if rank != plan.rank:
                last = next((task for task in reversed(self._tasks) if length(overlap(task.rows, at))), None)
                (last.served if last else self._unserved).append(rank)
        self._leaving = {rank: as_slice(at) for rank, at in plan.leaving.items()}
        self._summed = {rank: as_slice(at) for rank, at in plan.sums_arriving.items()}

    def __call__(self, source: Array) -> Array:
        """The argument and the result hold local columns, as (columns, rows)."""
        plan, rank, mpi, count = self._plan, self._plan.rank, self._comm.mpi, len(source)
        self._matrix.move(on_grid=True)

        # The vectors travel row by row, so that each rank's part arrives in its place.
        vectors, mine = np.empty((len(plan.columns), count), source.dtype), np.ascontiguousarray(source.T)
        arrivals = {
            other: messages.start_receiving(mpi, vectors[at], other, _VECTORS_TAG)
            for other, at in plan.arriving.items()
            if other != rank
        }
        theirs = {
            other: np.empty((count, len(at)), source.dtype) for other, at in plan.sums_arriving.items() if other != rank
        }
        pending = [
            part for other, sums in theirs.items() for part in messages.start_receiving(mpi, sums, other, _SUMS_TAG)
        ]
        for other, at in self._leaving.items():
            if other == rank:
                vectors[plan.arriving[rank]] = mine[at]
            else:
                pending += messages.start_sending(mpi, mine[at], other, _VECTORS_TAG)

        ours = np.zeros((count, len(plan.rows)), source.dtype)

        def serve(others: list[int]) -> None:
            for other in others:
                pending.extend(messages.start_sending(mpi, ours[:, plan.sums_leaving[other]], other, _SUMS_TAG))
            messages.advance(pending)

        serve(self._unserved)
        for task in self._tasks:
            messages.finish([request for other in task.senders for request in arrivals[other]])
            ours[:, task.rows] += task.product(vectors[task.columns].T)
            serve(task.served)
        messages.finish(pending + [request for requests in arrivals.values() for request in requests])
        image = np.zeros_like(source, order="C")
        for other, at in self._summed.items():
            image[:, at] += ours[:, plan.sums_leaving[rank]] if other == rank else theirs[other]
        self._comm.count_exchange([rows * count * source.itemsize for rows in self._sent_rows])
        return image
