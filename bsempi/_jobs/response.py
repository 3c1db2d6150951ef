"""The polarizability of a job, which is computed once however often the job is resumed."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import InputError
from .._jobfile.inputs import Loaded
from .._jobfile.schema import Job
from .._jobfile.units import frequency_in
from .._kernels.stacks import Array
from .._methods.run import Checkpoint, Iteration, Run
from .._output.checkpoints import Checkpoints
from .._output.stored_result import StoredResult
from .._solver.polarizability import MOST_ITERATIONS, TOLERANCE, missed, response
from . import physics
from .progress import Progress
from .signals import Stopper

INPUTS = "polarizability_inputs"
"""The key, in a summary or a checkpoint, of numbers that identify the frequencies, the settings and the dipoles."""
_SAME_INPUTS = 1e-10  # Inputs agree to this share, because another number of ranks rounds them differently.


class JobResponse:
    """Its `arrays` are those of the result, and `missed` says in words how far they miss the tolerance, if they do."""

    def __init__(self, job: Job, loaded: Loaded) -> None:
        self._job, self._loaded, self._comm = job, loaded, loaded.problem._operator.comm
        texts = job.spectrum.polarizability or ()
        self._z = np.array([frequency_in(job.problem.units, text, "spectrum.polarizability") for text in texts])
        self._antiresonant = physics.antiresonant(job, loaded)
        if len(self._z) and loaded.dipoles is None:
            raise InputError("the polarizability needs dipoles. Name them in problem.dipoles (--dipoles)")
        self.arrays: dict[str, Array] = {}
        self.missed: str | None = None
        self.summary: dict[str, Any] = {}

    def obtain(
        self, stored: StoredResult | None, store: Checkpoints | None, stopper: Stopper, progress: Progress
    ) -> None:
        """From the stored result of this problem or from a checkpoint, if either has it, and otherwise anew."""
        if (dipoles := self._loaded.dipoles) is None or not len(self._z):
            return
        inputs = self._inputs(dipoles)
        if stored is not None and stored.polarizability and _same(stored.summary.get(INPUTS), inputs):
            return self._take(*stored.polarizability[1:], stored.summary[INPUTS])
        if store is not None and (saved := store.load(0)) and _same(saved.notes[INPUTS], inputs):
            return self._take(saved.theta[0] + 1j * saved.theta[1], np.array(saved.notes["errors"]), inputs)
        run = Run(MOST_ITERATIONS, lambda *_: stopper.poll(self._comm, timed=True)[0])
        problem, job = self._loaded.problem, self._job
        with self._comm.working():
            found = response(problem, dipoles, self._z, job.solver.tamm_dancoff, self._antiresonant, TOLERANCE, run)
        tensors, errors = job.spectrum.spin_factor * found.tensors, job.spectrum.spin_factor * found.errors
        self.missed = missed(found, None, run.stopped_by)
        self._take(tensors, errors, None if self.missed else inputs)
        if self.missed:
            progress.say(self.missed)
        elif store is not None and (job.solver.wants_pairs or job.spectrum.whole):
            record = Iteration(found.iterations, 0.0, 0, "", np.zeros(1), np.zeros(1))
            parts, notes = np.stack([tensors.real, tensors.imag]), {INPUTS: inputs, "errors": errors.tolist()}
            store.save(Checkpoint(problem._operator.space.zeros(1), parts, [record], notes))
        return None

    def _take(self, tensors: Array, errors: Array, inputs: list[float] | None) -> None:
        self.arrays = {"response/frequency": self._z, "response/tensor": tensors, "response/error": errors}
        self.summary = {INPUTS: inputs} if inputs else {}

    def _inputs(self, dipoles: Array) -> list[float]:
        weights = self._loaded.problem._space.random(1, 79).columns[0].real
        overlaps = self._comm.sum((dipoles.real + np.sqrt(2) * dipoles.imag) @ weights)[0]
        settings = [float(self._antiresonant), self._job.spectrum.spin_factor]
        return np.concatenate([settings, self._z.real, self._z.imag, overlaps]).tolist()


def _same(theirs: list[float] | None, ours: list[float]) -> bool:
    return theirs is not None and len(theirs) == len(ours) and np.allclose(theirs, ours, rtol=_SAME_INPUTS, atol=0)
