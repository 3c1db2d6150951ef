"""The lowest eigenvectors of a dense Ω by ELPA or ScaLAPACK. No rank holds more than its share of any matrix.

ELPA makes the vectors at one end of a spectrum. With Ω = LLᵀ, the wanted pairs are at the end of that of L⁻¹JL⁻ᵀ,
whose eigenvalues are ±i/λ. LᵀJL, with ±iλ, has them in the middle, so all its vectors are made. But it keeps the high
states accurate too. Nothing is refined here: the caller measures the residuals, and tries the next way if need be.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._operators.stored import StoredOperator
from .._parallel.cyclic import Cyclic, CyclicGrid
from .._parallel.libraries import Library
from .cyclic_factors import cholesky
from .hermitian_form import HermitianForm, dense_parts

_PANEL = 256  # columns


class Decomposition(NamedTuple):
    values: Array
    """All eigenvalues, in ascending order."""
    vectors: Block
    """Those of the lowest ones."""


def decompositions(library: Library | None, matrix: StoredOperator, count: int) -> Iterator[Decomposition]:
    """By the fastest way, and for all pairs then by the most accurate. There is none if Ω is not definite."""
    space = matrix.space
    ways: list[Callable[..., Decomposition | None]] = [_hermitian]
    if matrix.coupled and space.split:
        ways = [_product_form] if count < space.n else [_product_form, partial(_by_factor, inverse=False)]
    elif matrix.coupled:
        ways = [partial(_by_factor, inverse=count < space.n)]
    for way in ways:
        if (found := way(library, matrix, count)) is not None and found.values[0] > 0:
            yield found


def _hermitian(library: Library | None, matrix: StoredOperator, count: int) -> Decomposition | None:
    space = matrix.space
    with closing(CyclicGrid(library, space.rows)) as grid:
        found = grid.eigenpairs(grid.from_hermitian_rows(dense_parts(matrix)[0]), count)
        if found is None:
            return None
        X = found[1][0].to_rows().T[:, None]  # a view of all n columns, which a few must not keep alive
        return Decomposition(found[0], space.block(X if count == space.n else X.copy()))


def _product_form(library: Library | None, matrix: StoredOperator, count: int) -> Decomposition | None:
    """For a real problem, of order n. With A − B = LLᵀ, the eigenvalues of Lᵀ(A + B)L are λ²."""
    space, n = matrix.space, matrix.space.n
    with closing(CyclicGrid(library, space.rows)) as grid:
        W, L = map(grid.from_hermitian_rows, dense_parts(matrix))
        if not cholesky(L):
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


def _by_factor(library: Library | None, matrix: StoredOperator, count: int, *, inverse: bool) -> Decomposition | None:
    """Of order 2n. For a real problem the rows of u and v alternate, and the symmetric swap of the two stands for J."""
    space, order, skew = matrix.space, 2 * matrix.space.n, not matrix.space.split
    with closing(CyclicGrid(library, space.sites.scaled(2))) as grid:
        L = grid.from_hermitian_rows(HermitianForm(space).omega(matrix))
        if not cholesky(L) or (inverse and grid.call("trtri", "L", "N", order, L)):
            return None
        found = grid.eigenpairs(_congruence(L, inverse, skew), count, skew=skew)
        if found is None:
            return None
        ends, parts = -found[0][: space.n], found[1]
        if inverse:
            columns = [_multiplied(L, Y, "T").to_rows().T for Y in parts]
            return Decomposition(1 / ends, _pairs(space, columns).scaled(np.sqrt(2 / ends[:count])))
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


def _congruence(L: Cyclic, inverse: bool, skew: bool) -> Cyclic:
    """LᵀJL, or LJLᵀ for an inverse factor. One triangle, from the parts that are not zero, is a sixth of the work."""
    grid, order = L.grid, L.shape[0]
    turned, W, sign = grid.zeros(L.shape), grid.zeros(L.shape), -1 if inverse else 1
    rows, given = (matrix.local.T if inverse else matrix.local for matrix in (turned, L))
    np.multiply(given[1::2], sign if skew else -sign, out=rows[0::2])
    np.multiply(given[0::2], -sign, out=rows[1::2])
    for start in range(0, order, _PANEL):
        stop = min(start + _PANEL, order)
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
