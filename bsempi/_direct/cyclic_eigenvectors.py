"""The lowest eigenvectors of a dense Ω on a grid: by ELPA or ScaLAPACK on all ranks, or by LAPACK on rank 0.

ELPA makes the vectors at one end of a spectrum. With Ω = LLᵀ, the wanted pairs are at the end of that of L⁻¹JL⁻ᵀ,
whose eigenvalues are ±i/λ. LᵀJL, with ±iλ, has them in the middle, so all its vectors are made. But it keeps the high
states accurate too. Nothing is refined here: the caller measures the residuals. A routine returns None
where its factor shows that Ω is not definite, or not well conditioned.
"""

from __future__ import annotations

from contextlib import closing

import numpy as np

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._operators.stored import StoredOperator
from .._parallel.cyclic import Cyclic, CyclicGrid
from .._parallel.libraries import Library
from .cyclic_factors import cholesky
from .hermitian_form import HermitianForm, dense_parts
from .routines import Decomposition, Routine, is_well_conditioned

_PANEL_COLUMNS = 256  # So many columns keep GEMM at full speed, and include few of the zeros of a triangle.


def _hermitian(library: Library | None, matrix: StoredOperator, count: int, spread: float) -> Decomposition | None:
    space = matrix.space
    with closing(CyclicGrid(library, space.rows)) as grid:
        found = grid.eigenpairs(grid.from_hermitian_rows(dense_parts(matrix)[0]), count)
        if found is None:
            return None
        X = found[1][0].to_rows().T[:, None]  # a view of all n columns, which a few must not keep alive
        return Decomposition(found[0], space.block(np.ascontiguousarray(X) if count == space.n else X.copy()))


def _product_form(library: Library | None, matrix: StoredOperator, count: int, spread: float) -> Decomposition | None:
    """For a real problem, of order n. With A − B = LLᵀ, the eigenvalues of Lᵀ(A + B)L are λ²."""
    space, n = matrix.space, matrix.space.n
    with closing(CyclicGrid(library, space.rows)) as grid:
        W, L = map(grid.from_hermitian_rows, dense_parts(matrix))
        if not _factored(L, spread):
            return None
        grid.call("trmm", "R", "L", "N", "N", n, n, 1.0, L, W)
        grid.call("trmm", "L", "L", "T", "N", n, n, 1.0, L, W)
        if (found := grid.eigenpairs(W, count)) is None or not found[0][0] > 0:
            return None
        values, (Y,) = np.sqrt(found[0]), found[1]
        Z, roots = space.empty(count), np.sqrt(values[:count, None])
        Z.local[:, 0] = _multiplied(L, Y.copy()).to_rows().T / roots
        Z.local[:, 1] = _divided(L, Y).to_rows().T * roots
    return Decomposition(values, Z)


def _factor_form(library: Library | None, matrix: StoredOperator, count: int, spread: float) -> Decomposition | None:
    """Of order 2n. For a real problem the rows of u and v alternate, and the symmetric swap of the two stands for J."""
    space, order, skew, inverse = matrix.space, 2 * matrix.space.n, not matrix.space.split, count < matrix.space.n
    with closing(CyclicGrid(library, space.sites.scaled(2))) as grid:
        L = grid.from_hermitian_rows(HermitianForm(space).omega(matrix))
        if not _factored(L, spread) or (inverse and grid.call("trtri", "L", "N", order, L)):
            return None
        found = grid.eigenpairs(_congruence(L, inverse, skew), count, skew=skew)
        if found is None:
            return None
        ends, parts = -found[0][: space.n], found[1]
        if inverse:
            columns = [_multiplied(L, Y, "T").to_rows().T for Y in parts]
            return Decomposition(
                1 / ends.clip(np.finfo(float).tiny ** 0.5), _pairs(space, columns).scaled(np.sqrt(2 / ends[:count]))
            )
        # Dividing by the factor magnifies the errors of high states, and multiplying by it those of low states.
        high = int((np.square(ends) > ends[0] * ends[-1]).sum())
        for Y in parts:
            _multiplied(L, Y.first(high))
            _divided(L, Y, start=high)
        Z = _pairs(space, [Y.to_rows().T[::-1] for Y in parts])
    values, low = ends[::-1], space.n - high
    Z[low:].assign(Z[low:].signature().copy())
    Z.local *= np.sqrt(2 * np.append(values[:low], 1 / values[low:]).clip(0))[:, None, None]
    return Decomposition(values, Z)


ROUTINES = {Routine.HERMITIAN: _hermitian, Routine.PRODUCT_FORM: _product_form, Routine.FACTOR_FORM: _factor_form}


def _factored(matrix: Cyclic, most_spread: float) -> bool:
    """Overwrites the matrix with its factor. False if that shows it to be indefinite or ill conditioned."""
    if not cholesky(matrix):
        return False
    pivots, (down, across) = np.zeros(matrix.shape[0]), matrix.on_diagonal
    pivots[matrix.rows[down]] = np.square(matrix.local[down, across])
    return is_well_conditioned(matrix.grid.comm.sum(pivots)[0], most_spread)


def _congruence(L: Cyclic, inverse: bool, skew: bool) -> Cyclic:
    """LᵀJL, or LJLᵀ for an inverse factor. One triangle, from the parts that are not zero, is a sixth of the work."""
    grid, order = L.grid, L.shape[0]
    turned, W, sign = grid.zeros(L.shape), grid.zeros(L.shape), -1 if inverse else 1
    rows, given = (matrix.local.T if inverse else matrix.local for matrix in (turned, L))
    np.multiply(given[1::2], sign if skew else -sign, out=rows[0::2])
    np.multiply(given[0::2], -sign, out=rows[1::2])
    for start in range(0, order, _PANEL_COLUMNS):
        stop = min(start + _PANEL_COLUMNS, order)
        if inverse:
            sizes, factors = ("N", "T", order - start, stop - start, stop), (turned.at(start, 0), L.at(start, 0))
        else:
            sizes, factors = ("T", "N", stop - start, stop, order - start), (L.at(start, start), turned.at(start, 0))
        grid.call("gemm", *sizes, 1.0, *factors, 0.0, W.at(start, start * inverse))
    W.mirror_lower(-1.0 if skew else 1.0, scratch=turned)
    return W


def _pairs(space: Space, columns: list[Array]) -> Block:
    """From the two parts of skew eigenvectors, or from symmetric ones in which u and v alternate."""
    return space.block(np.stack([columns[0][:, 0::2], columns[0][:, 1::2]] if space.split else columns[::-1], axis=1))


def _multiplied(L: Cyclic, Y: Cyclic, transposed: str = "N") -> Cyclic:
    Y.grid.call("trmm", "L", "L", transposed, "N", L.shape[0], Y.shape[1], 1.0, L, Y)
    return Y


def _divided(L: Cyclic, Y: Cyclic, start: int = 0) -> Cyclic:
    """By Lᵀ, in place, from the column `start` on."""
    Y.grid.call("trsm", "L", "L", "T", "N", L.shape[0], Y.shape[1] - start, 1.0, L, Y.at(0, start))
    return Y
