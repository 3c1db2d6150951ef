"""The one place that chooses how a request is solved. `benchmarks.crossovers` measures its rules."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from .._direct.dense_cost import refined_flops
from .._methods.davidson.algorithm import INTERIOR_CAPACITY, capacity, wanted_capacity
from .._methods.lanczos import basis_size
from .._methods.lobpcg.inner_product import VARIANTS
from .._methods.request import Request
from .._methods.run import Checkpoint
from .._preconditioners.automatic import flops_of_iteration
from .facts import Facts

# The most pairs that one block is used for, and the pairs of a window beyond that. A Lanczos restart solves its small
# problem once for many steps, and beside a host's products Davidson's is cheap.
_MOST_IN_ONE_BLOCK = {"adaptive": 40, "gd": 64, "lanczos": 256}
WINDOW = {"adaptive": 32, "gd": 48, "lanczos": 192}
_GD_LEAST_SPARE, _GD_SPARE_SHARE = 3, 0.1  # Davidson's memory does the work of most spare vectors
_FREE_PAIRS = 4  # beyond [Z, P, W], without which no independent directions are found

# To iterate on a dense matrix to 12 digits takes as long as so many flops of the dense method: a part for the solve,
# and for each pair a fixed part, one for each byte of a vector, and one for each entry of Ω. The last depends on
# whether the compiled kernel multiplies.
_FLOPS_PER_SOLVE, _FLOPS_PER_PAIR, _FLOPS_PER_BYTE, _FLOPS_PER_ENTRY = 1e9, 5e7, 1.9e4, {True: 30, False: 60}
# Iterating on a host's own arrays adds a quarter of their memory, and the dense method about four times it.
_WORTH_COPYING = 2  # times as fast
_DIGITS, _STARTING_PAIRS = 12, 2  # the start of a solve costs as much as so many more pairs
# Davidson takes a fifth fewer products than LOBPCG, and more work on its larger basis. On a dense matrix that pays once
# n is so many times the basis, and a rank's share of n² is so large that the small problem does not dominate.
_DAVIDSON_FROM, _DAVIDSON_SHARE = 50, 4e7
# A sparse matrix is diagonalized up to an order that has a fixed part and a part for each pair, or from a share of
# them.
_SPARSE_ORDER, _SPARSE_ORDER_PER_PAIR, _SPARSE_SHARE = {True: 250, False: 62}, {True: 5, False: 2}, 1 / 4
_OVERHEAD_FLOPS = 1e8  # of an iteration, for Python and for products that wait for memory

# The directions that Davidson needs for each pair, and for each digit of it.
_DIRECTIONS, _DIRECTIONS_PER_DIGIT = 3.0, 1.6
_DIRECTIONS_WITH_MODEL, _DIRECTIONS_PER_DIGIT_WITH_MODEL = 1.5, 0.9
FORMED_COPIES = 3  # of a formed matrix: itself, its single-precision copy, and the temporaries of its core

_FEW_PER_PAIR, _FEW_AT_LEAST = 2, 24  # states below an energy that are cheaper to find than to pass
_FILTERED_FROM = 400  # states
_ROUNDS = 3  # solves that a zero mode costs
INTERIOR_WINDOW = 32  # the most pairs for one shift
_LEAST_INTERIOR_BLOCK = 16  # pairs, which outnumber the copies of a crystal's levels
_INTERIOR_ITERATIONS, _INTERIOR_BASIS = 30, 2  # for each shift, with a small problem as of so many blocks of LOBPCG
FIRST_BATCH = 32  # the most pairs that are sought in a range before its states are counted
LOCK_MARGIN = 0.25  # of the tolerance: the errors of locked vectors add up in the residuals of later ones


class Route(Enum):
    """The strategy that a plan starts with."""

    LOWEST = "lowest"
    DIRECT = "direct"
    FORMING = "forming"
    RANGE = "range"
    ONE_MOMENTUM = "one momentum"
    INTERIOR = "interior"
    FROM_BELOW = "from below"


@dataclass(frozen=True)
class Plan:
    """The next step of a solve. A strategy that asks for other pairs inside makes a plan for those in turn."""

    route: Route
    method: str = ""
    block_size: int = 0
    window: int | None = None
    """The pairs of a window that moves up the spectrum, or None for one block."""
    below: int = 0
    """The states that are expected below the energy."""
    most_below: int | None = None
    """With more of them than this, the plan should be made again."""


def plan(facts: Facts, request: Request, checkpoint: Checkpoint | None = None) -> Plan:
    """A pure function of its arguments."""
    if (facts.general or request.has_range) and _direct_is_best(facts, request):
        return Plan(Route.DIRECT)
    if request.up_to is not None:
        return Plan(Route.FORMING if _forming_pays_for(facts, request, _in_range(facts, request)) else Route.RANGE)
    if facts.general:
        return Plan(Route.FORMING if _forming_pays_for(facts, request, 2 * request.count) else Route.ONE_MOMENTUM)
    if request.above is not None:
        return _above(facts, request)
    if checkpoint is not None:
        return _continuing(facts, request, checkpoint)
    if request.automatic and request.start is None and _forming_pays(facts, request, request.count):
        return Plan(Route.FORMING)
    method = _best_method(facts, request) if request.automatic else request.method
    if request.block_size is not None:
        return Plan(Route.LOWEST, method, request.block(facts.remaining))
    window = _window(request, method)
    return Plan(Route.LOWEST, method, block_size(method, window or request.count, facts.remaining), window)


# The lowest states.


def _continuing(facts: Facts, request: Request, checkpoint: Checkpoint) -> Plan:
    """Only the kind of method that wrote a checkpoint can continue from it."""
    wrote = checkpoint.notes["method"]
    method = wrote if wrote != "lobpcg" else request.method if request.method in VARIANTS else "adaptive"
    k = request.block(facts.remaining) if method == "lanczos" else len(checkpoint.theta)
    return Plan(Route.LOWEST, method, k, checkpoint.notes.get("window", {}).get("size"))


def _best_method(facts: Facts, request: Request) -> str:
    count, k = request.count, request.block(facts.remaining)
    may_drop_start = request.start is None or not request.wants_iterations
    unconstrained = request.method == "auto" or (request.automatic_preconditioner and may_drop_start)
    if facts.storage.has_entries and unconstrained and _prefers_dense(facts, request) and _dense_fits(facts, k):
        return "dense"
    basis = facts.pair_bytes * basis_size(min(count, _MOST_IN_ONE_BLOCK["lanczos"])) * facts.n / facts.ranks
    unconstrained = unconstrained and (request.method == "auto" or request.start is None)
    sparse = facts.storage.is_sparse and facts.exact and unconstrained and basis < facts.spare_memory()
    if sparse and facts.needs_factor(k) and facts.factor_fits(False):
        return "lanczos"
    k = request.block_size or block_size("gd", min(count, _MOST_IN_ONE_BLOCK["gd"]), facts.remaining)
    huge = facts.storage.is_dense and _DAVIDSON_FROM * wanted_capacity(k) <= facts.n
    huge = huge and facts.n**2 >= _DAVIDSON_SHARE * facts.ranks
    if not (facts.costly or huge) or request.rough:
        return "adaptive"
    return "gd" if capacity(k, facts.remaining - facts.deflated, pairs_in_memory(facts)) else "adaptive"


def _window(request: Request, method: str) -> int | None:
    """The paper's variants keep one block when they are named."""
    moves = method in WINDOW and (request.automatic or method == "gd") and request.count > _MOST_IN_ONE_BLOCK[method]
    return WINDOW[method] if moves else None


