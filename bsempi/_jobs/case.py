"""Running one problem of a job: from what its folder holds, to what it leaves there."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._errors import InputError, InstabilityWarning, StructureWarning
from .._formats import storage
from .._jobfile.inputs import Loaded, Source
from .._jobfile.schema import Job
from .._kernels.stacks import Array
from .._methods.run import Checkpoint
from .._operators.probing import fingerprint
from .._output import results
from .._output.absorption import curves, optical_properties
from .._output.checkpoints import OF_RESPONSE, OF_SPECTRUM, Checkpoints
from .._output.folder import Folder
from .._output.stored_result import RESULT, StoredResult, load_result
from .._output.tables import write_tables
from .._output.transitions import leading_transitions
from .._output.yambo_excitons import ExcitonFile
from .._parallel.communicator import Communicator
from .._parallel.environment import versions
from .._problem.problem import Problem
from .._results.messages import negative_roots
from .._results.result import Solution
from .._results.saving import summarize
from .._solver.call import call
from . import physics, whole_spectrum
from .progress import Progress
from .response import INPUTS, JobResponse
from .resuming import Resumption
from .signals import Stopper
from .watcher import Watcher
from .whole_spectrum import WholeSpectrum

Summary = dict[str, Any]
_REPLACED = (*physics.FACTS, "whole_spectrum", INPUTS)
"""What `CaseRun._physics` gives."""


def identity(problem: Problem, tamm_dancoff: bool) -> dict[str, Any]:
    kind = {"n": problem.n, "symplectic": problem._symplectic, "real": problem._operator.space.split}
    with problem._operator.comm.working():
        return kind | {"tamm_dancoff": tamm_dancoff, "fingerprint": fingerprint(problem._operator).tolist()}


@dataclass
class Shared:
    """What the cases of a job have in common."""

    comm: Communicator
    stopper: Stopper
    progress: Progress
    resume: bool = False
    resumption: Resumption | None = None


class CaseRun:
    """One problem of a job, with its output folder and its checkpoints."""

    def __init__(self, shared: Shared, job: Job, folder: Folder | None) -> None:
        comm, progress, self._stopper = shared.comm, shared.progress, shared.stopper
        self._resuming, self._resumption = shared.resume and folder is not None, shared.resumption
        self._excitons: ExcitonFile | None = None
        self._comm, self._progress, self._say, self._job, self._folder = comm, progress, progress.say, job, folder
        self._loaded = self._load()
        self._problem = problem = self._loaded.problem
        self._identity = identity(problem, job.solver.tamm_dancoff)
        self._response = JobResponse(job, self._loaded)
        self._earlier: StoredResult | None = None
        """The folder's result, if it is of this problem."""
        self._initial = None
        self._checkpoints: list[Checkpoint] = []
        """The one to resume from, if any. The solve takes it out, so that its memory is freed when it has been read."""
        self._store: Checkpoints | None = None
        self._spectrum_store: Checkpoints | None = None
        self._response_store: Checkpoints | None = None
        if folder is not None:
            where = folder.path, problem._operator.space, self._identity, self._say, self._before_saving
            self._store, self._spectrum_store = Checkpoints(*where), Checkpoints(*where, OF_SPECTRUM)
            self._response_store = Checkpoints(*where, OF_RESPONSE)

    def _load(self) -> Loaded:
        source = Source(self._job.problem, self._comm)
        unused_b = source.files.unused_b if source.files and not self._job.solver.tamm_dancoff else None
        physics.fill_in_defaults(self._job, source)
        self._job.solver.for_checks.checked(source.extent.n)
        crystal, output = source.crystal, self._job.output
        if crystal and crystal.companions:
            self._say(f"also reading {', '.join(map(str, crystal.companions))}")
        if crystal and crystal.yambo and output.yambo:
            overwrite = output.overwrite or output.overwrite_yambo
            form = {"coupled": not self._job.solver.tamm_dancoff, "general": source.general}
            excitons = self._excitons = ExcitonFile(Path(output.yambo), crystal.yambo, overwrite, **form)
            self._comm.on_root(lambda: excitons.require_writable(self._resuming, source.dipoles is not None))
        if source.uncoupled and unused_b is None:
            self._say("no B was given, so the problem is Tamm–Dancoff")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StructureWarning)
            loaded = source.load(self._comm, self._progress.reading)
        if unused_b is not None:
            loaded.problem._notes.append(
                f"{unused_b} also holds B, but only A was named, so the problem is solved as Tamm–Dancoff. "
                f"To include the coupling, add --b {unused_b} (`b` in a job)"
            )
        loaded.problem._notes += physics.caveats(self._job, loaded)
        for note in loaded.problem._notes:
            self._say(f"warning: {note}")
        return loaded

    def resume(self) -> Summary | None:
        """Takes up what the folder holds. Where that is the answer already, it returns its summary."""
        if self._folder is None or self._store is None:
            return None
        folder, path = self._folder, self._folder.path / RESULT
        pairs = self._job.solver.wants_pairs
        self._checkpoints = [checkpoint] if pairs and (checkpoint := self._store.load(self._job.solver.nev)) else []
        stored = self._comm.on_root(path.exists) and not self._checkpoints
        earlier = self._comm.on_root(lambda: load_result(path, vectors=False)) if stored else None
        if earlier is not None and storage.same_problem(earlier.summary, self._identity):
            self._earlier = earlier
            if _answers(earlier.summary, self._job):
                self._say(f"{folder.path} already holds the converged result")
                summary = self._with_present_spectrum(folder, earlier)
                return self._for_yambo(summary, lambda: results.load_block(path, self._problem))
            if len(earlier.eigenvalues) and not (pairs or self._job.output.overwrite):
                raise InputError(f"{path} holds states, and this job asks for none. Set solver.nev, or add --overwrite")
            if len(earlier.eigenvalues) and pairs and (earlier.converged or earlier.iterations):
                self._say(f"no checkpoint in {folder.path}; starting from the vectors of its result")
                self._initial = results.load_vectors(path, self._problem)
            folder.withdraw_summary()
        elif not self._checkpoints:
            if earlier is not None and not self._job.output.overwrite:
                raise InputError(f"{path} is the result of another problem. Choose another folder, or add --overwrite")
            begun = self._comm.on_root(lambda: any((folder.path / at[0]).exists() for at in (OF_SPECTRUM, OF_RESPONSE)))
            if earlier is not None or not begun:
                self._say(f"no checkpoint in {folder.path}; starting afresh")
                folder.set_aside()
        return None

    def _with_present_spectrum(self, folder: Folder, stored: StoredResult) -> Summary:
        """The dipoles and the spectrum's settings are no part of the problem, and may have changed."""
        self._response.obtain(stored, None, self._stopper, self._progress)
        whole = self._whole_spectrum(stored)
        if not self._job.solver.wants_pairs:
            return self._spectrum_alone(whole)
        Z = None if self._loaded.dipoles is None else results.load_block(folder.path / RESULT, self._problem)
        optics = self._optics(Z, stored.eigenvalues, whole)
        plain = {key: value for key, value in stored.summary.items() if key not in _REPLACED}
        known = self._physics(whole, stored.eigenvalues)
        if not self._comm.any(not _same_optics(optics, stored) or plain | known != stored.summary):
            return self._saving(stored.summary, lambda: self._comm.on_root(lambda: write_tables(folder.path)))
        self._say("the dipoles, the units or the spectrum's settings have changed, so the tables are computed again")
        summary = results.with_optics(plain, optics) | known
        job = summary["job"] | {key: self._job.model_dump(exclude_none=True)[key] for key in ("problem", "spectrum")}
        summary = self._comm.broadcast(summary | {"job": job, "exit_code": 3 * self._unfinished(whole)})
        return self._finishing(summary, lambda: results.rewrite(folder.path, self._problem, stored, optics, summary))

    def solve(self, previous: Solution | None) -> tuple[Summary, Solution | None]:
        """`previous` is the result of the case before, which gives the start if nothing better does."""
        job, problem, initial = self._job, self._problem, self._initial
        self._response.obtain(self._earlier, self._response_store, self._stopper, self._progress)
        whole = self._whole_spectrum()
        if not job.solver.wants_pairs:
            return self._spectrum_alone(whole), None
        if initial is None and not self._checkpoints and previous and previous._vectors.space.n == problem.n:
            initial = previous if len(previous.eigenvalues) else None
        watcher = Watcher(self._comm, self._stopper, self._progress, job, self._store)
        wanted = f"{job.solver.nev} states" if job.solver.nev else f"all states up to {job.solver.up_to:g}"
        self._say(f"solving for {wanted} of {problem!r}" + ("" if initial is None else ", warm-started"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InstabilityWarning)
            result = call(
                problem,
                job.solver.options,
                initial=initial,
                raise_unconverged=False,
                watcher=watcher,
                resume=self._checkpoints,
            )
        for note in (notes := negative_roots(result.eigenvalues)):
            self._say(f"warning: {note}")
        self._say(
            f"{result.message} ({result.timings['total']:.2f} s, {result.method}, "
            f"preconditioner {result.preconditioner})"
        )
        for finding in result.learned:
            self._say(f"learned on the way: {finding}")
        optics = self._optics(
            None if self._loaded.dipoles is None else result._vectors.block, result.eigenvalues, whole
        )
        count, crystal = len(result.eigenvalues), self._loaded.crystal
        leading = {} if problem._symplectic else leading_transitions(result._vectors, count, crystal)
        summary = summarize(result) | results.transitions_of(leading) | {"warm_start": initial is not None}
        summary = self._completed(summary, optics, whole, answered=result._answered, notes=notes)
        summary = self._finishing(summary, lambda: results.write(self._path, result, optics | leading, summary))
        return self._for_yambo(summary, lambda: result._vectors.block), result

    def _for_yambo(self, summary: Summary, vectors: Callable[[], Block]) -> Summary:
        """Only a finished answer is written, because that file cannot say that it is not one."""
        if (excitons := self._excitons) is None or summary["exit_code"] or not summary["eigenvalues"]:
            return summary
        if self._comm.on_root(excitons.path.exists) and not excitons.overwrite:
            self._say(f"{excitons.path} exists already and is kept; --overwrite replaces it")
            return summary
        try:
            kept = excitons.write(vectors(), np.array(summary["eigenvalues"]), self._loaded.dipoles)
        except OSError as error:
            self._say(message := f"error: the excitons could not be written for Yambo: {error}")
            return summary | {"error": message.removeprefix("error: "), "exit_code": 1}
        self._say(f"the excitons for ypp are in {excitons.path}")
        if kept is not None:
            self._say(f"the file that was there holds more than these states, and is kept as {kept}")
        return summary

    def _whole_spectrum(self, stored: StoredResult | None = None) -> WholeSpectrum | None:
        job, loaded, store = self._job, self._loaded, self._spectrum_store
        if not job.spectrum.whole:
            return None
        return whole_spectrum.stored_again(job, loaded, stored) or whole_spectrum.compute(
            job, loaded, store, self._stopper, self._progress, resume=self._resuming
        )

    def _spectrum_alone(self, whole: WholeSpectrum | None) -> Summary:
        optics, steps = self._optics(None, np.zeros(0), whole), whole.lines.steps if whole else 0
        message = whole.message if whole else self._response.missed or "the polarizability has converged"
        summary = {"format_version": storage.FORMAT_VERSION, "eigenvalues": [], "residuals": []}
        summary |= {"converged": not self._unfinished(whole), "iterations": steps, "message": message}
        summary = self._completed(
            summary | {"options": self._job.solver.model_dump()}, optics, whole, answered=True, notes=[]
        )
        return self._finishing(summary, lambda: results.write_spectrum(self._comm, self._path, optics, summary))

    def _unfinished(self, whole: WholeSpectrum | None) -> bool:
        return bool(self._response.missed or (whole and whole.lines.ending))

    def _completed(
        self,
        summary: Summary,
        optics: dict[str, Array],
        whole: WholeSpectrum | None,
        *,
        answered: bool,
        notes: list[str],
    ) -> Summary:
        context = {
            **self._physics(whole, np.array(summary["eigenvalues"])),
            "n": self._problem.n,
            "identity": self._identity,
            "exit_code": 0 if answered and not self._unfinished(whole) else 3,
            "warnings": self._problem._notes + notes,
            "job": self._job.model_dump(exclude_none=True),
            "versions": versions(self._comm),
        }
        if whole and self._folder is None:
            context["spectrum"] = {name: optics[f"spectrum/{name}"].tolist() for name in ("energy", "intensity")}
        return self._comm.broadcast(results.with_optics(summary, optics) | context)

    @property
    def _path(self) -> Path:
        assert self._folder is not None
        return self._folder.path

    def _finishing(self, summary: Summary, write: Callable[[], None]) -> Summary:
        def write_and_tidy() -> None:
            assert self._folder and self._store and self._spectrum_store and self._response_store
            write()
            self._say(f"results are in {self._path}")
            if summary["exit_code"] and self._resumption:
                self._say(f"to continue, run: {self._resumption.command}")
            self._folder.discard_replaced()
            if not summary["exit_code"]:
                for store in (self._store, self._spectrum_store, self._response_store):
                    store.remove()

        return self._saving(summary, write_and_tidy)

    def _before_saving(self) -> None:
        assert self._folder is not None
        self._folder.require_held()
        if resumption := self._resumption:
            self._comm.on_root(lambda: resumption.write_job(self._path))

    def _saving(self, summary: Summary, write: Callable[[], None]) -> Summary:
        """The numbers are reported even where they cannot be stored."""
        try:
            if self._folder is not None:
                self._before_saving()
                write()
        except (OSError, InputError) as error:
            message = f"the results could not be saved: {error}. Any checkpoint is kept, and --resume continues from it"
            if self._folder is not None and (earlier := self._folder.after_failed_save()):
                message += f"; {earlier}"
            self._say(f"error: {message}")
            return summary | {"error": message, "exit_code": 1}
        return summary

    def _optics(self, Z: Block | None, energies: Array, whole: WholeSpectrum | None) -> dict[str, Array]:
        """The curves are those of the whole spectrum, if there is one, and otherwise of the computed states."""
        if self._loaded.dipoles is None or not (whole or len(energies)):
            return self._response.arrays
        optics, warnings = physics.optics_for(self._job, self._loaded, whole.lines.energies if whole else energies)
        for warning in warnings:
            self._say(f"warning: {warning}")
        found = {} if not Z else optical_properties(Z, energies, self._loaded.dipoles, optics)
        if whole is not None:
            squares = optics.spin_factor * whole.lines.weights / whole.lines.energies[:, None]
            found |= curves(whole.lines.energies, squares, optics, np.inf) | {"spectrum/recurrence": whole.recurrence}
        return found | self._response.arrays

    def _physics(self, whole: WholeSpectrum | None, energies: Array) -> Summary:
        known = physics.facts(self._job, self._loaded, energies)
        return known | self._response.summary | ({"whole_spectrum": whole.summary()} if whole else {})


def _answers(summary: Summary, job: Job) -> bool:
    options, asked = summary["options"], ("tol", "criterion", "above", "up_to")
    same = all(options.get(key) == getattr(job.solver, key) for key in asked)
    return summary["exit_code"] == 0 and same and (options.get("nev") or 0) == job.solver.nev


def _same_optics(optics: dict[str, Array], stored: StoredResult) -> bool:
    energy, intensity = stored.spectrum or (None, None)
    frequency, tensor, _ = stored.polarizability or (None, None, None)
    theirs = {
        "transition_dipoles": stored.transition_dipoles,
        "oscillator_strengths": stored.oscillator_strengths,
        "spectrum/energy": energy,
        "spectrum/intensity": intensity,
        "spectrum/dielectric_function": stored.dielectric_function,
        "spectrum/alpha": stored.alpha,
        "response/frequency": frequency,
        "response/tensor": tensor,
    }
    return all(_same(optics.get(name), values) for name, values in theirs.items())


def _same(ours: Array | None, theirs: Array | None) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    return ours.shape == theirs.shape and np.abs(ours - theirs).max(initial=0) <= 1e-12 * np.abs(theirs).max(initial=0)
