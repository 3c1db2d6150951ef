"""Choosing what a given start is used for.

Taken as it is, a start converges sooner, but a search for lower roots must follow. With the noise of a cold start added
it needs no search, and is only a better guess. That is faster unless the start is accurate, or many pairs are wanted.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blocks.orthogonalization import by_svqb
from .._methods.eigenpairs import Eigenpairs
from .._methods.run import Run
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import Residuals
from .._plan.request import Request
from .solver import Solver

_COLD_RESIDUAL = 0.02  # A cold start has about this residual, so a worse vector saves nothing.
_DIGITS_PER_SEARCH = 35  # A search for lower roots takes as long as so many digits, summed over the pairs.
# A start within so many times the tolerance needs too few steps to gain from being only a guess.
_MOST_EXCESS_AS_GIVEN = 1e3


def with_start_weighed(solver: Solver) -> Solver:
    """Only where products are cheap and nothing asks for the iterations, because the start costs a product more."""

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        start, ours = request.start, request.automatic and request.guard and not request.wants_iterations
        if start is None or not ours or pencil.omega.costly or request.block_size or len(start) > _DIGITS_PER_SEARCH:
            return solver(pencil, request, run)
        pencil.deflate(U := start.copy())
        by_svqb(U, [], indefinite=False)
        if (ritz := rayleigh_ritz(U, OU := pencil.omega.apply(U), min(len(U), request.count), refine=False)) is None:
            return solver(pencil, request, run)
        Z, R = U.combine(ritz.Z), OU.combine(ritz.Z)
        R.assign_residuals(Z, R, ritz.theta)
        squares, lengths = pencil.comm.sum(R.dots(R), Z.dots(Z))
        errors = Residuals.from_squares(ritz.theta, squares, lengths, pencil.scale).normalized
        saved = np.log10(_COLD_RESIDUAL / errors.clip(request.tol, _COLD_RESIDUAL)).sum()
        if saved < _DIGITS_PER_SEARCH and (
            len(Z) < request.count or errors.max() > _MOST_EXCESS_AS_GIVEN * request.tol
        ):
            request = replace(request, start=None, guess=Z.chosen(errors < _COLD_RESIDUAL))
        return solver(pencil, request, run)

    return solve
