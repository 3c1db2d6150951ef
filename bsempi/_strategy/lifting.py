"""Zero modes: telling them, lifting them, and judging them.

A zero mode and its Jordan partner span an invariant subspace N, to which all other eigenvectors are C_n-orthogonal. So
Ω + τ(JN)(JN)ᵀ is definite, and has those other eigenpairs unchanged. If N is off by ε, their residuals are about τε,
and the modes of the lifted Ω give an N that is off by τε over the gap.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .._blocks.block import Block
from .._blocks.orthogonalization import by_svqb
from .._kernels.stacks import HERMITIAN, Array, Stack, form_of, real_if_it_is
from .._operators.operator import Operator


class Lifted(Operator):
    """Ω + τ(JN)(JN)ᵀ, for the zero modes N."""

    def __init__(self, plain: Operator, modes: Block, strength: float) -> None:
        super().__init__(plain.space)
        self._plain, self.costly, self.may_be_copied = plain, plain.costly, plain.may_be_copied
        N = modes.copy()
        by_svqb(N, [], indefinite=False)
        overlap = np.linalg.svd(self.comm.sum(N.skew_gram(N))[0], compute_uv=False).min()
        self._span, self._strength = N.signature(), strength / self.comm.max(overlap) ** 2

    def multiply(self, block: Block, out: Block) -> None:
        self._plain.multiply(block, out)
        out.subtract(self._span, -self._strength * self.comm.sum(self._span.gram(block))[0])


def softness(Z: Block, OZ: Block, theta: Array) -> Array:
    """For pairs of a stiffened Ω with the eigenvalues θ: the share of their least curvature that Ω itself lacks."""
    if Z.space.hermitian:
        return 1 - Z.space.comm.sum(Z.dots(OZ))[0] / theta
    sums = Z.space.comm.sum(np.einsum("jar,jbr->jab", Z.local, OZ.local))[0]
    sums = sums * np.eye(2) if Z.space.split else (sums + sums.swapaxes(1, 2)) / 2
    return 1 - np.linalg.eigvalsh(sums)[:, 0] / theta


def frequencies(G: Stack, K: Stack, N: Stack, energy: float, least_curvature: float) -> tuple[float, Stack]:
    """Of an invariant subspace: its largest instability, and the coefficients of its pairs above `energy`.

    Instabilities are imaginary frequencies, and real ones of negative energy. N is the Euclidean Gram matrix. A pair
    with less than the least curvature is a zero mode, whatever energy rounding has given it.
    """
    if form_of(G) is HERMITIAN:
        values, vectors = linalg.eigh(real_if_it_is(G[0]), real_if_it_is(1j * K[0]))
        return max(0.0, -float(values[0])), vectors[None, :, values > max(energy, least_curvature)].astype(complex)
    split = len(G) == 2
    G_whole = linalg.block_diag(*G)
    K_whole = np.block([[0 * K[0], K[0]], [K[1], 0 * K[1]]]) if split else K[0]
    rates, vectors = linalg.eig(np.linalg.solve(K_whole, G_whole))
    energies = np.einsum("ij,ij->j", vectors.conj(), G_whole @ vectors).real
    worst = max(np.abs(rates.real).max(), np.abs(rates.imag[energies < 0]).max(initial=0.0))
    lengths = np.einsum("ij,ij->j", vectors.conj(), linalg.block_diag(*N) @ vectors).real
    kept = vectors[:, (rates.imag > energy) & (energies > least_curvature * lengths)]
    spans = np.split(np.hstack([kept.real, kept.imag]), len(G))
    columns = kept.shape[1] * (1 if split else 2)
    return float(worst), np.stack([np.linalg.svd(span)[0][:, :columns] for span in spans])
