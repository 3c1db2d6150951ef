"""The lowest eigenvectors of a gathered, definite Ω, by LAPACK, with exactly paired vectors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._kernels import stacks
from .._kernels.ritz import rayleigh_ritz, softest_direction
from .._kernels.stacks import Stack, tr

_WORK_ARRAYS, _PRODUCT_FORM_ARRAYS = 12, 3  # matrices of Ω's size that the slower ways may hold at once
USED = 0.75  # of that memory, at the measured peak
# The peak of the quick way in such matrices, for one pair and for all: without B, with a real B, and with a complex B.
_HERMITIAN_PEAK, _REAL_PEAK, _COMPLEX_PEAK = (1.5, 4.6), (4.2, 4.2), (6.2, 7.2)
_PRODUCT_FORM_FROM, _PRODUCT_FORM_SHARE = 300, 0.25  # it pays from this order on, for up to this share of the pairs
# Times n³, with the slow flops weighted, for a real and for a complex problem.
_REFINED_FLOPS, _QUICK_FLOPS = {True: 50.0, False: 250.0}, {True: 20.0, False: 60.0}
_HERMITIAN_FLOPS, _PRODUCT_FORM_FLOPS = {True: 5.0, False: 15.0}, 6.0
_SQUARED_SPREAD = 1e-6  # λ² below this share of the largest has lost too many digits


class Size(NamedTuple):
    """What decides the way that the dense method takes, and its cost."""

    n: int
    real: bool
    coupled: bool
    k: int
    """The wanted pairs, with some spare ones."""
    deflated: int

    @property
    def suits_product_form(self) -> bool:
        return (
            self.real and self.n >= _PRODUCT_FORM_FROM and self.k < _PRODUCT_FORM_SHARE * self.n and not self.deflated
        )

    @property
    def suits_quick_way(self) -> bool:
        """Whether `well_conditioned` is tried first."""
        return not self.deflated and not (self.coupled and self.suits_product_form)

    @property
    def most_memory(self) -> float:
        """The bytes that rank 0 needs if Ω turns out to be ill conditioned."""
        return self._bytes(_PRODUCT_FORM_ARRAYS if self.suits_product_form else _WORK_ARRAYS)

    @property
    def usual_memory(self) -> float:
        if not self.suits_quick_way:
            return USED * self.most_memory
        peaks = _HERMITIAN_PEAK if not self.coupled else _REAL_PEAK if self.real else _COMPLEX_PEAK
        return self._bytes(float(np.interp(self.k, (0, self.n), peaks)))

    def _bytes(self, arrays: float) -> float:
        return (16.0 if self.real else 32.0) * self.n**2 * arrays

    @property
    def flops(self) -> float:
        if self.suits_quick_way:
            return (_QUICK_FLOPS if self.coupled else _HERMITIAN_FLOPS)[self.real] * float(self.n) ** 3
        return _PRODUCT_FORM_FLOPS * float(self.n) ** 3 if self.suits_product_form else refined_flops(self.n, self.real)


def refined_flops(n: int, real: bool) -> float:
    """For all pairs of a problem of this order, with a step of refinement."""
    return _REFINED_FLOPS[real] * float(n) ** 3


def lowest(
    matrices: list[Any], deflated: list[Any], count: int, size: Size, refine: bool
) -> tuple[float | None, Stack]:
    """The next eigenvalue after the `count` lowest, and their vectors. Or None, and a pair without curvature."""
    G = [matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices]
    cheaply = refine and size.suits_product_form and _by_product_form(G, count, size.k)
    return cheaply or _by_projection(np.stack(G), np.stack(deflated), count, refine)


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
