"""The last word on a set of approximate eigenvectors, from a fresh product."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels.skew import gram_schmidt
from .._kernels.stacks import Array
from .._operators.base import Operator
from .._operators.probe import Scale
from .definiteness import least_curvature, refuse_if_soft


class Residuals(NamedTuple):
    theta: Array
    normalized: Array
    """The paper's ‖Ωz − θC_n z‖ / ((‖Ω‖ + θ)‖z‖)."""
    lengths: Array
    """‖z‖², for zᴴC_n z = 1."""

    @classmethod
    def from_squares(cls, theta: Array, squares: Array, lengths: Array, scale: Scale) -> Residuals:
        return cls(theta, np.sqrt(squares / lengths) / (scale.norm + np.abs(theta)), lengths)

    def first(self, count: int) -> Residuals:
        return Residuals(*(values[:count] for values in self))


def evaluate(operator: Operator, scale: Scale, Z: Array, OZ: Array, scratch: Array) -> Residuals:
    """C_n-orthonormalizes Z in place, writes its product to OZ, and takes θ as the Rayleigh quotients."""
    space, comm = operator.space, operator.comm
    space.combine(Z, comm.agreed(gram_schmidt, comm.sum(space.skew_gram(Z, Z))[0]), out=Z)
    operator.apply(Z, OZ)
    theta, lengths, fit = comm.sum(space.dots(Z, OZ), space.dots(Z, Z), space.signed_dots(Z, OZ))
    # The quotient of a long z, as of a soft mode, is rounded ‖z‖² times more coarsely than its residual can bear.
    # Within that rounding, it gives way to the θ of least residual.
    rounding, offset = 8 * scale.noise * (scale.norm + np.abs(theta)), fit / lengths - theta
    theta = theta + np.sign(offset) * np.clip(np.abs(offset) - rounding, 0, rounding * (lengths - 1).clip(0))
    space.residual(Z, OZ, theta, out=scratch)
    residuals = Residuals.from_squares(theta, comm.sum(space.dots(scratch, scratch))[0], lengths, scale)
    check_curvature(operator, scale, Z, residuals)
    return residuals


def check_curvature(operator: Operator, scale: Scale, Z: Array, residuals: Residuals) -> None:
    """A Ritz vector that grows while its value falls is closing in on a null vector of Ω."""
    curvature = residuals.theta / residuals.lengths
    if curvature[softest := int(curvature.argmin())] <= least_curvature(scale):
        refuse_if_soft(operator, scale, Z[softest : softest + 1])
