"""Writing result.h5, and reading its vectors. docs/formats.md describes it."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._formats import hdf5_writer, storage
from .._formats.crystal import LABELS
from .._formats.failures import reading
from .._kernels.stacks import Array
from .._parallel.communicator import Communicator
from .._problem.problem import Problem
from .._results.given_vectors import to_block
from .._results.result import Solution
from .._results.saving import contents, vectors_of
from .stored_result import RESULT, StoredResult
from .tables import SUMMARY, write_tables

_OPTICAL = ("oscillator_strengths", "spectrum_valid_below", "polarizability")


def load_vectors(path: Path, problem: Problem) -> Any:
    """This rank's rows of the stored vectors, in a form that `initial` takes."""
    space, host = problem._space, problem._ordering.host
    with space.comm.together(), reading(path), storage.open_stored(path, "result") as (file, _):
        rows = file["S"][host.own] if problem._symplectic else (file["X"][space.sites.own], file["Y"][space.sites.own])
    return rows


def load_block(path: Path, problem: Problem) -> Block:
    return to_block(problem, load_vectors(path, problem), str(path))


def with_optics(summary: dict[str, Any], optics: dict[str, Array]) -> dict[str, Any]:
    summary = {key: value for key, value in summary.items() if key not in _OPTICAL}
    if "oscillator_strengths" in optics:
        summary["oscillator_strengths"] = optics["oscillator_strengths"].tolist()
    if "response/tensor" in optics:
        z, tensors = optics["response/frequency"], optics["response/tensor"]
        summary["polarizability"] = [
            {
                "frequency": [at.real, at.imag],
                "real": tensor.real.tolist(),
                "imag": tensor.imag.tolist(),
                "error": error,
            }
            for at, tensor, error in zip(z.tolist(), tensors, optics["response/error"].tolist(), strict=True)
        ]
    if "spectrum/energy" in optics:
        summary["spectrum_valid_below"] = float(optics["spectrum/valid_below"][0])
    return summary


def transitions_of(found: dict[str, Array]) -> dict[str, Any]:
    """For the summary, where they have names."""
    if "transitions/labels" not in found:
        return {}
    arrays = {name.removeprefix("transitions/"): values for name, values in found.items()}
    arrays |= dict(zip(LABELS, np.moveaxis(arrays.pop("labels"), -1, 0), strict=True))
    states, places = arrays["index"].shape
    leading = [
        [{name: values[state, place].tolist() for name, values in arrays.items()} for place in range(places)]
        for state in range(states)
    ]
    return {"leading_transitions": leading}


def write(directory: Path, result: Solution, optics: dict[str, Array], summary: dict[str, Any]) -> None:
    _write(result._vectors.space.comm, directory, result, vectors_of(result), optics, summary)


def rewrite(
    directory: Path, problem: Problem, stored: StoredResult, optics: dict[str, Array], summary: dict[str, Any]
) -> None:
    """The stored eigenpairs with another spectrum."""
    space, rows = problem._space, load_vectors(directory / RESULT, problem)
    if problem._symplectic:
        vectors: hdf5_writer.Columns = {"S": (problem._ordering.host, rows.T)}
    else:
        vectors = {name: (space.sites, half.T) for name, half in zip("XY", rows, strict=True)}
    kept = {f"transitions/{key}": values for key, values in (stored.transitions or {}).items()}
    _write(space.comm, directory, stored, vectors, optics | kept, summary)


def write_spectrum(comm: Communicator, directory: Path, optics: dict[str, Array], summary: dict[str, Any]) -> None:
    """A result without eigenpairs."""
    _write(comm, directory, None, {}, optics, summary)


def _write(
    comm: Communicator,
    directory: Path,
    result: Solution | StoredResult | None,
    vectors: hdf5_writer.Columns,
    optics: dict[str, Array],
    summary: dict[str, Any],
) -> None:
    stored = contents(result, vectors, optics, summary)
    hdf5_writer.write(comm, directory / RESULT, stored, lambda: (directory / SUMMARY).unlink(missing_ok=True))
    comm.on_root(lambda: write_tables(directory))


def listed_cases(location: Path) -> list[dict[str, Any]]:
    """The summaries of the cases of a list, sweep or dispersion. There are none for a single problem.

    The summary decides, because the folder may also hold results of an earlier job.
    """
    if not (path := location / SUMMARY).is_file():
        return []
    with reading(path):
        return list(json.loads(path.read_bytes()).get("cases", []))
