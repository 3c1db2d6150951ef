"""The projected problem (G, K), and the improved Hetmaniuk–Lehoucq (IHL) update (Shan and Shao, section 3.2).

With G = LLᵀ, the pairs of the skew matrix L⁻¹KL⁻ᵀ have σ = 1/θ. The wanted θ are then the largest σ, which come out
most accurately, and a neutral direction is a harmless σ = 0. The factorization is also a structured
Ω-orthogonalization of the basis, which therefore only has to be well conditioned.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .skew import gram_schmidt, skew_pairs
from .stacks import (
    Array,
    Stack,
    columns_of,
    congruence,
    diagonal,
    form_of,
    inverse_factor,
    per_column,
    real_if_it_is,
    skew_congruence,
    skew_left,
    skew_right,
    tr,
    unit_skew,
    width,
)
from .svqb import NEUTRAL

_CLUSTER_GAP = 1e-4  # Ritz values within this share of each other are too close to refine apart.
# A step that loses this much orthonormality is no correction, and Gram–Schmidt may diverge on it.
_MOST_LOSS_OF_A_STEP = 0.5


class Ritz(NamedTuple):
    theta: Array
    """The smallest positive Ritz values, ascending."""
    Z: Stack
    """Their C_n-orthonormal coefficients."""
    rest: Stack
    """Ω-orthonormal coefficients of the other pairs."""
    rest_sigma: Array
    """1/θ of the other pairs."""

    @property
    def following(self) -> float:
        """The lowest of the other Ritz values."""
        return 1 / float(self.rest_sigma[0]) if len(self.rest_sigma) and self.rest_sigma[0] > 0 else np.inf


class Directions(NamedTuple):
    """Coefficients of P, which is orthogonal to Z in both inner products, and its Gram matrices."""

    P: Stack
    energies: Array
    """The diagonal of PᵀΩP, one value a pair; the rest is zero."""
    K: Stack
    neutral: bool = False
    """P could not be C_n-normalized, and is Ω-orthonormal."""


def rayleigh_ritz(G: Stack, K: Stack, count: int | Callable[[Array], int], *, refine: bool = False) -> Ritz | None:
    """The lowest `count` Ritz pairs, or None where G is not positive definite or too few pairs are finite.

    `count` may be a function of all 1/θ.
    """
    if (inverse := inverse_factor(G)) is None:
        return None
    sigma, Q = skew_pairs(skew_congruence(K, inverse))
    count = count(sigma) if callable(count) else count
    if not sigma[count - 1] > 0:
        return None
    V = inverse @ Q
    columns = count * width(G)
    theta = 1 / sigma[:count]
    Z = V[:, :, :columns] * np.sqrt(per_column(theta, form_of(G)))
    if refine and (refined := _refine(G, K, V, sigma, count)):
        theta, Z = refined
        # A cluster that `count` cuts has been rotated as a whole, and the rest must stay orthogonal to Z.
        V[:, :, : Z.shape[2]], sigma[: len(theta)] = Z / np.sqrt(per_column(theta, form_of(G))), 1 / theta
    return Ritz(theta[:count], Z[:, :, :columns], V[:, :, columns:], sigma[count:])


def lowest_hermitian(G: Stack, K: Stack, count: int) -> tuple[Array, Stack] | None:
    """The lowest Ritz pairs alone, where there is no B and the basis is well conditioned. None unless G is definite."""
    energies, overlap = real_if_it_is(G[0]), real_if_it_is(1j * K[0])
    try:
        theta, x = linalg.eigh(energies, overlap, subset_by_index=(0, min(count, len(overlap)) - 1), check_finite=False)
    except linalg.LinAlgError:
        return None
    return (theta, x[None].astype(complex)) if theta[0] > 0 else None


def _refine(G: Stack, K: Stack, V: Stack, sigma: Array, count: int) -> tuple[Array, Array] | None:
    """One Newton step on the lowest `count` pairs of V, and on the rest of their last cluster.

    The decomposition errs by a multiple of u·σ₁ in every pair, which grows with the size of the problem and is large
    beside a small σ. The residual of the small problem is computed more accurately than that. None where G is singular
    but for rounding, as near a zero mode: that error then exceeds the gaps, and the step leads nowhere.
    """
    form, w = form_of(G), width(G)
    cluster = np.concatenate([[0], np.cumsum(sigma[1:] < sigma[:-1] * (1 - _CLUSTER_GAP))])
    count_all = int(np.searchsorted(cluster, cluster[count - 1], side="right"))  # never cut a cluster
    s, label = per_column(sigma, form), per_column(cluster, form)
    wanted = slice(0, count_all * w)
    Z = V[:, :, wanted]
    E = tr(V) @ (skew_right(K @ Z[::-1]) - G @ Z * s[wanted])
    # E's part that commutes with J mixes a pair with others of the same sign; the rest mixes it with their partners.
    mirrored = skew_right(skew_left(E[::-1]))
    gap = np.where(label[:, None] == label[wanted], np.inf, s[wanted] - s[:, None])
    Z = Z + V @ ((E + mirrored) / (2 * gap) + (E - mirrored) / (2 * (s[wanted] + s[:, None])))
    Z /= np.sqrt(s[wanted])

    GZ, KZ = congruence(G, Z), skew_congruence(K, Z)
    starts = np.flatnonzero(np.diff(cluster[:count_all], prepend=-1))
    for start, stop in zip(starts, [*starts[1:], count_all], strict=True):
        part = slice(start * w, stop * w)
        if stop - start > 1 and (inner := rayleigh_ritz(GZ[:, part, part], KZ[:, part, part], int(stop - start))):
            Z[:, :, part] = Z[:, :, part] @ inner.Z
    KZ = skew_congruence(K, Z)
    if not np.linalg.norm(KZ - unit_skew(count_all, form)) < _MOST_LOSS_OF_A_STEP:
        return None
    Z = Z @ gram_schmidt(KZ)
    theta = np.einsum("sij,sij->j", Z.conj(), G @ Z).real.reshape(count_all, w).sum(axis=1) / form.columns
    return (theta, Z) if theta.min() > 0 else None


def ihl_directions(G: Stack, ritz: Ritz, active: Array, *, indefinite: bool) -> Directions:
    """P such that [Z, P] spans the new Ritz vectors and the old ones of index `active`.

    The old vectors are expanded in the Ritz pairs that were not selected, and only that small matrix is
    orthogonalized. Householder QR gives a full basis even when the old vectors have hardly moved.
    """
    form, w = form_of(G), width(G)
    Q = np.linalg.qr(tr(ritz.rest) @ G[:, :, columns_of(active, form)])[0]
    K = tr(Q) @ (per_column(ritz.rest_sigma, form)[:, None] * skew_left(Q[::-1]))
    K = (K - tr(K[::-1])) / 2
    pairs = Q.shape[2] // w
    if indefinite and pairs:
        sigma, F = skew_pairs(K)
        if sigma[-1] > NEUTRAL * sigma[0]:
            P = ritz.rest @ (Q @ F / np.sqrt(per_column(sigma, form)))
            return Directions(P, 1 / sigma, unit_skew(pairs, form))
    return Directions(ritz.rest @ Q, np.ones(pairs), K, neutral=indefinite and pairs > 0)


def plain_directions(K: Stack, ritz: Ritz, active: Array) -> Directions:
    """Knyazev's P: the part of the new Ritz vectors that lies outside the old."""
    P = ritz.Z[:, :, columns_of(active, form_of(K))].copy()
    P[:, : ritz.Z.shape[2]] = 0
    return Directions(P, np.ones(len(active)), tr(P) @ K @ P[::-1])


def softest_direction(G: Stack) -> Stack:
    """Coefficients of one pair whose u has the least curvature in G, and whose v does no harm."""
    scale = 1 / np.sqrt(np.maximum(np.abs(diagonal(G)), np.finfo(float).tiny))
    pair = np.zeros((len(G), G.shape[1], width(G)), G.dtype)
    for sector, s, out in zip(G, scale, pair, strict=True):
        out[:, 0] = s * linalg.eigh(sector * s * s[:, None], subset_by_index=(0, 0))[1][:, 0]
    return pair
