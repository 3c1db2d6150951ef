"""Residuals, and the last word on a set of approximate eigenvectors, from a fresh product."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import reorthogonalize
from .._kernels import stacks
from .._kernels.stacks import Array
from .._operators.probing import Scale
from .definiteness import least_curvature, refuse_if_soft
from .pencil import Pencil

_MOST_SAMPLE_ERROR = 0.04  # Converged residuals lie further below their goal than this share of it.
# The estimate of a residual from so many real samples is within a third of it, and is too low by the margin in fewer
# than one case of 10¹⁷.
_SKETCH_SAMPLES, _SKETCH_MARGIN, _SKETCHED_FROM = 64, 3, 128
_MOST_LOSS_OF_ORTHOGONALITY = 1e-13  # A loss below this, summed over a row, is rounding and is not worth removing.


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

    def normalize(self, errors: Array, scale: Scale) -> Array:
        """What errors of these lengths in the products would add to `normalized`."""
        return errors / ((scale.norm + np.abs(self.theta)) * np.sqrt(self.lengths))

    def with_errors(self, errors: Array) -> Residuals:
        """What these probably are, if the leading ones of `normalized` have random errors of these sizes."""
        return self._replace(normalized=np.hypot(self.normalized, np.pad(errors, (0, len(self.theta) - len(errors)))))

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


def evaluate_many(pencil: Pencil, Z: Block, theta: Array, goals: Callable[[Residuals], Array]) -> Residuals:
    """The same for the many vectors of a decomposition, which has given the values θ.

    They are left as they are, if a probe finds them orthonormal. An estimate of a residual then takes the place of a
    product, if three times that estimate would meet its goal.
    """
    if not len(Z):
        return Residuals.none()
    space, weights = pencil.space, np.sign(np.sin(np.square(np.arange(1.0, len(Z) + 1))))
    overlaps, lengths = pencil.comm.sum(Z.skew_gram(Z.weighted_sum(weights)), Z.dots(Z))
    expected = (weights[:, None, None] * stacks.unit_skew(1, space.form)[:, None]).reshape(overlaps.shape)
    if np.abs(overlaps - expected).max() > _MOST_LOSS_OF_ORTHOGONALITY * lengths.max():
        return evaluate(pencil, Z)
    if len(Z) <= _SKETCHED_FROM or pencil.masked:
        return _measure(pencil, Z, OZ := pencil.omega.apply(Z), OZ)
    residuals = Residuals.from_squares(theta.copy(), _sketched_squares(pencil, Z, theta), lengths, pencil.scale)
    if (doubtful := ~(_SKETCH_MARGIN * residuals.normalized <= goals(residuals))).any():
        W = Z if doubtful.all() else Z.chosen(doubtful)
        for estimates, measured in zip(residuals, _measure(pencil, W, OW := pencil.omega.apply(W), OW), strict=True):
            estimates[doubtful] = measured
    check_curvature(pencil, Z, residuals)
    return residuals


def _sketched_squares(pencil: Pencil, Z: Block, theta: Array) -> Array:
    """For a random g, the mean square of gᵀr is ‖r‖². Ω is symmetric, so one product with g serves every residual r."""
    space = pencil.space
    G = space.random(_SKETCH_SAMPLES // (space.reals * space.form.columns), 59, gaussian=True)
    energies, overlaps = pencil.comm.sum(pencil.omega.apply(G).gram(Z), G.skew_gram(Z))
    samples = stacks.squares(energies - stacks.skew_right(overlaps) * stacks.per_column(theta, space.form))
    return samples.reshape(-1, len(Z), space.width).mean(axis=(0, 2)) * space.width / space.reals


def _measure(pencil: Pencil, Z: Block, OZ: Block, R: Block) -> Residuals:
    comm, scale = pencil.comm, pencil.scale
    theta, lengths, fit = comm.sum(Z.dots(OZ), Z.dots(Z), Z.signed_dots(OZ))
    # The quotient of a long z, as of a soft mode, is rounded ‖z‖² times more coarsely than its residual can bear.
    # Within that rounding, it gives way to the θ of least residual.
    rounding, offset = scale.rounding(theta), fit / lengths - theta
    theta = theta + np.sign(offset) * np.clip(np.abs(offset) - rounding, 0, rounding * (lengths - 1).clip(0))
    pencil.residuals(Z, OZ, theta, R)
    residuals = Residuals.from_squares(theta, comm.sum(R.dots(R))[0], lengths, scale)
    check_curvature(pencil, Z, residuals)
    return residuals


def check_curvature(pencil: Pencil, Z: Block, residuals: Residuals) -> None:
    """A Ritz vector that grows while its value falls is closing in on a null vector of Ω."""
    curvature = residuals.theta / residuals.lengths
    if curvature[softest := int(curvature.argmin())] <= least_curvature(pencil):
        refuse_if_soft(pencil, Z[softest : softest + 1])


def sample_may_suffice(drift: Array, goals: Array) -> bool:
    """Whether products whose normalized errors are expected to be these have a chance in `evaluate_by_sample`."""
    return bool(np.linalg.norm(drift / goals) < _MOST_SAMPLE_ERROR)


def evaluate_by_sample(pencil: Pencil, Z: Block, OZ: Block, goals: Array) -> Residuals:
    """The same from known products OZ, if one fresh product of a random combination bears them out.

    An error in any one of them shows in the combination at its full size, so it is a bound for each. If it
    is too large, OZ gets fresh products.
    """
    comm, scale = pencil.comm, pencil.scale
    reorthogonalize(Z, OZ)
    residuals = _measure(pencil, Z, OZ, R := pencil.space.empty(len(Z)))
    signs = np.random.default_rng([len(Z), comm.fresh_seed()]).choice([-1, 1], len(Z))
    weights = signs / (goals * (scale.norm + residuals.theta) * np.sqrt(residuals.lengths))
    weights /= (largest := np.abs(weights).max())
    error = pencil.omega.apply(Z.weighted_sum(weights))
    error.local = largest * (error.local - OZ.weighted_sum(weights).local)
    return residuals if comm.sum(error.dots(error))[0] <= _MOST_SAMPLE_ERROR**2 else evaluate(pencil, Z, OZ, R)
