"""Refusing an Ω that is not positive definite, always with a vector that shows it."""

from __future__ import annotations

import numpy as np

from .._errors import NotDefiniteError
from .._kernels.stacks import Array
from .._operators.base import Operator
from .._operators.probe import Scale

_MEANING = (
    "The reference state is unstable: a rotation of its orbitals along this direction lowers its energy (a triplet or "
    "charge-density instability, for example), and an excitation energy is imaginary or negative. Find the stable, "
    "lower-symmetry reference state, or use the Tamm–Dancoff approximation"
)
_SOFT_MEANING = (
    "This is a soft mode: the reference state is on the verge of an instability or has a continuous symmetry, and "
    "rounding hides the lowest excitation energy. Remove or stiffen the mode, or rescale a badly scaled matrix"
)


def least_curvature(scale: Scale) -> float:
    """Below this, zᴴΩz/‖z‖² has fewer than three correct digits."""
    return max(5e-13, 5 * scale.noise) * scale.norm


def refuse_if_soft(operator: Operator, scale: Scale, pair: Array) -> None:
    """Raises if a fresh product shows that the pair, or its u or v alone, has no curvature to speak of."""
    space, limit = operator.space, least_curvature(scale)
    energy, length = operator.comm.sum((pair * operator.apply(pair))[0].sum(axis=1), np.square(pair[0]).sum(axis=1))
    curvature = np.divide(energy, length, out=np.full(2, np.inf), where=length > 0)
    worst = int(curvature.argmin())
    # A Ritz pair is judged as a whole, because the share of its u and its v depends on an arbitrary phase.
    if not length.any() or (energy.sum() > limit * length.sum() and curvature[worst] > limit / 4):
        return
    halves = space.halves(pair * (np.arange(2) == worst)[:, None])
    direction = space.sites.gather(np.concatenate(halves)).ravel()
    value = float(curvature[worst])
    negative = value < -limit
    finding = "is not positive definite" if negative else "is not positive definite to working precision"
    raise NotDefiniteError(
        f"Ω {finding}: zᴴΩz = {value:.3e} for a unit vector z whose largest entry is at row "
        f"{int(np.abs(direction).argmax()) % space.n + 1} (from 1), with ‖Ω‖ ≈ {scale.norm:.3e}. "
        f"{_MEANING if negative else _SOFT_MEANING}",
        direction / np.linalg.norm(direction),
        value,
    )


def check_diagonal(operator: Operator, scale: Scale) -> None:
    """Tries the site whose 2×2 block is softest. An instability there may couple to nothing else."""
    space, comm = operator.space, operator.comm
    if scale.norm == 0:
        refuse_if_soft(operator, scale, space.random(1, 0))
    if operator.diagonal is None:
        return
    a, b = operator.diagonal
    softness = np.append(a - np.abs(b), np.inf)
    site = int(softness.argmin())
    value, rank = min(comm.collect((float(softness[site]), comm.rank)))
    if value <= least_curvature(scale):
        X = np.zeros((1, space.sites.local))
        Y = np.zeros_like(X, dtype=b.dtype)
        if rank == comm.rank:
            X[0, site], Y[0, site] = 1, -np.conj(b[site]) / abs(b[site]) if b[site] else 0
        refuse_if_soft(operator, scale, space.from_halves(X, Y))
