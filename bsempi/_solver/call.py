"""One solve from start to end. `solve`, `williamson` and batch jobs all come through here."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._errors import InputError, InstabilityWarning, NotConvergedError, TooFewError
from .._methods.eigenpairs import Eigenpairs, Reason
from .._methods.run import Checkpoint, Iteration, Observer, Run, Snapshot
from .._methods.tolerance import Tolerance
from .._parallel.communicator import Communicator
from .._parallel.profile import Profile
from .._pencil.origin import Origin
from .._pencil.pencil import Pencil
from .._plan.facts import Facts, facts_of
from .._plan.request import Request
from .._plan.routes import plan
from .._plan.words import method_name
from .._problem.problem import Problem
from .._results import messages
from .._results.given_vectors import to_block
from .._results.result import Counts, Result, Solution, WilliamsonResult
from .._results.vectors import Vectors
from .._strategy.deflation import corrected
from .._strategy.dispatch import find, lies_below_all
from .._strategy.negative_roots import above_negative_roots
from .._strategy.options import Options, flag
from .setup import deflating, model_for, options_in_force, pencil_for, starting_block

# A value within this share of the shift is zero, so that its rounding makes no root negative.
_ROUNDING_OF_SHIFT = 1e-15
_LEAST_Y = 1e-10  # A Y below this share of the largest entry of X is rounding.
_ALWAYS_COUNTED = "operator_applications operator_vectors reductions refreshes rank_disagreements flops"


def call(
    problem: Problem,
    options: Options,
    *,
    initial: Any = None,
    deflate: Any = None,
    monitor: Callable[[Iteration], Any] | None = None,
    raise_unconverged: bool = True,
    watcher: Observer | None = None,
    resume: list[Checkpoint] | None = None,
) -> Solution:
    """A job brings a `watcher`, and may bring a checkpoint in `resume`, which is taken out of that list."""
    comm = problem._operator.comm
    profile = comm.profile = Profile(comm.size)
    with comm.working(), profile.phase("other"):
        with profile.phase("setup"):
            observer = _with_monitors(comm, watcher, monitor, flag(options.options_prefix, "monitor"))
            start = starting_block(problem, initial)
            D = problem._space.empty(0) if deflate is None else to_block(problem, deflate, "deflate")
            options, model = options_in_force(problem, options, len(D))
        with nullcontext() if model is None else model._operator.comm.working():
            pencil, run, found = _find(problem, options, start, problem._for_operator(D), model, observer, resume or [])
    result = _result(problem, pencil, options, run, found, profile)
    if model is not None:
        result.options["preconditioner"] = "model"
    for note in messages.negative_roots(result.eigenvalues) if comm.rank == 0 else ():
        warnings.warn(note, InstabilityWarning, stacklevel=3)
    if flag(options.options_prefix, "view") and comm.rank == 0:
        print(messages.view(problem, result), flush=True)
    if raise_unconverged and not result._answered:
        raise NotConvergedError(result.message, result)
    return result


def _find(
    problem: Problem,
    options: Options,
    start: Block | None,
    D: Block,
    model: Problem | None,
    observer: Observer | None,
    resume: list[Checkpoint],
) -> tuple[Pencil, Run, Eigenpairs]:
    profile = problem._operator.comm.profile

    def pencil_at(origin: Origin) -> Pencil:
        with profile.phase("setup"):
            return pencil_for(problem, options, origin)

    def solve(pencil: Pencil) -> tuple[Pencil, Run, Eigenpairs]:
        with profile.phase("setup"):
            profile.steps.clear()
            pencil = deflating(pencil, pencil.from_user(D)) if len(D) else pencil
            run = _run_for(pencil, options, observer, resume)
            cheaper = model_for(pencil, model, options) if model else None
            request = options.request(start and pencil.from_user(start), cheaper, watched=observer is not None)
            if flag(options.options_prefix, "view"):
                _show_plan(pencil, request)
        found = corrected(pencil, request, find(pencil, request, run))
        if len(found.Z) < (options.nev or 0):
            there = f"there are {len(found.Z)}" + (" beside the deflated ones" if len(D) else "")
            raise TooFewError(f"fewer than nev = {options.nev} eigenvalues lie above {options.above:g}: {there}")
        return pencil, run, found

    origin, notes = Origin(near=model is None), resume[0].notes if resume else None
    if notes is not None:
        root = notes.get("negative_root")
        origin = origin._replace(shift=notes.get("shift", 0.0 if root is None else None), stored_root=root)
    return above_negative_roots(pencil_at, solve, origin)


def facts_and_request(problem: Problem, options: Options) -> tuple[Facts, Request]:
    """What a watched solve with these checked options would make its plan from. Call it while the ranks are working."""
    return _planned_from(pencil_for(problem, options, Origin(near=True)), options.request())


def _planned_from(pencil: Pencil, request: Request) -> tuple[Facts, Request]:
    return facts_of(pencil), replace(request, above=None) if lies_below_all(pencil, request) else request


def _show_plan(pencil: Pencil, request: Request) -> None:
    text = messages.plan(plan(*_planned_from(pencil, request)))
    if pencil.comm.rank == 0:
        print(text, flush=True)


def _run_for(pencil: Pencil, options: Options, observer: Observer | None, resume: list[Checkpoint]) -> Run:
    """Checkpoints are stored in the user's coordinates, with the shift of the pencil."""

    def converted(checkpoint: Checkpoint, convert: Callable[[Block], Block]) -> Checkpoint:
        notes, locked = checkpoint.notes | {"shift": pencil.shift}, checkpoint.locked
        return replace(checkpoint, basis=convert(checkpoint.basis), locked=locked and convert(locked), notes=notes)

    def observe(run: Run, record: Iteration | None, snapshot: Snapshot | None) -> str | None:
        return observer and observer(run, record, snapshot and (lambda: converted(snapshot(), pencil.to_user)))

    checkpoint = converted(_usable(pencil, resume.pop()), pencil.from_user) if resume else None
    return Run(options.max_iterations, observe, checkpoint, pencil.comm.profile.steps)


