"""Ω on the host's own dense A and B, which are multiplied where they lie and are never changed."""

from __future__ import annotations

from functools import cached_property, partial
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


class _Sector:
    """A + B (`sign` 1), A − B (−1) or the whole real form of complex blocks (0), whose entries are made when read."""

    def __init__(self, A: Array, B: Array, sign: int) -> None:
        self._A, self._B, self._sign, self._width = A, B, sign, 1 if sign else 2
        self.shape = self._width * len(A), self._width * A.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: tuple[slice, slice]) -> _Sector:
        """It must not part the two rows or columns of a site."""
        ends = (part.indices(size)[:2] for part, size in zip(index, self.shape, strict=True))
        at = tuple(slice(start // self._width, stop // self._width) for start, stop in ends)
        return _Sector(self._A[at], self._B[at], self._sign)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        A, B = self._A, self._B
        if self._sign:
            return (np.add if self._sign > 0 else np.subtract)(A, B, dtype=float)
        blocks = DenseBlocks(A.shape, split=False, by_columns=A.strides[0] < A.strides[1])
        blocks.pair[0][:], blocks.pair[1][:] = A, B
        return blocks.real_form()[0]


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
        """A and B apart take twice the flops of the real form, so the 16-bit copy is made of that."""
        if self.coupled and self._kernel.is_packed:
            self._real_form.multiply_sectors(self._kernel, block, out)
        else:
            A, B = (partial(self.matrix.multiply, self._kernel, part) for part in (0, 1))
            multiply_by_blocks(A, B if self.coupled else None, block, out)

    @cached_property
    def _real_form(self) -> DenseMatrix:
        (A, B), (a, b), split = self.matrix.local(), self.matrix.diagonals.real, self.space.split
        sectors = [_Sector(A, B, sign) for sign in ((1, -1) if split else (0,))]
        diagonals = np.array([a + b, a - b] if split else [np.column_stack([a + b, a - b]).ravel()])
        return self.matrix.in_other_form(sectors, self._layout.scaled(self.space.width), diagonals)

    @property
    def parts(self) -> list[Any]:
        """A copy, in our own form and layout."""
        space, sites, arrays = self.space, self.space.sites, self.matrix.local()
        self.comm.require_memory(8.0 * self.entries * sites.local / sites.size, f"a copy of Ω at n = {space.n}")
        blocks = DenseBlocks((sites.local, sites.size), space.split, by_columns=True) if self.coupled else None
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
