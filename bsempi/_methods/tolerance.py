"""When a pair has converged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._kernels.stacks import Array
from .._operators.probing import Scale
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals
from .._plan.request import OWN, Wanted
from .eigenpairs import Reason
from .run import Iteration

# The paper's residual is relative to ‖Ω‖, so a loose tolerance can be met before neighbouring states are told apart.
# A pair must also be resolved to this share of the unit of energy, where rounding allows.
_COARSEST_RESOLUTION = 1e-5

# A root that the starting guess does not touch enters only through the noise of the start, with an amplitude of about
# 0.1/√n. That amplitude does not shrink, and leaves a residual in every pair above the root. So the highest pairs are
# resolved to this figure over √n. A root that lies g units below them is then missed with a chance of about 2e-6/g.
_GUARDING_RESIDUAL = 2e-7
_GUARDING_PAIRS = 2  # So many of the highest pairs guard, because one alone may lack the hidden root by chance.
# Above a far origin the guard is this much tighter, since localized and collective states lie close there.
_GUARD_SHARE_AT_AN_EDGE = 0.25
_LEVEL_WIDTH = 1e-4  # Among pairs within this share of the unit, Rayleigh–Ritz can collect that amplitude in any one.

_REACHABLE_NOISES = 45  # So many times the noise of a product can always be reached. That is 1e-14 in double precision.
# Rounding may keep a pair from its guard. Such a residual then counts, if it is within so many times of it.
_MOST_RESIDUAL_AS_GUARD, _MOST_GUARDS_OFF = 1e-12, 100
_MOST_ROUNDING = 1e-3  # The rounding of an eigenvalue excuses an error of at most this share of it.
NEAR_ROUNDING = 1000  # Ill-conditioning can keep a residual so many times above the noise.
_AT_ROUNDING = 10  # Above so many times the noise, inaccurate deflated vectors are the likelier cause of a stall.
_TINY = np.finfo(float).tiny ** 0.5
_MOST_NOISE_IN_DOUBLE = 1e-10  # Products with more noise than this are not in double precision.
_COARSE_FLOOR = 3  # Such products allow no residual below so many times their noise.
# A root that is lower by less than this share of the unit, or by so many roundings, is another copy.
_LEAST_DISTINCT_GAP, _LEAST_GAP_IN_ROUNDINGS = 1e-9, 100


def guard_for(n: int) -> float:
    """The residual of the highest pairs, relative to the unit of energy, at which a hidden root has shown itself."""
    return _GUARDING_RESIDUAL / float(np.sqrt(n))


def just_below(value: Array | float, scale: Scale) -> Array:
    """A root between this and the value counts as another copy of the value."""
    return value - np.maximum(
        _LEAST_DISTINCT_GAP * scale.unit(value), _LEAST_GAP_IN_ROUNDINGS * scale.noise * np.abs(value)
    )


def largest_beyond(share: float, bounds: Array, theta: Array, scale: Scale) -> float:
    """The largest error bound that exceeds this share of the unit, and the rounding of θ itself. Zero if none does."""
    allowed = np.maximum(share * scale.unit(theta), min(_MOST_ROUNDING, NEAR_ROUNDING * scale.noise) * theta)
    return float(bounds[bounds > allowed].max(initial=0.0))


class Tolerance:
    """Judges the `nev` wanted pairs, which come first among any residuals."""

    def __init__(self, pencil: Pencil, wanted: Wanted, *, iterating: bool = False, guarded: bool = False) -> None:
        """While `iterating`, the goals include the margin, and for a `guarded` start the guard against hidden roots.

        They then also hold a normalized tolerance against the pencil's own norm, so that a far origin or a mask costs
        no digit. A run that stalls short of those goals has converged if it meets the others.
        """
        self.nev, self.tol, self._criterion = wanted.count, wanted.tol, wanted.criterion
        self.margin, self._rough, self._shift = wanted.margin if iterating else 1.0, wanted.rough, pencil.shift
        self.scale, self._deflating = pencil.scale, len(pencil.deflated) > 0
        self._given_norm, self._masked = pencil.given_norm, pencil.masked
        self._own_tol = wanted.tol if iterating and wanted.criterion == "normalized" else np.inf
        guard = guard_for(pencil.space.n) * (_GUARD_SHARE_AT_AN_EDGE if pencil.shift < 0 else 1.0)
        self._guard = guard if guarded else None
        self.floor = (
            _COARSE_FLOOR * self.scale.noise
            if wanted.accept_rounding and self.scale.noise > _MOST_NOISE_IN_DOUBLE
            else 0.0
        )
        """No goal lies below it."""

    @classmethod
    def aim(cls, pencil: Pencil, wanted: Wanted) -> Tolerance:
        """The goals of an iteration that has its own margin, and needs no guard against hidden roots."""
        return cls(pencil, replace(wanted, margin=1.0), iterating=True)

    def reported(self, residuals: Residuals) -> Array:
        """The residuals by the user's criterion."""
        return residuals.normalized * self._units(residuals.theta)

    def _units(self, theta: Array | float) -> Array:
        value, own = np.maximum(np.abs(theta - self._shift), _TINY), self.scale.norm + theta
        units: dict[str, Array | float] = {"normalized": self._given_norm + value, "relative": value, OWN: own}
        return np.divide(own, units.get(self._criterion, 1.0))

    def resolution(self, theta: float) -> float:
        """How far an eigenvalue that meets the tolerance may be from the true one, where rounding allows."""
        return float(
            min(
                self.tol * (self.scale.norm + theta) / self._units(theta), _COARSEST_RESOLUTION * self.scale.unit(theta)
            )
        )

    def doubt(self, residuals: Residuals) -> float:
        """The largest error bound of a pair that rounding has kept from being resolved, or zero if there is none."""
        bounds = residuals.error_bounds(self.scale) + self.scale.noise * self.scale.norm * residuals.lengths
        return largest_beyond(2 * _COARSEST_RESOLUTION, bounds, residuals.theta, self.scale)

    def _relative(self, share: Array | float, residuals: Residuals) -> Array:
        """The normalized residual at which an eigenvalue is known to this share of the unit."""
        return share * self.scale.unit(residuals.theta) / ((self.scale.norm + residuals.theta) * residuals.lengths)

    def _guarding(self, theta: Array) -> Array:
        """Which pairs guard against hidden roots: the highest wanted ones, with the rest of the top level."""
        highest = np.sort(theta[: self.nev])[-_GUARDING_PAIRS:]
        return theta >= min(highest[0], highest[-1] - _LEVEL_WIDTH * self.scale.unit(highest[-1]))

    def goals(self, residuals: Residuals) -> Array:
        """The normalized residual that each pair must reach."""
        goals, noise = self.tol / self._units(residuals.theta), self.scale.noise
        if not self._rough:
            share = (
                _COARSEST_RESOLUTION
                if self._guard is None
                else np.where(self._guarding(residuals.theta), self._guard, _COARSEST_RESOLUTION)
            )
            resolved = np.minimum(self._relative(share, residuals), self._own_tol)
            goals = np.minimum(goals, np.maximum(resolved, _REACHABLE_NOISES * noise))
        return np.maximum(np.minimum(np.maximum(_AT_ROUNDING * noise, self.margin * goals), goals), self.floor)

    def on_masks(self, residuals: Residuals) -> float:
        """The goal for `Pencil.residuals`, from the last iteration's residuals."""
        return float(self.goals(residuals.first(self.nev)).min()) if self._masked and len(residuals.theta) else 0.0

    def would_show_hidden_root(self, residuals: Residuals) -> bool:
        """Whether the highest pairs are resolved well enough to have shown a hidden root."""
        wanted = residuals.first(self.nev)
        if self._guard is None:
            return True
        guard = self._relative(self._guard, wanted)
        reached = wanted.normalized <= np.maximum(
            2 * guard, np.minimum(_MOST_RESIDUAL_AS_GUARD, _MOST_GUARDS_OFF * guard)
        )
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
