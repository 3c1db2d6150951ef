"""Looking at a job before it runs, and at its result afterwards."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._blocks.communicator import Communicator
from .._errors import InputError, StructureWarning
from .._solver.execution import Extras
from .._solver.options import Options
from .._solver.verify import Verification, check
from . import results
from .inputs import Source
from .jobfile import Case
from .schema import Job

_BLOCKS = 8  # [Z, P, W], their products, the best iterate and the result
_BASE_BYTES = 2**27  # Python, PETSc and MPI


def estimate(case: Case, ranks: int) -> dict[str, Any]:
    """Validates a case against its files' headers, and gives the bytes that each rank will need."""
    extent, solver = Source(case.job.problem).extent, case.job.solver
    k = Options(**solver.model_dump()).checked(extent.n).block(extent.n)
    numbers = 2 if extent.real else 4  # for each site of a pair
    parts = {
        "operator": extent.stored_bytes / ranks,
        "vectors": 8.0 * numbers * extent.n * k * _BLOCKS / ranks,
        "small_problems": 8.0 * 12 * numbers * min(extent.n, 3 * k if solver.method != "dense" else extent.n) ** 2,
        "program": float(_BASE_BYTES),
    }
    return {
        "name": case.name,
        "n": extent.n,
        "block_size": k,
        "ranks": ranks,
        "bytes_per_rank": sum(parts.values()),
        "parts": parts,
    }


def verify_stored(comm: Communicator, location: Path, tol: float | None) -> Verification:
    """Loads the problem again from the job in the result."""
    path = results.result_path(location)
    stored = comm.on_root(lambda: results.load_result(path, vectors=False))
    with comm.together():
        source = Source(Job.model_validate(stored.job).problem)
    if source.extent.n != stored.summary["n"]:
        raise InputError(
            f"{path} has n = {stored.summary['n']}, but its problem's files now have n = {source.extent.n}"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StructureWarning)
        problem = source.load(comm).problem
    options = {key: stored.summary["options"][key] for key in ("tol", "criterion", "tamm_dancoff")}
    options |= {} if tol is None else {"tol": tol}
    Z = results.load_block(path, problem)
    return check(problem, np.asarray(stored.eigenvalues), Z, options, Extras(options_prefix=None))
