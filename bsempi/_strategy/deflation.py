"""Solving with deflated vectors that are not exact.

The error of a deflated vector d leaves a part along C_n d in the residual of every later pair, and no iteration that
stays orthogonal to d can remove it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._kernels import resonant, stacks
from .._methods.request import Eigenpairs, Request, Solver
from .._methods.run import Run
from .._methods.tolerance import Tolerance, guard_for
from .._pencil.pencil import Pencil
from .._pencil.residuals import evaluate

_HARMLESS = 0.03  # of the residual that guards against hidden roots
_MARGIN = 0.5  # of the tolerance, which leaves the rest to the errors of the deflated vectors
_LARGEST_CORRECTION = 1e-3  # a larger one would be between copies of a level, which need none


def despite_rough_deflation(solver: Solver) -> Solver:
    """The highest pairs must get further than rough deflated vectors allow.

    So that part of the residual is left out.
    """

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        if pencil.projected or not request.guard or pencil.deflated_error < _HARMLESS * guard_for(pencil.space.n):
            return solver(pencil, request, run)
        found = solver(replace(pencil, projected=True), replace(request, margin=_MARGIN * request.margin), run)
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
    D, Z, theta = pencil.deflated, found.Z, found.residuals.theta
    if not (len(D) and found.stalled):
        return found
    R = pencil.omega.apply(Z)
    R.assign_residuals(Z, R, theta)
    x, y = resonant.halves(stacks.skew_solve(pencil.comm.sum(D.skew_gram(R.signature()))[0]))
    gaps, sums = pencil.deflated_values[:, None] - theta, pencil.deflated_values[:, None] + theta
    x = np.divide(x, gaps, out=np.zeros_like(x), where=np.abs(x) < _LARGEST_CORRECTION * np.abs(gaps))
    Z = Z.copy()
    Z.subtract(D, resonant.from_halves(x, -y / sums, pencil.space.sector_count))
    better = judged_anew(pencil, request, replace(found, Z=Z))
    return better if Tolerance(pencil, request).met(better.residuals) else found
