"""Interior eigenpairs of a stored Ω, by shift and invert: at the energy, and again past each gap."""

from __future__ import annotations

from dataclasses import replace

from .._blocks.block import Block
from .._methods.near_shift import NearShift, block_size
from .._methods.request import Eigenpairs, Reason, Request, Solver
from .._methods.run import Run
from .._methods.tolerance import Tolerance
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import Residuals, evaluate
from .facts import facts_of
from .from_below import FromBelow, threshold
from .gaps import Gaps
from .plan import few_below, suits_interior

_OFFSET = 1e-4  # of σ from the energy, relative, because that is often an eigenvalue
_MOST_MOVES = 4  # of σ that find nothing


_LARGEST = 10  # times the norm, which is a root mean square: about the most that a mode's partner can have


def above(find: Solver) -> Solver:
    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        facts, energy, few = facts_of(pencil), threshold(pencil, request), few_below(request)
        below, climb = facts.states_below(energy - pencil.shift), FromBelow(find, pencil, request, run, energy)
        may_jump = request.automatic and suits_interior(facts, request)
        found = None if may_jump and below > few else climb.run(below, few if may_jump else pencil.remaining)
        found = found or interior(pencil, request, run, energy) or climb.run(max(below, few), pencil.remaining)
        assert found is not None
        return found

    return solve


def interior(pencil: Pencil, request: Request, run: Run, energy: float) -> Eigenpairs | None:
    """None where Ω may be unstable, or the eigenvalues above the energy are too few or do not show themselves."""
    if not pencil.direct.is_definite(min(energy, energy**2 / (_LARGEST * pencil.scale.norm)), pencil.scale.norm):
        return None
    run.stages.append("shift-invert")
    gaps, start = Gaps(pencil, energy, block_size(pencil, request)), energy
    found = _near(pencil, request, run, start, None)
    for _ in range(request.count + _MOST_MOVES):
        if found.reason is Reason.STAGNATED or len(found.Z) == request.count:
            break
        if (edge := gaps.next_edge(found.residuals.theta, start)) is None:
            return None
        request, kept = replace(request, start=None), found.residuals.theta < edge
        known = Residuals(*(values[kept] for values in found.residuals))
        found = _joined(pencil, request, found.Z.chosen(kept), _near(pencil, request, run, start := edge, known))
    return None if found.reason is Reason.STAGNATED or len(found.Z) < request.count else found


def _near(pencil: Pencil, request: Request, run: Run, energy: float, known: Residuals | None) -> Eigenpairs:
    """As many of the pairs that are still wanted as lie near this energy."""
    for single in (True, False)[pencil.omega.kind == "sparse" :]:
        run.renew_budget()
        factor = pencil.direct.factorize_inside(energy * (1 + _OFFSET), pencil.scale.norm, single=single)
        found = NearShift(pencil, request, run, energy, factor, known).run()
        if found.reason is not Reason.STAGNATED:
            break
        request = replace(request, start=found.Z)
    return found


def _joined(pencil: Pencil, request: Request, known: Block, found: Eigenpairs) -> Eigenpairs:
    if not len(known):
        return found
    Z = pencil.space.join(known, found.Z)
    if not found.interrupted and (ritz := rayleigh_ritz(Z, pencil.omega.apply(Z), len(Z))):
        Z = Z.combine(ritz.Z)
    residuals = evaluate(pencil, Z)
    reason = found.reason if found.interrupted else Tolerance(pencil, request).verdict(residuals)
    return replace(found, Z=Z, residuals=residuals, reason=reason)
