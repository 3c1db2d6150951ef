"""The lowest pairs with one block: by the planned method, and by LOBPCG or the dense method where that falls short."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._methods.davidson.algorithm import davidson
from .._methods.dense import dense, whole_space
from .._methods.lanczos import lanczos
from .._methods.lobpcg.algorithm import Lobpcg
from .._methods.lobpcg.inner_product import VARIANTS
from .._methods.request import Eigenpairs, NotApplicableError, Reason, Request, Solver
from .._methods.run import Run
from .._methods.slepc import slepc
from .._methods.tolerance import Tolerance
from .._pencil.pencil import Pencil
from .facts import facts_of
from .plan import dense_in_iterations, largest_block, pairs_in_memory

_OTHER_METHODS: dict[str, Solver] = {"dense": dense, "gd": davidson, "lanczos": lanczos, "slepc": slepc}
_BLOCKS = 7  # [Z, P, W], their products, and the result
_MOST_GROWTH, _ALWAYS_ALLOWED = (
    4,
    128,
)  # a block that a cluster crowds grows to so many times its size, or so many pairs
_CROWDED_ITERATIONS = 100  # that an enlarged block is expected to take
_SHARE_OF_DENSE, _LEAST_PATIENCE = 0.25, 8  # of the dense method's cost, and iterations: spent on a slow cluster first


class FillsSpaceError(Exception):
    """A window cannot be iterated on. The dense method then costs as much for all pairs that are left as for it."""


def in_one_block(method: str, k: int) -> Solver:
    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        space = pencil.space
        pencil.comm.require_memory(
            _BLOCKS * k * space.pair_bytes * space.sites.local, f"a block of {k} pairs at n = {space.n}"
        )
        if k > largest_block(pencil.unmasked):
            return at_once(pencil, request, run)
        if method in VARIANTS:
            return by_lobpcg(method, k)(pencil, request, run)
        try:
            found = _OTHER_METHODS[method](pencil, _in_block(pencil, request, k) if method == "gd" else request, run)
        except NotApplicableError:
            request = replace(request, start=run.start_from(request.start))
            return by_lobpcg("adaptive", _finishing_block(pencil, request, k))(pencil, request, run)
        if found.crowded and _dense_is_cheaper(pencil, k):
            return at_once(pencil, request, run)
        return finished(pencil, request, run, found, k)

    return solve


def finished(pencil: Pencil, request: Request, run: Run, found: Eigenpairs, k: int) -> Eigenpairs:
    """LOBPCG takes over from another method that has stopped short of a tolerance that can be met."""
    if not (
        found.reason is Reason.STAGNATED or (found.stalled and Tolerance(pencil, request).attainable(found.residuals))
    ):
        return found
    run.renew_budget()
    better = by_lobpcg("adaptive", _finishing_block(pencil, request, k))(pencil, replace(request, start=found.Z), run)
    return replace(better, complete=better.complete or found.complete)


def _finishing_block(pencil: Pencil, request: Request, k: int) -> int:
    return max(k, min(request.block(pencil.remaining), largest_block(pencil.remaining)))


def by_lobpcg(variant: str, k: int) -> Solver:
    """A warm start that stalls is followed by a cold one.

    From a nearly converged start the residuals can rest or rise until the spare vectors and the preconditioner have
    caught up. So close to rounding, that looks like the attainable accuracy.
    """

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        tolerance, found = Tolerance(pencil, request), _growing(variant, k, pencil, request, run)
        if request.start is None or not (found.stalled and tolerance.attainable(found.residuals)):
            return found
        if run.iterations_left <= 0:
            return replace(found, reason=Reason.ITERATION_LIMIT)
        pencil.comm.profile.counts["cold_restarts"] += 1
        again = _growing(variant, k, pencil, replace(request, start=None), run)
        if again.reason is Reason.STOPPED or tolerance.excess(again.residuals) <= max(
            1, tolerance.excess(found.residuals)
        ):
            return again
        return replace(found, reason=found.reason if again.stalled else again.reason)

    return solve


def _growing(variant: str, k: int, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """LOBPCG, with twice the block whenever a cluster crosses the edge of this one."""
    widest = min(max(_MOST_GROWTH * k, _ALWAYS_ALLOWED), pairs_in_memory(facts_of(pencil)) / _BLOCKS)
    while k <= largest_block(pencil.unmasked):
        may_grow = 2 * k <= widest or _dense_is_cheaper(pencil, 2 * k)
        found = _exactly_after_a_stall(variant, pencil, _in_block(pencil, request, k, may_grow), run)
        if not found.crowded:
            return found
        pencil.comm.profile.counts["block_enlargements"] += 1
        request, k = replace(request, start=found.Z), 2 * k
        if _dense_is_cheaper(pencil, k):
            break
    return at_once(pencil, request, run)


def _exactly_after_a_stall(variant: str, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """A run that stalls after rough products is repeated without them, so that they never cost a digit.

    Their noise seeds every copy of a level. If that is wider than the block, the Ritz vectors hop among them.
    """
    tolerance, method = Tolerance(pencil, request), Lobpcg(pencil, request, run, variant)
    found, was_rough = method.iterate(), method.starts_rough
    del method  # with its blocks
    if not (was_rough and found.stalled and not found.crowded and tolerance.attainable(found.residuals)):
        return found
    pencil.comm.profile.counts["exact_restarts"] += 1
    run.renew_budget()
    again = Lobpcg(pencil, request, run, variant, exact=True).iterate()
    worse = again.stalled and tolerance.excess(again.residuals) > tolerance.excess(found.residuals)
    return found if worse else again


def _in_block(pencil: Pencil, request: Request, k: int, may_grow: bool = True) -> Request:
    """The request as a method gets it: with its block, and with the iterations that it may spend on a cluster."""
    patience = np.inf
    if request.automatic or request.method == "adaptive":
        patience = max(_LEAST_PATIENCE, _SHARE_OF_DENSE * dense_in_iterations(facts_of(pencil), k))
    return replace(
        request, block_size=k, cluster_patience=patience if may_grow and request.block_size is None else None
    )


def _dense_is_cheaper(pencil: Pencil, k: int) -> bool:
    return dense_in_iterations(facts_of(pencil), k) < _CROWDED_ITERATIONS


def at_once(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """Without iterations. Where the dense method is ruled out, this is only reached when few pairs are left to find.

    A block that fills the space from the start is the user's own, and the dense method then says what it lacks.
    """
    if request.hints is not None:
        raise FillsSpaceError
    uncountable = len(pencil.deflated) and not facts_of(pencil).dense_size(request.count).is_countable
    allowed = pencil.omega.may_be_copied and not uncountable
    return (dense if allowed or request.method == "dense" else whole_space)(pencil, request, run)
