"""The plan for the lowest states of a definite problem: its method, its settings and its fallback."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._operators.kernels import Kernel, cheapest
from . import dense, sizes
from .costs import ITERATING
from .facts import Facts
from .plan import DIRECT_METHODS, LOBPCG_VARIANTS, Fallback, Plan, Route, Settings, Stage
from .preconditioner import first_preconditioner, for_search, iteration_flops, needs_factor
from .request import Request

_TAKE_ROUGH_PRODUCTS = ("adaptive", "omega-ihl", "gd")  # The others may not leave the C_n inner product to recover.
_PRICED_DIGITS = 12  # The costs of an iteration are measured for so many digits, and grow in proportion to them.
_PAIRS_OF_THE_START = 2  # The start of a solve costs as much as so many more pairs.
# The dense method must be so many times as fast to be worth it on a host's own arrays: it takes about four times their
# memory, and iterating only a quarter.
_LEAST_GAIN_TO_COPY = 2
# Davidson takes a fifth fewer products than LOBPCG, and more work on its larger basis. On a dense matrix that pays once
# n is so many times the basis, and a rank holds so many entries of A that the small problem does not dominate.
_DAVIDSON_LEAST_ORDER_PER_BASIS, _DAVIDSON_LEAST_ENTRIES = 50, 4e7
# A real or a complex sparse matrix is diagonalized sooner than it is iterated on up to an order that has a fixed part
# and a part for each pair of the block, and from this share of the spectrum on.
_MOST_SPARSE_ORDER, _MOST_SPARSE_ORDER_PER_PAIR = {True: 250, False: 62}, {True: 5, False: 2}
_LEAST_SPARSE_SHARE = 1 / 4  # From this share of the spectrum on, that holds at any order.
_OVERHEAD_FLOPS = 1e8  # Every iteration takes this long for Python, and for products that wait for memory.
_LEAST_STATES_TO_FILTER = 400  # In a smaller space, all zero modes are cheap enough to find.

# A block that a cluster crowds may grow to so many times its size, or to so many pairs. Its cost grows as the square.
_MOST_GROWTH, _MOST_PAIRS_AFTER_GROWTH = 4, 128
_ITERATIONS_WHEN_CROWDED = 100  # An enlarged block is expected to take so many, which the dense method must undercut.
# A slow cluster is given this share of the dense method's cost, and at least so many iterations to show its rate.
_PATIENCE_SHARE_OF_DENSE, _LEAST_PATIENCE = 0.25, 8


def first_stage(facts: Facts, request: Request) -> Stage:
    """The paper's variants keep one block when they are named."""
    method = _best_method(facts, request) if request.automatic else request.method
    if request.block_size is not None:
        return Stage(method, request.block(facts.remaining))
    moves = method in sizes.WINDOW and (request.automatic or method == "gd")
    window = sizes.WINDOW[method] if moves and request.count > sizes.MOST_IN_ONE_BLOCK[method] else None
    count = sizes.next_window(request.count, window) if window else request.count
    return Stage(method, sizes.block_size(method, count, facts.remaining), window)


def plan_stage(facts: Facts, request: Request, stage: Stage) -> Plan:
    """With a window, it is the plan of the first one, whose preconditioner reaches the last."""
    fallback, k = fallback_of(facts, request, stage), stage.block_size
    if stage.method in DIRECT_METHODS or k > sizes.largest_block(facts.unmasked):
        return replace(_without_iterations(facts, request), fallback=fallback, settings=Settings(k))
    count = sizes.next_window(request.count, stage.window) if stage.window else request.count
    chosen = Plan(Route.LOWEST, facts, request.count, stage.method, Settings(k), fallback=fallback, window=stage.window)
    if stage.method == "slepc":  # It cannot vouch for its answer, so a search follows, and that has a preconditioner.
        return replace(chosen, preconditioner=for_search(facts, request))
    if stage.method == "lanczos":
        fits = facts.exact and sizes.lanczos_fits(count, sizes.lanczos_block(facts.coupled), facts.remaining)
        chosen = replace(chosen, settings=Settings(k, capacity=sizes.lanczos_basis(count) if fits else 0))
    else:
        chosen = _preconditioned(
            chosen, request, stage, facts.deflated + k + request.count - count if stage.window else k
        )
    return replace(chosen, inner=lambda: _sure_to_follow(chosen, request, count))


