"""Soft locking: a pair that has converged stays in the basis, but gets no search direction."""

from __future__ import annotations

import numpy as np

from .._kernels.stacks import Array
from .._pencil.residuals import Residuals
from .convergence import ConvergenceCurve
from .tolerance import Tolerance

# A pair is locked this far below its goal, so that mixing within a cluster does not wake it.
_LOCKED_SHARE_OF_GOAL = 0.5
# A spare pair whose residual is below this share of its distance to the wanted values cannot hide one of them.
_MOST_RESIDUAL_OF_IDLE_SPARE = 0.5

_MOST_HARMLESS_DRIFT = 0.4  # A drift below this share of its goal cannot keep a pair from converging.
# Products are renewed once this share of the unfinished pairs waits for that, since one wide product is cheaper.
_WAITING_SHARE = 2 / 3


class SoftLocking:
    """Decides in each iteration which pairs of the block get a search direction."""

    def __init__(self, tolerance: Tolerance, curve: ConvergenceCurve, locked: float = _LOCKED_SHARE_OF_GOAL) -> None:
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
            limit = np.maximum(
                limit, _MOST_RESIDUAL_OF_IDLE_SPARE * self._distances(theta) / ((scale.norm + theta) * lengths)
            )
        unlocked = normalized > limit
        unlocked[:nev] &= ~self._waiting(residuals, drift)
        active = np.flatnonzero(unlocked) if unlocked.any() else np.arange(nev)
        self.moving = max(nev, int(active[-1]) + 1)
        return active

    def _waiting(self, residuals: Residuals, drift: Array) -> Array:
        """The wanted pairs that cannot improve until their products are renewed."""
        wanted = residuals.first(len(drift))
        return (wanted.normalized < drift) & (drift > _MOST_HARMLESS_DRIFT * self._tolerance.goals(wanted))

    def renewal_due(self, residuals: Residuals, drift: Array) -> bool:
        wanted, waiting = residuals.first(len(drift)), self._waiting(residuals, drift)
        unfinished = waiting | (wanted.normalized > self._tolerance.goals(wanted))
        return bool(waiting.any() and (waiting.sum() >= _WAITING_SHARE * unfinished.sum() or self._curve.struggling()))

    def drifted(self, residuals: Residuals, drift: Array) -> Array:
        """The pairs that a renewal gives exact products: the wanted ones that need them, and the moving spare ones.

        Rayleigh–Ritz passes the error of one pair's product on to the others, so the tightest goal counts for all.
        """
        harmful = drift > _MOST_HARMLESS_DRIFT * self._tolerance.goals(residuals.first(len(drift))).min()
        return np.concatenate([np.flatnonzero(harmful), np.arange(len(drift), self.moving)])

    def _distances(self, theta: Array) -> Array:
        """From the range of the wanted values."""
        wanted = theta[: self._tolerance.nev]
        return np.maximum(theta - wanted[-1], wanted[0] - theta)
