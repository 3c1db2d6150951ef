"""Any range of eigenvectors of a gathered Ω by LAPACK, where Ω may be general and may have zero modes.

With Ω = FFᴴ, the Hermitian matrix S = FᴴC_nF has the eigenvalues of H, and its eigenvector u gives z = C_nFu/√λ. F is
never inverted, so a singular Ω does no harm.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._blocks.space import Space
from .._kernels.stacks import EPS, Array
from .._operators.pairing import given_halves, paired_halves
from .._operators.stored import blocks_of

_STIFFENINGS = (0.0, 1e-14, 1e-12)  # of the 1-norm. An Ω that needs more than this has no mere zero modes
_SOFT = 4  # times the stiffening: a state with less curvature is a zero mode
_CLUSTER = 1e-6  # of the largest eigenvalue: closer eigenvalues are refined together
_NEWTON_STEPS = 2
_WORK_ARRAYS = 8  # of the size of Ω


@dataclass(frozen=True)
class Range:
    """The lowest `count` eigenvalues above `bottom`, as far as they are at most `top`."""

    bottom: float
    top: float
    count: int


class Finding(NamedTuple):
    """What the diagonalization has shown about the states beside the selected ones."""

    below: int
    """The states at or below the range, with the zero modes."""
    following: float
    """The next eigenvalue after the selected ones."""


def memory(n: int, real: bool, coupled: bool) -> float:
    return (8.0 if real else 16.0) * ((1 + coupled) * n) ** 2 * _WORK_ARRAYS


def in_range(
    matrices: list[Any], deflated: list[Any], wanted: Range, space: Space, paired: bool
) -> tuple[Finding | None, Array]:
    """The finding is None where Ω is not semidefinite, or has zero modes although the range starts at zero."""
    omega, D = _hermitian_form(matrices, space, paired), _vectors(deflated, space, paired)
    signs, nothing = (
        np.repeat([1.0, -1.0][: space.form.columns], n := space.n // (1 + paired))[:, None],
        _sectors(D[:, :0], space, paired),
    )
    F, stiffening = _factor(omega)
    if F is None:
        return None, nothing
    values, U = linalg.eigh(F.conj().T @ (signs * F), driver="evd", overwrite_a=True, check_finite=False)
    V = signs * (F @ U)
    soft = np.square(values) <= _SOFT * stiffening * np.square(np.abs(V)).sum(axis=0)
    if soft.any() and not wanted.bottom:
        return None, nothing

    reach = _CLUSTER * np.abs(values).max()  # which also covers what the stiffening has moved
    cluster = np.cumsum(np.diff(values, prepend=-np.inf) > reach)
    near = np.flatnonzero((values > max(0.0, wanted.bottom - reach)) & ~soft)
    # The candidates reach one state beyond the wanted and the deflated ones, and end with a whole cluster.
    enough = (values[near] <= wanted.bottom + reach).sum() + min(wanted.count, len(near)) + D.shape[1]
    last = min(enough, (values[near] <= wanted.top + reach).sum(), len(near) - 1)
    chosen = near[cluster[near] <= cluster[near[last]]] if len(near) else near

    theta, Z = _refined(omega, signs, values, V, cluster, chosen)
    passed = theta <= wanted.bottom
    theta, Z = _without(D, signs, theta[~passed], Z[:, ~passed])
    count = min(wanted.count, int((theta <= wanted.top).sum()))
    below = n - len(near) + int(passed.sum())
    return Finding(below, float(np.append(theta, np.inf)[count])), _sectors(Z[:, :count], space, paired)


def _factor(omega: Array) -> tuple[Array | None, float]:
    """F, and the curvature that was added to Ω, or that rounding may have added."""
    norm, diagonal = float(np.abs(omega).sum(axis=0).max()), np.diag_indices(len(omega))
    for share in _STIFFENINGS:
        stiffened = omega.copy()
        stiffened[diagonal] += share * norm
        try:
            return linalg.cholesky(stiffened, lower=True, overwrite_a=True, check_finite=False), (
                share + 4 * EPS
            ) * norm
        except linalg.LinAlgError:
            continue
    return None, 0.0


def _refined(omega: Array, signs: Array, values: Array, V: Array, cluster: Array, chosen: Array) -> tuple[Array, Array]:
    """Newton steps on Ω itself, by (Ω − θC_n)⁻¹ = (V(Λ − θ)⁻¹Vᴴ − C_n)/θ, and Rayleigh–Ritz within each cluster."""
    theta, Z = values[chosen], V[:, chosen] / np.sqrt(values[chosen])
    same_cluster = cluster[:, None] == cluster[chosen]
    for _ in range(_NEWTON_STEPS):
        R = omega @ Z - signs * Z * theta
        gaps = np.where(same_cluster, np.inf, values[:, None] - theta)
        # The part of the residual that belongs to the own cluster is left to Rayleigh–Ritz.
        R -= signs * (Z @ (same_cluster[chosen] * (Z.conj().T @ R)))
        Z -= (V @ ((V.conj().T @ R) / gaps) - signs * R) / theta
        image = omega @ Z
        for label in np.unique(cluster[chosen]):
            W = Z[:, members := np.flatnonzero(cluster[chosen] == label)]
            theta[members], mixing = linalg.eigh(
                W.conj().T @ image[:, members], W.conj().T @ (signs * W), check_finite=False
            )
            Z[:, members] = W @ mixing
    return theta, Z


def _without(D: Array, signs: Array, theta: Array, Z: Array) -> tuple[Array, Array]:
    """The eigenpairs in the part of their span that is orthogonal to the deflated vectors."""
    if not (D.size and Z.size):
        return theta, Z
    _, overlaps, directions = linalg.svd(D.conj().T @ (signs * Z), lapack_driver="gesvd")
    rest = directions[int((overlaps > 0.5).sum()) :].conj().T
    theta, mixing = np.linalg.eigh(rest.conj().T @ (theta[:, None] * rest))
    return theta, Z @ (rest @ mixing)


def _hermitian_form(matrices: list[Any], space: Space, paired: bool) -> Array:
    """The user's Ω from the sectors of its real form, or A where there is no B."""
    blocks = matrices if space.hermitian else blocks_of(matrices)
    A, *B = (block.toarray() if sparse.issparse(block) else block for block in blocks)
    if space.hermitian:
        return A[0::2, 0::2] if paired else A
    A, coupling, D = (A[0::2, 0::2], B[0][0::2, 1::2], A[1::2, 1::2]) if paired else (A, B[0], A)
    return np.block([[A, coupling], [coupling.conj().T, D.conj()]])


def _vectors(sectors: list[Any], space: Space, paired: bool) -> Array:
    """The columns [X; Y] of a gathered block, or X alone."""
    count, halves = sectors[0].shape[1] // space.width, space.form.columns
    block = space.block(np.empty((count, halves, space.rows.size), sectors[0].dtype))
    block.sectors[:] = [sector.T for sector in sectors]
    return np.hstack((given_halves(*block.halves()) if paired else block.halves())[:halves]).T


def _sectors(Z: Array, space: Space, paired: bool) -> Array:
    X, Y = (Z.T, np.zeros_like(Z.T)) if space.hermitian else np.hsplit(Z.T, 2)
    return space.from_halves(*(paired_halves(X, Y) if paired else (X, Y))).sectors.swapaxes(1, 2)
