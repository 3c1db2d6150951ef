"""Interior eigenpairs of a stored Ω, by shift and invert. The shift starts at the energy, and moves up as needed."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from .._errors import NotDefiniteError
from .._methods.davidson.algorithm import davidson
from .._methods.eigenpairs import Eigenpairs, NotApplicableError, Reason
from .._methods.run import Checkpoint, Run
from .._methods.tolerance import just_below
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._plan.plan import Plan, Settings
from .._plan.request import Request
from .._plan.sizes import INTERIOR_WINDOW
from .._preconditioners.factor import Factor
from .deflation import judged_anew
from .gaps import Gaps
from .locked_pairs import LockedPairs

# An edge is often an eigenvalue. So σ lies higher by this share of it, or of so many spreads if that is less.
_OFFSET, _IN_SPREADS = 1e-4, 4
_MOST_EMPTY_SHIFTS = 4  # Each costs a factor, so after so many without a state another route is tried.
# The norm is a root mean square, and a mode's partner has at most about so many times it as its curvature.
_LARGEST_PARTNER = 10
_LOOSEST_TOLERANCE = 1e-9  # This puts each Ritz value on the right side of the energy and of later shifts.
_SHARE_OF_TOLERANCE = 0.5  # Joining the pairs of several shifts mixes their residuals, which needs the rest.
_MOST_RESIDUAL_OF_A_STATE = 1e-9  # Up to this residual a stalled pair is an eigenpair, and no ghost.


def by_shift_and_invert(chosen: Plan, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """It does not apply where Ω may be unstable, or where the wanted pairs do not show themselves at any shift."""
    run.stages.append("shift-invert")
    energy, norm = request.threshold(pencil), pencil.scale.norm
    # A mode of curvature −c whose partner has the curvature s has the energy √(−cs).
    allowed = energy if pencil.space.hermitian else min(energy, energy**2 / (_LARGEST_PARTNER * norm))
    if not pencil.direct.is_definite(allowed, norm):
        raise NotDefiniteError("A has a root below the origin") if pencil.shiftable else NotApplicableError
    locked, gaps = LockedPairs(pencil, request.count, 0), Gaps(pencil, energy, chosen.settings.block_size, run.poll)
    edge: float | None = gaps.next_edge(pencil.deflated_values) if (pencil.deflated_values > energy).any() else energy
    found, shifts, empty_shifts = Eigenpairs.none(pencil), 0, 0
    while edge is not None:
        found, shifts = _near(locked, request, chosen.settings, run, gaps, edge), shifts + 1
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


def _near(locked: LockedPairs, request: Request, settings: Settings, run: Run, gaps: Gaps, edge: float) -> Eigenpairs:
    """As many of the pairs that are still wanted as lie near this energy. The first factor is in single precision."""
    rest, count = locked.rest(), min(request.count - locked.count, INTERIOR_WINDOW)
    rest = replace(rest, projected=len(rest.deflated) > 0)
    above = request.above if edge == request.threshold(rest) else edge - rest.shift
    part = replace(request, count=count, above=above, tol=min(request.tol, _LOOSEST_TOLERANCE), guard=False)
    part = replace(part, margin=_SHARE_OF_TOLERANCE * request.margin)
    part = replace(part, start=(request.start and request.start[locked.count :]) or None)

    def saved(own: Checkpoint) -> Checkpoint:
        return Checkpoint.restart(rest.space.join(locked.vectors, own.vectors[:count]))

    shift = edge + _OFFSET * min(edge, _IN_SPREADS * rest.scale.spread)
    for single in (False,) if rest.omega.storage.is_sparse else (True, False):
        with closing(rest.direct.factorize_inside(shift, rest.scale.norm, single=single)) as inverse:
            factor, inner = Factor("shifted-factor", inverse), run.inner(locked.among_all, saved)
            try:
                found = davidson(rest, part.wanted, part.starting, factor, settings, inner)
            except NotDefiniteError:  # it has found only zero modes
                raise NotApplicableError from None
        theta, residuals, _ = found.residuals
        if found.interrupted:
            return found
        if theta.min() <= edge or residuals.max() > max(
            _MOST_RESIDUAL_OF_A_STATE, rest.scale.rounding(theta).max() / rest.scale.norm
        ):
            if len(theta) == 1:
                return Eigenpairs.none(rest)  # nothing is near
        elif found.reason is not Reason.STAGNATED and (
            found.complete or gaps.none_missing(np.append(rest.deflated_values, theta), theta.max())
        ):
            return found  # where Ritz values that are no eigenvalues remain among them, the inertia has decided
    raise NotApplicableError
