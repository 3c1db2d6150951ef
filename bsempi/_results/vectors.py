"""The distributed part of a result."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._parallel.ordering import Ordering
from .._parallel.runtime import PETSc

# From so many on all ranks, the vectors are too large to hold a second time beside X and Y.
_LEAST_SHARED_BYTES = 2**28


class Vectors:
    """The eigenvectors of a result, with the deflated pairs that `verify` must count as known."""

    def __init__(
        self, block: Block, ordering: Ordering, deflated: Block, deflated_values: Array, deflated_error: float
    ) -> None:
        self.space, self.ordering = block.space, ordering
        self.deflated, self.deflated_values, self.deflated_error = deflated, deflated_values, deflated_error
        self._block = block
        self._halves: Array | None = None

    @property
    def general(self) -> bool:
        """The pairs to deflate are kept in the operator's space, which then holds −k too."""
        return self.deflated.space.n != self.space.n

    @property
    def block(self) -> Block:
        if self._halves is None:
            return self._block
        block = self.space.empty(len(self._block))
        for j in range(len(block)):
            block[j : j + 1].assign(self.space.from_halves(*self._halves[:, j : j + 1]))
        return block

    def halves(self, pairs: slice = slice(None)) -> tuple[Array, Array]:
        """X and Y, each of shape (pairs, local sites)."""
        return self._block[pairs].halves() if self._halves is None else (self._halves[0, pairs], self._halves[1, pairs])

    def halves_for_mats(self) -> Iterable[Array]:
        """Both, in PETSc's scalars. Large ones take over the block's memory."""
        space, block, count = self.space, self._block, len(self._block)
        dtype = np.dtype(space.scalar)
        shared = dtype == PETSc.ScalarType and count * space.n * space.pair_bytes >= _LEAST_SHARED_BYTES
        if space.hermitian:
            return (X := block.columns.astype(PETSc.ScalarType, copy=not shared)), np.zeros(X.shape, X.dtype)
        if shared:
            columns = block.local.reshape(2 * count, space.rows.local).view(dtype)
            for j in range(count):
                columns[2 * j : 2 * j + 2] = np.concatenate(block[j : j + 1].halves())
            _permute(columns, np.arange(2 * count).reshape(count, 2).T.ravel())
            self._halves = columns.reshape(2, count, space.sites.local)
            return self._halves
        halves = np.empty((2, count, space.sites.local), PETSc.ScalarType)
        for j in range(count):
            halves[:, j : j + 1] = block[j : j + 1].halves()
        return halves

    def sort(self, order: Array) -> None:
        _permute(self._block.local, order)


def _permute(rows: Array, order: Array) -> None:
    """rows[:] = rows[order], with one row to spare."""
    done = order == np.arange(len(order))
    for start in range(len(order)):
        if not done[start]:
            first, at = rows[start].copy(), start
            while order[at] != start:
                rows[at], done[at], at = rows[order[at]], True, order[at]
            rows[at], done[at] = first, True
