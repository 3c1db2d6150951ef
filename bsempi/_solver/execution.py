"""One solve from start to end. `solve`, `williamson` and batch jobs all come through here."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._blocks.ledger import Ledger
from .._errors import InputError, NotConvergedError, NotDefiniteError
from .._kernels import stacks
from .._kernels.stacks import Array
from .._methods import convergence, driver
from .._methods.task import Iteration, Observer, Outcome, State, Task
from .._operators.base import Operator, TammDancoff
from .._operators.probe import estimate_diagonal, probe
from .._operators.stored import StoredOperator
from .._preconditioners.diagonal import Sites
from .._preconditioners.factor import Replica
from .._steps.definiteness import check_diagonal
from .._steps.evaluate import Residuals, evaluate
from . import intake, preconditioning, reporting, vectors
from .options import Options, flag
from .problem import Problem
from .result import Result, Solution, WilliamsonResult

_ALWAYS_COUNTED = (
    "operator_applications",
    "operator_vectors",
    "reductions",
    "refreshes",
    "rank_disagreements",
    "flops",
)


@dataclass
class Extras:
    """The arguments of a solve that are not plain data."""

    initial: Any = None
    deflate: Any = None
    monitor: Callable[[Iteration], Any] | None = None
    raise_unconverged: bool = True
    options_prefix: str | None = "bse_"
    resume: State | None = None
    observer: Observer | None = None


def execute(problem: Problem, options: Options, extras: Extras) -> Solution:
    comm = problem._operator.comm
    ledger = comm.ledger = Ledger()
    with comm.working(), ledger.phase("other"):
        try:
            with ledger.phase("setup"):
                task, options = prepare(problem, options, extras)
            outcome = driver.run(task, options.method, options.slepc_variant, extras.options_prefix)
            if options.tamm_dancoff:
                _drop_y(task, outcome)
        except NotDefiniteError as error:
            raise (_in_terms_of_m(problem, error) if problem._symplectic else error) from None
        finally:
            problem._operator.release()
    result = _result(problem, task, options, outcome, ledger)
    if flag(extras.options_prefix, "view") and comm.rank == 0:
        print(reporting.view(problem, result), flush=True)
    if extras.raise_unconverged and not result.converged:
        raise NotConvergedError(result.message, result)
    return result


def prepare(problem: Problem, options: Options, extras: Extras) -> tuple[Task, Options]:
    comm, space, prefix = problem._operator.comm, problem._operator.space, extras.options_prefix
    deflated = space.empty(0) if extras.deflate is None else vectors.to_block(problem, extras.deflate, "deflate")
    with comm.together():
        options = options.overridden(prefix).checked(space.n - len(deflated))
        if extras.monitor is not None and not callable(extras.monitor):
            raise InputError(f"monitor must be a function, not {extras.monitor!r}")
    for name, value in zip(
        options.plain(), zip(*comm.collect(list(options.plain().values())), strict=True), strict=True
    ):
        if len(set(value)) > 1:
            raise InputError(f"{name} must be the same on every rank, but the ranks have {list(value)}")
    intake.require_same(comm, extras.initial is None, "whether there is no initial")

    operator = without_coupling(problem._operator) if options.tamm_dancoff else problem._operator
    scale = probe(operator, options.tol)
    check_diagonal(operator, scale)
    room = space.n - len(deflated)
    block_size = (
        len(extras.resume.theta) if extras.resume and extras.resume.notes["method"] == "lobpcg" else options.block(room)
    )
    comm.require_memory(7 * 16.0 * block_size * space.rows.local, f"a block of {block_size} pairs at n = {space.n}")
    task = Task(
        operator,
        scale,
        Sites(space, operator.diagonal or estimate_diagonal(operator), scale.norm),
        Replica(operator, scale),
        partial(
            preconditioning.make,
            choice=options.preconditioner,
            ordering=problem._ordering,
            symplectic=problem._symplectic,
            prefix=prefix,
        ),
        nev=options.nev,
        block_size=block_size,
        tol=options.tol,
        criterion=options.criterion,
        max_iterations=options.max_iterations,
        orthogonalization=options.orthogonalization,
        seed=options.seed,
        deflated=deflated,
        deflated_values=np.zeros(0),
        may_grow=options.block_size is None,
        initial=None
        if extras.initial is None
        else _unit_length(operator, vectors.to_block(problem, extras.initial, "initial")),
        resume=extras.resume,
        observer=_observer(operator, extras),
    )
    if len(deflated):
        task.deflated_values = _normalize_deflated(task)
    return task, options


def without_coupling(operator: Operator) -> Operator:
    return operator.without_coupling() if isinstance(operator, StoredOperator) else TammDancoff(operator)


def _unit_length(operator: Operator, block: Array) -> Array:
    """So that squares of a start of any size neither overflow nor vanish."""
    largest = np.max(operator.comm.collect(np.abs(block).max(axis=(1, 2), initial=0.0)), axis=0)
    return block / np.where(largest > 0, largest, 1.0)[:, None, None]


def _normalize_deflated(task: Task) -> Array:
    """Any normalization is accepted, but the vectors must be C_n-orthogonal, as eigenvectors are."""
    space, comm, D = task.operator.space, task.operator.comm, task.deflated
    signs = comm.sum(space.signed_dots(D, D))[0]
    if (signs > 0).all():
        D /= np.sqrt(signs)[:, None, None]
    loss = np.abs(comm.sum(space.skew_gram(D, D))[0] - stacks.unit_skew(len(D), space.sector_count)).max()
    if not (signs > 0).all() or loss > 1e-2:
        raise InputError(
            "deflate must hold eigenvectors of positive eigenvalues with XᴴX − YᴴY diagonal, as a result does"
        )
    return evaluate(task.operator, task.scale, D, np.empty_like(D), np.empty_like(D)).theta


def _observer(operator: Operator, extras: Extras) -> Observer | None:
    comm, monitor = operator.comm, extras.monitor
    monitored, printing = comm.any(monitor is not None), flag(extras.options_prefix, "monitor")

    def observe(record: Iteration, state: State) -> str | None:
        with comm.ledger.phase("monitor"):
            if printing and comm.rank == 0:
                print(reporting.progress_line(record), file=sys.stdout, flush=True)
            answer = None
            if monitor is not None:
                with comm.foreign():
                    answer = monitor(record)
            if monitored and comm.any(isinstance(answer, (bool, np.bool_)) and answer):
                return "the monitor"
            return extras.observer(record, state) if extras.observer else None

    return observe if monitored or printing or extras.observer else None


def _drop_y(task: Task, outcome: Outcome) -> None:
    """Without B, whatever is in Y is error."""
    signature = task.operator.space.signature
    Z = (outcome.Z + signature(outcome.Z)) / 2
    outcome.residuals = evaluate(task.operator, task.scale, Z, np.empty_like(Z), np.empty_like(Z))
    outcome.Z = (Z + signature(Z)) / 2  # again, for the rounding of the orthonormalization


def _in_terms_of_m(problem: Problem, error: NotDefiniteError) -> NotDefiniteError:
    finding = str(error).split(". The reference")[0].split(". This is a soft")[0].replace("Ω", "M").replace("ᴴ", "ᵀ")
    direction = None
    if error.direction is not None:
        X, Y = np.split(error.direction, 2)
        w = (X + Y.conj()) + 1j * (X - Y.conj())  # u + v, of which one is zero
        direction = np.empty(2 * problem.n)
        direction[problem._ordering.indices()] = np.concatenate([w.real, w.imag]) / np.linalg.norm(w)
        finding = (
            finding.split(" whose largest")[0]
            + f" whose largest entry is at row {np.abs(direction).argmax() + 1} (from 1)"
        )
    meaning = (
        "Along z the quadratic energy has no minimum or the variance is not positive, so there is no Williamson form"
    )
    return NotDefiniteError(f"{finding}. {meaning}", direction, error.curvature)


def _result(problem: Problem, task: Task, options: Options, outcome: Outcome, ledger: Ledger) -> Solution:
    order = np.argsort(outcome.residuals.theta, kind="stable")
    residuals = Residuals(*(values[order] for values in outcome.residuals))
    for position in np.flatnonzero(order != np.arange(len(order)))[:1]:
        outcome.Z[position:] = outcome.Z[order[position:]]
    # An interrupted run has not had its chance to find a root that the start passed over.
    converged = convergence.meets_goals(task, residuals) and outcome.guarded
    reported = convergence.reported(task, residuals)
    return (WilliamsonResult if problem._symplectic else Result)(
        eigenvalues=residuals.theta,
        residuals=reported,
        converged=converged,
        iterations=outcome.iterations,
        method=outcome.method,
        preconditioner=outcome.preconditioner,
        message=reporting.reason(task, outcome, float(reported.max()), converged),
        norm=task.scale.norm,
        history=outcome.history,
        counts=dict.fromkeys(_ALWAYS_COUNTED, 0) | {key: int(value) for key, value in ledger.counts.items()},
        timings=ledger.seconds | {"total": sum(ledger.seconds.values())},
        options=options.plain(),
        _space=task.operator.space,
        _ordering=problem._ordering,
        _block=outcome.Z,
        _deflated=(task.deflated, task.deflated_values),
    )
