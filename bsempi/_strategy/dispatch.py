"""From a plan to the solver that carries it out."""

from __future__ import annotations

from dataclasses import replace

from .._methods.request import Eigenpairs, Request, Solver
from .._methods.run import Run
from .._pencil.pencil import Pencil
from .facts import facts_of
from .forming import as_matrix
from .interior import above
from .lowest import in_one_block
from .missed_roots import with_no_root_missed
from .model import with_model
from .momentum import of_one_momentum
from .plan import Plan, Route, plan
from .windows import in_windows


def find(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """The solver for any request. The strategies call it again for the requests that they make."""
    if pencil.paired or request.above is not None:  # these strategies save only vectors
        request = replace(request, start=run.start_from(request.start))
    with pencil.direct.stage():
        return solver_for(plan(facts_of(pencil), request, run.checkpoint))(pencil, request, run)


def solver_for(chosen: Plan) -> Solver:
    if chosen.route is not Route.LOWEST:
        return {Route.ONE_MOMENTUM: of_one_momentum, Route.FORMING: as_matrix, Route.ABOVE: above}[chosen.route](find)
    if chosen.window is None:
        return with_model(find, with_no_root_missed(in_one_block(chosen.method, chosen.block_size)))
    return with_model(find, in_windows(chosen.method, chosen.window))
