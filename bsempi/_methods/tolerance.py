"""When a pair has converged."""

from __future__ import annotations

import numpy as np

from .._kernels.stacks import Array
from .._operators.probing import Scale
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals
from .request import Reason, Request
from .run import Iteration

# The paper's residual is relative to ‖Ω‖, so a loose tolerance can be met before a small eigenvalue has one correct
# digit, or before a root that the start barely touches has shown itself. A pair must also be this well resolved
# relative to its own eigenvalue, where rounding allows.
_RESOLVED = 1e-5
_ALWAYS_REACHED = 45  # times the noise of a product: 1e-14 in double precision
NEAR_ROUNDING = 1000  # times the noise; ill-conditioning can keep a residual this far above it
_AT_ROUNDING = 10  # times the noise; above it, inaccurate deflated vectors are the likelier cause of a stall
_COARSE, _SETTLED = 1e-10, 3  # the noise of products that are not in double precision, and their floor over it
_DISTINCT = 1e-9, 100  # relative, and times the noise of a product: a root that is lower by less is another copy


def distinctly_below(value: Array | float, other: Array | float, scale: Scale) -> Array:
    return np.less(value, other * (1 - max(_DISTINCT[0], _DISTINCT[1] * scale.noise)))


class Tolerance:
    """Judges the `nev` wanted pairs, which come first among any residuals."""

    def __init__(self, pencil: Pencil, request: Request, margin: float = 1.0) -> None:
        self.nev, self.tol, self._criterion = request.count, request.tol, request.criterion
        self.margin, self._rough, self._shift = margin, request.rough, pencil.shift
        self.scale, self._deflating = pencil.scale, len(pencil.deflated) > 0
        self.floor = _SETTLED * self.scale.noise if request.accept_rounding and self.scale.noise > _COARSE else 0.0
        """No goal lies below it."""

    def reported(self, residuals: Residuals) -> Array:
        """The residuals by the user's criterion."""
        return residuals.normalized * self._units(residuals.theta)

    def _units(self, theta: Array) -> Array:
        norm, value = self.scale.norm, np.maximum(np.abs(theta - self._shift), np.finfo(float).tiny ** 0.5)
        return (norm + theta) / {"normalized": norm + value, "absolute": np.ones_like(value), "relative": value}[
            self._criterion
        ]

    def goals(self, residuals: Residuals) -> Array:
        """The normalized residual that each pair must reach."""
        theta, _, lengths = residuals
        resolved = _RESOLVED * theta / ((self.scale.norm + theta) * lengths)
        goals = self.tol / self._units(theta)
        if not self._rough:
            goals = np.minimum(goals, np.maximum(resolved, _ALWAYS_REACHED * self.scale.noise))
        return np.maximum(np.clip(_AT_ROUNDING * self.scale.noise, self.margin * goals, goals), self.floor)

    def met(self, residuals: Residuals, margin: float = 1.0) -> bool:
        wanted = residuals.first(self.nev)
        return bool((wanted.normalized <= margin * self.goals(wanted)).all())

    def excess(self, residuals: Residuals) -> float:
        """How many times its goal the worst residual is."""
        wanted = residuals.first(self.nev)
        return float((np.maximum(wanted.normalized, self.scale.noise) / self.goals(wanted)).max())

    def attainable(self, residuals: Residuals) -> bool:
        """Whether the goals lie above the error of a product."""
        least = self.goals(residuals.first(self.nev)).min()
        return bool(least > (_AT_ROUNDING if self.floor else 2) * self.scale.noise)

    def verdict(self, residuals: Residuals) -> Reason:
        """For a run that can do no better than these."""
        if self.met(residuals):
            return Reason.CONVERGED
        floor = (_AT_ROUNDING if self._deflating else NEAR_ROUNDING) * self.scale.noise
        return Reason.FLOOR if residuals.normalized[: self.nev].max() < floor else Reason.STAGNATED

    def record(self, iteration: int, residuals: Residuals, inner_product: str = "Omega") -> Iteration:
        wanted = residuals.first(self.nev)
        values, done = self.reported(wanted), wanted.normalized <= self.goals(wanted)
        return Iteration(
            iteration, float(values.max()), int(done.sum()), inner_product, wanted.theta - self._shift, values
        )
