"""The optical properties of a result, for Python. They are those that a job writes."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np

from .._arguments import choice, positive
from .._errors import InputError, StructureWarning
from .._kernels.lines import SHAPES
from .._kernels.stacks import Array
from .._problem.problem import Problem
from .._problem.validation import dipole_columns
from .._results.result import Result
from .._solver.spectrum import real_grid
from .absorption import Optics, epsilon, responses, state_dipoles, strengths


def transition_dipoles(result: Result, dipoles: Any, *, spin_factor: float = 2.0) -> Array:
    """Return μ = √g Σ (d̄X + dY), with a row for each state and a column for each direction. Call it on all ranks.

    Parameters
    ----------
    result : Result
        The states.
    dipoles : array, PETSc Mat or Vec
        The dipole matrix elements d = ⟨electron|r|hole⟩, with n rows and a column for each operator. An array may be
        whole, or hold this rank's rows. docs/jobs.md has each code's convention.
    spin_factor : float
        The factor g. It is 2 for a closed shell, and 1 for spin orbitals.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> result = bsempi.solve(bsempi.Problem.from_blocks(np.diag([1.0, 2.0])), nev=2)
    >>> abs(bsempi.transition_dipoles(result, [3.0, 0.0], spin_factor=1)).round(12).tolist()
    [[3.0], [0.0]]
    """
    if not isinstance(result, Result):
        raise InputError(f"expected the Result of bsempi.solve, not {type(result).__name__}")
    vectors, factor = result._vectors, positive(spin_factor, "spin_factor")
    with vectors.space.comm.working():
        return np.sqrt(factor) * state_dipoles(vectors.block, dipole_columns(dipoles, vectors.space.sites))


def oscillator_strengths(result: Result, dipoles: Any, *, spin_factor: float = 2.0, units: str = "atomic") -> Array:
    """Return f = (2/3) λ|μ|² for each state. Call it on all ranks.

    Parameters
    ----------
    result, dipoles, spin_factor
        As for `transition_dipoles`.
    units : {"atomic", "ev-angstrom"}
        Those of the matrix and the dipoles.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> result = bsempi.solve(bsempi.Problem.from_blocks(np.diag([1.0, 2.0])), nev=2)
    >>> bsempi.oscillator_strengths(result, [3.0, 0.0]).round(12).tolist()
    [12.0, 0.0]
    """
    squares = np.square(np.abs(transition_dipoles(result, dipoles, spin_factor=spin_factor)))
    return strengths(result.eigenvalues, squares, _optics(units))


def dielectric_function(
    result: Result,
    dipoles: Any,
    energies: Any,
    *,
    volume: float,
    broadening: float,
    shape: str = "lorentzian",
    antiresonant: bool = True,
    spin_factor: float = 2.0,
    units: str = "atomic",
) -> Array:
    """Return ε₁ + iε₂ of the states in `result`, with a row for each energy and a column for each direction.

    It lacks the higher states, which `polarizability` includes. Call it on all ranks.

    Parameters
    ----------
    result, dipoles, spin_factor, units
        As for `oscillator_strengths`.
    energies : array
        The energies at which ε is wanted, in the units of the matrix.
    volume : float
        The volume of a cell, times the number of k-points.
    broadening : float
        The half width of a Lorentzian, or the standard deviation of a Gaussian.
    shape : {"lorentzian", "gaussian"}
        The shape of each line.
    antiresonant : bool
        Whether the terms 1/(λ + ω) are included.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> result = bsempi.solve(bsempi.Problem.from_blocks(np.diag([1.0, 2.0])), nev=2)
    >>> bsempi.dielectric_function(result, [1.0, 0.0], [0.0], volume=16 * np.pi, broadening=1e-9).real.round(9).tolist()
    [[2.0]]
    """
    line = {"broadening": positive(broadening, "broadening"), "shape": choice(shape, SHAPES, "shape")}
    optics = _optics(units, volume=positive(volume, "volume"), antiresonant=bool(antiresonant), **line)
    grid, squares = real_grid(energies), np.square(np.abs(transition_dipoles(result, dipoles, spin_factor=spin_factor)))
    return epsilon(grid.ravel(), result.eigenvalues, squares, optics).reshape(*grid.shape, -1)


def crystal_response(
    problem: Problem,
    result: Result,
    energies: Any,
    *,
    broadening: float,
    shape: str = "lorentzian",
    dipoles: str | os.PathLike[str] | None = None,
) -> dict[str, Array]:
    """Return the optical response of the states of a kernel from Yambo or Abinit, as a job writes it.

    The cell, the Coulomb cutoff, the spin factor and Yambo's dipoles come from the code's files. The response lacks the
    states above those in `result`. Call it on all ranks.

    Parameters
    ----------
    problem : Problem
        What `Problem.from_file` has made of the kernel.
    result : Result
        Its states.
    energies, broadening, shape
        As for `dielectric_function`, in hartree.
    dipoles : str or path, optional
        The file of the dipoles, where they are not found beside the kernel. Abinit's always have to be named.

    Returns
    -------
    dict
        It has the `oscillator_strengths` and the `dielectric_function`, for a sheet, wire or molecule also `alpha`, and
        for a sheet its `absorbance`. `StoredResult` describes them.

    Raises
    ------
    InputError
        If there are no dipoles, or the kernel gives no spectrum, as that of magnons.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> problem = bsempi.Problem.from_file("bse/ndb.BS_PAR_Q1")  # doctest: +SKIP
    >>> excitons, energies = bsempi.solve(problem, nev=50), np.linspace(0, 0.2, 201)  # doctest: +SKIP
    >>> bsempi.crystal_response(problem, excitons, energies, broadening=0.005)["absorbance"].shape  # doctest: +SKIP
    (201, 3)
    """
    from .._formats.dipoles import open_dipoles, own_entries  # they load h5py, which a compiled host must be spared

    if not isinstance(problem, Problem) or (crystal := problem._crystal) is None:
        raise InputError("crystal_response needs a problem that Problem.from_file has read from Yambo or Abinit")
    if not isinstance(result, Result) or result._vectors.space.n != problem.n:
        raise InputError("crystal_response needs the Result that bsempi.solve has given for this problem")
    line = {"broadening": positive(broadening, "broadening"), "shape": choice(shape, SHAPES, "shape")}
    grid, comm = real_grid(energies), result._vectors.space.comm
    with comm.together():
        rows = open_dipoles(None if dipoles is None else os.fspath(dipoles), problem.n, crystal)
        if rows is None or crystal.volume is None:
            lacking = "its dipoles were not found. Name their file" if rows is None else "its cell is not known"
            raise InputError(f"this kernel gives no spectrum: {crystal.no_spectrum or lacking}")
        own = own_entries(rows, problem.n, problem.rows)
    for caveat in crystal.caveats if comm.rank == 0 else ():
        warnings.warn(caveat, StructureWarning, stacklevel=2)
    known = {name: getattr(crystal, name) for name in ("volume", "antiresonant", "feedback", "confinement")}
    optics = _optics("atomic", **known, **line)
    with comm.working():
        squares = crystal.spin_factor * np.square(np.abs(state_dipoles(result._vectors.block, own)))
    curves = responses(grid.ravel(), result.eigenvalues, squares, optics)
    found = {name: values.reshape(*grid.shape, -1) for name, values in curves.items()}
    return found | {"oscillator_strengths": strengths(result.eigenvalues, squares, optics)}


def _optics(units: str, **settings: Any) -> Optics:
    angstrom = choice(units, ("atomic", "ev-angstrom"), "units") != "atomic"
    return Optics("ev" if angstrom else "hartree", angstrom, **settings)
