"""Interior eigenpairs of a stored Ω, by shift and invert. The shift starts at the energy, and moves up as needed."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from .._errors import NotDefiniteError
from .._methods.davidson.algorithm import davidson_near_shift
from .._methods.request import Eigenpairs, NotApplicableError, Reason, Request
from .._methods.run import Checkpoint, Run
from .._methods.tolerance import just_below
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._preconditioners.factor import Factor
from .deflation import judged_anew
from .gaps import Gaps
from .locked_pairs import LockedPairs
from .plan import INTERIOR_WINDOW, interior_block

# An edge is often an eigenvalue. So σ lies higher by this share of it, or of so many spreads if that is less.
_OFFSET, _IN_SPREADS = 1e-4, 4
_MOST_EMPTY_SHIFTS = 4
_LARGEST_PARTNER = 10  # times the norm, which is a root mean square: about the most curvature that a mode's partner has
_LOOSEST = 1e-9  # tolerance, so that each Ritz value is on the right side of the energy and of later shifts
_MARGIN = 0.5  # of the tolerance, because joining the pairs of several shifts mixes their residuals
_FOUND = 1e-9  # the residual up to which a stalled pair is an eigenpair, and no ghost


def by_shift_and_invert(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """It does not apply where Ω may be unstable, or where the wanted pairs do not show themselves at any shift."""
    run.stages.append("shift-invert")
    energy, norm = request.threshold(pencil), pencil.scale.norm
    # A mode of curvature −c whose partner has the curvature s has the energy √(−cs).
    allowed = energy if pencil.space.hermitian else min(energy, energy**2 / (_LARGEST_PARTNER * norm))
    if not pencil.direct.is_definite(allowed, norm):
        raise NotDefiniteError("A has a root below the origin") if pencil.shiftable else NotApplicableError
    locked, gaps = LockedPairs(pencil, request.count, 0), Gaps(pencil, energy, interior_block(request), run.poll)
    edge: float | None = gaps.next_edge(pencil.deflated_values) if (pencil.deflated_values > energy).any() else energy
    found, shifts, empty_shifts = Eigenpairs.none(pencil), 0, 0
    while edge is not None:
        found, shifts = _near(locked, request, run, gaps, edge), shifts + 1
        if found.interrupted:
            return locked.unfinished(request, found)
        locked.lock(found.Z, found.residuals, found.residuals.normalized)
        if locked.count == request.count:
            locked.unlock(found.residuals.theta.max() < just_below(locked.residuals.theta, pencil.scale))
        if locked.count == request.count:
            break
        if (empty_shifts := empty_shifts + (not found.Z)) > _MOST_EMPTY_SHIFTS:
            raise NotApplicableError
        edge = gaps.next_edge(locked.rest().deflated_values)
    Z = locked.vectors
    if shifts > 1 and len(Z) and (ritz := rayleigh_ritz(Z, pencil.omega.apply(Z), len(Z))):
        Z = Z.combine(ritz.Z)
    if shifts == 1 and len(Z) == request.count and not len(pencil.deflated):
        return replace(found, complete=True)
    return judged_anew(pencil, request, replace(found, Z=Z, complete=True))


def _near(locked: LockedPairs, request: Request, run: Run, gaps: Gaps, edge: float) -> Eigenpairs:
    """As many of the pairs that are still wanted as lie near this energy. The first factor is in single precision."""
    rest, count = locked.rest(), min(request.count - locked.count, INTERIOR_WINDOW)
    rest = replace(rest, projected=len(rest.deflated) > 0)
    above = request.above if edge == request.threshold(rest) else edge - rest.shift
    part = replace(request, count=count, above=above, tol=min(request.tol, _LOOSEST), guard=False)
    part = replace(part, block_size=interior_block(request), margin=_MARGIN * request.margin)
    part = replace(part, start=(request.start and request.start[locked.count :]) or None)

    def saved(own: Checkpoint) -> Checkpoint:
        return Checkpoint.restart(rest.space.join(locked.vectors, own.vectors[:count]))

    shift = edge + _OFFSET * min(edge, _IN_SPREADS * rest.scale.spread)
    for single in (False,) if rest.omega.storage.is_sparse else (True, False):
        with closing(rest.direct.factorize_inside(shift, rest.scale.norm, single=single)) as inverse:
            part = replace(part, preconditioner=Factor("shifted-factor", inverse))
            try:
                found = davidson_near_shift(rest, part, run.inner(locked.among_all, saved))
            except NotDefiniteError:  # it has found only zero modes
                raise NotApplicableError from None
        theta, residuals, _ = found.residuals
        if found.interrupted:
            return found
        if theta.min() <= edge or residuals.max() > max(_FOUND, rest.scale.rounding(theta).max() / rest.scale.norm):
            if len(theta) == 1:
                return Eigenpairs.none(rest)  # nothing is near
        elif found.reason is not Reason.STAGNATED and (
            found.complete or gaps.none_missing(np.append(rest.deflated_values, theta), theta.max())
        ):
            return found  # where Ritz values that are no eigenvalues remain among them, the inertia has decided
    raise NotApplicableError