def block_size(method: str, count: int, remaining: int) -> int:
    if method == "gd":
        return min(remaining, count + max(_GD_LEAST_SPARE, math.ceil(_GD_SPARE_SHARE * count)))
    return Request(count, 0.0).block(remaining)


def largest_block(remaining: int) -> int:
    """With more pairs, the search space of LOBPCG would fill the whole space."""
    return (remaining - _FREE_PAIRS) // 3


def pairs_in_memory(facts: Facts) -> float:
    return facts.spare_memory() / (facts.pair_bytes * facts.fullest)


def _dense_fits(facts: Facts, k: int) -> bool:
    size = facts.dense_size(k)
    return facts.copyable and facts.fits_in_memory(size.most_memory) and size.is_countable


def _prefers_dense(facts: Facts, request: Request) -> bool:
    """It costs n³, on one rank unless a library shares it, against LOBPCG's n²k on all.

    It has no iterations to show or to limit, so for a few pairs it is only taken where nothing asks for those.
    """
    n, k, many = facts.n, request.block(facts.n), request.count > _MOST_IN_ONE_BLOCK["adaptive"]
    if request.wants_iterations and not many:
        return False
    if facts.storage.is_dense:
        digits = -np.log10(np.clip(request.tol, 1e-14, 1e-6))
        products = _FLOPS_PER_ENTRY[facts.held is not None and facts.held.compiled] * facts.entries
        each = _FLOPS_PER_PAIR + (_FLOPS_PER_BYTE * facts.pair_bytes * n + products) / facts.ranks
        iterating = _FLOPS_PER_SOLVE + (request.count + _STARTING_PAIRS) * each
        gain = _WORTH_COPYING if facts.held is not None and facts.held.borrowed else 1
        return gain * facts.dense_size(k, request.tol).flops < iterating * digits / _DIGITS
    if many:
        return request.count >= _SPARSE_SHARE * n * facts.ranks ** (1 / 2)
    return n <= _SPARSE_ORDER[facts.real] + _SPARSE_ORDER_PER_PAIR[facts.real] * k


