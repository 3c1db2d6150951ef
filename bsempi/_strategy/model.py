"""Turning a cheaper model of the problem into a preconditioner, which needs the model's lowest modes."""

from __future__ import annotations

from dataclasses import replace

from .._errors import NotDefiniteError
from .._methods.request import Eigenpairs, Request, Solver
from .._methods.run import Run
from .._pencil.pencil import Pencil
from .._preconditioners.model import ModelInverse

_MODES_PER_PAIR, _FURTHER_MODES = 1.5, 10  # beyond these, the rest of the model is well conditioned
_TOLERANCE, _ITERATIONS = 1e-3, 30  # a model is no nearer to the problem than that


def with_model(find: Solver, solver: Solver, further: int = 0) -> Solver:
    """A model that is not definite, as it may be near an instability of the problem, gives way to `auto`.

    The solver will look for so many `further` pairs than are requested.
    """

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        if (model := request.model) is None:
            return solver(pencil, request, run)
        count = min(
            model.unmasked, int(_MODES_PER_PAIR * (len(pencil.deflated) + request.count + further)) + _FURTHER_MODES
        )
        model = replace(model, both_momenta=True)
        rough = Request(count, _TOLERANCE, "relative", seed=request.seed, rough=True)
        try:
            with pencil.comm.profile.phase("factorization"):
                modes = find(model, rough, run.aside(_ITERATIONS))
        except NotDefiniteError:
            return solver(pencil, replace(request, preconditioner="auto"), run)
        return solver(pencil, replace(request, preconditioner=ModelInverse(model, modes.Z, modes.residuals.theta)), run)

    return solve
