"""When a run ends, why, and with which iterate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals
from .._plan.plan import Settings
from .._plan.request import Start, Wanted
from .convergence import ConvergenceCurve
from .eigenpairs import Eigenpairs, Reason
from .run import Checkpoint, Run
from .tolerance import NEAR_ROUNDING, Tolerance

# Of the goal, so that the residual is still below it by a fresh product, and when someone else rounds differently.
_CARRIED_MARGIN, _FRESH_MARGIN = 0.9, 0.95
# A block is crowded if its spare Ritz values reach hardly above the wanted ones, and the run is too slow to finish.
_MOST_CROWDED_WIDTH, _LEAST_WIDTH = 0.02, 0.01  # of the block's width, which counts as at least this share of the unit
# Residuals jump, so a rate is taken between two that lie so far apart, each the best of so many.
_RATE_ITERATIONS, _SMOOTHED_ITERATIONS = 12, 3
# Convergence speeds up, so a forecast is only believed after so many iterations, and may ask for so many.
_LEAST_ITERATIONS_TO_FORECAST, _MOST_FORECAST = 25, 100
# With fewer iterations left, or a residual within so many times the noise, a larger block cannot help.
_LEAST_LEFT_TO_GROW = 20


class Basis(Protocol):
    """What the stopping rules need of the search space of LOBPCG or of Davidson."""

    pencil: Pencil
    theta: Array
    block_size: int

    @property
    def span(self) -> Block: ...
    @property
    def Z(self) -> Block: ...
    @property
    def wanted(self) -> Block: ...
    @property
    def drift(self) -> Array: ...
    def confirm(self, *, last: bool = False) -> Residuals: ...


class Stopping:
    """Reports each iteration of LOBPCG or Davidson, decides when they end and why, and keeps their best iterate."""

    def __init__(
        self,
        basis: Basis,
        wanted: Wanted,
        start: Start,
        settings: Settings,
        run: Run,
        tolerance: Tolerance,
        curve: ConvergenceCurve,
        exhausted: Callable[[], bool] = lambda: False,
    ) -> None:
        self._basis, self._wanted, self._run = basis, wanted, run
        self._settings, self._returns_spare = settings, start.hints is not None
        self._tolerance, self._curve, self._exhausted = tolerance, curve, exhausted
        self._confirmed: Residuals | None = None
        self._best: Block | None = None
        self._reason: Reason | None = None
        self._crowded = False

    @property
    def iterations_left(self) -> int:
        return self._run.iterations_left

    @property
    def confirmed(self) -> bool:
        return self._confirmed is not None

    def exhausted(self) -> bool:
        """Whether the method has run out of remedies."""
        return self._exhausted()

    def looks_done(self, carried: Residuals) -> bool:
        return self._tolerance.met(carried, _CARRIED_MARGIN)

    def confirm(self) -> Residuals | None:
        """The residuals by a fresh product, if they meet the tolerance."""
        fresh = self._basis.confirm()
        self._confirmed = fresh if self._tolerance.met(fresh, _FRESH_MARGIN) else None
        return self._confirmed

    def done(self, residuals: Residuals, inner_product: str, notes: Callable[[], dict[str, Any]]) -> bool:
        """Also records the iteration, and shows it to the observer."""
        basis, run, curve = self._basis, self._run, self._curve
        curve.add(residuals)
        if curve.struggling() and curve.within(NEAR_ROUNDING):  # a margin for locking is not worth a stall
            self._tolerance.margin = 1.0
        if curve.within(NEAR_ROUNDING) and curve.at_best() and not self._confirmed:  # later iterates may be worse
            self._best = self._best or basis.wanted.copy()
            self._best[: len(basis.wanted)].assign(basis.wanted)
        record = self._tolerance.record(run.next_iteration, residuals, inner_product)
        asked = run.report(record, lambda: Checkpoint(basis.span, basis.theta, [], notes()))
        if self._confirmed:
            self._reason = Reason.CONVERGED
        elif asked:
            self._reason = Reason.STOPPED
        elif self._is_crowded(residuals.theta):
            self._reason, self._crowded = Reason.STAGNATED, True
        elif curve.stalled() or self.exhausted():
            self._reason = Reason.STAGNATED
        elif self.iterations_left <= 0:
            self._reason = Reason.ITERATION_LIMIT
        return self._reason is not None

    def _is_crowded(self, theta: Array) -> bool:
        curve, nev, left = self._curve, self._tolerance.nev, self.iterations_left
        if (patience := self._settings.cluster_patience) is None:
            return False
        unit = max(self._tolerance.scale.unit(theta[0]), _LEAST_WIDTH * theta[0])
        narrow = theta[-1] - theta[nev - 1] < _MOST_CROWDED_WIDTH * max(theta[-1] - theta[0], _LEAST_WIDTH * unit)
        if not narrow or len(theta) == nev or left < _LEAST_LEFT_TO_GROW or curve.within(_LEAST_LEFT_TO_GROW):
            return False
        if len(curve.excess) >= patience and curve.slow():
            return True
        return (len(curve.excess) >= _RATE_ITERATIONS + _SMOOTHED_ITERATIONS and curve.stalled()) or self.too_slow(
            min(left, _MOST_FORECAST)
        )

    def too_slow(self, iterations: int) -> bool:
        """Whether a long run will not finish in so many more, at its recent rate."""
        excess = self._curve.excess
        if len(excess) < _LEAST_ITERATIONS_TO_FORECAST:
            return False
        now, before = (
            min(excess[-_SMOOTHED_ITERATIONS:]),
            min(excess[-_RATE_ITERATIONS - _SMOOTHED_ITERATIONS : -_RATE_ITERATIONS]),
        )
        return bool(np.log(before / now) / _RATE_ITERATIONS * iterations < np.log(now))

    def eigenpairs(self, preconditioner: str, cold: bool) -> Eigenpairs:
        """A run from a `cold` start vouches for its answer, if its highest pairs are resolved well enough."""
        basis, reason, nev = self._basis, self._reason, self._tolerance.nev
        if self._confirmed is None and self._best is not None and not self._curve.at_best():
            basis.wanted.assign(self._best[:nev])
        self._best = None
        residuals = self._confirmed or basis.confirm(last=True)
        verdict = Tolerance(basis.pencil, replace(self._wanted, count=nev)).verdict(residuals)
        if reason in (Reason.STAGNATED, None) or (verdict is Reason.CONVERGED and reason is not Reason.STOPPED):
            reason = verdict
        assert reason is not None
        return Eigenpairs(
            basis.wanted.copy(),
            residuals,
            reason,
            preconditioner,
            complete=cold and self._tolerance.would_show_hidden_root(residuals),
            crowded=self._crowded and verdict is not Reason.CONVERGED,
            spare=basis.Z[nev:].copy() if self._returns_spare else None,
            following=float(np.append(basis.theta, np.inf)[nev]),
        )
