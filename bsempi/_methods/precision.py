"""Single-precision products for the search directions.

A new direction enters a Ritz vector with a coefficient about as small as that vector's residual. So the rounding of a
single-precision ΩW leaves the carried ΩZ wrong by only a millionth of the residual at the time, and the iteration can
gain five digits before the wanted vectors need a product in double precision. Those products, and the last one that
confirms convergence, are all that decide the answer.
"""

from __future__ import annotations

import numpy as np

from .._kernels.stacks import Array
from .._steps.evaluate import Residuals
from .task import Task

_DRIFT = 2e-6  # of the largest residual since the last exact product
_WORST_CONDITION = 300.0  # ‖Ω‖‖z‖²/θ, beyond which single precision would blur the Ritz values
_WORST_GROWTH = 10.0  # of the rounding of ΩW in one update, which _DRIFT still covers


class Precision:
    def __init__(self, task: Task, *, allowed: bool) -> None:
        """Not `allowed` for a variant that cannot leave the C_n inner product: see `spoiled_by`."""
        self._nev, self._norm = task.nev, task.scale.norm
        self.single = allowed and task.operator.gains_from_single(task.block_size)
        """The next product may be in single precision. Once false, it stays so."""
        self.drift = np.zeros(task.nev)
        """How wrong each wanted pair's normalized residual may be."""

    def allow_start(self, task: Task) -> bool:
        """Only a cold start is rough enough, and so far only the sites' frequencies tell of the conditioning."""
        allowed = (
            self.single and task.initial is None and self._norm <= _WORST_CONDITION / 10 * task.sites.lowest(1)[0][0]
        )
        self.drift[:] = allowed * _DRIFT / 10
        return bool(allowed)

    def allow(self, residuals: Residuals) -> bool:
        """Call before each product of W."""
        theta, normalized, lengths = residuals.first(self._nev)
        self.single = self.single and bool((self._norm * lengths <= _WORST_CONDITION * theta).all())
        if self.single:
            self.drift = np.maximum(self.drift, _DRIFT * normalized)
        return self.single

    def spoiled_by(self, growth: float) -> bool:
        """A C_n-orthonormal basis can be nearly dependent, and its update then magnifies the errors of ΩP."""
        return self.single and growth > _WORST_GROWTH

    def waiting(self, residuals: Residuals, goals: Array) -> Array:
        """The wanted pairs that cannot improve until their products are renewed."""
        return (residuals.normalized[: self._nev] < self.drift) & (self.drift > 0.2 * goals[: self._nev])

    def renewal_due(self, residuals: Residuals, goals: Array) -> bool:
        normalized = residuals.normalized[: self._nev]
        unfinished = np.maximum(normalized, self.drift) > goals[: self._nev]
        waiting = self.waiting(residuals, goals)
        return bool(waiting.any() and 3 * waiting.sum() >= unfinished.sum())

    def renewed(self, before: Residuals, after: Residuals) -> None:
        """Gives up single precision where the drift was far above its estimate."""
        expected = np.maximum(before.normalized[: self._nev], self.drift).max()
        self.single = self.single and bool(after.normalized[: self._nev].max() < 30 * expected)
        self.drift[:] = 0
