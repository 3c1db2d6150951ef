"""What result.h5 holds of a result. docs/formats.md describes the file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._formats import hdf5_writer, storage
from .._kernels.stacks import Array
from .._parallel.environment import versions
from .result import Solution, WilliamsonResult

RESULT = "result.h5"
_REPORTED = "converged iterations message method preconditioner norm counts timings options below learned"


def summarize(result: Solution) -> dict[str, Any]:
    return {
        "format_version": storage.FORMAT_VERSION,
        "eigenvalues": result.eigenvalues.tolist(),
        "residuals": result.residuals.tolist(),
        **{name: getattr(result, name) for name in _REPORTED.split()},
        "reason": result.reason.value,
    }


def vectors_of(result: Solution) -> hdf5_writer.Columns:
    if isinstance(result, WilliamsonResult):
        return {"S": (result._vectors.ordering.host, result._columns())}
    sites = result._vectors.space.sites
    return {name: (sites, half) for name, half in zip("XY", result._vectors.halves(), strict=True)}


def contents(
    states: Any, vectors: hdf5_writer.Columns, more: dict[str, Array], summary: dict[str, Any]
) -> hdf5_writer.Contents:
    """`states` is a result, a stored one, or None."""
    arrays = {name: getattr(states, name, np.zeros(0)) for name in ("eigenvalues", "residuals")}
    history = storage.history_arrays(getattr(states, "history", []))
    return hdf5_writer.Contents("result", summary, arrays | more | history, vectors)


def save(result: Solution, path: Path) -> None:
    """A result from Python has no job, so its file names no problem."""
    comm = result._vectors.space.comm
    path = comm.on_root(lambda: _target(path))
    context = {"n": result._vectors.space.n, "job": {"problem": {}, "spectrum": {}}, "versions": versions(comm)}
    summary = comm.broadcast(summarize(result) | context)
    hdf5_writer.write(comm, path, contents(result, vectors_of(result), {}, summary), lambda: None)


def _target(path: Path) -> Path:
    if path.is_dir() and (path / RESULT).exists():
        raise InputError(f"{path} holds a {RESULT} already. To replace it, name that file")
    if not path.is_dir() and not path.parent.is_dir():
        raise InputError(f"cannot save to {path}, because there is no folder {path.parent}")
    return path / RESULT if path.is_dir() else path
