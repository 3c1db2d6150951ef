"""Factors of a dense Ω by ScaLAPACK, so that no rank holds a whole one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import EPS, Array
from .._kernels.subnormal import in_precision
from .._operators.stored import StoredOperator
from .._parallel.cyclic import Cyclic, CyclicGrid
from .._parallel.libraries import Library
from .hermitian_form import HermitianForm, dense_parts
from .inverse import Inverse
from .shifted import at_complex_shift

_TINY = np.finfo(float).tiny


def cholesky(matrix: Cyclic) -> bool:
    """Overwrites the matrix with its lower factor. False if it is not positive definite."""
    failed = matrix.grid.call("potrf", "L", matrix.shape[0], matrix)
    matrix.keep_lower()
    return not failed


def _solved(factor: Cyclic, columns: Array) -> Array:
    """For local columns, as (columns, rows)."""
    grid = factor.grid
    grid.call("potrs", "L", factor.shape[0], len(columns), factor, sides := grid.from_rows(columns.T))
    return sides.to_rows().T


def inverse(library: Library, matrix: StoredOperator) -> Inverse:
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


def is_definite(library: Library, matrix: StoredOperator) -> bool:
    with closing(CyclicGrid(library, matrix.space.rows)) as grid:
        return all(cholesky(grid.from_hermitian_rows(part)) for part in matrix.parts)


def shifted_inverse(library: Library, matrix: StoredOperator, shift: float) -> Inverse:
    """Of Ω − σC_n, for a σ below the spectrum."""
    form = HermitianForm(matrix.space)
    factor = form.shifted(grid := CyclicGrid(library, form.rows), form.omega(matrix), shift)

    def solve(block: Block) -> None:
        block.assign(form.block(_solved(factor, form.columns(block))))

    return Inverse(solve, cholesky(factor), _free=grid.close)


def inverse_inside(library: Library, matrix: StoredOperator, shift: float, norm: float, single: bool) -> Inverse:
    """The same for a σ inside the spectrum, up to a factor for each vector."""
    form = HermitianForm(matrix.space)
    shifted = form.shifted(grid := CyclicGrid(library, form.rows), form.omega(matrix), shift)
    solver = _pivoted(shifted.like(in_precision(shifted.local, np.float32 if single else np.float64, norm)))

    def solve(block: Block) -> None:
        sizes = np.max(grid.comm.collect(np.abs(block.local).max(axis=(1, 2), initial=_TINY)), axis=0)
        block.assign(form.block(solver(form.columns(block) / sizes[:, None], "N")))

    return Inverse(solve, definite=False, _free=grid.close)


def inverse_at(library: Library, matrix: StoredOperator, shift: complex) -> Inverse:
    """The same for a complex shift, on blocks of real parts and then imaginary parts."""
    form = HermitianForm(matrix.space)
    solver = _pivoted(form.shifted(grid := CyclicGrid(library, form.rows), form.omega(matrix), complex(shift)))

    def solve(block: Block) -> None:
        block.assign(form.block(at_complex_shift(solver, form.columns(block), matrix.space.split)))

    return Inverse(solve, definite=False, _free=grid.close)


def _pivoted(matrix: Cyclic) -> Callable[[Array, str], Array]:
    """Overwrites the matrix with its LU factors. The solver takes local columns, and "N", or "H" for the adjoint."""
    grid, order = matrix.grid, matrix.shape[0]
    pivots = np.zeros(len(matrix.local) + grid.block, np.intc)
    if grid.call("getrf", order, order, matrix, pivots):  # the shift is an eigenvalue to the last digit
        matrix.local[matrix.on_diagonal] += EPS * (matrix.local[matrix.on_diagonal] == 0)

    def solve(columns: Array, transposed: str) -> Array:
        sides = grid.from_rows(columns.T, matrix.local.dtype)
        grid.call("getrs", transposed.replace("H", "C"), order, len(columns), matrix, pivots, sides)
        return sides.to_rows().T.astype(columns.dtype)

    return solve