def _preconditioned(chosen: Plan, request: Request, stage: Stage, reach: int) -> Plan:
    """The plan of LOBPCG or of Davidson."""
    facts, method, k = chosen.facts, stage.method, stage.block_size
    preconditioner, crowded = first_preconditioner(facts, request, k, reach), _when_crowded(facts, stage)
    kernel = _kernel(facts, k, preconditioner.memory(facts)) if method in _TAKE_ROUGH_PRODUCTS else None
    patience = _patience(facts, request, k) if (crowded or method == "gd") and request.block_size is None else None
    capacity = _davidson_capacity(facts, k) if method == "gd" else 0
    settings = Settings(k, kernel, patience, request.orthogonalization, capacity, request.automatic)
    fallback = fallback_of(facts, request, stage)._replace(crowded=crowded)
    return replace(chosen, settings=settings, preconditioner=preconditioner, fallback=fallback)


def _sure_to_follow(chosen: Plan, request: Request, window: int) -> list[Plan]:
    """The fallback of a method whose basis does not fit, and the direct method if the last window fills the space."""
    facts, plans = chosen.facts, []
    if chosen.fallback and chosen.method in ("gd", "lanczos") and not chosen.settings.capacity:
        plans.append(plan_stage(facts, request.for_count(window), chosen.fallback.stalled))
    last = replace(facts, deflated=facts.deflated + request.count - window)
    if chosen.settings.block_size > sizes.largest_block(last.unmasked):
        plans.append(_without_iterations(last, request.for_count(window)))
    return plans


def fallback_of(facts: Facts, request: Request, stage: Stage) -> Fallback:
    """LOBPCG takes over, because it renews its products, and has the most spare vectors."""
    k = request.block(facts.remaining)
    finishing = max(stage.block_size, min(k, sizes.largest_block(facts.remaining)))
    return Fallback(
        Stage("adaptive", finishing), Stage(stage.method if stage.method in LOBPCG_VARIANTS else "adaptive", k)
    )


def searches(facts: Facts, request: Request) -> list[Stage]:
    """The methods that look for a missed root in turn, where conjugate gradients have not decided.

    On an ill-conditioned shell, Davidson ends such a search where LOBPCG reaches its limit.
    """
    by_davidson = facts.costly and (request.automatic or request.method == "gd")
    return [
        *([Stage("gd", sizes.DAVIDSON_SEARCH_BLOCK)] if by_davidson else []),
        Stage("omega-ihl", sizes.SEARCH_BLOCK),
    ]


def passes_zero_modes(facts: Facts) -> bool:
    return facts.soft and not facts.storage.is_dense and facts.remaining >= _LEAST_STATES_TO_FILTER


def prefers_dense(facts: Facts, request: Request) -> bool:
    """It costs n³, on one rank unless a library shares it, against LOBPCG's n²k on all.

    It has no iterations to show or to limit, so for a few pairs it is only taken where nothing asks for those.
    """
    n, k, many = facts.n, request.block(facts.n), request.count > sizes.MOST_IN_ONE_BLOCK["adaptive"]
    if request.wants_iterations and not many:
        return False
    if facts.storage.is_dense:
        cost = ITERATING["compiled kernel" if facts.held is not None and facts.held.compiled else "BLAS"]
        per_byte = cost.flops_per_byte + cost.flops_per_deflated_byte * request.count
        shared = per_byte * facts.pair_bytes * n + cost.flops_per_entry * facts.entries
        each = cost.flops_per_state + shared / facts.ranks
        iterating = cost.flops_per_solve + (request.count + _PAIRS_OF_THE_START) * each
        iterating *= -np.log10(np.clip(request.tol, 1e-14, 1e-6)) / _PRICED_DIGITS
        gain = _LEAST_GAIN_TO_COPY if facts.held is not None and facts.held.borrowed else 1
        return gain * dense.for_lowest(facts, request.count, k - request.count, request.tol).flops < iterating
    if many:
        return request.count >= _LEAST_SPARSE_SHARE * n * facts.ranks ** (1 / 2)
    return n <= _MOST_SPARSE_ORDER[facts.real] + _MOST_SPARSE_ORDER_PER_PAIR[facts.real] * k


