"""Soft locking: a pair that has converged stays in the basis, but gets no search direction."""

from __future__ import annotations

import numpy as np

from .._kernels.stacks import Array
from .._pencil.residuals import Residuals
from .convergence import ConvergenceCurve
from .tolerance import Tolerance

_LOCKED = 0.5  # of the goal, so that mixing within a cluster does not wake a locked pair
_APART = 0.5  # of its distance to the wanted values: a spare pair with such a residual cannot hide one of them


class SoftLocking:
    """Decides in each iteration which pairs of the block get a search direction."""

    def __init__(self, tolerance: Tolerance, curve: ConvergenceCurve, locked: float = _LOCKED) -> None:
        self._tolerance, self._curve, self._locked = tolerance, curve, locked
        self.moving = tolerance.nev
        """The wanted pairs, and the spare ones that may still mix with them."""

    def active(self, residuals: Residuals, waiting: Array) -> Array:
        """The pairs that get a search direction. Spare ones rest too, until progress slows."""
        nev, scale, (theta, normalized, lengths) = self._tolerance.nev, self._tolerance.scale, residuals
        limit = np.maximum(self._locked * self._tolerance.goals(residuals), scale.noise)
        if not self._curve.slow():
            limit = np.maximum(limit, _APART * self._distances(theta) / ((scale.norm + theta) * lengths))
        unlocked = normalized > limit
        unlocked[:nev] &= ~waiting
        active = np.flatnonzero(unlocked) if unlocked.any() else np.arange(nev)
        self.moving = max(nev, int(active[-1]) + 1)
        return active

    def _distances(self, theta: Array) -> Array:
        """From the range of the wanted values."""
        wanted = theta[: self._tolerance.nev]
        return np.maximum(theta - wanted[-1], wanted[0] - theta)
