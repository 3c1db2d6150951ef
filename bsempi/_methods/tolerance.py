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
# digit. A pair must also be this well resolved relative to its own eigenvalue, where rounding allows.
_RESOLVED = 1e-5

# A root that the starting guess does not touch enters only through the noise of the start, with an amplitude of about
# 0.1/√n. That amplitude does not shrink, and leaves a residual in every pair above the root. So the highest pairs are
# resolved to this figure over √n. A root that lies a share g below them is then missed with a chance of about 2e-6/g.
_GUARD = 2e-7
_GUARDING_PAIRS = 2
_ONE_LEVEL = 1e-4  # relative: among closer pairs, Rayleigh–Ritz can collect that amplitude in any one

_ALWAYS_REACHED = 45  # times the noise of a product: 1e-14 in double precision
_EXACT_ENOUGH = 1e-12  # a residual that guards as well as double precision can
NEAR_ROUNDING = 1000  # times the noise; ill-conditioning can keep a residual this far above it
_AT_ROUNDING = 10  # times the noise; above it, inaccurate deflated vectors are the likelier cause of a stall
_TINY = np.finfo(float).tiny ** 0.5
_COARSE = 1e-10  # the noise of products that are not in double precision
_COARSE_FLOOR = 3  # times that noise: the residual that such products allow
_DISTINCT, _DISTINCT_IN_ROUNDINGS = 1e-9, 100  # relative: a root that is lower by less is another copy


def guard_for(n: int) -> float:
    """The residual of the highest pairs, relative to their eigenvalue, at which a hidden root has shown itself."""
    return _GUARD / float(np.sqrt(n))


def just_below(value: Array | float, scale: Scale) -> Array:
    """A root between this and the value counts as another copy of the value."""
    return np.multiply(value, 1 - max(_DISTINCT, _DISTINCT_IN_ROUNDINGS * scale.noise))


class Tolerance:
    """Judges the `nev` wanted pairs, which come first among any residuals."""

    def __init__(self, pencil: Pencil, request: Request, *, iterating: bool = False) -> None:
        """While `iterating`, the goals include the request's margin and the guard against hidden roots."""
        self.nev, self.tol, self._criterion = request.count, request.tol, request.criterion
        self.margin, self._rough, self._shift = request.margin if iterating else 1.0, request.rough, pencil.shift
        self.scale, self._deflating = pencil.scale, len(pencil.deflated) > 0
        self._guard = guard_for(pencil.space.n) if iterating and request.guards_by_residual else None
        self.floor = _COARSE_FLOOR * self.scale.noise if request.accept_rounding and self.scale.noise > _COARSE else 0.0
        """No goal lies below it."""

    def reported(self, residuals: Residuals) -> Array:
        """The residuals by the user's criterion."""
        return residuals.normalized * self._units(residuals.theta)

    def _units(self, theta: Array) -> Array:
        norm, value = self.scale.norm, np.maximum(np.abs(theta - self._shift), _TINY)
        return (norm + theta) / (
            norm + value if self._criterion == "normalized" else value ** (self._criterion == "relative")
        )

    def resolution(self, theta: float) -> float:
        """How far an eigenvalue that meets the tolerance may be from the true one."""
        return min(self.tol * (self.scale.norm + theta) / float(self._units(np.array(theta))), _RESOLVED * theta)

    def _relative(self, share: Array | float, residuals: Residuals) -> Array:
        """The normalized residual at which an eigenvalue is known to this share of itself."""
        return share * residuals.theta / ((self.scale.norm + residuals.theta) * residuals.lengths)

    def _guarding(self, theta: Array) -> Array:
        """Which pairs guard against hidden roots: the highest wanted ones, with the rest of the top level."""
        highest = np.sort(theta[: self.nev])[-_GUARDING_PAIRS:]
        return theta >= min(highest[0], highest[-1] * (1 - _ONE_LEVEL))

    def goals(self, residuals: Residuals) -> Array:
        """The normalized residual that each pair must reach."""
        goals, noise = self.tol / self._units(residuals.theta), self.scale.noise
        if not self._rough:
            share = (
                _RESOLVED if self._guard is None else np.where(self._guarding(residuals.theta), self._guard, _RESOLVED)
            )
            goals = np.minimum(goals, np.maximum(self._relative(share, residuals), _ALWAYS_REACHED * noise))
        return np.maximum(np.minimum(np.maximum(_AT_ROUNDING * noise, self.margin * goals), goals), self.floor)

    def would_show_hidden_root(self, residuals: Residuals) -> bool:
        """Whether the highest pairs are resolved well enough to have shown a hidden root."""
        wanted = residuals.first(self.nev)
        if self._guard is None:
            return True
        reached = wanted.normalized <= np.maximum(2 * self._relative(self._guard, wanted), _EXACT_ENOUGH)
        return bool(reached[self._guarding(wanted.theta)].all())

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
        worst = float(values.max(initial=0.0))
        return Iteration(iteration, worst, int(done.sum()), inner_product, wanted.theta - self._shift, values)
