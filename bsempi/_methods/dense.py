"""The direct method: Rayleigh–Ritz on the whole space, by LAPACK on rank 0."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._errors import NotDefiniteError
from .._kernels import stacks
from .._kernels.ritz import rayleigh_ritz, softest_direction
from .._kernels.stacks import Array, tr
from .._steps.definiteness import refuse_if_soft
from .._steps.evaluate import evaluate
from . import convergence
from .task import Outcome, Task

_WORK_ARRAYS = 12  # matrices of Ω's size that the decomposition holds at once
_PRODUCT_FORM_FROM = 300


def memory(task: Task) -> float:
    space = task.operator.space
    return 8.0 * space.sector_count * space.rows.size**2 * (3 if uses_product_form(task) else _WORK_ARRAYS)


def uses_product_form(task: Task) -> bool:
    space = task.operator.space
    return space.split and space.n >= _PRODUCT_FORM_FROM and 4 * task.block_size < space.n and not len(task.deflated)


def dense(task: Task) -> Outcome:
    operator, space, comm = task.operator, task.operator.space, task.operator.comm
    comm.require_memory(memory(task), f"the dense method at n = {space.n}")
    matrices, deflated = task.replica.matrices, space.sectors(space.rows.gather(task.deflated))

    def solve() -> tuple[bool, Array]:
        G = [matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices]
        if uses_product_form(task) and (Z := _by_product_form(G, task.nev, task.block_size)) is not None:
            return True, Z
        return _by_projection(np.stack(G), tr(deflated), task.nev)

    with comm.ledger.phase("rayleigh_ritz"):
        definite, columns = comm.on_root(solve)
    Z = space.empty(columns.shape[2] // space.width)
    space.sectors(Z)[:] = tr(columns[:, space.rows.own])
    if not definite:
        refuse_if_soft(operator, task.scale, Z)
        raise NotDefiniteError("Ω is not positive definite to working precision: its Cholesky factorization failed")
    residuals = evaluate(operator, task.scale, Z, np.empty_like(Z), np.empty_like(Z))
    stopped = None if convergence.meets_goals(task, residuals) else "stagnated"
    return Outcome(Z, residuals, "dense", stopped=stopped, history=[convergence.record(task, 0, residuals, "Omega")])


def _by_projection(G: Array, deflated: Array, nev: int) -> tuple[bool, Array]:
    """(True, eigenvectors), or (False, a pair without curvature)."""
    G = (G + tr(G)) / 2
    K = stacks.unit_skew(G.shape[1] // stacks.width(G), len(G))
    basis = None
    if deflated.size:
        # What is C_n-orthogonal to the deflated vectors D is orthogonal to JD.
        basis = np.linalg.qr(stacks.skew_left(deflated[::-1]), mode="complete")[0][:, :, deflated.shape[2] :]
        G, K = stacks.congruence(G, basis), stacks.skew_congruence(K, basis)
    ritz = rayleigh_ritz(G, K, nev, refine=True)
    columns = softest_direction(G) if ritz is None else ritz.Z
    return ritz is not None, columns if basis is None else basis @ columns


def _by_product_form(parts: list[Any], nev: int, count: int) -> Array | None:
    """A few pairs of a real problem from Lᵀ(A + B)L, with A − B = LLᵀ, whose eigenvalues are λ².

    That is several times faster than a singular value decomposition. The squaring costs accuracy, so it is only
    used where the wanted λ are not far below the largest.
    """
    plus, minus = (part.T if part.flags.c_contiguous else part for part in parts)
    L, failed = linalg.lapack.dpotrf(minus, lower=True, clean=True)
    if failed:
        return None
    product = linalg.lapack.dsygst(plus, L, itype=2, lower=True)[0]
    top = float(product.diagonal().max())
    squares, y = linalg.eigh(product, lower=True, subset_by_index=(0, count - 1), overwrite_a=True, check_finite=False)
    if squares[0] < 1e-6 * top:
        return None
    basis = np.stack([linalg.blas.dtrmm(1.0, L, y, lower=True), linalg.solve_triangular(L, y, lower=True, trans="T")])
    G = np.stack([V.T @ (part @ V) for V, part in zip(basis, parts, strict=True)])
    K = tr(basis) @ stacks.skew_left(basis[::-1])
    ritz = rayleigh_ritz((G + tr(G)) / 2, K, nev, refine=True)
    return None if ritz is None else basis @ ritz.Z
