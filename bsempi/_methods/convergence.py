"""When a pair has converged, when the iteration has stalled, and when to change the inner product."""

from __future__ import annotations

import numpy as np

from .._kernels.stacks import Array
from .._steps.evaluate import Residuals
from .task import Iteration, Task

# The paper's residual is relative to ‖Ω‖, so a loose tolerance can be met before a small eigenvalue has one correct
# digit, or before a root that the start barely touches has shown itself. A pair must also be this well resolved
# relative to its own eigenvalue, where double precision allows.
_RESOLVED = 1e-5
_MARGIN = 0.9  # of the goal, so that the residual is still below it when someone else rounds differently
_APART = 0.5  # of the distance from a spare Ritz value to the wanted ones
_LOCKED = 0.5  # of the goal, so that mixing within a cluster does not wake a locked pair


def reported(task: Task, residuals: Residuals) -> Array:
    """The residuals by the task's criterion."""
    return residuals.normalized * _units(task, residuals)


def _units(task: Task, residuals: Residuals) -> Array:
    size = task.scale.norm + residuals.theta
    return {"normalized": np.ones_like(size), "absolute": size, "relative": size / residuals.theta}[task.criterion]


def goals(task: Task, residuals: Residuals) -> Array:
    """The normalized residual that each pair must reach."""
    resolved = _RESOLVED * residuals.theta / ((task.scale.norm + residuals.theta) * residuals.lengths)
    return np.minimum(task.tol / _units(task, residuals), np.maximum(resolved, 45 * task.scale.noise))


def meets_goals(task: Task, residuals: Residuals, margin: float = 1.0) -> bool:
    wanted = residuals.first(task.nev)
    return bool((wanted.normalized <= margin * goals(task, wanted)).all())


def excess(task: Task, residuals: Residuals) -> float:
    """How many times its goal the worst wanted pair's residual is."""
    wanted = residuals.first(task.nev)
    return float((np.maximum(wanted.normalized, task.scale.noise) / goals(task, wanted)).max())


def attainable(task: Task, residuals: Residuals) -> bool:
    """Whether the goals lie above the error of a product."""
    return bool(goals(task, residuals.first(task.nev)).min() > 2 * task.scale.noise)


def record(task: Task, iteration: int, residuals: Residuals, inner_product: str) -> Iteration:
    wanted = residuals.first(task.nev)
    values, done = reported(task, wanted), wanted.normalized <= goals(task, wanted)
    return Iteration(iteration, float(values.max()), int(done.sum()), inner_product, wanted.theta.copy(), values)


class Judge:
    """Follows the residuals of one run."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.excess: list[float] = []
        self.largest: list[float] = []
        """The paper's res_max, by iteration."""
        self.traces: list[float] = []

    def note(self, residuals: Residuals) -> None:
        wanted = residuals.first(self._task.nev)
        self.excess.append(excess(self._task, wanted))
        self.largest.append(float(wanted.normalized.max()))
        self.traces.append(float(np.log(wanted.theta).sum()))

    def looks_converged(self, residuals: Residuals) -> bool:
        return meets_goals(self._task, residuals, _MARGIN)

    def active(self, residuals: Residuals, waiting: Array) -> Array:
        """The pairs that get a search direction. The others are softly locked: they only stay in the basis."""
        task, (theta, normalized, lengths) = self._task, residuals
        limit = np.maximum(_LOCKED * goals(task, residuals), task.scale.noise)
        if not self._flat(4, 0.3):
            # A spare pair has done its job once it is clearly apart from the wanted ones.
            apart = _APART * (theta - theta[task.nev - 1]) / ((task.scale.norm + theta) * lengths)
            limit = np.maximum(limit, apart)
        active = normalized > limit
        active[: task.nev] &= ~waiting
        return np.flatnonzero(active) if active.any() else np.arange(task.nev)

    @property
    def near_rounding(self) -> bool:
        return self.largest[-1] < 1000 * self._task.scale.noise

    @property
    def at_best(self) -> bool:
        return self.excess[-1] <= min(self.excess)

    def struggling(self) -> bool:
        """Slow near the end, or at a standstill. Early on, slow spells are normal."""
        last = self.largest[-4:]
        return (self._flat(2, 0.8) and last[-1] < 1e-5) or (len(last) == 4 and max(last) < 1.02 * min(last))

    def stalled(self) -> bool:
        """No progress for a while at the level of rounding, or for long with the Ritz values at rest."""
        patience = 1 + len(self.excess) // 100  # a slow run has longer slow spells
        if self.largest[-1] < 30 * self._task.scale.noise and self._flat(5 * patience, 0.9):
            return True
        if self.near_rounding and self._flat(15 * patience, 0.9):
            return True
        window = 40 * patience
        return self._flat(window, 0.99) and self.traces[-window - 1] - self.traces[-1] < 100 * self._task.scale.noise

    def _flat(self, window: int, factor: float) -> bool:
        return len(self.excess) > window and min(self.excess[-window:]) > factor * min(self.excess[:-window])

    def crowded(self, residuals: Residuals, iterations_left: int) -> bool:
        """Too slow to finish, with the last spare Ritz value hardly above the last wanted one."""
        theta, nev = residuals.theta, self._task.nev
        if (
            len(self.excess) < 15
            or len(theta) == nev
            or iterations_left < 20
            or self.largest[-1] < 20 * self._task.scale.noise
        ):
            return False
        now, before = min(self.excess[-3:]), min(self.excess[-15:-12])
        slow = np.log(before / now) / 12 * min(iterations_left, 100) < np.log(now)
        slow = self.stalled() or (slow and len(self.excess) >= 25)
        return bool(slow and theta[-1] - theta[nev - 1] < 0.02 * max(theta[-1] - theta[0], 0.01 * theta[0]))

    def off_course(self) -> bool:
        """The slope rule of Shan and Shao, section 5."""
        res = self.largest
        if len(res) < 3 or min(res) >= 1e-10:
            return False
        if res[-1] > max(res[-2], res[-3]):
            return True
        return (
            len(res) > 10 and min(res[-11:]) > 0 and np.log10(res[-1] / res[-6]) / 5 > np.log10(res[-1] / res[-11]) / 20
        )
