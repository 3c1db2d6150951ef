"""A plan followed to its end before anything is computed: what will be formed, gathered or factored, and the memory."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._direct import core
from .._direct.cost import MEMORY_SHARE, factor_order, require_countable_factor
from .._direct.dense_cost import USED, Size
from .._methods.davidson.algorithm import INTERIOR_CAPACITY, wanted_capacity
from .._methods.lanczos import basis_size
from .._methods.request import Request
from .._operators.kernels import Held, copy_fits, suitable
from .._operators.storage import DENSE
from .._parallel.grid import Plan as GridPlan
from .._parallel.teams import layout_in_teams
from .._preconditioners.automatic import flops_of_iteration
from .._preconditioners.core import core_size
from .facts import Facts
from .momentum import first_count
from .plan import FIRST_BATCH, Plan, Route, first_batch, interior_block, largest_block, plan

_BLOCKS = 7.5  # [Z, P, W], their products, the best iterate and temporaries
_SMALL_MATRICES, _CORE_MATRICES = 8, 4  # that their decompositions hold at once
_SINGLE_FACTOR = 1.1  # of a dense Ω: its factor in single precision, and the arrays that it is made from
_TAKE_ROUGH_PRODUCTS = ("adaptive", "omega-ihl", "gd")
_FACTORS = ("factor", "shifted-factor", "cholesky")


@dataclass
class Forecast:
    """The steps of a solve in words, and the bytes that its fullest rank needs beside the problem itself."""

    steps: list[str] = field(default_factory=list)
    memory: dict[str, float] = field(default_factory=dict)
    block_size: int = 0


def forecast(facts: Facts, request: Request) -> Forecast:
    """Each strategy is followed to the first request that it makes."""
    found = Forecast()
    while True:
        chosen = plan(facts, request)
        match chosen.route:
            case Route.FORMING:
                facts, request = _formed(found, facts), replace(request, preconditioner="auto")
            case Route.RANGE:
                found.steps.append("find the states in batches, until one lies beyond the range")
                request = replace(request, count=min(first_batch(facts, request), FIRST_BATCH), up_to=None)
            case Route.ONE_MOMENTUM:
                found.steps.append("solve for the momenta k and −k together, and keep the states of k")
                facts = replace(facts, general=False, seen_below=2 * facts.states_below(request.above or 0.0))
                request = request.for_count(min(facts.remaining, first_count(request.count)))
            case Route.FROM_BELOW:
                found.steps.append("find the states below the energy too, with Ω made definite")
                found.memory["definite_copy"] = 8 * facts.entries / facts.ranks * facts.storage.is_sparse
                request = replace(request.for_count(min(facts.remaining, request.count + chosen.below + 1)), above=None)
            case Route.DIRECT:
                _diagonalized(found, facts, facts.range_size)
                return found
            case Route.INTERIOR:
                _interior(found, facts, request)
                return found
            case Route.LOWEST:
                _lowest(found, facts, request, chosen)
                return found


def _diagonalized(found: Forecast, facts: Facts, size: Size) -> None:
    size.require_countable()
    facts, gathered = _formed(found, facts), facts.ranks > 1 and not size.is_shared
    if size.by_library:
        together = " on all ranks together" if size.is_shared else ""
        found.steps.append(f"diagonalize Ω with {'ELPA' if size.has_elpa else 'ScaLAPACK'}{together}")
    else:
        found.steps.append("gather Ω on rank 0, and diagonalize it there" if gathered else "diagonalize Ω")
    memory = USED * size.range_memory if facts.general else size.usual_memory  # a general problem is always refined
    found.memory["dense_method"] = memory + 8 * facts.entries * (gathered and not facts.general)


def _interior(found: Forecast, facts: Facts, request: Request) -> None:
    k = found.block_size = interior_block(request)
    gathered = facts.ranks > 1 and not facts.shared_factors
    where = "gather Ω on rank 0, and factor it there" if gathered else "factor Ω"
    found.steps.append("factor Ω on all ranks together" if facts.shared_factors else where)
    found.steps.append(f"iterate by shift and invert at the energy, with a block of {k} pairs")
    in_single = 8 * facts.entries * (_SINGLE_FACTOR + gathered)
    found.memory["factor"] = facts.factor_bytes(True) if facts.storage.is_sparse or facts.shared_factors else in_single
    _iterating(found, facts, k, INTERIOR_CAPACITY * k, (2 * INTERIOR_CAPACITY + _BLOCKS) * k + request.count)


def _formed(found: Forecast, facts: Facts) -> Facts:
    if facts.storage.has_entries:
        return facts
    found.steps.append(f"form the shell as a matrix, from {facts.n} products")
    found.memory["formed_matrix"] = 8 * facts.entries / facts.ranks
    return replace(facts, storage=DENSE, costly=False, needs_factor=lambda k: False)


def _lowest(found: Forecast, facts: Facts, request: Request, chosen: Plan) -> None:
    k = found.block_size = min(facts.remaining, chosen.block_size)
    if chosen.method == "dense" or (k > largest_block(facts.remaining) and facts.copyable):
        return _diagonalized(found, facts, facts.dense_size(k))
    named = isinstance(request.preconditioner, str) and request.preconditioner in _FACTORS
    if (
        chosen.method == "lanczos"
        or named
        or (request.automatic_preconditioner and facts.storage.is_dense and facts.needs_factor(k))
    ):
        facts = _formed(found, facts)
        _factor(found, facts, shifted=request.preconditioner == "shifted-factor")
    elif request.automatic_preconditioner and not facts.storage.is_sparse:
        flops = (
            flops_of_iteration(facts.entries, facts.n, facts.real, k, facts.coupled)
            * facts.storage.is_dense
            / facts.ranks
        )
        size = core_size(facts.n, facts.real, k, max(k, request.count), flops) * (
            facts.copyable or facts.storage.is_dense
        )
        shared = core.is_worth_sharing(size, facts.ranks) and facts.library() is not None
        entry = (4 if facts.real else 8) * (2 / facts.ranks if shared else 1)  # a library works in double precision
        found.memory["preconditioner"] = entry * _CORE_MATRICES * size**2
    windows = f", in windows of up to {chosen.window} pairs" if chosen.window else ""
    found.steps.append(f"iterate by {chosen.method} with a block of {k} pairs{windows}")
    basis = {"gd": wanted_capacity(k), "lanczos": basis_size(k)}.get(chosen.method, 3 * k)
    blocks = {"gd": 2 * basis + 2 * k, "lanczos": basis + 3 * k}.get(chosen.method, _BLOCKS * k)
    _iterating(found, facts, k, basis, blocks + request.count * bool(chosen.window))
    if facts.storage.is_dense and facts.held and chosen.method in _TAKE_ROUGH_PRODUCTS:
        _multiplying(found, facts, facts.held, k)


def _multiplying(found: Forecast, facts: Facts, held: Held, k: int) -> None:
    """The cheapest kernel for which there is room. The solve leaves it if its rounding proves too large."""
    block, free = k * facts.pair_bytes * facts.fullest, facts.spare_memory() / MEMORY_SHARE
    reason = ""
    for kernel in suitable(held, k * (1 if facts.real else 2)):
        size = kernel.copy_bytes * facts.entries / facts.ranks
        if not size or (facts.copyable and copy_fits(size, block, free)):
            break
        reason = ", because a copy does not fit in memory" if facts.copyable else ", because copy=False allows no copy"
    found.memory["single_precision_copy"] = size
    if kernel.rounding or reason:
        found.steps.append(f"multiply the search directions {kernel.name}{reason}")


def _iterating(found: Forecast, facts: Facts, k: int, basis: int, pairs: float) -> None:
    n, ranks, width = facts.n, facts.ranks, 1 if facts.real else 2
    found.memory["vectors"] = facts.pair_bytes * n * pairs / ranks
    found.memory["small_problems"] = facts.pair_bytes * _SMALL_MATRICES * min(n, basis) ** 2
    if facts.storage.is_dense and ranks > 1:
        counts = width * (n // ranks + (np.arange(ranks) < n % ranks))
        found.memory["product_buffers"] = 8.0 * width * k * GridPlan(layout_in_teams(counts), counts, 0).buffer_rows()


def _factor(found: Forecast, facts: Facts, *, shifted: bool) -> None:
    if facts.shared_factors and not facts.storage.is_sparse:
        require_countable_factor(factor_order(facts.n, facts.real, facts.coupled, shifted), facts.ranks)
    where = "factor Ω" if facts.ranks == 1 else "gather Ω on every rank, and factor it there"
    found.steps.append("factor Ω on all ranks together" if facts.shared_factors else where)
    found.memory["factor"] = facts.factor_bytes(shifted)