def _usable(pencil: Pencil, checkpoint: Checkpoint) -> Checkpoint:
    """Earlier releases solved without B on both halves, and their bases may have a Y. The Ritz vectors do not."""
    if not pencil.space.hermitian:
        return checkpoint
    X, Y = (pencil.comm.max(np.abs(half).max(initial=0.0)) for half in checkpoint.basis.halves())
    if Y <= _LEAST_Y * X:
        return checkpoint
    return replace(Checkpoint.restart(checkpoint.vectors), history=checkpoint.history)


def _with_monitors(comm: Communicator, observer: Observer | None, monitor: Any, printing: bool) -> Observer | None:
    with comm.together():
        if monitor is not None and not callable(monitor):
            raise InputError(f"monitor must be a function, not {monitor!r}")
    monitored = comm.any(monitor is not None)

    def observe(run: Run, record: Iteration | None, snapshot: Snapshot | None) -> str | None:
        with comm.profile.phase("monitor"):
            if printing and record and comm.rank == 0:
                print(messages.progress_line(record), flush=True)
            answer = None
            if monitor is not None and run.history:  # between iterations it sees the last one again
                with comm.foreign():
                    answer = monitor(run.history[-1])
            if monitored and run.history and comm.any(isinstance(answer, (bool, np.bool_)) and answer):
                return "the monitor"
            return observer(run, record, snapshot) if observer else None

    return observe if monitored or printing or observer else None


def _result(
    problem: Problem, pencil: Pencil, options: Options, run: Run, found: Eigenpairs, profile: Profile
) -> Solution:
    order, tolerance = np.argsort(found.residuals.theta, kind="stable"), Tolerance(pencil, options.request())
    residuals = found.residuals.chosen(order)
    deflated = pencil.to_user(pencil.deflated), pencil.deflated_values - pencil.shift, pencil.deflated_error
    vectors = Vectors(problem._for_user(pencil.to_user(found.Z)), problem._ordering, *deflated)
    vectors.sort(order)
    # An interrupted run has not had its chance to find a root that the start passed over.
    verdict = tolerance.verdict(residuals)
    converged = verdict is Reason.CONVERGED and found.complete
    reason = verdict if converged or found.reason is Reason.CONVERGED else found.reason
    if reason is Reason.CONVERGED and not converged:  # the residuals are small, but a root may be missing
        reason = Reason.STAGNATED
    reported = tolerance.reported(residuals)
    worst = float(reported.max(initial=0.0))
    if converged and tolerance.floor and worst > options.tol:
        converged, reason = False, Reason.FLOOR
    values = residuals.theta - pencil.shift
    caveats = messages.uncertain(tolerance.doubt(residuals)) + messages.cut_level(
        pencil, residuals.theta, found.following
    )
    return (WilliamsonResult if pencil.symplectic else Result)(
        eigenvalues=np.where(np.abs(values) <= _ROUNDING_OF_SHIFT * pencil.shift, 0.0, values),
        residuals=reported,
        converged=converged,
        reason=reason,
        iterations=run.iterations,
        method=method_name(run.stages),
        preconditioner=found.preconditioner,
        message=messages.ending(pencil, run, reason, worst, options.tol)
        + (caveats if converged else "")
        + messages.set_aside(found.below, options.above),
        norm=pencil.given_norm,
        history=run.history,
        counts=Counts(dict.fromkeys(_ALWAYS_COUNTED.split(), 0) | {key: int(n) for key, n in profile.counts.items()}),
        timings=profile.seconds | {"total": sum(profile.seconds.values())},
        options=options.plain(),
        below=found.below,
        learned=profile.learned,
        _answered=converged or (reason is Reason.FLOOR and found.complete and options.accept_rounding),
        _repaired=problem._repaired,
        _held=vectors,
    )
