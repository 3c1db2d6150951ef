"""`polarizability`: the response of all states at complex frequencies."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import integer, positive
from .._errors import InputError, NotConvergedError
from .._kernels.stacks import Array
from .._methods.response.algorithm import Values, respond
from .._methods.response.sources import Sources
from .._methods.run import Run
from .._operators.balancing import MOST_UNBALANCED_SPREAD
from .._operators.pairing import paired_halves, side_by_side
from .._parallel.agreement import require_same
from .._parallel.profile import Profile
from .._pencil.origin import Origin
from .._pencil.pencil import Pencil
from .._problem import validation
from .._problem.pencils import balance_of, pencil_of
from .._problem.problem import Problem
from .._strategy.negative_roots import above_negative_roots

# These defaults leave room above rounding near a pole, and for the many iterations inside a band.
TOLERANCE, MOST_ITERATIONS = 1e-8, 3000
_MOST_EXCUSED_ERROR = 1e-2  # Rounding does not excuse a larger relative error, as at a pole.


class Tensors(np.ndarray):
    """The tensors, with `error`: for each frequency, an estimate of the largest error of an entry."""

    error: Array


def polarizability(
    problem: Problem,
    dipoles: Any,
    frequencies: Any,
    *,
    spin_factor: float = 2.0,
    tamm_dancoff: bool = False,
    antiresonant: bool = True,
    tol: float | None = None,
    max_iterations: int = MOST_ITERATIONS,
) -> Tensors:
    """Compute the polarizability tensor at complex frequencies, over all states and without their eigenvectors.

    With the transition dipoles μ, α_ab(z) = Σ [μ_a μ̄_b/(λ − z) + μ̄_a μ_b/(λ + z)]. So z = 0 gives the static tensor,
    z = iω that on the imaginary axis, and z = ω + iη the response with the broadening η. In atomic units, a crystal has
    ε = 1 + 4πα/volume. Call it on all ranks of the problem's communicator.

    Parameters
    ----------
    problem : Problem
        The Bethe–Salpeter problem.
    dipoles : array, PETSc Mat or Vec
        The matrix elements, with n rows and a column for each operator. An array may be whole, or hold this rank's
        rows.
    frequencies : array
        The frequencies z, in the units of the matrix.
    spin_factor : float
        It is 2 for a closed shell, and 1 for spin orbitals.
    tamm_dancoff : bool
        Leave the coupling block B out. A may then have negative roots.
    antiresonant : bool
        With False, a problem without B has no terms 1/(λ + z), as in Yambo's and GPAW's Tamm–Dancoff spectra.
    tol : float, optional
        The largest error, as a share of the tensor's largest entry. The default is 1e-8, or what the rounding in the
        products allows.
    max_iterations : int
        The most block products with Ω that may be spent.

    Returns
    -------
    ndarray
        A complex tensor for each frequency, along the last two axes. The array's attribute `error` holds an estimate of
        the largest error of an entry, for each frequency.

    Raises
    ------
    InputError
        If an argument cannot be used.
    NotDefiniteError
        If the dipoles reach a direction in which Ω is not positive.
    NotConvergedError
        If the tolerance is not met. Its `result` holds the tensors so far.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> problem = bsempi.Problem.from_blocks(5 * np.eye(2), 3 * np.eye(2))
    >>> bsempi.polarizability(problem, [1.0, 0.0], [0, 4j])[:, 0, 0].real.round(12).tolist()
    [0.5, 0.25]
    """
    if not isinstance(problem, Problem) or problem._symplectic:
        raise InputError("polarizability takes a Bethe–Salpeter Problem, such as Problem.from_blocks(A, B)")
    comm = problem._operator.comm
    with comm.together():
        z, factor = np.array(frequencies), positive(spin_factor, "spin_factor")
        if z.dtype.kind not in "iufc" or not z.size or not np.isfinite(z).all():
            raise InputError("frequencies must be an array of finite numbers, which may be complex")
        goal, most = TOLERANCE if tol is None else positive(tol, "tol"), integer(max_iterations, "max_iterations", 1)
    require_same(comm, (z.tolist(), goal, most, bool(tamm_dancoff), bool(antiresonant)), "the frequencies and settings")
    comm.profile = Profile(comm.size)
    with comm.working():
        columns = validation.dipole_columns(dipoles, problem._space.sites)
        found = response(problem, columns, z.ravel() + 0j, bool(tamm_dancoff), bool(antiresonant), goal, Run(most))
    tensors = (factor * found.tensors).reshape(*z.shape, *found.tensors.shape[1:]).view(Tensors)
    tensors.error = (factor * found.errors).reshape(z.shape)
    if shortfall := missed(found, tol):
        raise NotConvergedError(shortfall, tensors)
    return tensors


def missed(found: Values, tol: float | None, stopped_by: str | None = None) -> str | None:
    """In words, if the tolerance was not met."""
    sizes = np.abs(found.tensors).max(axis=(1, 2))
    goals = np.maximum(TOLERANCE * sizes, 2 * found.floors) if tol is None else tol * sizes
    if not (failed := (found.errors > goals) | (found.errors > _MOST_EXCUSED_ERROR * sizes)).any():
        return None
    if stopped_by:
        return f"the polarizability was stopped by {stopped_by} after {found.iterations} iterations"
    return (
        f"after {found.iterations} iterations the polarizability has not converged at {failed.sum()} frequencies, with "
        f"an error of up to {(found.errors / sizes)[failed].max():.1e} of its largest entry. Raise max_iterations or "
        "tol, or give a frequency among the eigenvalues a larger imaginary part"
    )


def response(
    problem: Problem, dipoles: Array, z: Array, tamm_dancoff: bool, antiresonant: bool, tol: float, run: Run
) -> Values:
    """Without the factor for spin. `dipoles` holds this rank's entries, with a row for each operator."""
    size, count = problem._operator.comm.max(np.abs(dipoles).max(initial=0.0)), len(dipoles)
    if not antiresonant and (problem._general or (problem._operator.coupled and not tamm_dancoff)):
        raise InputError("the terms 1/(λ + z) can only be left out of a Tamm–Dancoff problem of the usual form")
    if not size:
        return Values(np.zeros((len(z), count, count), complex), np.zeros(len(z)), np.zeros(len(z)), 0)
    balance, energy = balance_of(problem, MOST_UNBALANCED_SPREAD, tamm_dancoff), float(z.real.max())

    def solve(pencil: Pencil) -> Values:
        return respond(pencil, _sources(pencil, dipoles / size, antiresonant), z, tol, run)

    found = above_negative_roots(
        lambda origin: pencil_of(problem, tol, tamm_dancoff, origin=origin, energy=energy, balance=balance),
        solve,
        Origin(),
    )
    tensors, errors, floors = (size * (size * part) for part in found[:3])
    return Values(tensors, errors, floors, found.iterations)


def _sources(pencil: Pencil, dipoles: Array, antiresonant: bool) -> Sources:
    """The vectors [d; d̄]. Without B each half is a source of its own term."""
    space, unit = pencil.space, np.eye(len(dipoles))
    X, Y, mixings = dipoles, dipoles.conj(), unit[None]
    if space.hermitian and pencil.paired:
        X = np.vstack([side_by_side(dipoles, 0 * dipoles), side_by_side(0 * dipoles, dipoles)])
        Y, mixings = 0 * X, np.stack([np.vstack([unit, 0 * unit]), np.vstack([0 * unit, unit])])
    elif space.hermitian:
        mixings = np.stack([unit] * (1 + antiresonant))
    elif pencil.paired:
        X, Y = paired_halves(X, Y)
    if space.split and pencil.comm.any(np.imag(X).any()):
        X, Y, mixings = np.vstack([X.real, X.imag]), np.vstack([Y.real, Y.imag]), np.hstack([mixings, 1j * mixings])
    block = space.from_halves(X.real, Y.real) if space.split else space.from_halves(X, Y)
    return Sources(pencil.to_user(block), mixings)  # a source scales inversely to a solution
