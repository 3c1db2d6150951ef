"""How large (Ω − zC_n)⁻¹ can be, which turns residuals into errors.

The projected equation is solved exactly, so the error of the entry (a, b) is r_a(z̄)ᴴ(Ω − zC_n)⁻¹r_b(z). Off the real
axis the norm of that inverse has a bound. On the axis it depends on the nearest line, and the subspace of the dipoles
may lack that if it is weak. So a random *probe* is solved for too. It touches every state alike, and its residual
cannot become small before the subspace holds each state near z.
"""

from __future__ import annotations

import numpy as np

from ..._kernels.stacks import Array
from ..._pencil.pencil import Pencil

# A subspace sees only a part of the inverse, so the norm is taken to be so many times what it has seen.
_NORM_MARGIN = 4.0
# The probe reaches this residual, which is the chance that it has so small a part along a given state.
_CHANCE_OF_A_MISS = 1e-3
# With a bound below so many times the norm that was seen, it is cheaper to go by the bound.
_LEAST_BOUND_FOR_PROBE = 300
_HIGHEST_CURVATURE = 4  # ‖Ω‖ is a root mean square, and the highest curvature is taken to be so many times it.
_MOST_ROUGH_SHIFT = 4  # A rough product moves a state by at most so many times its rounding.


class Inverses:
    """What is known of the norm at each of these frequencies."""

    def __init__(self, pencil: Pencil, z: Array) -> None:
        scale = pencil.scale
        # With B, a soft mode and its partner together respond as 1/z², and not as 1/z.
        softness = 0.0 if pencil.space.hermitian else _HIGHEST_CURVATURE * scale.norm
        distance = np.abs(z.imag) * np.abs(z) / np.maximum(np.abs(z) + softness, np.finfo(float).tiny)
        self._bounds = 1 / np.maximum(distance, scale.noise * scale.norm)
        self._probed = np.full(z.shape, np.inf)

    def need_probe(self, which: Array, seen: Array) -> Array:
        return np.isinf(self._probed[which]) & (self._bounds[which] > _LEAST_BOUND_FOR_PROBE * _NORM_MARGIN * seen)

    def probed(self, which: Array, seen: Array, squared_residuals: Array, rounding: float) -> Array:
        """Notes where the probe has converged, by products with this rounding. Returns where it has not."""
        passed, distance = squared_residuals <= _CHANCE_OF_A_MISS**2, 1 / seen - _MOST_ROUGH_SHIFT * rounding
        known = passed & (distance > 0)
        self._probed[which[known]] = _NORM_MARGIN / distance[known]
        return ~passed

    def at(self, which: Array, seen: Array) -> Array:
        return np.minimum(self._bounds[which], np.maximum(self._probed[which], _NORM_MARGIN * seen))

    def expected(self, which: Array, seen: Array, probing: Array) -> Array:
        """What they will probably be once the probe has converged."""
        return np.where(probing, _NORM_MARGIN * seen, self.at(which, seen))
