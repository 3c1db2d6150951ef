"""A plan in words: its `method`, as a result would name it, and its steps, for `bsempi check` and -bse_view."""

from __future__ import annotations

from .._direct.routines import LAPACK
from .._operators.kernels import cheapest
from .plan import Plan, Route
from .preconditioner import FACTORS

_DIRECT_STEPS = ("forming", "gathering", "factoring")
_IMPLIED = {
    "forming": _DIRECT_STEPS[:1],
    "dense": _DIRECT_STEPS[1:],
    "lanczos": _DIRECT_STEPS[1:],
    "shift-invert": _DIRECT_STEPS[1:],
}
_NAMES = {"as matrix": "forming"}
_STRATEGIES = {
    Route.RANGE: "find the states in batches, until one lies beyond the range",
    Route.ONE_MOMENTUM: "solve for the momenta k and −k together, and keep the states of k",
    Route.FROM_BELOW: "find the states below the energy too, with Ω made definite, and refine them on Ω itself",
}


def method_name(steps: list[str]) -> str:
    """The methods among these steps, each with the direct steps that it takes beyond those that its name implies."""
    stages: list[tuple[str, list[str]]] = []
    early: list[str] = []
    for step in steps:
        if step in _DIRECT_STEPS:
            (stages[-1][1] if stages else early).append(step)
        elif not stages or stages[-1][0] != _NAMES.get(step, step):
            stages.append((_NAMES.get(step, step), [] if stages else early))
    names = []
    for name, taken in stages:
        unsaid = [step for step in _DIRECT_STEPS if step in taken and step not in _IMPLIED.get(name, ())]
        names.append(f"{name} ({', '.join(unsaid)})" if unsaid else name)
    return ", then ".join(names)


def method_of(plan: Plan) -> str:
    """What `result.method` will be, unless the solve learns something on the way."""
    return method_name([step for one in plan.in_order() for step in _direct_steps_and_method(one)])


def _direct_steps_and_method(plan: Plan) -> list[str]:
    facts = plan.facts
    forming = [] if facts.storage.has_entries else ["forming"]
    if plan.route is Route.FORMING:
        return ["as matrix"]
    if plan.counts_first:
        return [*_gathering(plan), "factoring"]
    if plan.method in ("dense", "lanczos"):
        return [plan.method, *forming]
    if plan.preconditioner and plan.preconditioner.name in FACTORS:
        return [plan.method, *forming, *_gathering(plan), "factoring"]
    if plan.preconditioner and plan.preconditioner.name == "block-jacobi":
        return [plan.method, *forming, "factoring"]
    return [plan.method] if plan.method else []


def _gathering(plan: Plan) -> list[str]:
    return ["gathering"] if plan.facts.ranks > 1 and not plan.facts.factor().shared else []


def steps_of(plan: Plan) -> list[str]:
    """Each is a sentence without its subject. It raises where a step is beyond the integers of a library."""
    return list(dict.fromkeys(step for one in plan.in_order() for step in _steps(one)))


def _steps(plan: Plan) -> list[str]:
    facts = plan.facts
    if plan.route in _STRATEGIES:
        counting = ["count the states in the range, by factors of Ω"] if plan.counts_first else []
        return [*counting, _STRATEGIES[plan.route]]
    taken = _direct_steps_and_method(plan)
    forms = "forming" in taken or plan.route is Route.FORMING
    steps = [f"form the shell as a matrix, from {facts.n} products"] if forms else []
    if plan.dense is not None:
        return steps + _diagonalizing(plan)
    if plan.method == "whole-space":
        return ["take one Rayleigh–Ritz step on the whole space"]
    if plan.method in ("lanczos", "shift-invert") or (plan.preconditioner and plan.preconditioner.name in FACTORS):
        steps.append(_factoring(plan))
    return steps + _iterating(plan) if plan.method else steps


def _diagonalizing(plan: Plan) -> list[str]:
    assert plan.dense is not None
    plan.dense.require_countable(plan.facts.n // (1 + plan.facts.general))
    if plan.dense.library != LAPACK:
        where = f"diagonalize Ω with {plan.dense.library}{' on all ranks together' if plan.dense.ranks > 1 else ''}"
    else:
        where = "gather Ω on rank 0, and diagonalize it there" if plan.facts.ranks > 1 else "diagonalize Ω"
    first, *later = dict.fromkeys(attempt.routine.value for attempt in (*plan.dense.quick, plan.dense.refined))
    fallback = [f"if that misses the tolerance, go on to {', and then to '.join(later)}"] if later else []
    return [f"{where}, by {first}", *fallback]


def _factoring(plan: Plan) -> str:
    interior, factor = plan.route is Route.INTERIOR, plan.facts.factor()
    factor.require_countable(interior or bool(plan.preconditioner and plan.preconditioner.name == "shifted-factor"))
    if factor.shared:
        return "factor Ω on all ranks together"
    if plan.facts.ranks == 1:
        return "factor Ω"
    return f"gather Ω on {'rank 0' if interior else 'every rank'}, and factor it there"


def _iterating(plan: Plan) -> list[str]:
    k, kernel, *_ = plan.settings
    if plan.route is Route.INTERIOR:
        return [f"iterate by shift and invert at the energy, with a block of {k} states"]
    windows = f", in windows of up to {plan.window} states" if plan.window else ""
    start = f", and start with the preconditioner {plan.preconditioner.name}" if plan.preconditioner else ""
    steps = [f"iterate by {plan.method} with a block of {k} states{windows}{start}"]
    if plan.fallback and plan.method in ("gd", "lanczos", "slepc"):
        steps.append(f"if that stops short of the tolerance, go on by {plan.fallback.stalled.method}")
    if plan.fallback and (crowded := plan.fallback.crowded) and plan.settings.cluster_patience is not None:
        remedy = "the dense method" if crowded.method == "dense" else f"a block of {crowded.block_size} states"
        steps.append(f"if a cluster of states crosses the edge of the block, go on with {remedy}")
    if kernel is not None and (kernel.rounding or _why_no_copy(plan)):
        steps.append(f"multiply the search directions {kernel.name}{_why_no_copy(plan)}")
    return steps


def _why_no_copy(plan: Plan) -> str:
    """Empty unless a cheaper kernel was passed over for want of its copy."""
    facts, (k, kernel, *_) = plan.facts, plan.settings
    assert facts.held is not None
    if cheapest(facts.held, k * (1 if facts.real else 2), facts.is_exact_enough) is kernel:
        return ""
    return ", because a copy does not fit in memory" if facts.copyable else ", because copy=False allows no copy"
