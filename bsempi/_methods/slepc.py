"""SLEPc's thick-restart Lanczos solvers for the Bethe–Salpeter problem, through slepc4py."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import by_svqb
from .._errors import InputError
from .._kernels.stacks import Array, skew_solve, tr
from .._operators.export import block_mats
from .._parallel.runtime import PETSc
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import evaluate
from .._plan.request import SlepcOptions, Wanted
from .eigenpairs import Eigenpairs, NotApplicableError
from .run import Run
from .tolerance import Tolerance

_VARIANTS = {"shao": "SHAO", "gruning": "GRUNING", "projected": "PROJECTEDBSE"}
_LEAST_SPARE_VECTORS = 60  # SLEPc's default subspace is smaller, and makes it restart far more often.
# SLEPc is asked for more than we are, because its tolerance is relative to λ and is judged by an estimate.
_LOOSEST_TOLERANCE, _SHARE_OF_TOLERANCE = 1e-6, 0.25


def require_slepc() -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError:
        SLEPc = None
    if SLEPc is None or not hasattr(SLEPc.EPS, "KrylovSchurBSEType"):
        raise InputError("method 'slepc' needs slepc4py 3.22 or later, built on the same PETSc")
    return SLEPc


def slepc(pencil: Pencil, wanted: Wanted, options: SlepcOptions, run: Run) -> Eigenpairs:
    """It does not apply where SLEPc finds too few pairs.

    Its vectors are brought to our normalization by a Rayleigh–Ritz step. It knows no deflation, so the deflated pairs
    are computed again and projected out.
    """
    comm, D, tolerance = pencil.comm, pencil.deflated, Tolerance(pencil, wanted)
    run.stages.append("slepc")
    W, restarts = _eigenvectors(pencil, wanted, options, run)
    if len(W) < wanted.count + len(D):
        raise NotApplicableError
    if len(D):
        overlap = skew_solve(comm.sum(D.skew_gram(W))[0])
        W = W.combine(comm.agreed(np.linalg.qr, tr(overlap), "complete")[0][:, :, overlap.shape[1] :])
    by_svqb(W, [], indefinite=False)
    if (ritz := rayleigh_ritz(W, pencil.omega.apply(W), wanted.count)) is None:
        raise NotApplicableError
    residuals = evaluate(pencil, Z := W.combine(ritz.Z))
    run.report(tolerance.record(restarts, residuals))
    # A single-vector Krylov space holds one copy of each eigenvalue, and finds the others only through rounding.
    return Eigenpairs(Z, residuals, tolerance.verdict(residuals), complete=False, following=ritz.following)


def _eigenvectors(pencil: Pencil, wanted: Wanted, options: SlepcOptions, run: Run) -> tuple[Block, int]:
    SLEPc, space, prefix = require_slepc(), pencil.space, options.prefix
    count, m = wanted.count + len(pencil.deflated), space.sites.local
    failures: list[Exception] = []
    A, B = block_mats(pencil.omega, failures)
    if options.variant == "gruning":
        A = PETSc.Mat().createPython(A.getSizes(), _FiniteOnly(A), comm=space.comm.petsc).setUp()
    H = SLEPc.Util.createMatBSE(A, B)
    eps = SLEPc.EPS().create(space.comm.petsc)
    eps.setOperators(H)
    eps.setProblemType(SLEPc.EPS.ProblemType.BSE)
    eps.setType("krylovschur")
    eps.setKrylovSchurBSEType(getattr(SLEPc.EPS.KrylovSchurBSEType, _VARIANTS[options.variant]))
    # SLEPc's nev counts both signs.
    eps.setDimensions(2 * count, min(space.n - 1, max(3 * count, count + _LEAST_SPARE_VECTORS)))
    eps.setTolerances(
        max(_SHARE_OF_TOLERANCE * min(wanted.tol, _LOOSEST_TOLERANCE), pencil.scale.noise), max(run.limit, 1)
    )
    if (refusal := _apply_options(eps, prefix)) is not None:
        for thing in (eps, H, A, B):
            thing.destroy()
        raise failures[0] if failures else refusal
    eps.setStoppingTest(
        lambda *state: (
            SLEPc.EPS.ConvergedReason.DIVERGED_BREAKDOWN
            if failures or _stopped(run, failures)
            else _usual_stop(SLEPc, *state)
        )
    )
    columns: list[Array] = []
    z, restarts = H.createVecRight(), 0
    try:
        eps.solve()
        values = np.array([eps.getEigenvalue(index).real for index in range(0 if failures else eps.getConverged())])
        # Where rounding makes a λ² negative, SLEPc counts its NaN root as converged, and would hand it to LAPACK.
        for index in np.flatnonzero(values > 0)[:count] if np.isfinite(values).all() else ():
            eps.getEigenvector(index, z)
            columns.append(z.array_r.copy())
        restarts = eps.getIterationNumber()
    except (PETSc.Error, SystemError, NotApplicableError):  # in an invariant subspace, or on an indefinite Ω
        columns = []
        eps.incRef()  # and then cannot be destroyed
    for thing in (z, eps, H, A, B):
        thing.destroy()
    if failures:
        raise failures[0]
    columns = [] if space.comm.any(not np.isfinite(columns).all()) else columns
    vectors = np.array(columns).reshape(len(columns), 2 * m)
    return space.from_any_halves(vectors[:, :m], vectors[:, m:]), restarts


class _FiniteOnly:
    """The context of a shell that applies a Mat, and ends the solve when it is given NaN.

    After a breakdown, Grüning's variant hands NaN to LAPACK's bidiagonal SVD, which in some releases never returns.
    """

    def __init__(self, mat: Any) -> None:
        self._mat = mat

    def mult(self, shell: Any, x: Any, y: Any) -> None:
        if not np.isfinite(x.norm()):
            raise NotApplicableError
        self._mat.mult(x, y)

    def multTranspose(self, shell: Any, x: Any, y: Any) -> None:
        self._mat.multTranspose(x, y)

    def destroy(self, shell: Any) -> None:
        self._mat.destroy()


def _apply_options(eps: Any, prefix: str | None) -> InputError | None:
    """SLEPc checks most options in its set-up. That is done here, so that a refusal is not taken for a breakdown."""
    if prefix is None:
        return None
    eps.setOptionsPrefix(prefix)
    if not (names := slepc_options(prefix)):
        eps.setFromOptions()
        return None
    database = PETSc.Options()
    given = " ".join(f"-{name} {database.getAll()[name] or ''}".strip() for name in names)
    try:
        eps.setFromOptions()
        eps.setUp()
    except (PETSc.Error, SystemError) as error:  # slepc4py wraps the one in the other
        reason = str(error.__cause__ or error).strip().splitlines()[-1].split("] ", 1)[-1]
        return InputError(f"SLEPc refuses the options {given}: {reason}")
    if unknown := [f"-{name}" for name in names if not _is_known(database, name)]:
        return InputError(f"SLEPc's Bethe–Salpeter solver has no option {', '.join(unknown)}")
    return None


def _is_known(database: Any, name: str) -> bool:
    """SLEPc reads its options for viewing only after the solve."""
    return database.used(name) or any(word in name for word in ("view", "eps_error", "eps_converged_reason"))


def slepc_options(prefix: str | None) -> list[str]:
    """The names in PETSc's database that are meant for SLEPc."""
    return [] if prefix is None else [name for name in PETSc.Options().getAll() if name.startswith(f"{prefix}eps_")]


def _stopped(run: Run, failures: list[Exception]) -> bool:
    """SLEPc cannot be unwound by an exception, so that of a monitor is kept for later."""
    try:
        return run.poll()
    except Exception as error:
        failures.append(error)
        return True


def _usual_stop(SLEPc: Any, eps: Any, restarts: int, limit: int, converged: int, wanted: int) -> Any:
    reasons = SLEPc.EPS.ConvergedReason
    return (
        reasons.CONVERGED_TOL
        if converged >= wanted
        else reasons.DIVERGED_ITS
        if restarts >= limit
        else reasons.CONVERGED_ITERATING
    )