def flops_of_one_iteration(facts: Facts, k: int) -> float:
    """On one rank, for a block of k pairs."""
    return iteration_flops(facts, k) / facts.ranks + dense.small_problem_flops(facts, 3 * k) + _OVERHEAD_FLOPS


def _best_method(facts: Facts, request: Request) -> str:
    count, k = request.count, request.block(facts.remaining)
    may_drop_start = not request.started or not request.wants_iterations
    unconstrained = request.method == "auto" or (request.automatic_preconditioner and may_drop_start)
    if facts.storage.has_entries and unconstrained and prefers_dense(facts, request) and _dense_fits(facts, k):
        return "dense"
    basis = facts.pair_bytes * sizes.lanczos_basis(min(count, sizes.MOST_IN_ONE_BLOCK["lanczos"])) * facts.n
    unconstrained = unconstrained and (request.method == "auto" or not request.started)
    sparse = facts.storage.is_sparse and facts.exact and unconstrained and basis / facts.ranks < facts.spare_memory()
    if sparse and needs_factor(facts, k) and facts.factor_fits():
        return "lanczos"
    k = request.block_size or sizes.block_size("gd", min(count, sizes.MOST_IN_ONE_BLOCK["gd"]), facts.remaining)
    huge = facts.storage.is_dense and _DAVIDSON_LEAST_ORDER_PER_BASIS * sizes.davidson_basis(k) <= facts.n
    huge = huge and facts.n**2 >= _DAVIDSON_LEAST_ENTRIES * facts.ranks
    return "gd" if (facts.costly or huge) and not request.rough and _davidson_capacity(facts, k) else "adaptive"


def _davidson_capacity(facts: Facts, k: int) -> int:
    return sizes.davidson_capacity(k, facts.remaining - facts.deflated, facts.pairs_in_memory)


def _without_iterations(facts: Facts, request: Request) -> Plan:
    """Where the dense method is ruled out, this is only reached when few pairs are left to find.

    A block that fills the space from the start is the user's own, and the dense method then says what it lacks.
    """
    count = request.count
    routines = dense.for_lowest(facts, count, request.block(facts.remaining) - count, request.tol)
    if request.method == "dense" or (facts.copyable and (routines.is_countable or not facts.deflated)):
        return Plan(Route.LOWEST, facts, count, "dense", dense=routines)
    return Plan(Route.LOWEST, facts, count, "whole-space")


def _kernel(facts: Facts, k: int, reserved: float) -> Kernel | None:
    """The cheapest whose rounding the start can bear, and whose copy fits beside so many reserved bytes."""
    if facts.held is None:
        return None
    columns = k * (1 if facts.real else 2)
    return cheapest(facts.held, columns, lambda one: facts.is_exact_enough(one) and facts.has_room(one, k, reserved))


def _when_crowded(facts: Facts, stage: Stage) -> Stage | None:
    """The dense method if it is cheaper by then, and otherwise twice the block for LOBPCG."""
    method, k, _, widest = stage
    if _dense_in_iterations(facts, k if method == "gd" else 2 * k) < _ITERATIONS_WHEN_CROWDED:
        return Stage("dense", k)
    if method == "gd":
        return None
    if widest is None:
        widest = min(max(_MOST_GROWTH * k, _MOST_PAIRS_AFTER_GROWTH), facts.pairs_in_memory / sizes.LOBPCG_BLOCKS)
    return Stage(method, 2 * k, None, widest) if 2 * k <= widest else None


def _patience(facts: Facts, request: Request, k: int) -> float:
    """A variant that is named only gives up on a cluster that is hopeless."""
    if not (request.automatic or request.method == "adaptive"):
        return np.inf
    return max(_LEAST_PATIENCE, _PATIENCE_SHARE_OF_DENSE * _dense_in_iterations(facts, k))


def _dense_in_iterations(facts: Facts, k: int) -> float:
    """How many iterations with a block of k pairs cost as much as the dense method. Infinite where it does not fit."""
    if not _dense_fits(facts, k) or passes_zero_modes(facts):  # A crowd of those is no reason for it.
        return np.inf
    return dense.for_lowest(facts, k, 0).flops / flops_of_one_iteration(facts, k)


def _dense_fits(facts: Facts, k: int) -> bool:
    if not facts.copyable:
        return False
    routines = dense.for_lowest(facts, k, 0)
    return facts.fits_in_memory(dense.most_memory(routines)) and routines.is_countable
