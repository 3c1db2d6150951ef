"""The bytes that the fullest rank needs for a plan, beside the problem itself. `benchmarks.memory` checks them."""

from __future__ import annotations

import numpy as np

from .._direct.routines import LAPACK
from .._parallel.grid import Plan as GridPlan
from .._parallel.teams import layout_in_teams
from .plan import Plan, Route
from .preconditioner import FACTORS

_WORKING_BLOCKS = 7.5  # An iteration holds so many: [Z, P, W], their products, the best iterate and temporaries.
_SMALL_MATRICES = 8  # The decomposition of the projected problem holds so many matrices of its order at once.
_SINGLE_FACTOR_SHARE = 1.1  # A dense factor in single precision takes this share of Ω, with what it is made from.


def memory_of(plan: Plan) -> dict[str, float]:
    """By what they are for. Of the plans that follow each other, the one that needs most counts."""
    inner = (memory_of(one) for one in plan.inner())
    return _own(plan) | max(inner, key=lambda parts: sum(parts.values()), default={})


def _own(plan: Plan) -> dict[str, float]:
    facts, whole = plan.facts, 8 * plan.facts.entries
    formed = {} if facts.storage.has_entries else {"formed_matrix": whole / facts.ranks}
    if plan.route is Route.FORMING:
        return formed
    if plan.route is Route.FROM_BELOW:
        return {"definite_copy": whole / facts.ranks * facts.storage.is_sparse}
    if plan.dense is not None:
        gathered = facts.ranks > 1 and plan.dense.library == LAPACK and not facts.general
        # On several ranks, no Rayleigh–Ritz step spares the attempt with all vectors, so it counts.
        attempts = plan.dense.quick if plan.dense.ranks > 1 and plan.dense.quick else [plan.dense.first]
        return formed | {"dense_method": max(attempt.memory for attempt in attempts[:2]) + whole * gathered}
    if plan.route is Route.INTERIOR:
        factor = facts.factor()
        in_single = whole * (_SINGLE_FACTOR_SHARE + (facts.ranks > 1))
        size = factor.bytes(shifted=True) if facts.storage.is_sparse or factor.shared else in_single
        return {"factor": size} | _iterating(plan)
    if plan.route is not Route.LOWEST:
        return {}
    if plan.preconditioner is None:
        factor_parts = {"factor": facts.factor().bytes(shifted=False)} if plan.method == "lanczos" else {}
        return factor_parts | _iterating(plan)
    part = "factor" if plan.preconditioner.name in FACTORS else "preconditioner"
    return {part: plan.preconditioner.memory(facts)} | _iterating(plan)


def _iterating(plan: Plan) -> dict[str, float]:
    facts, (k, kernel, *_) = plan.facts, plan.settings
    n, ranks, width, basis = facts.n, facts.ranks, 1 if facts.real else 2, plan.settings.capacity or 3 * k
    in_use = {"gd": 2 * basis + 2 * k, "lanczos": basis + 3 * k, "shift-invert": 2 * basis + _WORKING_BLOCKS * k}
    locked = plan.count if plan.window or plan.route is Route.INTERIOR else 0
    parts = {
        "vectors": facts.pair_bytes * n * (in_use.get(plan.method, _WORKING_BLOCKS * k) + locked) / ranks,
        "small_problems": facts.pair_bytes * _SMALL_MATRICES * min(n, basis) ** 2,
    }
    if facts.storage.is_dense and ranks > 1:
        counts = width * (n // ranks + (np.arange(ranks) < n % ranks))
        parts["product_buffers"] = 8.0 * width * k * GridPlan(layout_in_teams(counts), counts, 0).buffer_rows()
    if kernel is not None:
        parts["single_precision_copy"] = kernel.copy_bytes * facts.entries / ranks
    return parts
