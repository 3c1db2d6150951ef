"""`load_result`."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._formats.failures import reading
from .._kernels.stacks import Array
from .._methods.run import Iteration
from . import storage

RESULT = "result.h5"


@dataclass(eq=False)
class StoredResult:
    """A result as it was saved, in NumPy arrays. Reading one needs neither MPI nor PETSc to start."""

    eigenvalues: Array
    residuals: Array
    converged: bool
    iterations: int
    format_version: int
    history: list[Iteration] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    """What summary.json holds."""
    job: dict[str, Any] = field(repr=False)
    """With every default filled in."""
    versions: dict[str, Any] = field(repr=False)
    X: Array | None = field(repr=False)
    Y: Array | None = field(repr=False)
    S: Array | None = field(repr=False)
    """In place of X and Y, for a symplectic problem."""
    transition_dipoles: Array | None = field(repr=False)
    oscillator_strengths: Array | None = field(repr=False)
    spectrum: tuple[Array, Array] | None = field(repr=False)
    """Energies and intensities."""
    dielectric_function: Array | None = field(default=None, repr=False)
    """ε₁ + iε₂ at those energies, with a column for each polarization."""
    transitions: dict[str, Array] | None = field(default=None, repr=False)
    """The leading ones of each state: `index`, `weight`, and for a crystal `labels`."""
    _recurrence: Array | None = field(default=None, repr=False)

    def gather(self) -> Any:
        """(X, Y), or S: what the result that was saved would return."""
        return (self.X, self.Y) if self.S is None else self.S


def result_path(path: str | os.PathLike[str]) -> Path:
    return Path(path, RESULT) if Path(path).is_dir() else Path(path)


def load_result(path: str | os.PathLike[str], *, vectors: bool = True) -> StoredResult:
    """Reads a result.h5, or the one in a folder. With `vectors=False` it leaves X, Y and S on the disk."""
    path = result_path(path)
    with reading(path), path.open("rb"), storage.open_stored(path, "result") as (file, header):

        def optional(name: str) -> Any:
            return file[name][:] if name in file and (vectors or name not in "XYS") else None

        spectrum = (file["spectrum/energy"][:], file["spectrum/intensity"][:]) if "spectrum" in file else None
        return StoredResult(
            eigenvalues=file["eigenvalues"][:],
            residuals=file["residuals"][:],
            converged=header["converged"],
            iterations=header["iterations"],
            format_version=header["format_version"],
            history=storage.read_history(file),
            summary=header,
            job=header["job"],
            versions=header["versions"],
            X=optional("X"),
            Y=optional("Y"),
            S=optional("S"),
            transition_dipoles=optional("transition_dipoles"),
            oscillator_strengths=optional("oscillator_strengths"),
            spectrum=spectrum,
            _recurrence=optional("spectrum/recurrence"),
            dielectric_function=optional("spectrum/dielectric_function"),
            transitions={key: item[:] for key, item in file["transitions"].items()} if "transitions" in file else None,
        )
