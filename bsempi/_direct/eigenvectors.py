"""The lowest eigenvectors of a gathered, definite Ω, by LAPACK, with exactly paired vectors."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._kernels import stacks
from .._kernels.ritz import rayleigh_ritz, softest_direction
from .._kernels.stacks import Stack, tr
from .dense_cost import Size

_SQUARED_SPREAD = 1e-6  # λ² below this share of the largest has lost too many digits


def lowest(matrices: list[Any], count: int, size: Size, refine: bool) -> tuple[float | None, Stack]:
    """The next eigenvalue after the `count` lowest, and their vectors. Or None, and a pair without curvature."""
    G = [matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices]
    cheaply = refine and size.suits_product_form and _by_product_form(G, count, size.k)
    return cheaply or _by_rayleigh_ritz(np.array(G, float if size.coupled else complex), count, refine)


def _by_rayleigh_ritz(G: Stack, count: int, refine: bool) -> tuple[float | None, Stack]:
    G = (G + tr(G)) / 2
    ritz = rayleigh_ritz(G, stacks.unit_skew(G.shape[1] // stacks.width(G), stacks.form_of(G)), count, refine=refine)
    return (None, softest_direction(G)) if ritz is None else (ritz.following, ritz.Z)


def _by_product_form(parts: list[Any], count: int, k: int) -> tuple[float, Stack] | None:
    """A few pairs of a real problem from Lᵀ(A + B)L, with A − B = LLᵀ, whose eigenvalues are λ².

    That is several times faster than a singular value decomposition. The squaring costs accuracy, so it is only
    used where the wanted λ are not far below the largest.
    """
    plus, minus = (part.T if part.flags.c_contiguous else part for part in parts)
    L, failed = linalg.lapack.dpotrf(minus, lower=True, clean=True)
    if failed:
        return None
    product = linalg.lapack.dsygst(plus, L, itype=2, lower=True)[0]
    top = float(product.diagonal().max())
    squares, y = linalg.eigh(product, lower=True, subset_by_index=(0, k - 1), overwrite_a=True, check_finite=False)
    if squares[0] < _SQUARED_SPREAD * top:
        return None
    basis = np.stack([linalg.blas.dtrmm(1.0, L, y, lower=True), linalg.solve_triangular(L, y, lower=True, trans="T")])
    G = np.stack([V.T @ (part @ V) for V, part in zip(basis, parts, strict=True)])
    K = tr(basis) @ stacks.skew_left(basis[::-1])
    ritz = rayleigh_ritz((G + tr(G)) / 2, K, count, refine=True)
    return ritz and (ritz.following, basis @ ritz.Z)
