"""Residuals, and the last word on a set of approximate eigenvectors, from a fresh product."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import reorthogonalize
from .._kernels import stacks
from .._kernels.stacks import Array
from .._operators.probing import Scale
from .definiteness import least_curvature, refuse_if_soft
from .pencil import Pencil

_BORNE_OUT = 0.04  # of the goal; converged residuals lie further below it than this
_ORTHONORMAL = 1e-13  # the loss of orthogonality, summed over a row, that is not worth removing


class Residuals(NamedTuple):
    """The Ritz values of some pairs, and how far those are from being eigenpairs."""

    theta: Array
    normalized: Array
    """The paper's ‖Ωz − θC_n z‖ / ((‖Ω‖ + θ)‖z‖)."""
    lengths: Array
    """‖z‖², for zᴴC_n z = 1."""

    @classmethod
    def from_squares(cls, theta: Array, squares: Array, lengths: Array, scale: Scale) -> Residuals:
        return cls(theta, np.sqrt(squares / lengths) / (scale.norm + np.abs(theta)), lengths)

    @classmethod
    def none(cls) -> Residuals:
        return cls(*np.zeros((3, 0)))

    def chosen(self, pairs: Array | slice) -> Residuals:
        return Residuals(*(values[pairs] for values in self))

    def first(self, count: int) -> Residuals:
        return self.chosen(slice(count))

    def error_bounds(self, scale: Scale) -> Array:
        """About how far an eigenvalue can lie from each θ. The true distance is usually of second order."""
        return self.normalized * (scale.norm + np.abs(self.theta)) * self.lengths

    def joined(self, more: Residuals) -> Residuals:
        return Residuals(*np.concatenate([self, more], axis=1))


def evaluate(pencil: Pencil, Z: Block, OZ: Block | None = None, R: Block | None = None) -> Residuals:
    """C_n-orthonormalizes Z in place, and takes θ as the Rayleigh quotients. OZ and R get the product and residuals."""
    if not len(Z):
        return Residuals.none()
    reorthogonalize(Z)
    OZ = pencil.omega.apply(Z, OZ)
    return _measure(pencil, Z, OZ, OZ if R is None else R)


def evaluate_orthonormal(pencil: Pencil, Z: Block) -> Residuals:
    """The same for the many vectors of a decomposition. They are left as they are, if a probe finds them orthonormal.

    Without B they must have Y = 0.
    """
    space, weights = pencil.space, np.random.default_rng(len(Z)).choice([-1.0, 1.0], len(Z))
    overlaps, lengths = pencil.comm.sum(Z.skew_gram(Z.weighted_sum(weights)), Z.dots(Z))
    expected = np.kron(weights[:, None], stacks.unit_skew(1, space.sector_count))
    if np.abs(overlaps - expected).max() > _ORTHONORMAL * lengths.max():
        return evaluate(pencil, Z)
    OZ = pencil.omega.apply(Z) if pencil.omega.coupled or pencil.omega.kind == "shell" else _times_a(pencil, Z)
    return _measure(pencil, Z, OZ, OZ)


def _times_a(pencil: Pencil, Z: Block) -> Block:
    """Where Y = 0, v follows from u. So the u of two vectors share one column of the product."""
    space, count = pencil.space, len(Z)
    packed = space.zeros((count + 1) // 2)
    packed.local.reshape(2 * len(packed), space.rows.local)[:count] = Z.local[:, 0]
    AX = pencil.omega.apply(packed).local.reshape(2 * len(packed), space.rows.local)[:count]
    return space.from_resonant(AX if space.split else AX.view(complex))


def _measure(pencil: Pencil, Z: Block, OZ: Block, R: Block) -> Residuals:
    comm, scale = pencil.comm, pencil.scale
    theta, lengths, fit = comm.sum(Z.dots(OZ), Z.dots(Z), Z.signed_dots(OZ))
    # The quotient of a long z, as of a soft mode, is rounded ‖z‖² times more coarsely than its residual can bear.
    # Within that rounding, it gives way to the θ of least residual.
    rounding, offset = scale.rounding(theta), fit / lengths - theta
    theta = theta + np.sign(offset) * np.clip(np.abs(offset) - rounding, 0, rounding * (lengths - 1).clip(0))
    R.assign_residuals(Z, OZ, theta)
    pencil.project(R)
    residuals = Residuals.from_squares(theta, comm.sum(R.dots(R))[0], lengths, scale)
    check_curvature(pencil, Z, residuals)
    return residuals


def check_curvature(pencil: Pencil, Z: Block, residuals: Residuals) -> None:
    """A Ritz vector that grows while its value falls is closing in on a null vector of Ω."""
    curvature = residuals.theta / residuals.lengths
    if curvature[softest := int(curvature.argmin())] <= least_curvature(pencil):
        refuse_if_soft(pencil, Z[softest : softest + 1])


def evaluate_by_sample(pencil: Pencil, Z: Block, OZ: Block, goals: Array) -> Residuals:
    """The same from known products OZ, if one fresh product of a random combination bears them out.

    An error in any one of them shows in the combination at its full size, so it is a bound for each.
    """
    comm, scale = pencil.comm, pencil.scale
    reorthogonalize(Z, OZ)
    residuals = _measure(pencil, Z, OZ, pencil.space.empty(len(Z)))
    signs = np.random.default_rng([len(Z), comm.fresh_seed()]).choice([-1, 1], len(Z))
    weights = signs / (goals * (scale.norm + residuals.theta) * np.sqrt(residuals.lengths))
    weights /= (largest := np.abs(weights).max())
    error = pencil.omega.apply(Z.weighted_sum(weights))
    error.local = largest * (error.local - OZ.weighted_sum(weights).local)
    return residuals if comm.sum(error.dots(error))[0] <= _BORNE_OUT**2 else evaluate(pencil, Z)
