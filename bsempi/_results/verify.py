"""An independent check of eigenpairs, and that none below them is missing."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._errors import InputError, NotDefiniteError, StructureWarning
from .._kernels import stacks
from .._kernels.stacks import Array, Stack
from .._methods.tolerance import Tolerance
from .._operators.balancing import MOST_UNBALANCED_SPREAD
from .._operators.probing import probe
from .._pencil.origin import Origin
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals
from .._plan.request import Request
from .._preconditioners.factor import factor_of
from .._problem.pencils import balance_of, pencil_of
from .._problem.problem import Problem, from_matrix
from .._strategy.negative_roots import above_negative_roots
from .._strategy.options import Options
from .completeness import Completeness, by_inertia, by_search, too_loose
from .given_vectors import to_block
from .result import Solution, WilliamsonResult
from .vectors import Vectors

JUDGED_BY = ("tol", "criterion", "tamm_dancoff", "above", "up_to")
"""The options of a solve that its result is checked with."""
# An eigenvalue below this share of the norm makes A ill conditioned, so the origin is moved where it may be.
_LOWEST_WITHOUT_SHIFT = 1e-6
# The larger of these is allowed as the loss of orthogonality, since rounding and the tolerance each cause some.
_LEAST_LOSS, _LOSS_IN_TOLERANCES = 1e-12, 10
# Vectors are dependent if the least singular value of their C_n Gram matrix is below this share of the largest.
_LEAST_INDEPENDENCE = 0.25
_LARGEST_FORMED = 2000  # A shell up to this order is formed for a proof, where a search would have to pass many states.


@dataclass(frozen=True)
class Verification:
    """What `verify` has found. It is true in an `if` or an `assert` if the result has passed.

    Attributes
    ----------
    passed : bool
        The residuals meet the tolerance, the vectors are orthonormal, and no eigenvalue is missing.
    residuals : ndarray
        The residual of each given state, from a fresh product.
    orthogonality : float
        The largest entry of XᴴX − YᴴY − I and of XᵀY − YᵀX, divided by the largest ‖z‖².
    error_bounds : ndarray
        A true eigenvalue lies this close to each given one. Without a factor of Ω these are estimates.
    complete : bool
        No eigenvalue is missing below the highest given level, or within the range that was asked for. It is also false
        where the residuals are too large to tell, and the message then says so.
    proof : bool
        `complete` was proved by the inertia of Ω − σC_n. Otherwise it is evidence from an independent search.
    message : str
        The verdict in words.
    """

    passed: bool
    residuals: Array
    orthogonality: float
    error_bounds: Array
    complete: bool
    proof: bool
    message: str

    def __bool__(self) -> bool:
        return self.passed


def verdict(passed: bool, *findings: str) -> str:
    return f"{'passed' if passed else 'FAILED'}: {'; '.join(findings)}"


def verify(problem: Any, result: Any, *, tol: float | None = None) -> Verification:
    """Check states against their problem, and check that no eigenvalue is missing among them.

    For a stored matrix whose factor fits in memory, completeness is proved by counting the eigenvalues below the
    highest level. Otherwise a search from a random start looks for a missing one. Further copies of the highest level
    do not count as missing. Call it on all ranks of the problem's communicator.

    Parameters
    ----------
    problem : Problem or matrix
        The problem. For a result of `williamson` it may be the matrix M.
    result : Result, WilliamsonResult or tuple
        A result, or (eigenvalues, X, Y) from any solver. A result is checked with the options that it was solved with.
    tol : float, optional
        The largest residual that passes. The default is the result's own tolerance, or 1e-14 for a tuple.

    Returns
    -------
    Verification
        The verdict, with the residuals and error bounds.

    Raises
    ------
    InputError
        If the result does not fit the problem.
    NotDefiniteError
        If Ω turns out not to be positive definite.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> problem = bsempi.Problem.from_blocks(np.diag([1.0, 2.0, 3.0]))
    >>> bsempi.verify(problem, bsempi.solve(problem, nev=2)).passed
    True
    >>> X = np.eye(3)[:, 1:]  # exact eigenvectors, but the lowest is left out
    >>> bsempi.verify(problem, ([2.0, 3.0], X, 0 * X)).complete
    False
    """
    if isinstance(result, WilliamsonResult) and not isinstance(problem, Problem):
        ordering = result._vectors.ordering
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if result._repaired else "default", StructureWarning)
            order, comm = "xpxp" if ordering.alternating else "xxpp", ordering.host.comm.petsc
            made = from_matrix(problem, order, comm=comm, repair=result._repaired)
        with made:
            return verify(made, result, tol=tol)
    asked = {} if tol is None else {"tol": tol}
    if isinstance(problem, Problem) and isinstance(result, Solution):
        options = {key: result.options[key] for key in JUDGED_BY} | asked
        return check(problem, result.eigenvalues, to_block(problem, result, "the result"), options, result._vectors)
    if isinstance(problem, Problem) and isinstance(result, (tuple, list)) and len(result) == 3:
        return check(problem, result[0], to_block(problem, tuple(result[1:]), "the result"), asked)
    raise InputError("verify takes a Problem, and its result or a tuple (eigenvalues, X, Y)")


def check(problem: Problem, values: Any, Z: Block, given: dict[str, Any], known: Vectors | None = None) -> Verification:
    """`given` holds the options of the solve, and `known` its deflated pairs."""
    Z = problem._for_operator(Z)
    comm, theta = Z.space.comm, np.asarray(values, float)
    if theta.shape != (len(Z),) or not (np.isfinite(theta) if given.get("tamm_dancoff") else theta > 0).all():
        raise InputError(
            f"there are {len(Z)} vectors, so there must be as many positive eigenvalues, not {theta.tolist()}"
        )
    with comm.together():
        nev = len(theta) if given.get("up_to") is None else None
        options = Options(nev, **given, options_prefix=None).checked(problem.n)
    lowest = float((theta if known is None else np.append(theta, known.deflated_values)).min(initial=np.inf))

    def pencil_at(origin: Origin) -> Pencil:
        pencil = pencil_of(
            problem,
            options.tol,
            options.tamm_dancoff,
            origin=origin,
            energy=options.highest_energy,
            balance=balance_of(problem, MOST_UNBALANCED_SPREAD, options.tamm_dancoff),
            definite=options.above is None,
        )
        if known is None or not len(known.deflated):
            return pencil
        D, errors = pencil.from_user(known.deflated), np.array([known.deflated_error])
        return pencil.deflating(D, (known.deflated_values + pencil.shift, errors, errors))

    def judge(pencil: Pencil) -> Verification:
        if pencil.shiftable and lowest + pencil.shift <= _LOWEST_WITHOUT_SHIFT * pencil.scale.norm:
            raise NotDefiniteError("a given eigenvalue lies below the origin", curvature=lowest + pencil.shift)
        with pencil.direct.stage():
            return _judged(problem, pencil, options, Z, theta)

    with comm.working():
        return above_negative_roots(pencil_at, judge, Origin())


def _judged(problem: Problem, pencil: Pencil, options: Options, given: Block, values: Array) -> Verification:
    space, request = pencil.space, options.request()
    Z, theta = pencil.from_user(given), values + pencil.shift
    R, OZ = space.empty(len(Z)), pencil.omega.apply(Z) if len(Z) else Z
    R.assign_residuals(Z, OZ, theta)
    squares, lengths, K = pencil.comm.sum(R.dots(R), Z.dots(Z), Z.skew_gram(Z))
    squares = squares + _squares_of_y(pencil, given, theta)
    lengths = np.maximum(lengths, np.finfo(float).tiny)
    residuals = Residuals.from_squares(theta, squares, lengths, pencil.scale)
    reported = Tolerance(pencil, request).reported(residuals)
    if pencil.balance is not None and len(Z):
        reported = np.minimum(reported, _unbalanced_residuals(problem, pencil, request, given, values))
    loss = float(np.abs(K - stacks.unit_skew(len(Z), space.form)).max(initial=0.0) / lengths.max(initial=1e-300))

    small_shell = options.above is not None and space.n <= _LARGEST_FORMED
    provable = (pencil.omega.storage.has_entries or small_shell) and pencil.direct.fits(shifted=True)
    definite = options.above is None or pencil.shiftable
    bounds = _error_bounds(pencil, residuals, R, provable and definite)
    complete, proof, finding = (
        _outside(pencil, request, theta, bounds)
        or _dependent(K, loss * lengths.max(initial=0.0))
        or too_loose(pencil, theta, bounds)
        or (provable and by_inertia(pencil, request, residuals, bounds))
        or by_search(pencil, request, Z, OZ, residuals, bounds)
    )

    faults, worst = [], reported.max(initial=0.0)
    if not worst <= options.tol:
        faults.append(f"the largest residual, {worst:.1e}, is above the tolerance {options.tol:.1e}")
    if not loss <= max(_LEAST_LOSS, _LOSS_IN_TOLERANCES * options.tol):
        faults.append(f"the vectors are not C_n-orthonormal (off by {loss:.1e})")
    passed, findings = complete and not faults, [*(faults or [f"residuals are at most {worst:.1e}"]), finding]
    return Verification(passed, reported, loss, bounds, complete, proof, verdict(passed, *findings))


def _squares_of_y(pencil: Pencil, given: Block, theta: Array) -> Array | float:
    """Without B the pencil has no Y, and any that is given adds (Ā + θ)Y to the residual."""
    if not pencil.space.hermitian or not pencil.comm.any((Y := given.halves()[1]).any()):
        return 0.0
    R = pencil.omega.apply(turned := pencil.space.from_resonant(Y.conj()))
    R.assign_residuals(turned, R, -theta)
    return pencil.comm.sum(R.dots(R))[0]


def _outside(pencil: Pencil, request: Request, theta: Array, bounds: Array) -> Completeness | None:
    low = theta <= request.threshold(pencil)
    if not (wrong := low | (theta - bounds > request.ceiling(pencil))).any():
        return None
    limit = f"above {request.above:g}" if low.any() else f"at most {request.up_to:g}"
    return Completeness(False, True, f"the eigenvalue {theta[wrong][0] - pencil.shift:.10g} is not {limit}")


def _dependent(K: Stack, largest_loss: float) -> Completeness | None:
    """A count proves nothing of vectors that may hold one state twice, and another not at all."""
    if largest_loss * K.shape[1] < _LEAST_INDEPENDENCE:
        return None
    least, most = np.quantile(np.linalg.svd(K, compute_uv=False), [0, 1])
    finding = "the vectors are dependent or unevenly scaled, so a root may be missing"
    return None if least > _LEAST_INDEPENDENCE * most else Completeness(False, False, finding)


def _unbalanced_residuals(problem: Problem, pencil: Pencil, request: Request, Z: Block, theta: Array) -> Array:
    """A result may have been found without balancing, and is then judged as it was."""
    R, scale = pencil.space.empty(len(Z)), probe(problem._operator, request.tol)
    R.assign_residuals(Z, problem._operator.apply(Z, R), theta)
    squares, lengths = pencil.comm.sum(R.dots(R), Z.dots(Z) + np.finfo(float).tiny)
    residuals = Residuals.from_squares(theta, squares, lengths, scale)
    return Tolerance(replace(pencil, scale=scale, given_norm=scale.norm), request).reported(residuals)


def _error_bounds(pencil: Pencil, residuals: Residuals, R: Block, factored: bool) -> Array:
    """For the definite pencil (C_n, Ω), some λ has |1/λ − 1/θ| ≤ η/θ, with η = ‖r‖_{Ω⁻¹}/‖z‖_Ω."""
    theta, normalized, lengths = residuals
    if factored:
        inverse, solved = factor_of(pencil).inverse, R.copy()  # which also proves Ω definite
        if len(R):
            inverse.solve(solved)
        squares = np.abs(pencil.comm.sum(R.dots(solved))[0])
    else:  # ‖Ω⁻¹‖ is taken from the softest known pair
        softest = float((lengths / theta).max(initial=0.0))
        squares = (normalized * (pencil.scale.norm + theta)) ** 2 * lengths * 2 * softest
    eta = np.sqrt(squares / theta) + pencil.scale.rounding(theta) * lengths / theta  # the residual's own rounding
    return np.divide(theta * eta, 1 - eta, out=np.full(len(eta), np.inf), where=eta < 1)
