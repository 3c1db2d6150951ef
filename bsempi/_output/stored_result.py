"""`load_result`."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._formats import storage
from .._formats.failures import reading
from .._kernels.stacks import Array
from .._methods.run import Iteration
from .._results.saving import RESULT


@dataclass(eq=False)
class StoredResult:
    """A result that a job has saved, in NumPy arrays. `load_result` reads one, and has an example.

    Attributes
    ----------
    eigenvalues, residuals, converged, iterations, history
        As in `Result`. The eigenvalues are in the units of the matrix.
    format_version : int
        The version of the file's format.
    summary : dict
        What summary.json holds.
    job : dict
        The job that made the result, with every default filled in.
    versions : dict
        The versions of the program and its libraries.
    X, Y, S : ndarray or None
        The vectors. A symplectic problem has S, and any other has X and Y.
    transition_dipoles, oscillator_strengths : ndarray or None
        One row for each state, if the job had dipoles.
    spectrum : (ndarray, ndarray) or None
        The energies and the intensities of the absorption spectrum.
    dielectric_function : ndarray or None
        ε₁ + iε₂ at those energies, with a column for each polarization.
    alpha : ndarray or None
        α₁ + iα₂ of a sheet, wire or molecule from Yambo, in the same shape and in bohr, bohr² or bohr³.
    absorbance : ndarray or None
        The share of the light that a sheet absorbs, in the same shape. It is NaN for a direction out of the plane.
    transitions : dict or None
        The transitions that weigh most in each state: their `index` and their `weight`, and for a crystal their
        `labels` and their k-points, as `k_reduced` and `k_cartesian`.
    polarizability : (ndarray, ndarray, ndarray) or None
        The complex frequencies, the tensor at each, and an estimate of its error.
    """

    eigenvalues: Array
    residuals: Array
    converged: bool
    iterations: int
    format_version: int
    history: list[Iteration] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    job: dict[str, Any] = field(repr=False)
    versions: dict[str, Any] = field(repr=False)
    X: Array | None = field(repr=False)
    Y: Array | None = field(repr=False)
    S: Array | None = field(repr=False)
    transition_dipoles: Array | None = field(repr=False)
    oscillator_strengths: Array | None = field(repr=False)
    spectrum: tuple[Array, Array] | None = field(repr=False)
    dielectric_function: Array | None = field(default=None, repr=False)
    transitions: dict[str, Array] | None = field(default=None, repr=False)
    polarizability: tuple[Array, Array, Array] | None = field(default=None, repr=False)
    _recurrence: Array | None = field(default=None, repr=False)
    alpha: Array | None = field(default=None, repr=False)
    absorbance: Array | None = field(default=None, repr=False)

    def gather(self) -> Any:
        """Return (X, Y), or S, as the result that was saved would."""
        return (self.X, self.Y) if self.S is None else self.S


def result_path(path: str | os.PathLike[str]) -> Path:
    return Path(path, RESULT) if Path(path).is_dir() else Path(path)


def load_result(path: str | os.PathLike[str], *, vectors: bool = True) -> StoredResult:
    """Read a result that a job or `Result.save` has saved. It starts neither MPI nor PETSc.

    Parameters
    ----------
    path : str or path
        A result.h5, or the folder that holds it.
    vectors : bool
        With False, X, Y and S are left on the disk.

    Returns
    -------
    StoredResult

    Raises
    ------
    InputError
        If the file is missing or damaged, or was written by a later release.

    Examples
    --------
    >>> import os, subprocess, sys, tempfile, bsempi
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     command = f"-m bsempi solve --model gauss:n=20 --nev 2 --out {folder}"
    ...     done = subprocess.run([sys.executable, *command.split()], capture_output=True, env=dict(os.environ))
    ...     bsempi.load_result(folder).eigenvalues.round(9)
    array([1., 2.])
    """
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
            polarizability=(optional("response/frequency"), optional("response/tensor"), optional("response/error"))
            if "response" in file
            else None,
            _recurrence=optional("spectrum/recurrence"),
            dielectric_function=optional("spectrum/dielectric_function"),
            alpha=optional("spectrum/alpha"),
            absorbance=optional("spectrum/absorbance"),
            transitions={key: item[:] for key, item in file["transitions"].items()} if "transitions" in file else None,
        )
