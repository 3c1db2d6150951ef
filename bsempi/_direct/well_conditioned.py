"""The lowest eigenvectors of a gathered Ω that is well conditioned, in little more time than LAPACK's own drivers take.

Nothing is refined here. The caller measures the residuals, and takes the slower way of `eigenvectors` if they are too
large. Each function returns None where it sees that Ω is not definite, or not well conditioned.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._kernels.stacks import Array, Stack
from .._kernels.tridiagonal import hermitian_eigenpairs, skew_eigenpairs

_SPREAD = 1e4  # of the eigenvalues, or of the pivots of Ω, beyond which the lowest pairs would lose digits
Lowest = tuple[Array, Stack]
"""All eigenvalues in ascending order, and the wanted vectors."""


def lowest(matrices: list[Any], count: int, coupled: bool) -> tuple[Array | None, Stack]:
    """All eigenvalues, and the vectors of the `count` lowest. Or None, and no vectors."""
    parts = [matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices]
    way = _hermitian if not coupled else _real if len(parts) == 2 else _complex
    found = way(parts, count)
    if found is None or not is_well_conditioned(found[0]):
        return None, np.zeros((len(parts), len(parts[0]), 0))
    return found


def is_well_conditioned(values: Array) -> bool:
    return bool(_SPREAD * values[0] > values[-1] > 0)


def _hermitian(parts: list[Array], count: int) -> Lowest:
    """In C order, A is its own conjugate in the order that LAPACK takes."""
    conjugated = parts[0].flags.c_contiguous
    values, X = hermitian_eigenpairs(np.array(parts[0].T if conjugated else parts[0], order="F"), count)
    return values, (np.conjugate(X, out=X) if conjugated else X)[None]


def _real(parts: list[Array], count: int) -> Lowest | None:
    """With A + B = LLᵀ and A − B = MMᵀ, the eigenvalues are the singular values of LᵀM."""
    if (L := _factor(parts[0])) is None or (M := _factor(parts[1])) is None:
        return None
    try:
        left, values, right = linalg.svd(_times(L, M, transposed=True), overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return None
    values, left, right = values[::-1], left[:, ::-1][:, :count], right[::-1][:count].T
    low, roots = _low(values, count), np.sqrt(values[:count])
    u = np.hstack([_divided(L, left[:, :low]) * roots[:low], _times(M, right[:, low:]) / roots[low:]])
    v = np.hstack([_divided(M, right[:, :low]) * roots[:low], _times(L, left[:, low:]) / roots[low:]])
    return values, np.stack([u, v])


def _complex(parts: list[Array], count: int) -> Lowest | None:
    """With Ω = LLᵀ, the skew matrix LᵀJL has the eigenvalues ±iλ. Its vector y gives z = L⁻ᵀy, which is also JLy/λ."""
    if (L := _factor(parts[0])) is None:
        return None
    half = np.asfortranarray(L[0::2]).T @ np.asfortranarray(L[1::2])
    values, Y = skew_eigenpairs(np.subtract(half, half.T, order="C"), count)
    low, roots = 2 * _low(values, count), np.sqrt(values[:count].clip(np.finfo(float).tiny)).repeat(2)
    Y[:, :low] = _divided(L, Y[:, :low]) * roots[:low]
    high = _times(L, Y[:, low:]) / roots[low:]
    u, v = Y[:, low::2], Y[:, low + 1 :: 2]
    u[0::2], u[1::2], v[0::2], v[1::2] = high[1::2, 1::2], -high[0::2, 1::2], -high[1::2, 0::2], high[0::2, 0::2]
    return values, Y[None]


def _low(values: Array, count: int) -> int:
    """Dividing by the factor magnifies the errors of high states, and multiplying by it those of low states."""
    return min(count, int((np.square(values) <= values[0] * values[-1]).sum()))


def _factor(matrix: Array) -> Array | None:
    L, failed = linalg.lapack.dpotrf(matrix.T if matrix.flags.c_contiguous else matrix, lower=True, clean=True)
    pivots = np.square(L.diagonal())
    return None if failed or pivots.max() > _SPREAD * pivots.min() else L


def _times(L: Array, columns: Array, *, transposed: bool = False) -> Array:
    return linalg.blas.dtrmm(1.0, L, columns, lower=True, trans_a=transposed) if columns.size else columns


def _divided(L: Array, columns: Array) -> Array:
    """L⁻ᵀ times the columns."""
    return linalg.blas.dtrsm(1.0, L, columns, lower=True, trans_a=True) if columns.size else columns
