"""Cholesky factors of a dense Ω by ScaLAPACK, so that no rank holds a whole one."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._operators.stored import StoredOperator
from .._parallel.cyclic import Cyclic, CyclicGrid
from .inverse import Inverse


def dense_parts(matrix: StoredOperator) -> list[Array]:
    return [part.toarray() if sparse.issparse(part) else part for part in matrix.parts]


def side_by_side(plus: Array, minus: Array) -> Array:
    """The rows of a real problem's Ω, with each row and column of u followed by that of v."""
    rows = np.zeros((2 * len(plus), 2 * plus.shape[1]))
    rows[0::2, 0::2], rows[1::2, 1::2] = plus, minus
    return rows


def cholesky(matrix: Cyclic) -> bool:
    """Overwrites the matrix with its lower factor. False if it is not positive definite."""
    failed = matrix.grid.scalapack("potrf", "L", matrix.columns, matrix, info=True)
    matrix.keep_lower()
    return not failed


def _solved(factor: Cyclic, columns: Array) -> Array:
    """For local columns, as (columns, rows)."""
    grid = factor.grid
    grid.scalapack("potrs", "L", factor.columns, len(columns), factor, sides := grid.from_rows(columns.T), info=True)
    return sides.to_rows().T


def inverse(library: Any, matrix: StoredOperator) -> Inverse:
    space, factors = matrix.space, []
    grid = CyclicGrid(library, space.rows)
    for sector, part in enumerate(dense_parts(matrix)):
        factors.append(grid.from_hermitian_rows(part))
        if not cholesky(factors[-1]):
            pair, softest = space.zeros(1), grid.eigenpairs(grid.from_hermitian_rows(part), 1)
            pair.local[0, sector] = softest[1][0].to_rows()[:, 0] if softest else 1
            return Inverse(None, False, pair, grid.close)

    def solve(block: Block) -> None:
        for factor, columns in zip(factors, block.sectors, strict=True):
            columns[:] = _solved(factor, columns)

    return Inverse(solve, _free=grid.close)


def is_definite(library: Any, matrix: StoredOperator) -> bool:
    with closing(CyclicGrid(library, matrix.space.rows)) as grid:
        return all(cholesky(grid.from_hermitian_rows(part)) for part in matrix.parts)


def shifted_inverse(library: Any, matrix: StoredOperator, shift: float) -> Inverse:
    """Of Ω − σC_n: real with u and v side by side in a split space, and otherwise complex on u + iv."""
    space = matrix.space
    if space.hermitian:
        return inverse(library, matrix.shifted(-shift))
    grid = CyclicGrid(library, space.sites.scaled(2))
    factor = grid.from_rows(side_by_side(*matrix.parts) if space.split else matrix.parts[0].astype(complex))
    rows, columns = factor.indices
    i, j = np.nonzero(rows[:, None] == columns ^ 1)
    factor.local[i, j] -= shift if space.split else 1j * shift * (rows[i] - columns[j])

    def solve(block: Block) -> None:
        if space.split:
            alternating = block.local.swapaxes(1, 2)
            alternating[:] = _solved(factor, alternating.reshape(len(block), grid.rows.local)).reshape(
                alternating.shape
            )
        else:
            solved = _solved(factor, block.local[:, 0] + 1j * block.local[:, 1])
            block.local[:, 0], block.local[:, 1] = solved.real, solved.imag

    return Inverse(solve, cholesky(factor), _free=grid.close)
