"""Ω on the host's own dense A and B, which are multiplied where they lie and are never changed."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._blocks.hermitian import without_y
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._parallel.block_cyclic import COLUMNS, ROWS, BlockCyclicLayout, slices_at
from .dense_matrix import DenseMatrix
from .operator import Diagonal
from .stored import DenseBlocks, DenseOperator, multiply_by_blocks


def is_usable(space: Space, arrays: list[Array | None]) -> bool:
    """Whether BLAS can take the arrays of every rank as they are. Collective."""
    types = (np.float32, float) if space.split else (np.complex64, complex)
    usable = all(
        array is not None
        and array.dtype in types
        and (not array.size or (array.itemsize in array.strides and min(array.strides) > 0))
        for array in arrays
    )
    found = space.comm.collect({array.dtype for array in arrays if array is not None} if usable else set())
    return all(found) and len(set().union(*found)) == 1


class BorrowedOperator(DenseOperator):
    """`arrays` are this rank's shares of A, and of B if there is one. They must be `is_usable`."""

    has_structure = False

    def __init__(self, space: Space, arrays: list[Array], layout: BlockCyclicLayout, *, may_be_copied: bool) -> None:
        space = space.full if len(arrays) == 2 else without_y(space)
        matrix, self._layout = DenseMatrix(space, arrays, layout), layout
        a, *b = matrix.diagonals
        diagonal = Diagonal(a.real.copy(), b[0] if b else np.zeros_like(a))
        super().__init__(space, matrix, diagonal, space.form.columns * matrix.squares_off_diagonal)
        self.may_be_copied = may_be_copied

    def in_place(self) -> BorrowedOperator:
        """The host may have changed its entries since the last solve, and a rough copy lasts for this one alone."""
        return self._again(len(self.matrix.local()))

    def without_coupling(self) -> BorrowedOperator:
        if not self.coupled:
            return self
        return self._again(1) if self._added is None else self._again(1).shifted(self._added)

    def _again(self, blocks: int) -> BorrowedOperator:
        arrays = self.matrix.local()[:blocks]
        return BorrowedOperator(self.space, arrays, self._layout, may_be_copied=self.may_be_copied)

    def _multiply_stored(self, block: Block, out: Block) -> None:
        A, B = (partial(self.matrix.multiply, self._kernel, part) for part in (0, 1))
        multiply_by_blocks(A, B if self.coupled else None, block, out)

    @property
    def parts(self) -> list[Any]:
        """A copy, in our own form and layout."""
        space, sites, arrays = self.space, self.space.sites, self.matrix.local()
        self.comm.require_memory(8.0 * self.entries * sites.local / sites.size, f"a copy of Ω at n = {space.n}")
        blocks = DenseBlocks(space, by_columns=True) if self.coupled else None
        pair = blocks.pair if blocks else [np.empty((sites.local, sites.size), space.scalar, "F")]
        for array, rows in zip(arrays, pair, strict=True):
            self._layout.to_rows(array, sites, rows)
        assert self.diagonal is not None
        np.fill_diagonal(pair[0][:, sites.own], self.diagonal.a)
        return blocks.real_form() if blocks else pair

    def _stored_submatrix_of_a(self, sites: Array) -> Array:
        comm, offsets, A = self.comm, self.space.sites.offsets, self.matrix.local()[0]
        held = (self._layout.held(comm.rank, axis, self.space.n) for axis in (ROWS, COLUMNS))
        (rows, down, _), (columns, across, _) = (np.intersect1d(at, sites, True, return_indices=True) for at in held)
        pieces = [(rows[at], columns, A[np.ix_(down[at], across)]) for at in slices_at(rows, offsets)]
        own = sites[slices_at(sites, offsets)[comm.rank]]
        entries: Array = np.empty((len(own), len(sites)), self.space.scalar)
        for rows, columns, values in filter(None, comm.deal([piece if piece[2].size else None for piece in pieces])):
            entries[np.ix_(np.searchsorted(own, rows), np.searchsorted(sites, columns))] = values
        return entries
