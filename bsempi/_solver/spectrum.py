"""`spectrum`: absorption over all states."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arguments import choice, integer, positive
from .._errors import InputError, NotConvergedError
from .._kernels.lines import SHAPES, absorption
from .._kernels.stacks import Array
from .._methods.spectrum.algorithm import Lines, converge, past_masks, past_zero_modes
from .._methods.spectrum.estimate import DEFAULT_TOLERANCE, MOST_STEPS, Curve
from .._methods.spectrum.recurrence import Recurrence
from .._operators.balancing import MOST_UNBALANCED_SPREAD
from .._operators.masks import WithoutMasks
from .._parallel.agreement import require_same
from .._parallel.profile import Profile
from .._pencil.pencil import Pencil
from .._problem import validation
from .._problem.pencils import balance_of, pencil_of
from .._problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Spectrum:
    """An absorption spectrum over all states, as `spectrum` returns it. It is the same on every rank.

    Attributes
    ----------
    energies : ndarray
        The energies ω that were asked for.
    intensity : ndarray
        The sum of f · L(ω − λ) over all states, at each energy. The line shape L has the area 1.
    components : ndarray
        What each column of the dipoles adds to the intensity, along a last axis.
    broadening : float
        The width of the lines that was used.
    error : float
        An estimate of the largest error of the intensity, as a share of its largest value.
    converged : bool
        Whether that estimate meets the tolerance.
    iterations : int
        The number of block products with Ω.
    message : str
        How the computation ended, in words.
    """

    energies: Array = field(repr=False)
    intensity: Array = field(repr=False)
    components: Array = field(repr=False)
    broadening: float
    error: float
    converged: bool
    iterations: int
    message: str


def spectrum(
    problem: Problem,
    dipoles: Any,
    energies: Any,
    *,
    broadening: float | None = None,
    shape: str = "lorentzian",
    spin_factor: float = 2.0,
    tamm_dancoff: bool = False,
    above: float | None = None,
    tol: float = DEFAULT_TOLERANCE,
    max_iterations: int = MOST_STEPS,
    raise_unconverged: bool = True,
) -> Spectrum:
    """Compute the absorption spectrum of all states, without their eigenvectors.

    Each state of energy λ gives a line with the oscillator strength f = (2/3) λ g Σ|d̄X + dY|², in atomic units. The
    sum runs over the columns d of the dipoles. Call it on all ranks of the problem's communicator.

    Parameters
    ----------
    problem : Problem
        The Bethe–Salpeter problem.
    dipoles : array, PETSc Mat or Vec
        The matrix elements, with n rows and a column for each operator. An array may be whole, or hold this rank's
        rows.
    energies : array
        The energies at which the curve is wanted, in the units of the matrix.
    broadening : float, optional
        The half width of a Lorentzian, or the standard deviation of a Gaussian. The default is 0.5% of the lowest line.
    shape : {"lorentzian", "gaussian"}
        The shape of each line.
    spin_factor : float
        The factor g above. It is 2 for a closed shell, and 1 for spin orbitals.
    tamm_dancoff : bool
        Leave the coupling block B out.
    above : float, optional
        Leave out the states at or below this energy. A small value allows Ω to have zero modes.
    tol : float
        The largest error of the curve, as a share of its peak over the given energies.
    max_iterations : int
        The most block products with Ω that may be spent.
    raise_unconverged : bool
        If false, a curve that has not converged is returned instead of being raised.

    Returns
    -------
    Spectrum
        The curve, with an estimate of its error.

    Raises
    ------
    InputError
        If an argument cannot be used.
    NotDefiniteError
        If Ω is not positive definite, apart from zero modes below `above`.
    NotConvergedError
        If the iteration limit is reached first. Its `result` holds the curve so far.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> problem = bsempi.Problem.from_blocks(np.diag([1.0, 2.0, 3.0]))
    >>> found = bsempi.spectrum(problem, [0.0, 1.0, 0.0], np.linspace(0, 4, 41), broadening=0.1)
    >>> float(found.energies[found.intensity.argmax()])
    2.0
    """
    if not isinstance(problem, Problem) or problem._symplectic:
        raise InputError("spectrum takes a Bethe–Salpeter Problem, such as Problem.from_blocks(A, B)")
    comm = problem._operator.comm
    with comm.together():
        grid = real_grid(energies)
        curve = Curve(
            None if broadening is None else positive(broadening, "broadening"),
            choice(shape, SHAPES, "shape"),
            grid,
            tol=positive(tol, "tol"),
            most_steps=integer(max_iterations, "max_iterations", 1),
            above=0.0 if above is None else positive(above, "above"),
        )
        factor = 2 / 3 * positive(spin_factor, "spin_factor")
    require_same(comm, (curve, grid.min(), grid.max(), bool(tamm_dancoff)), "the settings of the spectrum")
    comm.profile = Profile(comm.size)
    with comm.working():
        columns = validation.dipole_columns(dipoles, problem._space.sites)
        pencil, curve = prepared(problem, curve, bool(tamm_dancoff))
        size = comm.max(np.abs(columns).max(initial=0.0)) or 1.0
        lines = converge(pencil, Recurrence(pencil, columns / size), curve, lambda error: None)
        width = curve.width_for(lines.energies)
        tails = _tails_of_masks(pencil, columns / size, width) if curve.shape == "lorentzian" else 0.0
    parts = absorption(grid.ravel(), lines.energies, lines.weights, width, curve.shape) + tails
    parts = (factor * size * (size * parts)).reshape(*grid.shape, len(columns))
    found = Spectrum(
        grid, parts.sum(axis=-1), parts, width, lines.error, not lines.ending, lines.steps, message(lines, curve)
    )
    if raise_unconverged and not found.converged:
        raise NotConvergedError(found.message, found)
    return found


def prepared(
    problem: Problem, curve: Curve, tamm_dancoff: bool, *, may_advise_above: bool = True
) -> tuple[Pencil, Curve]:
    """The pencil that the recurrence runs on, and the curve with the energy below which lines are left out."""
    unused = {"tamm_dancoff": not tamm_dancoff, "above": may_advise_above and not curve.above}
    advice = frozenset(name for name, free in unused.items() if free)
    energy = max(curve.above, 0.0 if curve.energies is None else float(curve.energies.max()))
    balance, definite = balance_of(problem, MOST_UNBALANCED_SPREAD, tamm_dancoff), not curve.above
    pencil = pencil_of(
        problem, curve.tol, tamm_dancoff, energy=energy, balance=balance, definite=definite, advice=advice
    )
    return past_masks(*past_zero_modes(pencil, curve))


def _tails_of_masks(pencil: Pencil, dipoles: Array, width: float) -> Array | float:
    """The Lorentzians of the masked transitions, which are flat so far from their centres."""
    if not isinstance(pencil.omega, WithoutMasks):
        return 0.0
    inverses = pencil.omega.inverses[:: 1 + pencil.paired]
    return width / np.pi * pencil.comm.sum(np.square(np.abs(dipoles)) @ inverses)[0]


def message(lines: Lines, curve: Curve) -> str:
    error = f"its estimated error is {lines.error:.1e} of its peak"
    left_out = f". Lines at or below {curve.above:.3g} are left out" if curve.above else ""
    if lines.ending is None:
        return f"the whole spectrum converged after {lines.steps} steps: {error}{left_out}"
    return f"the whole spectrum was stopped by {lines.ending}: {error}, and the tolerance {curve.tol:.1e}{left_out}"


def real_grid(energies: Any) -> Array:
    grid = np.array(energies)
    if grid.dtype.kind not in "iuf" or not grid.size or not np.isfinite(grid).all():
        raise InputError("energies must be an array of real, finite numbers")
    return grid.astype(float)
