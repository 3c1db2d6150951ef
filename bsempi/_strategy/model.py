"""Turning a cheaper model of the problem into a preconditioner, which needs the model's lowest modes."""

from __future__ import annotations

from dataclasses import replace

from .._errors import NotDefiniteError
from .._methods.eigenpairs import Eigenpairs
from .._methods.run import Run
from .._pencil.pencil import Pencil
from .._plan.request import Request
from .._preconditioners.model import ModelInverse
from .solver import Solver

_MODES_PER_PAIR, _FURTHER_MODES = 1.5, 10  # Beyond so many modes, the rest of the model is well conditioned.
# A model is no nearer to the problem than this, so more work on it would be wasted.
_MODEL_TOLERANCE, _MOST_ITERATIONS = 1e-3, 30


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
        rough = Request(count, _MODEL_TOLERANCE, "relative", seed=request.seed, rough=True)
        try:
            with pencil.comm.profile.phase("factorization"):
                modes = find(model, rough, run.aside(_MOST_ITERATIONS))
        except NotDefiniteError:
            pencil.comm.profile.learn("the model is not definite")
            return find(pencil, replace(request, preconditioner="auto"), run)
        return solver(pencil, replace(request, preconditioner=ModelInverse(model, modes.Z, modes.residuals.theta)), run)

    return solve
