"""Where the next unknown eigenvalue lies, by bisection on the inertia."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._kernels.stacks import Array
from .._methods.eigenpairs import NotApplicableError
from .._pencil.pencil import Pencil

_FIRST_STEP = 0.1  # The first probe lies this share of the unit of energy higher, and the steps then double.
_EDGE_ACCURACY = 1 / 64  # An edge that is known to this share of the gap is near enough to shift to.
_REACH_IN_SPANS = 2  # A next eigenvalue within so many times the span of the last search leaves no gap.
_LEVEL_WIDTH = 1e-8  # States within this share of the unit of energy are copies of one level.
_CLEAR_IN_SINGLE = 1e-4  # A count in single precision is right at this relative distance from any eigenvalue.
_MOST_PROBES = 60  # So many bisections reach the last digit of any energy.


class Gaps:
    """Moves the lower edge of a search up the spectrum, past gaps and past the eigenvalues that are known."""

    def __init__(self, pencil: Pencil, energy: float, few: int, interrupted: Callable[[], bool]) -> None:
        """A search can take `few` eigenvalues at once."""
        self._pencil, self._energy, self._few, self._interrupted = pencil, energy, few, interrupted
        self._edge = energy

    @cached_property
    def _below(self) -> int:
        return self._count(self._energy, np.float64)

    def none_missing(self, known: Array, top: float) -> bool:
        """Whether these are all the eigenvalues from the energy to the level `top`, which may have more copies."""
        edge = self._just_below(top)
        return edge <= self._energy or self._unknown_below(edge, known[known > self._energy], np.float64) == 0

    def next_edge(self, known: Array) -> float | None:
        """Where to search on, once these eigenvalues are known. None if there are no others above the energy."""
        known = known[known > self._energy]
        if self._below + len(known) >= self._pencil.space.n:
            return None
        top = float(known.max(initial=self._edge))
        edges = [self._just_below(top)]  # just below the top level, which may have more copies
        reach = max(top + _REACH_IN_SPANS * (top - self._edge), top * (1 + _CLEAR_IN_SINGLE))
        if self._unknown_below(reach, known, np.float32) <= 0:
            edges.insert(0, self._far_side(top, known))
        for edge in edges:
            if edge > self._edge and self._unknown_below(edge, known, np.float64) == 0:
                self._edge = edge
                break
        return self._edge

    def _just_below(self, level: float) -> float:
        scale = self._pencil.scale
        return level - max(
            _LEVEL_WIDTH * float(scale.unit(level)), min(_LEVEL_WIDTH * level, float(scale.rounding(level)))
        )

    def _far_side(self, bottom: float, known: Array) -> float:
        """Of the gap that starts at `bottom`."""
        low, high, beyond, scale = bottom, np.inf, 0, self._pencil.scale
        least_step = max(_FIRST_STEP * float(scale.unit(bottom)), _CLEAR_IN_SINGLE * scale.norm)
        for _ in range(_MOST_PROBES):
            if high - low < _EDGE_ACCURACY * (low - bottom) * (4 if beyond <= self._few else 1):
                break
            if high - bottom < _CLEAR_IN_SINGLE * bottom or self._interrupted():
                break
            probe = min(low + max(least_step, low - bottom), (low + high) / 2)
            unknown = self._unknown_below(probe, known, np.float32)
            low, high, beyond = (probe, high, beyond) if unknown <= 0 else (low, probe, unknown)
        return low - _EDGE_ACCURACY**2 * (low - bottom)  # clear of what single precision may have miscounted

    def _unknown_below(self, energy: float, known: Array, precision: type[np.floating]) -> int:
        return self._count(energy, precision) - self._below - int((known < energy).sum())

    def _count(self, shift: float, precision: type[np.floating]) -> int:
        """Near zero, single precision cannot tell a zero mode from an instability."""
        direct, norm = self._pencil.direct, self._pencil.scale.norm
        count = direct.count_roughly(shift, norm, precision if shift > np.sqrt(_CLEAR_IN_SINGLE) * norm else np.float64)
        if count is None:
            raise NotApplicableError
        return count
