"""`polarizability`: the response of all states at complex frequencies."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import integer, positive
from .._errors import InputError, NotConvergedError
from .._kernels.stacks import Array
from .._methods.precision import OF_DIAGONAL
from .._methods.resolvent import System, Values, resolvent
from .._operators.export import apply_to_halves
from .._operators.operator import Operator
from .._operators.pairing import given_halves, paired_halves
from .._operators.probing import estimate_diagonal
from .._parallel.agreement import require_same
from .._parallel.profile import Profile
from .._pencil.pencil import Pencil
from .._problem import validation
from .._problem.pencils import pencil_of
from .._problem.problem import Problem

TOLERANCE, MOST_ITERATIONS = 1e-8, 200
_HOPELESS = 1e-2  # a relative error that rounding does not excuse, as at a pole
_MOST_RESONANT = 8  # frequencies among the eigenvalues, up to which rough products save time
_CANCELLATION = 0.01
_LEAST_DIAGONAL = 1e-6  # of the norm, for a diagonal that was only estimated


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
        The dipole matrix elements, with n rows and 1 to 3 columns. An array may be whole, or hold this rank's rows.
    frequencies : array
        The frequencies z, in the units of the matrix.
    spin_factor : float
        It is 2 for a closed shell, and 1 for spin orbitals.
    tamm_dancoff : bool
        Leave the coupling block B out.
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
        found = response(problem, columns, z.ravel() + 0j, bool(tamm_dancoff), bool(antiresonant), goal, most)
    tensors = (factor * found.tensors).reshape(*z.shape, *found.tensors.shape[1:]).view(Tensors)
    tensors.error = (factor * found.errors).reshape(z.shape)
    if shortfall := missed(found, tol):
        raise NotConvergedError(shortfall, tensors)
    return tensors


def missed(found: Values, tol: float | None) -> str | None:
    """In words, if the tolerance was not met."""
    sizes = np.abs(found.tensors).max(axis=(1, 2))
    goals = np.maximum(TOLERANCE * sizes, 2 * found.floors) if tol is None else tol * sizes
    if not (failed := (found.errors > goals) | (found.errors > _HOPELESS * sizes)).any():
        return None
    return (
        f"after {found.iterations} iterations the polarizability has not converged at {failed.sum()} frequencies, with "
        f"an error of up to {(found.errors / sizes)[failed].max():.1e} of its largest entry. Raise max_iterations or "
        "tol, or give a frequency among the eigenvalues a larger imaginary part"
    )


def response(
    problem: Problem, dipoles: Array, z: Array, tamm_dancoff: bool, antiresonant: bool, tol: float, most: int
) -> Values:
    """Without the factor for spin. `dipoles` holds this rank's entries, with a row for each direction."""
    pencil = pencil_of(problem, tol, tamm_dancoff)
    systems = _system(pencil, pencil.omega), _rough_system(pencil, z, len(dipoles))
    if pencil.omega.coupled or pencil.paired:
        if not antiresonant:
            raise InputError("the terms 1/(λ + z) can only be left out of a Tamm–Dancoff problem of the usual form")
        return resolvent(*systems, np.hstack([dipoles, dipoles.conj()]), z, tol, most)
    if not antiresonant:
        return resolvent(*systems, dipoles, z, tol, most)
    # The terms 1/(λ + z) are the conjugates of the others at −z̄. The sum may be smaller than either part.
    both = resolvent(*systems, dipoles, np.concatenate([z, -z.conj()]), tol * _CANCELLATION, most)
    errors, floors = (part.reshape(2, -1).sum(axis=0) for part in (both.errors, both.floors))
    return Values(both.tensors[: len(z)] + both.tensors[len(z) :].conj(), errors, floors, both.iterations)


def _rough_system(pencil: Pencil, z: Array, directions: int) -> System | None:
    """None for many frequencies among the eigenvalues, whose solutions would need as many exact products."""
    if not pencil.omega.storage.is_dense:
        return None
    lowest = float(pencil.diagonal.lowest(1)[0][0])
    if (np.abs(z.real) > np.maximum(np.abs(z.imag), lowest / 2)).sum() > _MOST_RESONANT:
        return None
    omega = pencil.omega.within(OF_DIAGONAL * lowest, 2 * directions)
    return _system(pencil, omega) if omega.rounding else None


def _system(pencil: Pencil, omega: Operator) -> System:
    space = pencil.space
    a = np.maximum((omega.diagonal or estimate_diagonal(omega, pencil.scale)).a, _LEAST_DIAGONAL * pencil.scale.norm)

    def alone(X: Array) -> Array:
        return omega.apply(space.from_halves(X, np.zeros_like(X))).halves()[0]

    def whole(Z: Array) -> Array:
        X, Y = np.hsplit(Z, 2)
        if pencil.paired:
            return np.hstack(given_halves(*apply_to_halves(omega, *paired_halves(X, Y))))
        return np.hstack(apply_to_halves(omega, X, Y))

    if not (omega.coupled or pencil.paired):
        return System(pencil.comm, alone, np.ones(len(a)), a, space.split, pencil.scale, omega.rounding)
    diagonal = np.concatenate([a[0::2], a[1::2]] if pencil.paired else [a, a])
    signs = np.repeat([1.0, -1.0], len(diagonal) // 2)
    return System(pencil.comm, whole, signs, diagonal, space.split, pencil.scale, omega.rounding)
