"""What is done when rounding has damaged the basis, or a run is slow."""

from __future__ import annotations

from ..precision import Precision
from .basis import Basis
from .inner_product import InnerProduct

# The iterations after which P is dropped, as in nonlinear conjugate gradients. Each loses the Krylov space, so few do.
_RESTARTS = frozenset(20 * 3**j for j in range(8))
# The deflated vectors come back slowly, so a look every so many iterations suffices.
_ITERATIONS_PER_DEFLATION_CHECK = 10
# The error of a carried product is usually about one rounding, and these are multiples of that.
_SUSPECT_ERROR, _HARMFUL_ERROR = 3.0, 300.0
_MOST_BREAKDOWNS = 3  # Each is followed by a step from Z alone with fresh products, so more in a row will not be cured.


class Recovery:
    """What LOBPCG tries, in order, when its residuals stop falling."""

    def __init__(self, basis: Basis, inner_product: InnerProduct, precision: Precision) -> None:
        self._basis, self._inner_product, self._precision = basis, inner_product, precision
        self._refreshed, self._breakdowns, self._magnified = False, 0, False

    def exhausted(self) -> bool:
        return self._breakdowns > _MOST_BREAKDOWNS

    def refresh_products(self) -> None:
        """Where the carried ones have drifted. A second time, C_n-unitary updates are to blame."""
        if self._basis.drifted:
            self._basis.refresh()
            if self._refreshed:
                self._inner_product.fall_back()
            self._refreshed = True

    def review(self, *, broke_down: bool, iteration: int) -> None:
        """After each step. In a breakdown the projected Ω is not positive definite, though Ω may well be."""
        self._breakdowns = self._breakdowns + 1 if broke_down else 0
        if broke_down:
            self._inner_product.fall_back()
        elif self._precision.omega.rounding:
            self._review_magnification()
        if iteration % _ITERATIONS_PER_DEFLATION_CHECK == 0:
            self._basis.deflate_if_needed()
        if broke_down or iteration in _RESTARTS:
            self._basis.drop_directions()
        if broke_down:
            self._precision.move_up(0.0)
            self._basis.refresh()

    def _review_magnification(self) -> None:
        """A C_n-orthonormal basis can be nearly dependent, and its updates then magnify rough products' errors."""
        basis, rounding = self._basis, self._precision.omega.rounding
        magnification = basis.magnification(rounding)
        if magnification > _SUSPECT_ERROR:
            self._inner_product.fall_back()
        if magnification > max(_SUSPECT_ERROR, min(_HARMFUL_ERROR, self._precision.allowed / rounding)):
            if self._magnified:
                self._precision.move_up()
            basis.refresh()
            self._magnified = True
