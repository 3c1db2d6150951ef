"""From a request to its plan, and from the plan to the strategy that carries it out."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum
from functools import partial

from .._methods.dense import dense
from .._methods.eigenpairs import Eigenpairs, NotApplicableError
from .._methods.run import RESTART, Checkpoint, Run
from .._pencil.pencil import Pencil
from .._plan.facts import facts_of
from .._plan.plan import DIRECT_METHODS, LOBPCG_VARIANTS, Plan, Route, Stage
from .._plan.request import Request
from .._plan.routes import plan
from .forming import as_matrix
from .from_below import MORE_BELOW, MoreBelowError, from_below
from .interior import by_shift_and_invert
from .missed_roots import with_no_root_missed
from .model import with_model
from .momentum import of_one_momentum
from .ranges import up_to_an_energy
from .solver import Solver
from .warm_start import with_start_weighed
from .windows import in_windows

_MAY_GIVE_UP = (Route.DIRECT, Route.INTERIOR, Route.ONE_MOMENTUM)


def find(pencil: Pencil, request: Request, run: Run, failed: frozenset[Enum] = frozenset()) -> Eigenpairs:
    """The solver for any request. The strategies call it again for the requests that they make.

    A route that finds the problem to be other than the plan took it for gives up, and the plan is made again with what
    was learned. The answer has fewer pairs than were asked for only where no more exist.
    """
    if lies_below_all(pencil, request):
        return replace(find(pencil, replace(request, above=None), run, failed), below=0)
    facts = replace(facts_of(pencil), failed=failed)
    if run.checkpoint and (facts.general or request.has_range or run.checkpoint.notes["method"] == RESTART):
        request = replace(request, start=run.start_from(None))  # Such a checkpoint holds only vectors.
    with pencil.direct.stage():
        while True:
            chosen = plan(facts, request, _stage_of(run.checkpoint, pencil, request) if run.checkpoint else None)
            if chosen.route is Route.DIRECT and pencil.paired and not facts.general:
                raise NotApplicableError  # LAPACK does better on the general problem itself, which has half the order.
            try:
                return _solver_for(chosen)(pencil, request, run)
            except MoreBelowError as error:
                pencil.comm.profile.learn(MORE_BELOW)
                facts = replace(facts, seen_below=error.count)
            except NotApplicableError:
                if chosen.route not in _MAY_GIVE_UP or chosen.route in facts.failed:
                    raise
                if chosen.method:
                    pencil.comm.profile.learn(f"{chosen.method} does not apply to these states")
                facts = replace(facts, failed=facts.failed | {chosen.route})


def lies_below_all(pencil: Pencil, request: Request) -> bool:
    """Whether `above` lies below the origin, so that it leaves out nothing."""
    return request.above is not None and pencil.shiftable and request.threshold(pencil) <= 0


def _stage_of(checkpoint: Checkpoint, pencil: Pencil, request: Request) -> Stage:
    """Only the kind of method that wrote a checkpoint can continue from it."""
    wrote = checkpoint.notes["method"]
    method = wrote if wrote != "lobpcg" else request.method if request.method in LOBPCG_VARIANTS else "adaptive"
    k = request.block(pencil.remaining) if method == "lanczos" else len(checkpoint.theta)
    return Stage(method, k, checkpoint.notes.get("window", {}).get("size"))


def _solver_for(chosen: Plan) -> Solver:
    inner = partial(find, failed=chosen.facts.failed)
    match chosen.route:
        case Route.DIRECT:
            routines = chosen.dense
            assert routines is not None
            return lambda pencil, request, run: dense(pencil, request.wanted, routines, run)
        case Route.FORMING:
            return as_matrix(chosen, inner)
        case Route.RANGE:
            return up_to_an_energy(chosen, inner)
        case Route.ONE_MOMENTUM:
            return of_one_momentum(chosen, inner)
        case Route.INTERIOR:
            return partial(by_shift_and_invert, chosen)
        case Route.FROM_BELOW:
            return with_model(find, from_below(chosen, find), further=chosen.below)
    if chosen.method in DIRECT_METHODS:
        return with_no_root_missed(chosen)
    return with_model(find, in_windows(chosen) if chosen.window else with_start_weighed(with_no_root_missed(chosen)))
