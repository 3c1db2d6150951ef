"""From a plan to the solver that carries it out."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum
from functools import partial

from .._methods.dense import dense_range
from .._methods.request import Eigenpairs, NotApplicableError, Request, Solver
from .._methods.run import RESTART, Run
from .._pencil.pencil import Pencil
from .facts import facts_of
from .forming import as_matrix
from .from_below import MoreBelowError, from_below
from .interior import by_shift_and_invert
from .lowest import in_one_block
from .missed_roots import with_no_root_missed
from .model import with_model
from .momentum import of_one_momentum
from .plan import Plan, Route, plan
from .ranges import up_to_an_energy
from .warm_start import with_start_weighed
from .windows import in_windows


def find(pencil: Pencil, request: Request, run: Run, failed: frozenset[Enum] = frozenset()) -> Eigenpairs:
    """The solver for any request. The strategies call it again for the requests that they make.

    A route that finds the problem to be other than the plan took it for gives up, and the plan is made again with what
    was learned. The answer has fewer pairs than were asked for only where no more exist.
    """
    facts = replace(facts_of(pencil), failed=failed)
    if request.above is not None and pencil.shiftable and request.threshold(pencil) <= 0:
        return replace(find(pencil, replace(request, above=None), run, failed), below=0)  # all lie above the origin
    if run.checkpoint and (facts.general or request.has_range or run.checkpoint.notes["method"] == RESTART):
        request = replace(request, start=run.start_from(None))  # such a checkpoint holds only vectors
    with pencil.direct.stage():
        while True:
            chosen = plan(facts, request, run.checkpoint)
            if chosen.route is Route.DIRECT and pencil.paired and not facts.general:
                raise NotApplicableError  # LAPACK does better on the general problem itself, which has half the order
            try:
                return solver_for(chosen, facts.failed)(pencil, request, run)
            except MoreBelowError as error:
                facts = replace(facts, seen_below=error.count)
            except NotApplicableError:
                if (
                    chosen.route not in (Route.DIRECT, Route.INTERIOR, Route.ONE_MOMENTUM)
                    or chosen.route in facts.failed
                ):
                    raise
                facts = replace(facts, failed=facts.failed | {chosen.route})


def solver_for(chosen: Plan, failed: frozenset[Enum]) -> Solver:
    inner = partial(find, failed=failed)
    match chosen.route:
        case Route.DIRECT:
            return dense_range
        case Route.FORMING:
            return as_matrix(inner)
        case Route.RANGE:
            return up_to_an_energy(inner)
        case Route.ONE_MOMENTUM:
            return of_one_momentum(inner)
        case Route.INTERIOR:
            return by_shift_and_invert
        case Route.FROM_BELOW:
            return with_model(find, from_below(find, chosen.below, chosen.most_below), further=chosen.below)
    if chosen.window is None:
        solver = with_no_root_missed(chosen.method, in_one_block(chosen.method, chosen.block_size))
        return with_model(find, solver if chosen.method == "dense" else with_start_weighed(solver))
    return with_model(find, in_windows(chosen.method, chosen.window))
