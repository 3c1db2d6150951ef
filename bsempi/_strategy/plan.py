"""The one place that chooses how a request is solved. `benchmarks.crossovers` measures its rules."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from .._direct import eigenvectors
from .._methods.davidson.algorithm import capacity
from .._methods.lanczos import basis_size
from .._methods.lobpcg.inner_product import VARIANTS
from .._methods.near_shift import CAPACITY, LEAST_BLOCK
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

# On one rank the dense method beats one block up to an order that has a fixed part, and a part for each pair.
_REAL_CROSSOVER, _REAL_CROSSOVER_PER_PAIR = 1000, 15
_COMPLEX_CROSSOVER, _COMPLEX_CROSSOVER_PER_PAIR = 250, 6
_SPARSE_CROSSOVER, _SPARSE_CROSSOVER_PER_PAIR = 1 / 4, 1 / 3  # of those, where products are cheap
_REAL_SHARE, _COMPLEX_SHARE = 1 / 14, 1 / 4  # of all pairs, from which the dense method beats windows
_OVERHEAD_FLOPS = 1e8  # of an iteration, for Python and for products that wait for memory

# The directions that Davidson needs for each pair, and for each digit of it.
_DIRECTIONS, _DIRECTIONS_PER_DIGIT = 3.0, 1.6
_DIRECTIONS_WITH_MODEL, _DIRECTIONS_PER_DIGIT_WITH_MODEL = 1.5, 0.9
FORMED_COPIES = 3  # of a formed matrix: itself, its single-precision copy, and the temporaries of its core

_FEW_PER_PAIR, _FEW_AT_LEAST = 2, 24  # states below an energy that are cheaper to find than to pass
_ROUNDS = 3  # solves that a zero mode costs


class Route(Enum):
    """The strategy that a plan starts with."""

    LOWEST = "lowest"
    FORMING = "forming"
    ABOVE = "above"
    ONE_MOMENTUM = "one momentum"


@dataclass(frozen=True)
class Plan:
    """The next step of a solve. A strategy that asks for other pairs inside makes a plan for those in turn."""

    route: Route
    method: str = ""
    block_size: int = 0
    window: int | None = None
    """The pairs of a window that moves up the spectrum, or None for one block."""


def plan(facts: Facts, request: Request, checkpoint: Checkpoint | None = None) -> Plan:
    """A pure function of its arguments."""
    if facts.general:
        return Plan(Route.ONE_MOMENTUM)
    if request.above is not None:
        return Plan(Route.FORMING if _forming_pays_above(facts, request) else Route.ABOVE)
    if checkpoint is not None:
        return _continuing(facts, request, checkpoint)
    if request.automatic and request.start is None and _forming_pays(facts, request, request.count):
        return Plan(Route.FORMING)
    method = _best_method(facts, request) if request.automatic else request.method
    if request.block_size is not None:
        return Plan(Route.LOWEST, method, request.block(facts.remaining))
    return Plan(Route.LOWEST, method, block_size(method, request.count, facts.remaining), _window(request, method))


def _continuing(facts: Facts, request: Request, checkpoint: Checkpoint) -> Plan:
    """Only the kind of method that wrote a checkpoint can continue from it."""
    wrote = checkpoint.notes["method"]
    method = wrote if wrote != "lobpcg" else request.method if request.method in VARIANTS else "adaptive"
    k = request.block(facts.remaining) if method == "lanczos" else len(checkpoint.theta)
    return Plan(Route.LOWEST, method, k, checkpoint.notes.get("window", {}).get("size"))


def _best_method(facts: Facts, request: Request) -> str:
    count, k = request.count, request.block(facts.remaining)
    ours_to_precondition = request.automatic_preconditioner or request.model is not None
    unconstrained = request.method == "auto" or (ours_to_precondition and request.start is None)
    if facts.storage != "shell" and _dense_fits(facts, k) and unconstrained and _prefers_dense(facts, request):
        return "dense"
    basis = facts.pair_bytes * basis_size(min(count, _MOST_IN_ONE_BLOCK["lanczos"])) * facts.n / facts.ranks
    sparse = facts.storage == "sparse" and unconstrained and basis < facts.spare_memory()
    if sparse and facts.needs_factor(k) and facts.factor_fits(False):
        return "lanczos"
    k = request.block_size or block_size("gd", min(count, _MOST_IN_ONE_BLOCK["gd"]), facts.remaining)
    if not facts.costly or request.rough:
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
    return facts.copyable and eigenvectors.memory(facts.n, facts.real, k, facts.deflated) < facts.spare_memory()


def _prefers_dense(facts: Facts, request: Request) -> bool:
    """It costs n³ on one rank, against LOBPCG's n²k on all.

    Only `auto` takes it for being small, because it has no iterations to show or to limit.
    """
    n, dense = facts.n, facts.storage == "dense"
    if request.count > _MOST_IN_ONE_BLOCK["adaptive"]:
        return request.count >= (_REAL_SHARE if facts.real and dense else _COMPLEX_SHARE) * n * facts.ranks ** (1 / 2)
    fixed = _REAL_CROSSOVER if facts.real else _COMPLEX_CROSSOVER
    for_pairs = request.block(n) * (_REAL_CROSSOVER_PER_PAIR if facts.real else _COMPLEX_CROSSOVER_PER_PAIR)
    return request.method == "auto" and (
        (dense and n * facts.ranks ** (1 / 3) <= fixed + for_pairs)
        or n <= _SPARSE_CROSSOVER * fixed + _SPARSE_CROSSOVER_PER_PAIR * for_pairs
    )


def dense_in_iterations(facts: Facts, k: int) -> float:
    """How many iterations with a block of k pairs cost as much as the dense method. Infinite where it does not fit."""
    if not _dense_fits(facts, k):
        return np.inf
    product = flops_of_iteration(facts.entries, facts.n, facts.real, k) / facts.ranks
    iteration = product + eigenvectors.flops(3 * k, facts.real) + _OVERHEAD_FLOPS
    return eigenvectors.flops(facts.n, facts.real, k, facts.deflated) / iteration


def _forming_pays(facts: Facts, request: Request, count: int) -> bool:
    """Forming takes n products. Only a preconditioner of ours, or a model, has a known cost to set beside that."""
    by_model = request.model is not None
    if request.rough or not (facts.costly and facts.copyable) or not (by_model or request.automatic_preconditioner):
        return False
    digits = -np.log10(np.clip(request.tol, facts.noise, 1e-5))
    directions = _DIRECTIONS + _DIRECTIONS_PER_DIGIT * digits
    if by_model:
        directions = _DIRECTIONS_WITH_MODEL + _DIRECTIONS_PER_DIGIT_WITH_MODEL * digits
    return 8 * FORMED_COPIES * facts.entries / facts.ranks <= facts.spare_memory() and count * directions >= facts.n


def few_below(request: Request) -> int:
    return max(_FEW_PER_PAIR * request.count, _FEW_AT_LEAST)


def suits_interior(facts: Facts, request: Request) -> bool:
    k = max(request.block(facts.remaining), LEAST_BLOCK)
    return (CAPACITY + 2) * k <= facts.remaining and facts.factor_fits(True)


def _forming_pays_above(facts: Facts, request: Request) -> bool:
    if facts.storage != "shell" or not request.automatic:
        return False
    below = facts.states_below(request.above or 0.0)
    if below > few_below(request) and not facts.costly:  # an operator of our own, whose products are cheap
        return suits_interior(facts, request)
    return _forming_pays(facts, replace(request, start=None), _ROUNDS * request.count + below)
