"""The optical properties of a result, for Python. They are those that a job writes."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import choice, positive
from .._errors import InputError
from .._kernels.lines import SHAPES
from .._kernels.stacks import Array
from .._problem.validation import dipole_columns
from .._results.result import Result
from .._solver.spectrum import real_grid
from .absorption import Optics, epsilon, state_dipoles, strengths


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


def _optics(units: str, **settings: Any) -> Optics:
    angstrom = choice(units, ("atomic", "ev-angstrom"), "units") != "atomic"
    return Optics("ev" if angstrom else "hartree", angstrom, **settings)