def dense_in_iterations(facts: Facts, k: int) -> float:
    """How many iterations with a block of k pairs cost as much as the dense method. Infinite where it does not fit."""
    if not _dense_fits(facts, k) or passes_zero_modes(facts):  # a crowd of those is no reason for it
        return np.inf
    return facts.dense_size(k).flops / _iteration_flops(facts, k)


def _iteration_flops(facts: Facts, k: int) -> float:
    """On one rank, for a block of k pairs."""
    product = flops_of_iteration(facts.entries, facts.n, facts.real, k, facts.coupled) / facts.ranks
    return product + refined_flops(3 * k, facts.real, facts.coupled) + _OVERHEAD_FLOPS


def _forming_pays(facts: Facts, request: Request, count: int) -> bool:
    """Forming takes n products. Only a preconditioner of ours, or a model, has a known cost to set beside that."""
    by_model = request.model is not None
    if (
        request.rough
        or not (facts.costly and facts.copyable and facts.exact)
        or not (by_model or request.automatic_preconditioner)
    ):
        return False
    digits = -np.log10(np.clip(request.tol, facts.noise, 1e-5))
    directions = _DIRECTIONS + _DIRECTIONS_PER_DIGIT * digits
    if by_model:
        directions = _DIRECTIONS_WITH_MODEL + _DIRECTIONS_PER_DIGIT_WITH_MODEL * digits
    return 8 * FORMED_COPIES * facts.entries / facts.ranks <= facts.spare_memory() and count * directions >= facts.n


# States above or up to an energy, and general problems.


def _above(facts: Facts, request: Request) -> Plan:
    """A few states below the energy are found and set aside. Many are passed by a factor, where one is allowed."""
    below, few = _below(facts, request), max(_FEW_PER_PAIR * request.count, _FEW_AT_LEAST)
    if _forming_pays_for(facts, request, request.count):
        return Plan(Route.FORMING)
    may_pass = _leaves_us_the_choice(request) and facts.copyable
    if may_pass and below > few and _suits_interior(facts, request):
        return Plan(
            Route.INTERIOR if facts.storage.has_entries else Route.FROM_BELOW if facts.costly else Route.FORMING,
            below=below,
            most_below=2 * below,
        )
    return Plan(Route.FROM_BELOW, below=below, most_below=max(few, 2 * below) if may_pass else None)


