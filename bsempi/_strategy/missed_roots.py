"""Searching for a root that lies below the pairs that were found, but is not among them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._methods.davidson.algorithm import davidson
from .._methods.lobpcg.inner_product import VARIANTS
from .._methods.request import Eigenpairs, NotApplicableError, Reason, Request, Solver
from .._methods.run import Checkpoint, Run
from .._methods.tolerance import Tolerance, distinctly_below
from .._pencil.pencil import Pencil
from .lowest import _growing, by_lobpcg

_SEARCH_BLOCK, _SEARCH_ITERATIONS = 4, 200


class Search(NamedTuple):
    missed: float | None
    """An upper bound for an eigenvalue that is missing."""
    finished: bool


def with_no_root_missed(solver: Solver) -> Solver:
    """A given start can lie in an invariant subspace that lacks a lower root, and then converges at once."""

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        found = solver(pencil, request, run)
        usable = Tolerance(pencil, request).met(found.residuals) or found.reason is Reason.FLOOR
        if found.complete or found.reason is Reason.STOPPED or not usable:
            return found
        search = search_below(pencil, request, run, found.Z, found.residuals.theta)
        if search.missed is not None:
            pencil.comm.profile.counts["missed_roots"] += 1
            run.renew_budget()
            variant = request.method if request.method in VARIANTS else "adaptive"
            found = by_lobpcg(variant, request.block(pencil.remaining))(pencil, replace(request, start=None), run)
        return replace(
            found, complete=True, caveat="" if search.finished else "a search for lower roots did not finish"
        )

    return solve


def search_below(pencil: Pencil, request: Request, run: Run, Z: Block, theta: Array) -> Search:
    rest = pencil.deflating(Z, theta)
    if rest.remaining == 0:
        return Search(None, True)
    search = replace(
        request, count=1, block_size=_SEARCH_BLOCK, tol=1.0, criterion="normalized", seed=request.seed + 1, margin=1.0
    )
    search = replace(search, start=None, hints=None)

    def is_lower(value: float) -> bool:
        return bool(distinctly_below(value, theta.max(), pencil.scale))

    limit = max(run.limit, _SEARCH_ITERATIONS)
    aside = run.aside(
        limit, lambda: Checkpoint.restart(Z), lambda record: is_lower(record.eigenvalues[0] + pencil.shift)
    )
    found = None
    if request.automatic and pencil.omega.costly:
        with suppress(NotApplicableError):
            found = davidson(rest, search, aside)
    if found is None or found.stalled:
        found = _growing("omega-ihl", _SEARCH_BLOCK, rest, search, aside)
    pencil.comm.profile.counts["search_iterations"] += aside.iterations
    lowest = float(found.residuals.theta[0])
    return Search(lowest if is_lower(lowest) else None, found.reason is not Reason.ITERATION_LIMIT)
