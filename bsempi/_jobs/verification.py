"""Checking the result that a job has left."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._errors import InputError, StructureWarning
from .._jobfile.inputs import Loaded, Source
from .._jobfile.parser import validated
from .._jobfile.schema import Job
from .._output import results
from .._output.stored_result import StoredResult, load_result, result_path
from .._parallel.communicator import Communicator
from .._results.verify import JUDGED_BY, Verification, check, verdict
from . import whole_spectrum


def verify_stored(comm: Communicator, location: Path, tol: float | None) -> Verification:
    """Loads the problem again from the job in the result."""
    path = result_path(location)
    stored = comm.on_root(lambda: load_result(path, vectors=False))
    if not stored.job["problem"]:
        raise InputError(f"{path} was saved from Python, and names no problem. Check it there with bsempi.verify")
    source = Source((job := validated(stored.job, f"the job in {path}")).problem, comm)
    if source.extent.n != stored.summary["n"]:
        raise InputError(
            f"{path} has n = {stored.summary['n']}, but its problem's files now have n = {source.extent.n}"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StructureWarning)
        loaded = source.load(comm)
    if job.solver.wants_pairs:
        options = {key: stored.summary["options"].get(key) for key in JUDGED_BY} | ({} if tol is None else {"tol": tol})
        found = check(loaded.problem, stored.eigenvalues, results.load_block(path, loaded.problem), options)
    else:
        found = Verification(True, np.zeros(0), 0.0, np.zeros(0), True, False, "passed: there are no states")
    return found if stored._recurrence is None else _with_spectrum(found, job, loaded, stored)


def _with_spectrum(found: Verification, job: Job, loaded: Loaded, stored: StoredResult) -> Verification:
    """The recurrence is started again, and its error estimated again."""
    sound = whole_spectrum.stored_again(job, loaded, stored) is not None
    finding = (
        "starts as this problem's does, and has converged" if sound else "is not of these inputs, or not converged"
    )
    spectrum = f"the whole spectrum {finding}"
    if found.passed and not sound:
        return replace(found, passed=False, message=verdict(False, spectrum, "the states are not at fault"))
    return replace(found, message=f"{found.message}; {spectrum}")
