"""Whether any eigenvalue is missing among given ones: proved by inertia, or made unlikely by an independent search."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._methods.request import Reason, Request
from .._methods.run import Run
from .._methods.tolerance import Tolerance
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import Residuals
from .._strategy.dispatch import find
from .._strategy.missed_roots import Search, independent_request, search_below

_LEVEL_IN_BOUNDS, _LEVEL = 4, 1e-9  # values closer than so many error bounds, plus this share, may be one level
_CLEAR_OF_ZERO = 1e-6  # of the norm: each zero mode counts once, but only at a σ whose square is clear of rounding
_ITERATIONS = 1000
_LARGEST_BLOCK = 400  # pairs: a search that does not converge in so small a space takes all of it as its block


class Completeness(NamedTuple):
    """Whether no eigenvalue is missing, whether that is proved, and the finding in words."""

    complete: bool
    proof: bool
    finding: str


def _margins(values: Array, bounds: Array) -> Array:
    return _LEVEL_IN_BOUNDS * bounds + _LEVEL * values


def _complete_below(pencil: Pencil, request: Request, theta: Array, bounds: Array) -> tuple[float, float]:
    """The energy below which nothing may be missing, and its distance from the known eigenvalues.

    It lies in the gap just below the top level, because further copies of that level are not missed roots. For a range
    it lies at its end, or below any level that is too near to the end.
    """
    deflated = pencil.deflated_values
    known = np.append(theta, deflated)
    margins = _margins(known, np.append(bounds, pencil.deflated_error * (pencil.scale.norm + deflated)))
    top = theta.max() if request.up_to is None else request.ceiling(pencil)
    margin = float(margins[theta.argmax()] if request.up_to is None else _LEVEL * top)
    # A lower root that the tolerance does not tell from the top level counts as another copy of it.
    shift = top - max(margin, 0.0 if request.up_to else Tolerance(pencil, request).resolution(top))
    for value, own in sorted(zip(known, margins, strict=True), reverse=True):
        shift = value - own if abs(value - shift) < own else shift
    return float(shift), margin


def by_inertia(pencil: Pencil, request: Request, theta: Array, bounds: Array) -> Completeness | None:
    """None where no factorization is accurate enough."""
    (shift, margin), paired = _complete_below(pencil, request, theta, bounds), pencil.paired
    if not shift > 0:
        return Completeness(False, False, "the eigenvalues are too uncertain to count the roots below them")
    known, bottom, passed = np.append(theta, pencil.deflated_values), 0.0, 0
    if request.above:
        bottom = max(request.threshold(pencil), min(theta.min(initial=shift) / 2, _CLEAR_OF_ZERO * pencil.scale.norm))
    found = pencil.direct.count_below(shift, margin, paired=paired) if shift > bottom else 0
    if found and bottom:
        passed = pencil.direct.count_below(bottom, margin, paired=paired)  # type: ignore[assignment]
    if found is None or passed is None:
        return None
    found, given = max(0, found - passed), int(((bottom < known) & (known < shift)).sum())
    where = f"below σ = {shift - pencil.shift:.10g}" + (f" and above {request.above:g}" if request.above else "")
    if found == given:
        return Completeness(True, True, f"no root is missing: proved by inertia, with exactly {found} {where}")
    return Completeness(
        False, True, f"roots are missing or spurious: by inertia {found} lie {where}, but {given} are given"
    )


def by_search(pencil: Pencil, request: Request, Z: Block, OZ: Block, given: Residuals, bounds: Array) -> Completeness:
    """Looks for the lowest eigenvalue that is not given, from a random start."""
    if len(Z):
        if (ritz := rayleigh_ritz(Z, OZ, len(Z), refine=False)) is None:
            return Completeness(False, False, "the vectors are dependent")
        Z = Z.combine(ritz.Z)
    rest = replace(pencil.deflating(Z, given), projected=True)
    energy = _complete_below(pencil, request, given.theta, bounds / _LEVEL_IN_BOUNDS)[0]
    if request.above is None and not pencil.paired:
        missed, finished = search_below(rest, request, Run(_ITERATIONS), energy)
    else:  # states that are not wanted lie below the energy too
        missed, finished = _by_solving(rest, request, energy)
    if not (missed or finished) and rest.remaining <= _LARGEST_BLOCK:
        missed, finished = _by_solving(rest, request, energy, block_size=rest.remaining)
    if missed:
        value = float(missed.residuals.theta.min()) - pencil.shift
        return Completeness(False, False, f"a root is missing: a deflated search found one at or below {value:.10g}")
    if not finished:
        return Completeness(False, False, "a deflated search for missing roots did not converge")
    return Completeness(True, False, "a deflated search found no missing root, which is evidence rather than proof")


def _by_solving(rest: Pencil, request: Request, energy: float, block_size: int | None = None) -> Search:
    """For the lowest wanted state."""
    if not rest.wanted_states:
        return Search(None)
    lowest = find(rest, replace(independent_request(request), block_size=block_size), Run(_ITERATIONS))
    if lowest.reason is Reason.ITERATION_LIMIT:  # its vector may still be that of a state which is not wanted
        return Search(None, False)
    return Search(lowest if lowest.residuals.theta.min(initial=np.inf) < energy else None)
