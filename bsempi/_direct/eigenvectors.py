"""The lowest eigenvectors of a gathered, definite Ω, by LAPACK, with exactly paired vectors."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._kernels import stacks
from .._kernels.ritz import rayleigh_ritz, softest_direction
from .._kernels.stacks import Stack, tr

_WORK_ARRAYS, _PRODUCT_FORM_ARRAYS = 12, 3  # matrices of Ω's size that each decomposition holds at once
_PRODUCT_FORM_FROM, _PRODUCT_FORM_SHARE = 300, 0.25  # it pays from this order on, for up to this share of the pairs
_PRODUCT_FORM_FLOPS, _REAL_FLOPS, _COMPLEX_FLOPS = 8.0, 50.0, 250.0  # times n³, with the slow flops weighted
_SQUARED_SPREAD = 1e-6  # λ² below this share of the largest has lost too many digits


def memory(n: int, split: bool, k: int, deflated: int = 0) -> float:
    """The bytes that rank 0 needs for k pairs."""
    arrays = _PRODUCT_FORM_ARRAYS if _suits_product_form(n, split, k, deflated) else _WORK_ARRAYS
    return (16.0 if split else 32.0) * n**2 * arrays


def flops(n: int, split: bool, k: int | None = None, deflated: int = 0) -> float:
    """For k pairs, or for all of them."""
    cheap = k is not None and _suits_product_form(n, split, k, deflated)
    return (_PRODUCT_FORM_FLOPS if cheap else _REAL_FLOPS if split else _COMPLEX_FLOPS) * float(n) ** 3


def _suits_product_form(n: int, split: bool, k: int, deflated: int) -> bool:
    return split and n >= _PRODUCT_FORM_FROM and k < _PRODUCT_FORM_SHARE * n and not deflated


def lowest(matrices: list[Any], deflated: list[Any], count: int, k: int, refine: bool) -> tuple[float | None, Stack]:
    """The next eigenvalue after the `count` lowest, and their vectors. Or None, and a pair without curvature."""
    G = [matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices]
    cheap = refine and _suits_product_form(len(G[0]), len(G) == 2, k, deflated[0].size)
    return (cheap and _by_product_form(G, count, k)) or _by_projection(np.stack(G), np.stack(deflated), count, refine)


def _by_projection(G: Stack, deflated: Stack, count: int, refine: bool) -> tuple[float | None, Stack]:
    G = (G + tr(G)) / 2
    K = stacks.unit_skew(G.shape[1] // stacks.width(G), len(G))
    basis = None
    if deflated.size:
        # What is C_n-orthogonal to the deflated vectors D is orthogonal to JD.
        basis = np.linalg.qr(stacks.skew_left(deflated[::-1]), mode="complete")[0][:, :, deflated.shape[2] :]
        G, K = stacks.congruence(G, basis), stacks.skew_congruence(K, basis)
    ritz = rayleigh_ritz(G, K, count, refine=refine)
    columns = softest_direction(G) if ritz is None else ritz.Z
    return ritz and ritz.following, columns if basis is None else basis @ columns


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
