"""Solving with deflated vectors that are not exact.

The error of a deflated vector d leaves a part along C_n d in the residual of every later pair, and no iteration that
stays orthogonal to d can remove it.
"""

from __future__ import annotations

from dataclasses import replace

from .._methods.eigenpairs import Eigenpairs
from .._methods.run import Run
from .._methods.tolerance import Tolerance, guard_for
from .._pencil.pencil import Pencil
from .._pencil.perturbation import corrected_along
from .._pencil.residuals import evaluate
from .._plan.request import Request
from .solver import Solver

# An error below this share of the residual that guards against hidden roots does not hold that back.
_MOST_HARMLESS_ERROR = 0.03
_SHARE_OF_TOLERANCE = 0.5  # The rest of the tolerance is left to the errors of the deflated vectors.


def despite_rough_deflation(solver: Solver) -> Solver:
    """The highest pairs must get further than rough deflated vectors allow.

    So that part of the residual is left out.
    """

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        if (
            pencil.projected
            or not request.guard
            or pencil.deflated_error < _MOST_HARMLESS_ERROR * guard_for(pencil.space.n)
        ):
            return solver(pencil, request, run)
        found = solver(
            replace(pencil, projected=True), replace(request, margin=_SHARE_OF_TOLERANCE * request.margin), run
        )
        return judged_anew(pencil, request, found)

    return solve


def judged_anew(pencil: Pencil, request: Request, found: Eigenpairs) -> Eigenpairs:
    """Pairs that were found on another form of the pencil, with their residuals on this one."""
    residuals = evaluate(pencil, found.Z)
    reason = found.reason if found.interrupted else Tolerance(pencil, request).verdict(residuals)
    return replace(found, residuals=residuals, reason=reason)


def corrected(pencil: Pencil, request: Request, found: Eigenpairs) -> Eigenpairs:
    """Removes that part of the residuals by first-order perturbation theory, where it keeps them above the tolerance.

    The pairs are then orthogonal to the exact eigenvectors that the deflated ones stand for, and no longer to those.
    """
    if not (len(pencil.deflated) and found.stalled):
        return found
    Z = corrected_along(pencil, pencil.deflated, pencil.deflated_values, found.Z, found.residuals.theta)
    better = judged_anew(pencil, request, replace(found, Z=Z))
    return better if Tolerance(pencil, request).met(better.residuals) else found
