"""Making sure that no root lies below the pairs that were found, without being among them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from .._blocks.block import Block
from .._methods.davidson.algorithm import davidson
from .._methods.lobpcg.inner_product import VARIANTS
from .._methods.request import Eigenpairs, NotApplicableError, Reason, Request, Solver
from .._methods.run import Checkpoint, Run
from .._methods.tolerance import Tolerance, distinctly_below
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals
from .deflation import despite_rough_deflation
from .lowest import by_lobpcg

_SEARCH_BLOCK, _SEARCH_ITERATIONS = 4, 200
_DAVIDSON_BLOCK = 2  # a root then hides only if both random vectors nearly lack it
_SPARE_ROUNDS = 4  # beyond one for each pair, which would replace them all


class Search(NamedTuple):
    """The outcome of a search for a missed root."""

    lowest: Eigenpairs | None
    """The lowest pair that is orthogonal to the known ones, as far as it was computed. None if there is none."""
    missed: bool
    """That pair lies below the highest known one."""


def with_no_root_missed(method: str, solver: Solver) -> Solver:
    """Where a solver cannot vouch for its answer, roots below it are searched for and added, until none is left.

    That is so after a given start, which converges at once if it spans an invariant subspace that lacks a lower root.
    """

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        tolerance, found = Tolerance(pencil, request), solver(pencil, request, run)
        if not request.guard:
            return replace(found, complete=not found.interrupted)
        for _ in range(request.count + _SPARE_ROUNDS):
            if found.complete or found.reason is Reason.STOPPED:
                break
            if not (found.reason is Reason.FLOOR or tolerance.met(found.residuals)):
                break
            lowest, missed = search_below(pencil, request, run, found.Z, found.residuals)
            if run.stopped_by is not None:
                return replace(found, reason=Reason.STOPPED)
            if lowest is None or not missed:
                unfinished = lowest is not None and lowest.reason is Reason.ITERATION_LIMIT
                caveat = "a search for lower roots did not finish" * unfinished
                return replace(found, reason=tolerance.verdict(found.residuals), complete=True, caveat=caveat)
            pencil.comm.profile.counts["missed_roots"] += 1
            run.renew_budget()
            again = by_lobpcg(method if method in VARIANTS else "adaptive", request.block(pencil.remaining))
            found = again(pencil, replace(request, start=pencil.space.join(lowest.Z, found.Z)), run)
        return found

    return despite_rough_deflation(solve)


def independent_request(request: Request) -> Request:
    """For the lowest pair, from a start that owes nothing to the diagonal or to a model, which may hide a root."""
    loose = replace(request, count=1, tol=1.0, criterion="normalized", margin=1.0)  # so only resolved as any pair is
    return replace(loose, up_to=None, block_size=None, start=None, guess=None, hints=None, blind=True)


def lies_below(value: float, known: Residuals, pencil: Pencil) -> bool:
    """Whether it is lower than the highest known eigenvalue by more than their errors. If not, it is another copy."""
    return bool(distinctly_below(value + known.error_bounds(pencil.scale).max(), known.theta.max(), pencil.scale))


def _undecided(lowest: Residuals, known: Residuals, request: Request, pencil: Pencil) -> bool:
    """Whether the pair is too rough to tell a further copy of the top level from a root just below that."""
    if Tolerance(pencil, replace(request, count=1)).met(lowest):
        return False
    return lies_below(float((lowest.theta - lowest.error_bounds(pencil.scale))[0]), known, pencil)


def search_below(pencil: Pencil, request: Request, run: Run, Z: Block, known: Residuals) -> Search:
    """It stops as soon as a Ritz value falls below the known ones, because Ritz values are upper bounds."""
    rest = replace(pencil.deflating(Z, known), projected=True)
    if rest.remaining == 0:
        return Search(None, False)
    aside = run.aside(
        max(run.limit, _SEARCH_ITERATIONS),
        lambda: Checkpoint.restart(Z),
        until=lambda record: lies_below(record.eigenvalues[0] + pencil.shift, known, pencil),
    )
    search, found = replace(independent_request(request), block_size=_SEARCH_BLOCK), None
    if (request.automatic or request.method == "gd") and pencil.omega.costly:
        with suppress(NotApplicableError):
            found = davidson(rest, replace(search, block_size=_DAVIDSON_BLOCK), aside)
    if found is None or found.stalled:
        aside.renew_budget()
        found = by_lobpcg("omega-ihl", _SEARCH_BLOCK)(rest, search, aside)
    if found.reason is Reason.CONVERGED and _undecided(found.residuals, known, request, pencil):
        aside.renew_budget()
        closer = replace(search, tol=request.tol, criterion=request.criterion, block_size=None, start=found.Z)
        found = by_lobpcg("omega-ihl", closer.block(rest.remaining))(rest, closer, aside)
    pencil.comm.profile.counts["search_iterations"] += aside.iterations
    return Search(found, lies_below(float(found.residuals.theta[0]), known, pencil))
