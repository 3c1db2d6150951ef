"""An independent check of eigenpairs, and that none below them is missing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._errors import InputError
from .._kernels import stacks
from .._kernels.stacks import Array
from .._methods.run import Run
from .._methods.tolerance import Tolerance
from .._operators.balancing import SPREAD
from .._operators.probing import probe
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import Residuals
from .._preconditioners.factor import factor_of
from .._problem.problem import Problem, from_matrix
from .._strategy.dispatch import find
from .._strategy.from_below import threshold
from .._strategy.missed_roots import search_below
from .._strategy.options import Options
from .given_vectors import to_block
from .result import Solution, WilliamsonResult

JUDGED_BY = ("tol", "criterion", "tamm_dancoff", "above")
"""The options of a solve that its result is checked with."""
_NEAR_ZERO = 1e-6  # of the highest root; a Tamm–Dancoff problem with a lower one is shifted
_LOSS = 1e-12, 10  # of orthogonality that is allowed: this, or so many times the tolerance
_CLEAR = 1e-6
_LEVEL = 4, 1e-9  # values closer than so many error bounds, plus this share, may be one level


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
    if isinstance(result, WilliamsonResult) and not isinstance(problem, Problem):
        ordering = result._vectors.ordering
        with from_matrix(problem, "xpxp" if ordering.alternating else "xxpp", comm=ordering.host.comm.petsc) as made:
            return verify(made, result, tol=tol)
    asked = {} if tol is None else {"tol": tol}
    if isinstance(problem, Problem) and isinstance(result, Solution):
        options = {key: result.options[key] for key in JUDGED_BY} | asked
        deflated = result._vectors.deflated, result._vectors.deflated_values
        return check(problem, result.eigenvalues, to_block(problem, result, "the result"), options, deflated)
    if isinstance(problem, Problem) and isinstance(result, (tuple, list)) and len(result) == 3:
        return check(problem, result[0], to_block(problem, tuple(result[1:]), "the result"), asked)
    raise InputError("verify takes a Problem, and its result or a tuple (eigenvalues, X, Y)")


def check(
    problem: Problem, values: Any, Z: Block, given: dict[str, Any], deflated: tuple[Block, Array] | None = None
) -> Verification:
    Z = problem._for_operator(Z)
    space, comm, theta = Z.space, Z.space.comm, np.asarray(values, float)
    if theta.shape != (len(Z),) or not (np.isfinite(theta) if given.get("tamm_dancoff") else theta > 0).all():
        raise InputError(
            f"there are {len(Z)} vectors, so there must be as many positive eigenvalues, not {theta.tolist()}"
        )
    with comm.together():
        options = Options(len(theta), **given, options_prefix=None).checked(problem.n)
    with comm.working():
        lowest = float((theta if deflated is None else np.append(theta, deflated[1])).min())
        root = lowest if options.tamm_dancoff and lowest <= _NEAR_ZERO * theta.max() else None
        pencil = problem._pencil(
            options.tol,
            options.tamm_dancoff,
            negative_root=root,
            balance=problem._balance(SPREAD),
            definite=options.above is None,
        )
        if deflated is not None and len(deflated[0]):
            pencil = pencil.deflating(pencil.from_user(Block(space, deflated[0].local)), deflated[1] + pencil.shift)
        as_given = np.inf if pencil.balance is None else _unbalanced_residuals(problem, pencil, options, Z, theta)
        Z, theta = pencil.from_user(Z), theta + pencil.shift
        R, OZ = space.empty(len(Z)), pencil.omega.apply(Z)
        R.assign_residuals(Z, OZ, theta)
        squares, lengths, K = comm.sum(R.dots(R), Z.dots(Z), Z.skew_gram(Z))
        lengths = np.maximum(lengths, np.finfo(float).tiny)
        residuals = Residuals.from_squares(theta, squares, lengths, pencil.scale)
        reported = np.minimum(as_given, Tolerance(pencil, options.request()).reported(residuals))
        loss = float(np.abs(K - stacks.unit_skew(len(Z), space.sector_count)).max() / lengths.max())
        energy = None if options.above is None else threshold(pencil, options.request())
        provable = (pencil.omega.kind != "shell" or energy is not None) and pencil.direct.fits(shifted=True)
        bounds = _error_bounds(pencil, residuals, R, provable and energy is None)
        complete, proof, finding = (provable and _by_inertia(pencil, theta, bounds, energy)) or (
            _by_solving_again(pencil, options, theta)
            if energy is not None or pencil.paired
            else _by_search(pencil, options, Z, OZ)
        )

    faults = []
    if not reported.max() <= options.tol:
        faults.append(f"the largest residual, {reported.max():.1e}, is above the tolerance {options.tol:.1e}")
    if not loss <= max(_LOSS[0], _LOSS[1] * options.tol):
        faults.append(f"the vectors are not C_n-orthonormal (off by {loss:.1e})")
    passed = complete and not faults
    message = "; ".join([*(faults or [f"residuals are at most {reported.max():.1e}"]), finding])
    return Verification(
        passed, reported, loss, bounds, complete, proof, f"{'passed' if passed else 'FAILED'}: {message}"
    )


def _unbalanced_residuals(problem: Problem, pencil: Pencil, options: Options, Z: Block, theta: Array) -> Array:
    """A result may have been found without balancing, and is then judged as it was."""
    R, scale = pencil.space.empty(len(Z)), probe(problem._operator, options.tol)
    R.assign_residuals(Z, problem._operator.apply(Z, R), theta)
    squares, lengths = pencil.comm.sum(R.dots(R), Z.dots(Z) + np.finfo(float).tiny)
    return Tolerance(replace(pencil, scale=scale), options.request()).reported(
        Residuals.from_squares(theta, squares, lengths, scale)
    )


def _error_bounds(pencil: Pencil, residuals: Residuals, R: Block, factored: bool) -> Array:
    """For the definite pencil (C_n, Ω), some λ has |1/λ − 1/θ| ≤ η/θ, with η = ‖r‖_{Ω⁻¹}/‖z‖_Ω."""
    theta, normalized, lengths = residuals
    if factored:
        solved = R.copy()
        factor_of(pencil).inverse.solve(solved)  # which also proves Ω definite
        squares = np.abs(pencil.comm.sum(R.dots(solved))[0])
    else:  # ‖Ω⁻¹‖ is taken from the softest known pair
        squares = (normalized * (pencil.scale.norm + theta)) ** 2 * lengths * 2 * float((lengths / theta).max())
    eta = np.sqrt(squares / theta) + pencil.scale.rounding(theta) * lengths / theta  # the residual's own rounding
    return np.divide(theta * eta, 1 - eta, out=np.full(len(eta), np.inf), where=eta < 1)


def _by_inertia(pencil: Pencil, theta: Array, bounds: Array, energy: float | None) -> tuple[bool, bool, str] | None:
    """σ goes in the gap just below the top level, because further copies of that level are not missed roots."""
    margins = _LEVEL[0] * bounds + _LEVEL[1] * theta
    shift = np.inf
    for value, margin in sorted(zip(theta, margins, strict=True), reverse=True):
        if np.isinf(shift) or value + margin > shift:
            shift = min(shift, value - margin)
    if not shift > 0:
        return False, False, "the eigenvalues are too uncertain to count the roots below them"
    found = pencil.direct.count_below(shift, float(margins[theta.argmax()]), paired=pencil.paired)
    if found is None:
        return None
    if energy is not None:
        if theta.min() <= energy:
            return (
                False,
                True,
                f"the eigenvalue {theta.min() - pencil.shift:.10g} is not above {energy - pencil.shift:g}",
            )
        # Each zero mode counts once, but only for a σ whose square is clear of rounding.
        lowest = max(energy, min(theta.min() / 2, _CLEAR * pencil.scale.norm))
        if (passed := pencil.direct.count_below(lowest, float(margins[theta.argmax()]), paired=pencil.paired)) is None:
            return None
        found = max(0, found - passed) if shift > lowest else 0
    sigma = f"σ = {shift - pencil.shift:.10g}" + ("" if energy is None else f" and above {energy - pencil.shift:g}")
    known = int((theta < shift).sum() + (pencil.deflated_values < shift).sum())
    if found == known:
        return (
            True,
            True,
            f"no root is missing: proved by inertia, with exactly {found} below {sigma}",
        )
    return (
        False,
        True,
        f"roots are missing or spurious: by inertia {found} lie below {sigma}, but {known} are given",
    )


def _by_solving_again(pencil: Pencil, options: Options, theta: Array) -> tuple[bool, bool, str]:
    again = find(pencil, replace(options.request(), seed=1, tol=max(options.tol, _LEVEL[1])), Run(200))
    if not np.allclose(np.sort(again.residuals.theta), np.sort(theta), rtol=max(_CLEAR, options.tol), atol=0):
        return False, False, "a search from another random start found other roots"
    return True, False, "a search from another random start found the same roots, which is evidence rather than proof"


def _by_search(pencil: Pencil, options: Options, Z: Block, OZ: Block) -> tuple[bool, bool, str]:
    if (ritz := rayleigh_ritz(Z, OZ, len(Z), refine=False)) is None:
        return False, False, "the vectors are dependent"
    missed, finished = search_below(pencil, options.request(), Run(200), Z.combine(ritz.Z), ritz.theta)
    if missed is not None:
        return False, False, f"a root is missing: a deflated search found one at or below {missed - pencil.shift:.10g}"
    if not finished:
        return False, False, "a deflated search for missing roots did not converge"
    return True, False, "a deflated search found no missing root, which is evidence rather than proof"
