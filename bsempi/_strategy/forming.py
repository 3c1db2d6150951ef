"""Solving a shell as a stored matrix, where forming that takes fewer products than iterating on the shell."""

from __future__ import annotations

from dataclasses import replace

from .._methods.eigenpairs import Eigenpairs
from .._methods.run import Run
from .._methods.starting_vectors import unstarted
from .._methods.tolerance import Tolerance
from .._pencil.pencil import Pencil
from .._pencil.residuals import evaluate_by_sample
from .._plan.plan import Plan
from .._plan.request import Request
from .lowest import finished
from .solver import Solver


def as_matrix(chosen: Plan, find: Solver) -> Solver:
    """The answer is checked on the shell, because the matrix was symmetrized and holds other rounding errors."""

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        run.stages.append("as matrix")
        if (matrix := pencil.direct.formed(run.poll)) is None:
            return unstarted(pencil, request, run)
        request = replace(request, preconditioner="auto")
        found = find(pencil.with_operator(matrix), request, run)
        if not len(found.Z):
            return found
        tolerance = Tolerance(pencil, replace(request, count=len(found.Z)))
        residuals = evaluate_by_sample(pencil, found.Z, matrix.apply(found.Z), tolerance.goals(found.residuals))
        found = replace(
            found, residuals=residuals, reason=found.reason if found.interrupted else tolerance.verdict(residuals)
        )
        lowest = request.above is None and request.up_to is None and not pencil.one_momentum
        return finished(chosen, pencil, request, run, found) if lowest else found

    return solve
