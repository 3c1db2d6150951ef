"""Rough products for the search directions of LOBPCG and Davidson.

A new direction enters a Ritz vector with a coefficient about as small as that vector's error. So the rounding of a
rough ΩW leaves the carried ΩZ wrong by only a small share of the residual at the time, and the iteration gains about
four digits before the wanted vectors need an exact product. Those products, and the last one that confirms convergence,
are all that decide the answer.
"""

from __future__ import annotations

import numpy as np

from .._operators.kernels import Kernel
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals
from .convergence import ConvergenceCurve
from .tolerance import Tolerance

# The rounding must stay below these shares of a Ritz pair's curvature θ/‖z‖², and of the spread of the block's values.
_OF_CURVATURE, _OF_SPREAD = 1e-2, 0.3
# A residual of so many times the expected one shows that the rounding is not what it was said to be.
_MOST_SURPRISE = 3
_MOST_RENEWALS = 5  # After so many for each pair of the block, the exact products cost more than the rough ones save.
# A stall is checked by exact products so many iterations after the last renewal, and then blamed on the rough ones.
_CHECKED_AFTER, _BLAMED_AFTER = 3, 8
FINER_SHARE = 0.1  # The next kernel must have this share of a rounding that did not serve, or it would fail as well.


class Precision:
    """Which product the search directions get. It starts with the planned kernel, and only ever moves to finer ones."""

    def __init__(
        self, pencil: Pencil, tolerance: Tolerance, curve: ConvergenceCurve, pairs: int, kernel: Kernel | None
    ) -> None:
        self._exact, self._tolerance, self._curve, self._pairs = pencil.omega, tolerance, curve, pairs
        self.omega = pencil.omega.by(kernel)
        self.allowed = np.inf
        """The largest rounding that the block could bear at the last review."""
        self._renewed_at, self._renewals, self._checked = 0, 0, False

    def move_up(self, error: float = np.inf) -> None:
        """To a finer product, whose rounding is also at most this error."""
        if self.omega.rounding:
            self.omega = self._exact.within(min(error, FINER_SHARE * self.omega.rounding), self._pairs)
            self._exact.comm.profile.counts["finer_products"] += 1
            self._renewed_at, self._renewals, self._checked = len(self._curve.excess), 0, False

    def review(self, residuals: Residuals) -> None:
        """Moves up where the rounding would blur the Ritz values, or may be what holds the residuals back."""
        theta, _, lengths = residuals
        self.allowed = _OF_CURVATURE * float((theta / lengths).min())
        if len(theta) > self._tolerance.nev:
            self.allowed = min(self.allowed, _OF_SPREAD * float(np.ptp(theta)))
        if self.omega.rounding > self.allowed or self._stalled_after(_BLAMED_AFTER):
            self.move_up(self.allowed)

    def _stalled_after(self, iterations: int) -> bool:
        late = len(self._curve.excess) > self._renewed_at + iterations
        return self.omega.rounding > 0 and late and self._curve.struggling()

    def check_due(self) -> bool:
        """Whether the wanted vectors need exact products, to see if rough ones cause a stall. True only once."""
        due = not self._checked and self._stalled_after(_CHECKED_AFTER)
        self._checked |= due
        return due

    def renewed(self, expected: Residuals, found: Residuals, pairs: int) -> None:
        """After exact products of so many pairs. It moves up if they surprise, or are needed too often."""
        foreseen, residual = (given.normalized[: self._tolerance.nev].max() for given in (expected, found))
        self._renewed_at, self._renewals = len(self._curve.excess), self._renewals + pairs
        if self._renewals > _MOST_RENEWALS * self._pairs or not residual < _MOST_SURPRISE * foreseen:
            self.move_up()
