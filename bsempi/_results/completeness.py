"""Whether any eigenvalue is missing among given ones: proved by inertia, or made unlikely by an independent search."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._methods.eigenpairs import Reason
from .._methods.run import Run
from .._methods.tolerance import Tolerance, largest_beyond
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import Residuals
from .._plan.request import Request
from .._strategy.dispatch import find
from .._strategy.missed_roots import Search, independent_request, search_below

_CLEAR_IN_BOUNDS = 4  # A count at an energy so many error bounds from a given value has its eigenvalue on a known side.
# No count tells apart states within this share of the unit, or within so many roundings.
_LEAST_LEVEL_WIDTH, _LEVEL_IN_ROUNDINGS = 1e-9, 4
_MOST_WIDTHS_BELOW_TOP = 10  # All that lies within so many widths of a level below the top is that level.
_MOST_COUNTS = 16  # Each level that is not clear of the others takes a factor, so only so many are counted.
_MOST_USEFUL_BOUND = 0.25  # An error bound above this share of the unit does not say which eigenvalue is meant.
# Each zero mode counts once, but only at a σ above this share of the norm, whose square is clear of rounding.
_LEAST_COUNTED_ENERGY = 1e-6
_LEAST_MASK = 1e3  # A value of so many times the norm belongs to a mask, and to no low state.
_MOST_ITERATIONS = 1000  # A search from a random start takes several times the iterations of a solve.
_LARGEST_BLOCK = 400  # A search that does not converge in a space of so few pairs can afford all of it as its block.


class Completeness(NamedTuple):
    """Whether no eigenvalue is missing, whether that is proved, and the finding in words."""

    complete: bool
    proof: bool
    finding: str


def too_loose(pencil: Pencil, theta: Array, bounds: Array) -> Completeness | None:
    """Where the residuals do not even tie the given values to eigenvalues."""
    doubt = largest_beyond(_MOST_USEFUL_BOUND, bounds, theta, pencil.scale)
    return _undecided(doubt) if doubt else None


def _undecided(doubt: float) -> Completeness:
    finding = f"the eigenvalues are uncertain by {doubt:.1e}, so the tolerance is too loose to tell whether"
    return Completeness(False, False, f"{finding} a root is missing. Solve again with a smaller one")


class _Levels:
    """The given and the deflated values, and the energy up to which they must be all that there are.

    A root within `width` below that `top` is only a further copy of the top level.
    """

    def __init__(self, pencil: Pencil, request: Request, given: Residuals, bounds: Array) -> None:
        scale, deflated, theta = pencil.scale, pencil.deflated_values, given.theta
        self.top = float(theta.max() if request.up_to is None else request.ceiling(pencil))
        rounding = scale.rounding(self.top) * given.lengths.max(initial=1.0)
        self.width = float(max(_LEAST_LEVEL_WIDTH * scale.unit(self.top), _LEVEL_IN_ROUNDINGS * rounding))
        if request.up_to is None:
            self.width = max(self.width, Tolerance(pencil, request).resolution(self.top))
        self.values = np.append(theta, deflated)
        bounds = np.append(bounds, pencil.deflated_error * (scale.norm + deflated))
        self.margins = _CLEAR_IN_BOUNDS * bounds + _LEAST_LEVEL_WIDTH * scale.unit(self.values)

    def clear_from(self, energy: float, direction: int) -> float:
        """The nearest energy, downwards (−1) or upwards (1), that is clear of every value."""
        for at in np.argsort(direction * self.values - self.margins):
            if abs(self.values[at] - energy) < self.margins[at]:
                energy = self.values[at] + direction * self.margins[at]
        return float(energy)

    def down_to(self, energy: float) -> list[float]:
        """The top, and the values between it and this energy that are not copies of a higher one."""
        levels = [self.top]
        for value in np.sort(self.values[self.values > energy])[::-1]:
            if value < levels[-1] - self.width / 2:
                levels.append(float(value))
        return levels

    def margin_at(self, energy: float) -> float:
        return float(self.margins[np.abs(self.values - energy) <= self.margins].max(initial=self.width))


class _UncountableError(Exception):
    """No factorization is accurate enough."""


class _Counter:
    """Counts the eigenvalues, and the given values, between the bottom of the wanted range and an energy."""

    def __init__(self, pencil: Pencil, request: Request, levels: _Levels) -> None:
        self._pencil, self._levels, self._above = pencil, levels, request.above
        self._bottom = max(request.threshold(pencil), 0.0)
        if self._bottom and not pencil.space.hermitian:
            lowest = levels.values[levels.values > self._bottom].min(initial=levels.top)
            self._bottom = max(self._bottom, min(lowest / 2, _LEAST_COUNTED_ENERGY * pencil.scale.norm))
        self._passed: int | None = None if self._bottom else 0

    def _count(self, energy: float, accuracy: float) -> int:
        pencil = self._pencil
        if (count := pencil.direct.count_below(energy, pencil.scale.norm, accuracy, paired=pencil.paired)) is None:
            raise _UncountableError
        return count

    def roots_below(self, energy: float, accuracy: float) -> int:
        if not (count := energy > self._bottom and self._count(energy, accuracy)):
            return 0
        self._passed = self._count(self._bottom, accuracy) if self._passed is None else self._passed
        return max(0, count - self._passed)

    def given_below(self, energy: float) -> int:
        return int(((self._bottom < self._levels.values) & (self._levels.values < energy)).sum())

    def verdict(self, energy: float, roots: int, given: int) -> Completeness:
        where = f"below σ = {energy - self._pencil.shift:.10g}"
        where += "" if self._above is None else f" and above {self._above:g}"
        if roots == given:
            return Completeness(True, True, f"no root is missing: proved by inertia, with exactly {roots} {where}")
        finding = f"roots are missing or spurious: by inertia {roots} lie {where}, but {given} are given"
        return Completeness(False, True, finding)


def by_inertia(pencil: Pencil, request: Request, given: Residuals, bounds: Array) -> Completeness | None:
    """None where no factorization is accurate enough.

    One count just below the top level proves it, if that energy is clear of the given values. Where their errors
    overlap, the nearest clear energy lies further down, and says nothing of the states in between.
    """
    levels = _Levels(pencil, request, given, bounds)
    counter, clear = _Counter(pencil, request, levels), levels.clear_from(levels.top - levels.width, -1)
    try:
        found = counter.verdict(
            clear, counter.roots_below(clear, levels.margin_at(levels.top)), counter.given_below(clear)
        )
        if not found.complete or levels.top - clear <= _MOST_WIDTHS_BELOW_TOP * levels.width:
            return found
        return _among_overlapping(counter, levels, clear)
    except _UncountableError:
        return None


def _among_overlapping(counter: _Counter, levels: _Levels, clear: float) -> Completeness:
    """A count above them may find no others. Otherwise a count at each level must show that it is not too high."""
    accuracy, above = levels.margin_at(levels.top), levels.clear_from(levels.top + levels.width, 1)
    found = counter.verdict(above, counter.roots_below(above, accuracy), counter.given_below(above))
    if found.complete:
        return found
    for level in (chain := levels.down_to(clear))[:_MOST_COUNTS]:
        if counter.roots_below(level - levels.width, levels.width / 2) > counter.given_below(level - levels.width / 2):
            break
    else:
        if len(chain) <= _MOST_COUNTS:
            return Completeness(True, True, f"no root is missing: proved by inertia at each of {len(chain)} top levels")
    below = level - levels.margin_at(level)
    roots, given = counter.roots_below(below, accuracy), counter.given_below(level)
    return counter.verdict(below, roots, given) if roots > given else _undecided(level - below)


def by_search(pencil: Pencil, request: Request, Z: Block, OZ: Block, given: Residuals, bounds: Array) -> Completeness:
    """Looks for the lowest eigenvalue that is not given, from a random start."""
    if len(Z):
        if (ritz := rayleigh_ritz(Z, OZ, len(Z), refine=False)) is None:
            return Completeness(False, False, "the vectors are dependent")
        Z = Z.combine(ritz.Z)
    rest, levels = replace(pencil.deflating(Z, given), projected=True), _Levels(pencil, request, given, bounds)
    doubt = levels.margin_at(levels.top) / _CLEAR_IN_BOUNDS
    energy = levels.top - min(max(doubt, levels.width), _MOST_WIDTHS_BELOW_TOP * levels.width)
    if request.above is None and not pencil.paired:
        missed, finished = search_below(rest, request, Run(_MOST_ITERATIONS), energy)
    else:  # states that are not wanted lie below the energy too
        missed, finished = _by_solving(rest, request, energy)
    if not (missed or finished) and rest.remaining <= _LARGEST_BLOCK:
        missed, finished = _by_solving(rest, request, energy, block_size=rest.remaining)
    if missed:
        if (value := float(missed.residuals.theta.min()) - pencil.shift) > levels.top - pencil.shift - doubt:
            return _undecided(doubt)
        return Completeness(False, False, f"a root is missing: a deflated search found one at or below {value:.10g}")
    if not finished:
        return Completeness(False, False, "a deflated search for missing roots did not converge")
    return Completeness(True, False, "a deflated search found no missing root, which is evidence rather than proof")


def _by_solving(rest: Pencil, request: Request, energy: float, block_size: int | None = None) -> Search:
    """For the lowest wanted state."""
    if not rest.wanted_states:
        return Search(None)
    lowest = find(rest, replace(independent_request(request), block_size=block_size), Run(_MOST_ITERATIONS))
    value = lowest.residuals.theta.min(initial=np.inf)
    if rest.masked and lowest.stalled and value > _LEAST_MASK * rest.scale.norm:  # no low state is left
        return Search(None)
    if lowest.reason in (Reason.ITERATION_LIMIT, Reason.STAGNATED):  # its vector may be of a state that is not wanted
        return Search(None, False)
    return Search(lowest if value < energy else None)
