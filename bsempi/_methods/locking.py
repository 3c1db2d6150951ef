"""Soft locking: a pair that has converged stays in the basis, but gets no search direction."""

from __future__ import annotations

import numpy as np

from .._kernels.stacks import Array
from .._pencil.residuals import Residuals
from .convergence import ConvergenceCurve
from .tolerance import Tolerance

_LOCKED = 0.5  # of the goal, so that mixing within a cluster does not wake a locked pair
_APART = 0.5  # of its distance to the wanted values: a spare pair with such a residual cannot hide one of them

_HARMLESS = 0.4  # of its goal: a drift that cannot keep a pair from converging
_WAITING_SHARE = 2 / 3  # of the unfinished pairs: products are renewed once so many wait for that


class SoftLocking:
    """Decides in each iteration which pairs of the block get a search direction."""

    def __init__(self, tolerance: Tolerance, curve: ConvergenceCurve, locked: float = _LOCKED) -> None:
        self._tolerance, self._curve, self._locked = tolerance, curve, locked
        self.moving = tolerance.nev
        """The wanted pairs, and the spare ones that may still mix with them."""

    def active(self, residuals: Residuals, drift: Array) -> Array:
        """The pairs that get a search direction. Spare ones rest too, until progress slows.

        `drift` is how wrong rough products may have made the normalized residual of each wanted pair.
        """
        nev, scale = self._tolerance.nev, self._tolerance.scale
        theta, normalized, lengths = residuals.with_errors(drift)
        limit = np.maximum(self._locked * self._tolerance.goals(residuals), scale.noise)
        if not self._curve.slow():
            limit = np.maximum(limit, _APART * self._distances(theta) / ((scale.norm + theta) * lengths))
        unlocked = normalized > limit
        unlocked[:nev] &= ~self._waiting(residuals, drift)
        active = np.flatnonzero(unlocked) if unlocked.any() else np.arange(nev)
        self.moving = max(nev, int(active[-1]) + 1)
        return active

    def _waiting(self, residuals: Residuals, drift: Array) -> Array:
        """The wanted pairs that cannot improve until their products are renewed."""
        wanted = residuals.first(len(drift))
        return (wanted.normalized < drift) & (drift > _HARMLESS * self._tolerance.goals(wanted))

    def renewal_due(self, residuals: Residuals, drift: Array) -> bool:
        wanted, waiting = residuals.first(len(drift)), self._waiting(residuals, drift)
        unfinished = waiting | (wanted.normalized > self._tolerance.goals(wanted))
        return bool(waiting.any() and (waiting.sum() >= _WAITING_SHARE * unfinished.sum() or self._curve.struggling()))

    def drifted(self, residuals: Residuals, drift: Array) -> Array:
        """The pairs that a renewal gives exact products: the wanted ones that need them, and the moving spare ones.

        Rayleigh–Ritz passes the error of one pair's product on to the others, so the tightest goal counts for all.
        """
        harmful = drift > _HARMLESS * self._tolerance.goals(residuals.first(len(drift))).min()
        return np.concatenate([np.flatnonzero(harmful), np.arange(len(drift), self.moving)])

    def _distances(self, theta: Array) -> Array:
        """From the range of the wanted values."""
        wanted = theta[: self._tolerance.nev]
        return np.maximum(theta - wanted[-1], wanted[0] - theta)
