"""The whole spectrum of a job: its progress, its checkpoints, and the check of a stored one."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._jobfile.inputs import Loaded
from .._jobfile.schema import Job
from .._jobfile.units import energy_in
from .._kernels.stacks import Array
from .._methods.run import Checkpoint, Iteration
from .._methods.spectrum.algorithm import Lines, converge, lines_of
from .._methods.spectrum.estimate import Curve
from .._methods.spectrum.quadrature import beta_and_alpha
from .._methods.spectrum.recurrence import Recurrence
from .._operators.probing import probe
from .._output.checkpoints import Checkpoints
from .._output.stored_result import StoredResult
from .._pencil.pencil import Pencil
from .._solver.spectrum import message, prepared
from .progress import Progress
from .signals import Stopper

# An `above` below this share of ‖Ω‖ is meant for zero modes, which the spectrum must pass too.
_MOST_ENERGY_OF_ZERO_MODES = 1e-3
# A check takes so many steps again. They agree this well even after rough products, and later ones drift apart.
_REPEATED_STEPS, _AGREEMENT = 8, 1e-4


class WholeSpectrum(NamedTuple):
    lines: Lines
    recurrence: Array
    product_error: float
    message: str

    def summary(self) -> dict[str, Any]:
        lines = self.lines
        ending = {"converged": not lines.ending, "error": lines.error, "steps": lines.steps, "message": self.message}
        return ending | {"product_error": self.product_error}


def stored_again(job: Job, loaded: Loaded, stored: StoredResult | None) -> WholeSpectrum | None:
    """From a stored recurrence, if it is of these dipoles, and long enough for the job's curve."""
    if stored is None or (coefficients := stored._recurrence) is None:
        return None
    product_error = stored.summary.get("whole_spectrum", {}).get("product_error", 0.0)
    with loaded.problem._operator.comm.working():
        pencil, curve = _prepared(job, loaded)
        if _repeated(pencil, loaded, coefficients, product_error) is None:
            return None
    lines = lines_of(pencil.comm, coefficients, curve, product_error)
    return None if lines.ending else WholeSpectrum(lines, coefficients, product_error, message(lines, curve))


def _prepared(job: Job, loaded: Loaded) -> tuple[Pencil, Curve]:
    """Where pairs are asked for too, an `above` inside the spectrum selects those, and the curve stays whole."""
    settings, units, above = job.spectrum, job.problem.units, max(float(job.solver.above or 0.0), 0.0)
    if (
        above
        and job.solver.wants_pairs
        and above > _MOST_ENERGY_OF_ZERO_MODES * probe(loaded.problem._operator, settings.tol).norm
    ):
        above = 0.0
    width = energy_in(units, settings.broadening or max(loaded.broadening or 0.0, 0.0), "spectrum.broadening") or None
    ends = [energy_in(units, value, "spectrum.range") for value in settings.range or ()]
    energies = np.linspace(ends[0], ends[1], settings.points) if ends else None
    curve = Curve(width, settings.shape, energies, settings.points, settings.tol, settings.max_iterations, above)
    return prepared(loaded.problem, curve, job.solver.tamm_dancoff, may_advise_above=not job.solver.above)


def compute(
    job: Job, loaded: Loaded, store: Checkpoints | None, stopper: Stopper, progress: Progress, *, resume: bool
) -> WholeSpectrum:
    """Its last checkpoint is kept, so that a stop during the eigenpairs that follow does not lose it."""
    if loaded.dipoles is None:
        raise InputError("the whole spectrum needs dipoles. Name them in problem.dipoles (--dipoles)")
    comm, settings = loaded.problem._operator.comm, job.checkpoint
    saved_at = time.monotonic()

    def save() -> None:
        nonlocal saved_at
        record = Iteration(recurrence.steps, 0.0, 0, "", np.zeros(1), np.zeros(1))
        if store is not None and recurrence.steps:
            notes = {"product_error": recurrence.audit()}
            store.save(Checkpoint(recurrence.vectors(), recurrence.coefficients, [record], notes))
        saved_at = time.monotonic()

    def observe(error: float | None) -> str | None:
        if error is not None:
            progress.note(f"spectrum step {recurrence.steps:5d}  estimated error {error:8.2e}")
        reason, overdue = stopper.poll(
            comm, time.monotonic() - saved_at > settings.interval, timed=recurrence.steps != first
        )
        if overdue or (settings.every and recurrence.steps % settings.every == 0):
            save()
        return reason

    with comm.working():
        pencil, curve = _prepared(job, loaded)
        recurrence, earlier = Recurrence(pencil, loaded.dipoles), store.load(1) if store and resume else None
        product_error = earlier.notes.get("product_error", 0.0) if earlier else 0.0
        if earlier and (found := _repeated(pencil, loaded, earlier.theta, product_error)):
            pencil, recurrence = found
            recurrence.restore(earlier.basis, earlier.theta, product_error)
        elif earlier:
            progress.say("that is of other dipoles, so the spectrum starts afresh")
        first = recurrence.steps
        lines = converge(pencil, recurrence, curve, observe)
        if lines.ending or job.solver.wants_pairs:
            save()
    if not len(lines.energies):
        where = " above that energy" if curve.above else ""
        raise InputError(f"the dipoles reach no state{where}, so there is no spectrum")
    progress.say(text := message(lines, curve))
    return WholeSpectrum(lines, recurrence.coefficients, recurrence.product_error, text)


def _repeated(
    pencil: Pencil, loaded: Loaded, coefficients: Array, product_error: float
) -> tuple[Pencil, Recurrence] | None:
    """The first steps of a stored recurrence, which hold the curve's moments. None if this problem gives others."""
    if loaded.dipoles is None:
        return None
    if coefficients.ndim == 2 and not pencil.omega.coupled:  # earlier releases ran it on both halves without B too
        pencil = pencil.with_operator(pencil.omega.with_y())
    again = Recurrence(pencil, loaded.dipoles)
    if coefficients.shape[1:] != again.coefficients.shape[1:]:
        return None
    for _ in range(steps := min(_REPEATED_STEPS, len(coefficients))):
        again.step(pencil.omega)
    sizes = np.full_like(again.coefficients, pencil.scale.norm)
    beta_and_alpha(sizes)[0][0] = beta_and_alpha(again.coefficients)[0][0]  # the first is the length of the start
    differs = np.abs(again.coefficients - coefficients[:steps]) > _AGREEMENT * sizes
    # Where a recurrence has nearly spanned an invariant subspace, a rough one goes on from its own rounding.
    short = beta_and_alpha(again.coefficients)[0][1:] < product_error * pencil.scale.norm / _AGREEMENT
    differs[1:][np.logical_or.accumulate(short, axis=0)] = False
    return None if pencil.comm.any(differs.any()) else (pencil, again)
