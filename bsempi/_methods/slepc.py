"""SLEPc's thick-restart Lanczos solvers for the Bethe–Salpeter problem, through slepc4py."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._blocks.runtime import PETSc
from .._errors import InputError
from .._kernels import stacks
from .._kernels.ritz import rayleigh_ritz
from .._kernels.stacks import Array
from .._operators.export import block_mats
from .._steps.evaluate import evaluate
from .._steps.orthogonalize import by_svqb
from . import convergence
from .task import Outcome, Task

VARIANTS = {"shao": "SHAO", "gruning": "GRUNING", "projected": "PROJECTEDBSE"}


def require_slepc() -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError:
        SLEPc = None
    if SLEPc is None or not hasattr(SLEPc.EPS, "KrylovSchurBSEType"):
        raise InputError("method 'slepc' needs slepc4py 3.22 or later, built on the same PETSc")
    return SLEPc


def slepc(task: Task, variant: str, prefix: str | None) -> Outcome | None:
    """None where SLEPc finds too few pairs.

    Its vectors are brought to our normalization by a Rayleigh–Ritz step. It knows no deflation, so the deflated pairs
    are computed again and projected out.
    """
    operator, space, comm = task.operator, task.operator.space, task.operator.comm
    W, restarts = _eigenvectors(task, variant, prefix)
    if len(W) < task.nev + len(task.deflated):
        return None
    if len(task.deflated):
        overlap = comm.sum(space.skew_gram(task.deflated, W))[0]
        complement = comm.agreed(np.linalg.qr, stacks.tr(overlap[::-1]), "complete")[0][:, :, overlap.shape[1] :]
        W = space.combine(W, complement)
    by_svqb(space, W, [], indefinite=False)
    G, K = comm.sum(space.gram(W, operator.apply(W)), space.skew_gram(W, W))
    ritz = comm.agreed(rayleigh_ritz, stacks.mirror_lower(G, skew=False), K, task.nev, refine=True)
    if ritz is None:
        return None
    Z = space.combine(W, ritz.Z)
    residuals = evaluate(operator, task.scale, Z, np.empty_like(Z), np.empty_like(Z))
    stopped = None if convergence.meets_goals(task, residuals) else "stagnated"
    history = [convergence.record(task, restarts, residuals, "Omega")]
    # A single-vector Krylov space holds one copy of each eigenvalue, and finds the others only through rounding.
    return Outcome(Z, residuals, "slepc", "none", stopped, history, guarded=False)


def _eigenvectors(task: Task, variant: str, prefix: str | None) -> tuple[Array, int]:
    SLEPc, space = require_slepc(), task.operator.space
    wanted, m = task.nev + len(task.deflated), space.sites.local
    failures: list[Exception] = []
    A, B = block_mats(task.operator, failures)
    H = SLEPc.Util.createMatBSE(A, B)
    eps = SLEPc.EPS().create(space.comm.petsc)
    eps.setOperators(H)
    eps.setProblemType(SLEPc.EPS.ProblemType.BSE)
    eps.setType("krylovschur")
    eps.setKrylovSchurBSEType(getattr(SLEPc.EPS.KrylovSchurBSEType, VARIANTS[variant]))
    # SLEPc's nev counts both signs.
    eps.setDimensions(2 * wanted, min(space.n - 1, max(3 * wanted, wanted + 60)))
    eps.setTolerances(max(min(task.tol, 1e-6) / 4, task.scale.noise), max(task.max_iterations, 1))
    if prefix is not None:
        eps.setOptionsPrefix(prefix)
        eps.setFromOptions()
    eps.setStoppingTest(
        lambda *state: SLEPc.EPS.ConvergedReason.DIVERGED_BREAKDOWN if failures else _usual_stop(SLEPc, *state)
    )
    columns: list[Array] = []
    z, restarts = H.createVecRight(), 0
    try:
        eps.solve()
        for index in range(0 if failures else eps.getConverged()):
            if eps.getEigenvalue(index).real > 0 and len(columns) < wanted:
                eps.getEigenvector(index, z)
                columns.append(z.array_r.copy())
        restarts = eps.getIterationNumber()
    except (PETSc.Error, SystemError):  # it breaks down in an invariant subspace, and on an indefinite Ω
        columns = []
        eps.incRef()  # and then cannot be destroyed
    for thing in (z, eps, H, A, B):
        thing.destroy()
    if failures:
        raise failures[0]
    columns = [] if space.comm.any(not np.isfinite(columns).all()) else columns
    vectors = np.array(columns).reshape(len(columns), 2 * m)
    return space.from_any_halves(vectors[:, :m], vectors[:, m:]), restarts


def _usual_stop(SLEPc: Any, eps: Any, restarts: int, limit: int, converged: int, wanted: int) -> Any:
    reasons = SLEPc.EPS.ConvergedReason
    return (
        reasons.CONVERGED_TOL
        if converged >= wanted
        else reasons.DIVERGED_ITS
        if restarts >= limit
        else reasons.CONVERGED_ITERATING
    )
