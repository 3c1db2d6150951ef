"""The convergence curve of one run, and what its shape says."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._pencil.residuals import Residuals
from .tolerance import NEAR_ROUNDING, Tolerance


class _Flat(NamedTuple):
    """A curve is flat if so many iterations have not brought it below this factor of its best before them."""

    iterations: int
    factor: float


_SLOW = _Flat(4, 0.3)  # far behind any good preconditioner's rate
_STRUGGLING = _Flat(2, 0.8)  # a fault near the end; earlier, it is how a level crossing looks
_MOST_RESIDUAL_OF_A_STALL = 1e-5  # Above this residual, a slow spell is more likely a level crossing than a stall.
# No level crossing keeps the residuals of so many iterations within this factor.
_STANDSTILL_ITERATIONS, _STANDSTILL_SPREAD = 4, 1.02
# The further above rounding, the longer a flat curve is given to move again.
_AT_ROUNDING = 30  # times the noise of a product
_STALL_AT_ROUNDING, _STALL_NEAR_ROUNDING, _STALL_ANYWHERE = _Flat(5, 0.9), _Flat(15, 0.9), _Flat(40, 0.99)
_FALLING_ITERATIONS, _FALLING_FACTOR = 4, 0.2  # Such a steady fall of the residuals ends a level crossing.
_MOST_CHANGE_AT_REST = 100  # A change of the Ritz values within so many times the noise is only rounding.
# Every so many iterations add as much patience again, because a slow run has longer slow spells.
_ITERATIONS_PER_PATIENCE = 100
_MOST_RESIDUAL_FOR_SLOPE = 1e-10  # The paper applies its test of the slope below this residual.


class ConvergenceCurve:
    """The residuals of a method by iteration, and what their trend shows."""

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self.excess: list[float] = []
        self.largest: list[float] = []
        """The paper's res_max, by iteration."""
        self.traces: list[float] = []

    def add(self, residuals: Residuals) -> None:
        wanted = residuals.first(self._tolerance.nev)
        self.excess.append(self._tolerance.excess(wanted))
        self.largest.append(float(wanted.normalized.max()))
        self.traces.append(float(np.log(wanted.theta).sum()))

    def state(self) -> list[list[float]]:
        """For a checkpoint, whose last iteration will be added again."""
        return [self.excess[:-1], self.largest[:-1], self.traces[:-1]]

    def restore(self, state: list[list[float]]) -> None:
        self.excess, self.largest, self.traces = state

    def _flat(self, window: int, factor: float, patience: int = 1) -> bool:
        window *= patience
        return len(self.excess) > window and min(self.excess[-window:]) > factor * min(self.excess[:-window])

    def within(self, noises: float) -> bool:
        """Whether the last residual is below this many times the noise of a product."""
        return self.largest[-1] < noises * self._tolerance.scale.noise

    def at_best(self) -> bool:
        return self.excess[-1] <= min(self.excess)

    def slow(self) -> bool:
        return self._flat(*_SLOW)

    def struggling(self) -> bool:
        last = self.largest[-_STANDSTILL_ITERATIONS:]
        standstill = len(last) == _STANDSTILL_ITERATIONS and max(last) < _STANDSTILL_SPREAD * min(last)
        return standstill or (self._flat(*_STRUGGLING) and last[-1] < _MOST_RESIDUAL_OF_A_STALL)

    def stalled(self) -> bool:
        """No progress for a while at the level of rounding, or for long with the Ritz values at rest."""
        patience, last = 1 + len(self.excess) // _ITERATIONS_PER_PATIENCE, self.excess[-_FALLING_ITERATIONS:]
        if all(np.diff(last) < 0) and last[-1] < _FALLING_FACTOR * last[0]:
            return False
        if self.within(_AT_ROUNDING) and self._flat(*_STALL_AT_ROUNDING, patience):
            return True
        if self.within(NEAR_ROUNDING) and self._flat(*_STALL_NEAR_ROUNDING, patience):
            return True
        return self._flat(*_STALL_ANYWHERE, patience) and (
            self.traces[-_STALL_ANYWHERE.iterations * patience - 1] - self.traces[-1]
            < _MOST_CHANGE_AT_REST * self._tolerance.scale.noise
        )

    def off_course(self) -> bool:
        """The slope rule of Shan and Shao, section 5: a rise, or s₅ > s₁₀/2."""
        res = self.largest
        if len(res) < 3 or min(res) >= _MOST_RESIDUAL_FOR_SLOPE:
            return False

        def slope(p: int) -> float:
            return float(np.log10(res[-1] / res[-1 - p]) / p)

        return res[-1] > max(res[-2], res[-3]) or (len(res) > 10 and min(res[-11:]) > 0 and slope(5) > slope(10) / 2)
