"""An independent check of eigenpairs, and that none below them is missing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._kernels import stacks
from .._kernels.inertia import negative_eigenvalues
from .._kernels.ritz import rayleigh_ritz
from .._kernels.stacks import Array
from .._methods import convergence
from .._methods.driver import search_below
from .._methods.task import Task
from .._preconditioners.factor import factor_of, shifted_matrix
from .._steps.evaluate import Residuals
from . import vectors
from .execution import Extras, prepare
from .options import Options
from .problem import Problem, from_matrix
from .result import Solution, WilliamsonResult

_DENSE_UP_TO = 3000  # rows of a sparse matrix for which a pivoted dense factorization is affordable


@dataclass(frozen=True)
class Verification:
    """True in a test if `passed`."""

    passed: bool
    residuals: Array
    """Of the given eigenvalues and vectors."""
    orthogonality: float
    """The largest entry of XᴴX − YᴴY − I and XᵀY − YᵀX, over max‖z‖²."""
    error_bounds: Array
    """A true eigenvalue lies this close to each given one. Without `proof` these are estimates."""
    complete: bool
    """No eigenvalue below the highest given level is missing."""
    proof: bool
    """`complete` comes from the inertia of Ω − σC_n. Otherwise it is evidence, from a deflated search."""
    message: str

    def __bool__(self) -> bool:
        return self.passed


def verify(problem: Any, result: Any, *, tol: float | None = None) -> Verification:
    """Checks a result, or (eigenvalues, X, Y), against the problem. Collective.

    For `williamson`, pass M and its result. `tol` is by default the result's own tolerance, or 1e-14.
    """
    known: dict[str, Any] = {}
    given: Any
    extras = Extras(options_prefix=None)
    if isinstance(result, Solution):
        if isinstance(result, WilliamsonResult) and not isinstance(problem, Problem):
            problem = from_matrix(
                problem, "xpxp" if result._ordering.alternating else "xxpp", comm=result._space.comm.petsc
            )
        theta, given = result.eigenvalues, result
        known = {key: result.options[key] for key in ("tol", "criterion", "tamm_dancoff")}
    elif isinstance(result, (tuple, list)) and len(result) == 3:
        theta, given = result[0], tuple(result[1:])
    else:
        problem = None
    if not isinstance(problem, Problem):
        raise InputError("verify takes a Problem, and its result or a tuple (eigenvalues, X, Y)")
    Z = vectors.to_block(problem, given, "the result")
    deflated = result._deflated if isinstance(result, Solution) else None
    return check(problem, np.asarray(theta, float), Z, known | ({} if tol is None else {"tol": tol}), extras, deflated)


def check(
    problem: Problem,
    theta: Array,
    Z: Array,
    options: dict[str, Any],
    extras: Extras,
    deflated: tuple[Array, Array] | None = None,
) -> Verification:
    space, comm = problem._operator.space, problem._operator.comm
    if theta.shape != (len(Z),) or not (theta > 0).all():
        raise InputError(
            f"there are {len(Z)} vectors, so there must be as many positive eigenvalues, not {theta.tolist()}"
        )
    with comm.working():
        task = prepare(problem, Options(len(theta), **options), extras)[0]
        if deflated is not None and len(deflated[1]):
            task.deflated, task.deflated_values = deflated
        R, OZ = space.empty(len(Z)), task.operator.apply(Z)
        space.residual(Z, OZ, theta, out=R)
        squares, lengths, K = comm.sum(space.dots(R, R), space.dots(Z, Z), space.skew_gram(Z, Z))
        lengths = np.maximum(lengths, np.finfo(float).tiny)
        residuals = Residuals.from_squares(theta, squares, lengths, task.scale)
        reported = convergence.reported(task, residuals)
        loss = float(np.abs(K - stacks.unit_skew(len(Z), space.sector_count)).max() / lengths.max())
        provable = task.operator.kind != "shell" and task.replica.fits(shifted=True)
        bounds = _error_bounds(task, residuals, R, provable)
        complete, proof, finding = (provable and _by_inertia(task, theta, bounds)) or _by_search(task, Z, OZ, K)

    faults = []
    if not reported.max() <= task.tol:
        faults.append(f"the largest residual, {reported.max():.1e}, is above the tolerance {task.tol:.1e}")
    if not loss <= max(1e-12, 10 * task.tol):
        faults.append(f"the vectors are not C_n-orthonormal (off by {loss:.1e})")
    passed = complete and not faults
    message = "; ".join([*(faults or [f"residuals are at most {reported.max():.1e}"]), finding])
    return Verification(
        passed, reported, loss, bounds, complete, proof, f"{'passed' if passed else 'FAILED'}: {message}"
    )


def _error_bounds(task: Task, residuals: Residuals, R: Array, factored: bool) -> Array:
    """For the definite pencil (C_n, Ω), some λ has |1/λ − 1/θ| ≤ η/θ, with η = ‖r‖_{Ω⁻¹}/‖z‖_Ω."""
    theta, normalized, lengths = residuals
    space, size = task.operator.space, task.scale.norm + theta
    if factored:
        solved = R.copy()
        factor_of(task.replica).solve(solved)  # which also proves Ω definite
        squares = np.abs(space.comm.sum(space.dots(R, solved))[0])
    else:  # ‖Ω⁻¹‖ is taken from the softest known pair
        squares = (normalized * size) ** 2 * lengths * 2 * float((lengths / theta).max())
    eta = np.sqrt(squares / theta) + 8 * task.scale.noise * size * lengths / theta  # the residual's own rounding
    return np.divide(theta * eta, 1 - eta, out=np.full(len(eta), np.inf), where=eta < 1)


def _by_inertia(task: Task, theta: Array, bounds: Array) -> tuple[bool, bool, str] | None:
    """Ω − σC_n has one negative eigenvalue for each λ in (0, σ).

    σ goes in the gap just below the top level, because further copies of that level are not missed roots.
    """
    margins = 4 * bounds + 1e-9 * theta
    shift = np.inf
    for value, margin in sorted(zip(theta, margins, strict=True), reverse=True):
        if np.isinf(shift) or value + margin > shift:
            shift = min(shift, value - margin)
    if not shift > 0:
        return False, False, "the eigenvalues are too uncertain to count the roots below them"
    matrices = task.replica.matrices

    def count() -> int | None:
        matrix = shifted_matrix(matrices, shift)
        small = sparse.issparse(matrix) and matrix.shape[0] <= _DENSE_UP_TO
        return negative_eigenvalues(matrix.toarray() if small else matrix, float(margins[theta.argmax()]))

    found = task.operator.comm.on_root(count)
    if found is None:
        return None
    known = int((theta < shift).sum() + (task.deflated_values < shift).sum())
    if found == known:
        return True, True, f"no root is missing: proved by inertia, with exactly {found} below σ = {shift:.10g}"
    return (
        False,
        True,
        f"roots are missing or spurious: by inertia {found} lie below σ = {shift:.10g}, but {known} are given",
    )


def _by_search(task: Task, Z: Array, OZ: Array, K: Array) -> tuple[bool, bool, str]:
    space, comm = task.operator.space, task.operator.comm
    ritz = comm.agreed(rayleigh_ritz, stacks.mirror_lower(comm.sum(space.gram(Z, OZ))[0], skew=False), K, len(Z))
    if ritz is None:
        return False, False, "the vectors are dependent"
    missed, finished = search_below(task, space.combine(Z, ritz.Z), ritz.theta)
    if missed is not None:
        return False, False, f"a root is missing: a deflated search found one at or below {missed:.10g}"
    if not finished:
        return False, False, "a deflated search for missing roots did not converge"
    return True, False, "a deflated search found no missing root, which is evidence rather than proof"
