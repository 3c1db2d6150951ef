"""Solving a shell as a stored matrix, where forming that takes fewer products than iterating on the shell."""

from __future__ import annotations

from dataclasses import replace

from .._methods.request import Eigenpairs, Request, Solver
from .._methods.run import Run
from .._methods.starting_vectors import unstarted
from .._methods.tolerance import Tolerance
from .._pencil.pencil import Pencil
from .._pencil.residuals import evaluate_by_sample
from .lowest import finished


def as_matrix(find: Solver) -> Solver:
    """The answer is checked on the shell, because the matrix was symmetrized and holds other rounding errors."""

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        run.stages.append("forming")
        if (matrix := pencil.direct.formed(run.poll)) is None:
            return unstarted(pencil, request, run)
        request, tolerance = replace(request, preconditioner="auto"), Tolerance(pencil, request)
        found = find(pencil.with_operator(matrix), request, run)
        residuals = evaluate_by_sample(pencil, found.Z, matrix.apply(found.Z), tolerance.goals(found.residuals))
        found = replace(
            found, residuals=residuals, reason=found.reason if found.interrupted else tolerance.verdict(residuals)
        )
        return (
            finished(pencil, request, run, found, request.block(pencil.remaining)) if request.above is None else found
        )

    return solve
