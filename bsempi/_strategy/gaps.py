"""Where the spectrum goes on after a gap, by bisection on the inertia."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._kernels.stacks import Array
from .._pencil.pencil import Pencil

_FIRST_STEP = 0.1  # of the energy
_NARROW = 1 / 64  # of the gap: an edge that is known this well is near enough to shift to
_REACH = 2  # times the span of the last search: a next eigenvalue this near leaves no gap
_SAME = 1e-8  # relative, for one level
_MOST_PROBES = 60


class Gaps:
    def __init__(self, pencil: Pencil, energy: float, few: int) -> None:
        self._pencil, self._energy, self._few = replace(pencil, paired=False), energy, few
        self._below: int | None = None

    def next_edge(self, known: Array, start: float) -> float | None:
        """Where to search on, after a search from `start`. By inertia, only known eigenvalues lie below that energy."""
        self._below = self._count(self._energy, np.float64) if self._below is None else self._below
        if self._below is None or (passed := self._below + len(known)) >= self._pencil.remaining:
            return None
        top = float(known.max(initial=start))
        if top > start and (self._count(top + _REACH * (top - start), np.float32) or 0) > passed:
            edges = [top * (1 + _SAME), top * (1 - _SAME)]  # there is no gap, and the top level may have more copies
        else:
            edges = [self._far_side(top, passed)]
        for edge in edges:
            if edge > start and self._count(edge, np.float64) == self._below + (known < edge).sum():
                return edge
        return None

    def _far_side(self, bottom: float, passed: int) -> float:
        """Of the gap that starts at `bottom`, or 0 if there is none."""
        low, high, beyond = bottom, np.inf, 0
        for _ in range(_MOST_PROBES):
            if high - low < _NARROW * (low - bottom) * (4 if beyond <= self._few else 1):
                break
            probe = min(low + max(_FIRST_STEP * bottom, low - bottom), (low + high) / 2)
            if (count := self._count(probe, np.float32)) is None or high - bottom < _NARROW**3 * bottom:
                return 0.0
            low, high, beyond = (probe, high, beyond) if count <= passed else (low, probe, count - passed)
        return low - _NARROW**2 * (low - bottom)  # clear of what single precision may have miscounted

    def _count(self, shift: float, precision: type[np.floating]) -> int | None:
        return self._pencil.direct.count_roughly(shift, self._pencil.scale.norm, precision)
