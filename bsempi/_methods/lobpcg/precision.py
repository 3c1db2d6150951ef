"""Single-precision products for the search directions.

A new direction enters a Ritz vector with a coefficient about as small as that vector's residual. So the rounding of a
single-precision ΩW leaves the carried ΩZ wrong by only a millionth of the residual at the time, and the iteration can
gain five digits before the wanted vectors need a product in double precision. Those products, and the last one that
confirms convergence, are all that decide the answer.
"""

from __future__ import annotations

import numpy as np

from ..._kernels.stacks import Array
from ..._operators.operator import Operator
from ..._pencil.residuals import Residuals
from ..convergence import ConvergenceCurve
from ..tolerance import Tolerance
from .basis import Basis

_DRIFT = 2e-6  # of the largest residual since the last exact product
_START_RESIDUAL = 0.3  # the rounding of a cold start counts as much as that of a step at this residual
_WORST_CONDITION = 300.0  # ‖Ω‖‖z‖²/θ, beyond which single precision would blur the Ritz values
_WORST_START = 30.0  # the same by the diagonal, which may hide a soft mode
_TIGHT = 1e-12  # a tolerance that takes two renewals after a start in single precision
_WORST_GROWTH = 10.0  # of the rounding of ΩW in one update, which _DRIFT still covers
_HARMLESS = 0.2  # of its goal: a drift that cannot keep a pair from converging
_WAITING_SHARE = 2 / 3  # of the unfinished pairs: products are renewed once so many wait for that
_SURPRISE = 30  # times the expected drift, which shows that the estimate does not hold
_PLAIN_ERROR = 300  # times the noise, the spread of θ and ‖z‖²: the most that a plain Rayleigh–Ritz step leaves
_STEP_GAIN = 100  # the most that one step takes off a residual


class Precision:
    """Whether LOBPCG now applies Ω in single or in double precision."""

    def __init__(self, tolerance: Tolerance, curve: ConvergenceCurve, single: Operator | None) -> None:
        """There is no `single` for a variant that cannot leave the C_n inner product: see `spoiled_by`."""
        self._tolerance, self._curve, self._single = tolerance, curve, single
        self._nev, self._scale = tolerance.nev, tolerance.scale
        self._drift = np.zeros(tolerance.nev)
        """How wrong each wanted pair's normalized residual may be."""

    def give_up(self) -> None:
        self._single = None

    def multiply_start(self, basis: Basis, *, cold: bool) -> None:
        """Only a cold start is rough enough, and so far only the diagonal tells of the conditioning.

        Its rounding is not in proportion to any residual, and near the end of double precision it costs iterations.
        """
        rough = self._single and cold and self._tolerance.tol > _TIGHT
        rough = rough and self._scale.norm <= _WORST_START * basis.pencil.diagonal.lowest(1)[0][0]
        self._drift[:] = _DRIFT * _START_RESIDUAL if rough else 0
        basis.multiply(self._single if rough else None)

    def multiply(self, basis: Basis, residuals: Residuals) -> None:
        """ΩW."""
        theta, normalized, lengths = wanted = residuals.first(self._nev)
        stuck = self._single is not None and self._curve.struggling()  # perhaps on more drift than was allowed for
        if stuck or (self._scale.norm * lengths > _WORST_CONDITION * theta).any():
            self.give_up()
        if self._single is None:
            basis.multiply_with_probe(wanted, self._tolerance.goals(wanted))
        else:
            self._drift = np.maximum(self._drift, _DRIFT * normalized)
            basis.multiply(self._single)

    def needs_precise_step(self, residuals: Residuals) -> bool:
        """Whether a residual is near the error that a plain Rayleigh–Ritz step leaves, and its goal is too.

        One ill-conditioned step can leave far more in the Gram entries that are taken as known. That shows as a stall.
        """
        theta, normalized, lengths = wanted = residuals.first(self._nev)
        error = _PLAIN_ERROR * self._scale.noise * theta[-1] / theta[0] * lengths.max()
        near = np.maximum(normalized / _STEP_GAIN, self._tolerance.goals(wanted)) < error
        return self._curve.struggling() or bool(near.any())

    def spoiled_by(self, growth: float) -> bool:
        """A C_n-orthonormal basis can be nearly dependent, and its update then magnifies the errors of ΩP."""
        return self._single is not None and growth > _WORST_GROWTH

    def waiting(self, residuals: Residuals) -> Array:
        """The wanted pairs that cannot improve until their products are renewed."""
        wanted = residuals.first(self._nev)
        return (wanted.normalized < self._drift) & (self._drift > _HARMLESS * self._tolerance.goals(wanted))

    def renewal_due(self, residuals: Residuals) -> bool:
        wanted, waiting = residuals.first(self._nev), self.waiting(residuals)
        unfinished = np.maximum(wanted.normalized, self._drift) > self._tolerance.goals(wanted)
        return bool(waiting.any() and waiting.sum() >= _WAITING_SHARE * unfinished.sum())

    def renewed(self, before: Residuals, after: Residuals) -> None:
        expected = np.maximum(before.normalized[: self._nev], self._drift).max()
        if not after.normalized[: self._nev].max() < _SURPRISE * expected:
            self.give_up()
        self._drift[:] = 0
