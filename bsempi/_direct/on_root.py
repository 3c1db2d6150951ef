"""The lowest eigenvectors of a gathered Ω with B, by the two routines that need the whole matrix on one rank."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._kernels import lapack, stacks
from .._kernels.ritz import rayleigh_ritz, softest_direction
from .._kernels.stacks import Array, Stack, tr
from .routines import is_well_conditioned


def by_singular_values(matrices: list[Any], count: int, most_spread: float) -> tuple[Array | None, Stack]:
    """For a real problem. With A + B = LLᵀ and A − B = MMᵀ, the eigenvalues are the singular values of LᵀM.

    It gives all eigenvalues and the vectors of the `count` lowest, or None and no vectors where Ω is ill conditioned.
    """
    plus, minus = _dense(matrices)
    if (L := _factor(plus, most_spread)) is None or (M := _factor(minus, most_spread)) is None:
        return None, np.zeros((2, len(plus), 0))
    left, values, right = lapack.svd(_times(L, M, transposed=True))
    values, left, right = values[::-1], left[:, ::-1][:, :count], right[::-1][:count].T
    # Dividing by a factor magnifies the errors of high states, and multiplying by it those of low states.
    low, roots = min(count, int((np.square(values) <= values[0] * values[-1]).sum())), np.sqrt(values[:count])
    u = np.hstack([_divided(L, left[:, :low]) * roots[:low], _times(M, right[:, low:]) / roots[low:]])
    v = np.hstack([_divided(M, right[:, :low]) * roots[:low], _times(L, left[:, low:]) / roots[low:]])
    return values, np.stack([u, v])


def by_rayleigh_ritz(matrices: list[Any], count: int, refine: bool) -> tuple[float | None, Stack]:
    """The eigenvalue after the `count` lowest, and their vectors. Or None, and a pair without curvature."""
    G = np.array(_dense(matrices), float)
    G = (G + tr(G)) / 2
    ritz = rayleigh_ritz(G, stacks.unit_skew(G.shape[1] // stacks.width(G), stacks.form_of(G)), count, refine=refine)
    return (None, softest_direction(G)) if ritz is None else (ritz.following, ritz.Z)


def _dense(matrices: list[Any]) -> list[Array]:
    return [matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices]


def _factor(matrix: Array, most_spread: float) -> Array | None:
    L, failed = linalg.lapack.dpotrf(matrix.T if matrix.flags.c_contiguous else matrix, lower=True, clean=True)
    return L if not failed and is_well_conditioned(np.square(L.diagonal()), most_spread) else None


def _times(L: Array, columns: Array, *, transposed: bool = False) -> Array:
    return linalg.blas.dtrmm(1.0, L, columns, lower=True, trans_a=transposed) if columns.size else columns


def _divided(L: Array, columns: Array) -> Array:
    """L⁻ᵀ times the columns."""
    return linalg.blas.dtrsm(1.0, L, columns, lower=True, trans_a=True) if columns.size else columns