def _below(facts: Facts, request: Request) -> int:
    return max(facts.seen_below, facts.states_below(request.above)) if request.above is not None else 0


def _in_range(facts: Facts, request: Request) -> int:
    """The wanted states, as far as the diagonal tells."""
    return (
        request.count if request.up_to is None else max(0, facts.states_below(request.up_to) - _below(facts, request))
    )


def first_batch(facts: Facts, request: Request) -> int:
    """More than `FIRST_BATCH` says that the states are worth counting."""
    return min(_in_range(facts, request) + _FREE_PAIRS, FIRST_BATCH + 1)


def passes_zero_modes(facts: Facts) -> bool:
    """Whether many zero modes are filtered out, because to find them would take the memory of a dense matrix."""
    return facts.soft and not facts.storage.is_dense and facts.remaining >= _FILTERED_FROM


def _leaves_us_the_choice(request: Request) -> bool:
    """A named method or a preconditioner of the user's is honoured, even where another way would be faster."""
    a_factor = isinstance(request.preconditioner, str) and request.preconditioner in ("factor", "shifted-factor")
    return request.automatic and (request.automatic_preconditioner or a_factor)


def interior_block(request: Request) -> int:
    return max(request.for_count(min(request.count, INTERIOR_WINDOW)).block(np.iinfo(int).max), _LEAST_INTERIOR_BLOCK)


def _suits_interior(facts: Facts, request: Request) -> bool:
    fits_in_space = (INTERIOR_CAPACITY + 2) * interior_block(request) + request.count <= facts.remaining
    return fits_in_space and Route.INTERIOR not in facts.failed and facts.factor_fits(True)


def _forming_pays_for(facts: Facts, request: Request, count: int) -> bool:
    """Whether iterating on a shell for so many states, and for those below them, would take more than n products."""
    if facts.storage.has_entries or not _leaves_us_the_choice(request):
        return False
    states = _ROUNDS * count + _below(facts, request) * (1 + facts.general) if request.above is not None else count
    return _forming_pays(facts, replace(request, preconditioner="auto"), states)


def range_memory(facts: Facts) -> float:
    """What the dense method needs on a rank for a range of states, or for a general problem."""
    size = facts.range_size
    return size.usual_memory if size.by_library and not facts.general else size.range_memory


def _direct_is_best(facts: Facts, request: Request) -> bool:
    """Whether LAPACK finds all states sooner than an iteration finds the wanted ones, or is all that is left."""
    n = facts.n // (1 + facts.general)
    if facts.masked:  # it rounds every state as coarsely as the highest
        return False
    if facts.failed & {Route.DIRECT, Route.ONE_MOMENTUM} or request.method == "dense":
        return Route.DIRECT not in facts.failed
    if not facts.storage.has_entries or not (request.automatic and request.automatic_preconditioner and facts.copyable):
        return False
    if not (facts.fits_in_memory(range_memory(facts)) and facts.range_size.is_countable):
        return False
    count = max(1, _in_range(facts, request)) * (1 + facts.general)
    if not request.has_range:
        both = request.for_count(min(facts.remaining, count + 2))
        return request.block_size is None and (
            both.block(facts.n) > largest_block(facts.remaining) or _prefers_dense(facts, both)
        )
    both = replace(request, count=count, block_size=None)
    if Route.INTERIOR in facts.failed or (_below(facts, request) > n / 4 and not _suits_interior(facts, both)):
        return True
    iterations = _INTERIOR_ITERATIONS * math.ceil(count / INTERIOR_WINDOW)
    iterating = iterations * _iteration_flops(facts, _INTERIOR_BASIS * interior_block(both))
    sharing = facts.ranks if facts.range_size.is_shared else 1
    direct = refined_flops(n, facts.real, facts.coupled) / sharing if facts.general else facts.range_size.flops
    return request.block_size is None and direct < iterating
