"""Choosing a method, and seeing its answer through."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._kernels.stacks import Array
from .._preconditioners.automatic import prefers_factor
from . import dense
from .convergence import attainable, excess, meets_goals
from .lanczos import basis_size, lanczos
from .lobpcg import VARIANTS, lobpcg
from .slepc import require_slepc, slepc
from .task import Outcome, Task

METHODS = (*VARIANTS, "lanczos", "slepc", "dense", "auto")


def run(task: Task, method: str, slepc_variant: str = "shao", prefix: str | None = None) -> Outcome:
    method = choose(task) if method == "auto" else method
    if method == "slepc":
        require_slepc()
    if task.resume:  # only the kind of method that wrote a state can continue from it
        method = "lanczos" if task.resume.notes["method"] == "lanczos" else method if method in VARIANTS else "adaptive"
    if fills_space(task):
        return dense.dense(task)
    if method in VARIANTS:
        outcome = _iterate(task, method)
    elif method == "dense":
        outcome = _finish(task, method, dense.dense(task))
    else:
        found = lanczos(task) if method == "lanczos" else slepc(task, slepc_variant, prefix)
        outcome = _finish(task, method, found)
    return outcome if outcome.guarded else _look_below(task, method, outcome)


def fills_space(task: Task) -> bool:
    """[Z, P, W] would leave too little room for independent directions."""
    return 3 * task.block_size + 4 > task.room


def choose(task: Task) -> str:
    """`method="auto"`. The crossovers are measured by `benchmarks.crossovers`."""
    operator, space = task.operator, task.operator.space
    room = operator.comm.memory_per_rank() / 2
    if operator.kind != "shell" and dense.memory(task) < room:
        # It costs n³ on one rank, against LOBPCG's n²k on all.
        order, per_pair = (1000, 15) if space.split else (250, 6)
        if operator.kind == "dense" and space.n * operator.comm.size ** (1 / 3) <= order + per_pair * task.block_size:
            return "dense"
        if space.n <= order // 4 + per_pair * task.block_size / 3:
            return "dense"
    basis = 16.0 * basis_size(task.nev) * space.rows.size / operator.comm.size
    if operator.kind == "sparse" and basis < room and prefers_factor(task.replica, task.sites, task.block_size):
        return "lanczos" if task.replica.fits() else "adaptive"
    return "adaptive"


def _iterate(task: Task, method: str) -> Outcome:
    """LOBPCG, and again from the default start where a given one stalls.

    From a nearly converged start the residuals can rest or rise until the spare vectors and the preconditioner have
    caught up. So close to rounding, that looks like the attainable accuracy.
    """
    first = _grow(task, method)
    if task.initial is None or first.stopped != "stagnated" or not attainable(task, first.residuals):
        return first
    if first.iterations >= task.max_iterations:
        return replace(first, stopped="iteration limit")
    task.operator.comm.ledger.counts["cold_restarts"] += 1
    again = _grow(replace(task, initial=None, resume=None, prior=first.history), method)
    worse = excess(task, again.residuals) > excess(task, first.residuals)
    if worse and again.stopped in ("stagnated", "iteration limit"):
        return replace(again, Z=first.Z, residuals=first.residuals, guarded=first.guarded)
    return again


def _grow(task: Task, method: str) -> Outcome:
    """LOBPCG, with a larger block whenever a cluster crosses the edge of this one."""
    while (outcome := lobpcg(task, method)).stopped == "crowded":
        task.operator.comm.ledger.counts["block_enlargements"] += 1
        task = replace(task, block_size=2 * task.block_size, initial=outcome.Z, resume=None, prior=outcome.history)
        if fills_space(task):
            direct = dense.dense(task)
            last = direct.history[0]._replace(iteration=outcome.iterations + 1)
            return replace(direct, method=f"{method}, then dense", history=[*outcome.history, last])
    return outcome


def _finish(task: Task, method: str, outcome: Outcome | None) -> Outcome:
    """Where another method stops short of the tolerance, LOBPCG takes it from there."""
    if outcome is not None and outcome.stopped != "stagnated":
        return outcome
    rest = replace(task, resume=None) if outcome is None else _continuing(task, outcome, initial=outcome.Z)
    finished = _iterate(rest, "adaptive")
    guarded = finished.guarded or (outcome is not None and outcome.guarded)
    return replace(finished, method=f"{method}, then {finished.method}", guarded=guarded)


def _continuing(task: Task, outcome: Outcome, initial: Array | None) -> Task:
    limit = task.max_iterations + outcome.iterations
    return replace(task, initial=initial, resume=None, prior=outcome.history, max_iterations=limit)


def _look_below(task: Task, method: str, outcome: Outcome) -> Outcome:
    """A warm start can sit in an invariant subspace that lacks a lower root, and then converges at once."""
    if outcome.stopped not in (None, "stagnated", "iteration limit") or not meets_goals(task, outcome.residuals):
        return outcome
    missed, finished = search_below(task, outcome.Z, outcome.residuals.theta)
    if missed is None:
        return replace(outcome, guarded=True, caveat="" if finished else "a search for lower roots did not finish")
    task.operator.comm.ledger.counts["missed_roots"] += 1
    again = _iterate(_continuing(task, outcome, initial=None), method if method in VARIANTS else "adaptive")
    return replace(again, guarded=True, method=again.method if method in VARIANTS else f"{method}, then {again.method}")


def search_below(task: Task, Z: Array, theta: Array) -> tuple[float | None, bool]:
    """(An upper bound for a missed eigenvalue or None, whether the search came to an end)."""
    limit = float(theta.max()) * (1 - max(1e-9, 100 * task.scale.noise))
    search = replace(
        task,
        nev=1,
        block_size=4,
        tol=1.0,  # so only as far as any pair must be resolved
        criterion="normalized",
        max_iterations=max(task.max_iterations, 200),
        seed=task.seed + 1,
        deflated=np.concatenate([task.deflated, Z]),
        deflated_values=np.concatenate([task.deflated_values, theta]),
        may_grow=False,
        initial=None,
        resume=None,
        prior=[],
        observer=lambda record, state: "found" if record.eigenvalues[0] < limit else None,
    )
    if search.room == 0:
        return None, True
    found = dense.dense(search) if fills_space(search) else lobpcg(search, "omega-ihl")
    task.operator.comm.ledger.counts["search_iterations"] += found.iterations
    lowest = float(found.residuals.theta[0])
    return (lowest if lowest < limit else None), found.stopped != "iteration limit"
