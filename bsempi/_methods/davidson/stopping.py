"""When Davidson leaves a run to LOBPCG, which renews its products and has more spare vectors."""

from __future__ import annotations

from ..._pencil.residuals import Residuals
from ..stopping import Stopping

# A forecast is acted on between so many iterations before the limit. With more left, convergence may yet speed up.
_TOO_LATE, _TOO_EARLY = 20, 100


class DavidsonStopping(Stopping):
    """It also ends a run that would miss the iteration limit, or whose carried products have drifted."""

    _refuted = 0
    """How often fresh products have denied what the carried ones said."""

    def confirm(self) -> Residuals | None:
        confirmed = super().confirm()
        self._refuted += confirmed is None and not self._basis.drift.any()
        return confirmed

    def exhausted(self) -> bool:
        left = self.iterations_left
        late = self._settings.gives_way and _TOO_LATE < left < _TOO_EARLY and self.too_slow(left)
        return late or self._refuted > 1 or super().exhausted()
