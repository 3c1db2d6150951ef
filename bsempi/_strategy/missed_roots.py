"""Making sure that no root lies below the pairs that were found, without being among them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .._methods.curvature import vector_below
from .._methods.eigenpairs import Eigenpairs, NotApplicableError, Reason
from .._methods.run import Checkpoint, Run
from .._methods.tolerance import Tolerance, just_below
from .._pencil.pencil import Pencil
from .._pencil.residuals import evaluate
from .._plan.facts import facts_of
from .._plan.lowest import searches
from .._plan.plan import Plan
from .._plan.preconditioner import for_search
from .._plan.request import OWN, Request
from .._preconditioners.selection import make_preconditioner
from .deflation import despite_rough_deflation
from .lowest import by_stage, in_one_block, plan_for, without_fallback
from .solver import Solver

# A search gets at least so many, so that a low limit of the user's does not leave it undecided.
_SEARCH_ITERATIONS = 200
_SPARE_ROUNDS = 4  # One round for each pair would replace them all, and so many more are allowed.


class Search(NamedTuple):
    """The outcome of a search for a root below an energy."""

    missed: Eigenpairs | None
    """A rough pair below the energy, which is orthogonal to the known ones. None if none was found."""
    finished: bool = True


def with_no_root_missed(chosen: Plan) -> Solver:
    """Where the method cannot vouch for its answer, roots below it are searched for and added, until none is left.

    That is so after a given start, which converges at once if it spans an invariant subspace that lacks a lower root.
    """

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        tolerance, found = Tolerance(pencil, request), in_one_block(chosen, pencil, request, run)
        if not request.guard:
            return replace(found, complete=not found.interrupted)
        for _ in range(request.count + _SPARE_ROUNDS):
            if found.complete or found.reason is Reason.STOPPED:
                break
            if not (found.reason is Reason.FLOOR or tolerance.met(found.residuals)):
                break
            known, aside = found.residuals, run.aside(run.limit, partial(Checkpoint.restart, found.Z))
            energy = just_below(known.theta.max(), pencil.scale) - known.error_bounds(pencil.scale).max()
            missed, finished = search_below(pencil.deflating(found.Z, known), request, aside, float(energy))
            if run.stopped_by is not None:
                return replace(found, reason=Reason.STOPPED)
            if missed is None:
                reason = tolerance.verdict(known) if finished else Reason.ITERATION_LIMIT
                return replace(found, reason=reason, complete=finished)
            pencil.comm.profile.counts["missed_roots"] += 1
            run.renew_budget()
            pencil.comm.profile.learn("a search has found a root below the first answer")
            assert chosen.fallback is not None
            start = pencil.space.join(missed.Z, found.Z)
            found = by_stage(chosen.fallback.missed, pencil, replace(request, start=start), run)
        return found

    return despite_rough_deflation(solve)


def independent_request(request: Request) -> Request:
    """For the lowest pair, from a start that owes nothing to the diagonal or to a model, which may hide a root."""
    loose = replace(request, count=1, tol=1.0, criterion=OWN, margin=1.0)  # so only resolved as any pair is
    return replace(loose, up_to=None, block_size=None, start=None, guess=None, hints=None, blind=True)


def search_below(pencil: Pencil, request: Request, run: Run, energy: float) -> Search:
    """By conjugate gradients, and by a block of vectors where a cluster or ill-conditioning keeps those from ending.

    Where the user's preconditioner lets neither end, ours has the last word.
    """
    rest, limit = replace(pencil, projected=True), max(run.limit, _SEARCH_ITERATIONS)
    if rest.remaining == 0 or not energy > 0:
        return Search(None)
    preconditioner = make_preconditioner(rest, request.preconditioner, for_search(facts_of(rest), request))
    with suppress(NotApplicableError):
        Z = vector_below(rest, energy, preconditioner, request.starting.seeds(rest), run.aside(_SEARCH_ITERATIONS))
        if Z is None:
            return Search(None)
        if (residuals := evaluate(rest, Z)).theta[0] < energy:
            return Search(Eigenpairs(Z, residuals, Reason.STOPPED))
    if run.stopped_by is not None:
        return Search(None, False)
    found = _by_block(rest, request, run.aside(limit, until=lambda it: it.eigenvalues[0] + rest.shift < energy), energy)
    if found.missed or found.finished or request.automatic_preconditioner or run.stopped_by is not None:
        return found
    return search_below(pencil, replace(request, preconditioner="auto"), run, energy)


def _by_block(rest: Pencil, request: Request, run: Run, energy: float) -> Search:
    """The run stops as soon as a Ritz value falls below the energy, because Ritz values are upper bounds."""
    *cheaper, last = searches(facts_of(rest), request)
    search, found = replace(independent_request(request), block_size=last.block_size), None
    for stage in cheaper:
        with suppress(NotApplicableError):
            found = without_fallback(plan_for(rest, search, stage), rest, search, run)
    if found is None or found.stalled:
        run.renew_budget()
        found = by_stage(last, rest, search, run)
    may_be_below = (found.residuals.theta - found.residuals.error_bounds(rest.scale))[0] < energy
    rough = not Tolerance(rest, replace(request, count=1)).met(found.residuals)
    if found.reason is Reason.CONVERGED and rough and may_be_below:
        run.renew_budget()
        closer = replace(search, tol=request.tol, criterion=request.criterion, block_size=None, start=found.Z)
        found = by_stage(last._replace(block_size=closer.block(rest.remaining)), rest, closer, run)
    rest.comm.profile.counts["search_iterations"] += run.iterations
    return Search(found if found.residuals.theta[0] < energy else None, found.reason is not Reason.ITERATION_LIMIT)
