"""The lowest pairs with one block: by the planned method, and by the plan's fallback where that falls short."""

from __future__ import annotations

from dataclasses import replace

from .._methods.davidson.algorithm import davidson
from .._methods.dense import dense, whole_space
from .._methods.eigenpairs import Eigenpairs, NotApplicableError, Reason
from .._methods.lanczos import lanczos
from .._methods.lobpcg.algorithm import Lobpcg
from .._methods.run import Run
from .._methods.slepc import slepc
from .._methods.tolerance import Tolerance
from .._pencil.pencil import Pencil
from .._plan.facts import facts_of
from .._plan.plan import DIRECT_METHODS, LOBPCG_VARIANTS, Plan, Stage
from .._plan.request import Request
from .._plan.routes import plan
from .._plan.sizes import LOBPCG_BLOCKS
from .._preconditioners.base import Preconditioner
from .._preconditioners.selection import make_preconditioner

_CROWDED = "a cluster of states crosses the edge of the block"


class FillsSpaceError(Exception):
    """A window cannot be iterated on. The dense method then costs as much for all pairs that are left as for it."""


def plan_for(pencil: Pencil, request: Request, stage: Stage) -> Plan:
    return plan(facts_of(pencil), request, stage)


def in_one_block(chosen: Plan, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    if chosen.method in DIRECT_METHODS:
        return _without_iterations(chosen, pencil, request, run)
    k, space, fallback = chosen.settings.block_size, pencil.space, chosen.fallback
    size = LOBPCG_BLOCKS * k * space.pair_bytes * space.sites.local
    pencil.comm.require_memory(size, f"a block of {k} states at n = {space.n}")
    if chosen.method in LOBPCG_VARIANTS:
        return _by_lobpcg(chosen, pencil, request, run)
    assert fallback is not None
    try:
        found = without_fallback(chosen, pencil, request, run)
    except NotApplicableError:
        pencil.comm.profile.learn(f"{chosen.method} does not apply to these states")
        return by_stage(fallback.stalled, pencil, replace(request, start=run.start_from(request.start)), run)
    if found.crowded and fallback.crowded:
        pencil.comm.profile.learn(_CROWDED)
        return by_stage(fallback.crowded, pencil, request, run)
    return finished(chosen, pencil, request, run, found)


def by_stage(stage: Stage, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    return in_one_block(plan_for(pencil, request, stage), pencil, request, run)


def finished(chosen: Plan, pencil: Pencil, request: Request, run: Run, found: Eigenpairs) -> Eigenpairs:
    """The fallback takes over from a method that has stopped short of a tolerance that can be met."""
    attainable = found.stalled and Tolerance(pencil, request).attainable(found.residuals)
    if not (found.reason is Reason.STAGNATED or attainable):
        return found
    assert chosen.fallback is not None
    pencil.comm.profile.learn(f"{chosen.method or 'the formed matrix'} has stopped short of the tolerance")
    run.renew_budget()
    better = by_stage(chosen.fallback.stalled, pencil, replace(request, start=found.Z), run)
    return replace(better, complete=better.complete or found.complete)


def begin(chosen: Plan, pencil: Pencil, request: Request, run: Run) -> Preconditioner:
    """Notes the method before its preconditioner is made, so that the result lists any factor under it."""
    assert chosen.preconditioner is not None
    run.stages.append(chosen.method)
    return make_preconditioner(pencil, request.preconditioner, chosen.preconditioner)


def without_fallback(chosen: Plan, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """One run of the planned method."""
    if chosen.method in DIRECT_METHODS:
        return _without_iterations(chosen, pencil, request, run)
    if chosen.method == "slepc":
        return slepc(pencil, request.wanted, request.slepc, run)
    if chosen.method not in LOBPCG_VARIANTS and not chosen.settings.capacity:
        run.stages.append(chosen.method)
        raise NotApplicableError
    if chosen.method == "lanczos":
        return lanczos(pencil, request.wanted, request.starting, run)
    given = pencil, request.wanted, request.starting, begin(chosen, pencil, request, run), chosen.settings, run
    return davidson(*given) if chosen.method == "gd" else Lobpcg(*given, chosen.method).iterate()


def _without_iterations(chosen: Plan, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    if request.hints is not None:
        raise FillsSpaceError
    if chosen.dense is None:
        return whole_space(pencil, request.wanted, request.seed, run)
    return dense(pencil, request.wanted, chosen.dense, run)


def _by_lobpcg(chosen: Plan, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """A warm start that stalls is followed by a cold one.

    From a nearly converged start the residuals can rest or rise until the spare vectors and the preconditioner have
    caught up. So close to rounding, that looks like the attainable accuracy.
    """
    tolerance, found = Tolerance(pencil, request), _past_clusters(chosen, pencil, request, run)
    if request.start is None or not (found.stalled and tolerance.attainable(found.residuals)):
        return found
    if run.iterations_left <= 0:
        return replace(found, reason=Reason.ITERATION_LIMIT)
    pencil.comm.profile.counts["cold_restarts"] += 1
    again = _past_clusters(chosen, pencil, replace(request, start=None), run)
    no_worse = tolerance.excess(again.residuals) <= max(1, tolerance.excess(found.residuals))
    if again.reason is Reason.STOPPED or no_worse:
        return again
    return replace(found, reason=found.reason if again.stalled else again.reason)


def _past_clusters(chosen: Plan, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """LOBPCG, and the plan's remedy whenever a cluster crosses the edge of its block."""
    while chosen.method not in DIRECT_METHODS:
        if not (found := _exactly_after_a_stall(chosen, pencil, request, run)).crowded:
            return found
        assert chosen.fallback is not None and chosen.fallback.crowded is not None
        pencil.comm.profile.learn(_CROWDED)
        pencil.comm.profile.counts["block_enlargements"] += 1
        request = replace(request, start=found.Z)
        chosen = plan_for(pencil, request, chosen.fallback.crowded)
    return _without_iterations(chosen, pencil, request, run)


def _exactly_after_a_stall(chosen: Plan, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """A run that stalls after rough products is repeated without them, so that they never cost a digit.

    Their noise seeds every copy of a level. If that is wider than the block, the Ritz vectors hop among them.
    """
    tolerance, found = Tolerance(pencil, request), without_fallback(chosen, pencil, request, run)
    was_rough = chosen.settings.kernel is not None and chosen.settings.kernel.rounding > 0
    if not (was_rough and found.stalled and not found.crowded and tolerance.attainable(found.residuals)):
        return found
    pencil.comm.profile.counts["exact_restarts"] += 1
    run.renew_budget()
    again = without_fallback(replace(chosen, settings=chosen.settings._replace(kernel=None)), pencil, request, run)
    worse = again.stalled and tolerance.excess(again.residuals) > tolerance.excess(found.residuals)
    return found if worse else again
