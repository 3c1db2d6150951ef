"""Cholesky factors of one rank's dense or sparse Hermitian matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from .stacks import Array

Solver = Callable[[Array], Array]
"""Solves for each row of its argument."""


class Cost(NamedTuple):
    entries: float
    flops: float


def cholesky(matrix: Any) -> Solver | None:
    """None if the matrix is not positive definite."""
    if sparse.issparse(matrix):
        try:
            from sksparse import cholmod
        except ImportError:
            return _superlu(matrix)
        return _cholmod(cholmod, matrix)
    if np.isrealobj(matrix) and matrix.flags.c_contiguous:
        matrix = matrix.T
    try:
        factor = linalg.cho_factor(matrix, lower=True, check_finite=False)
    except linalg.LinAlgError:
        return None
    return lambda rows: linalg.cho_solve(factor, rows.T, check_finite=False).T


def _cholmod(cholmod: Any, matrix: Any) -> Solver | None:
    """Where the factor is thin, BLAS calls on its small supernodes cost more in each solve than they save."""
    thin = cost(sparse.csr_matrix(matrix)).flops < 2e4 * matrix.shape[0]
    if np.iscomplexobj(matrix):  # CHOLMOD refuses a diagonal that rounding has left with an imaginary part
        matrix = matrix - sparse.diags(1j * matrix.diagonal().imag)
    try:
        factor = cholmod.cholesky(sparse.csc_matrix(matrix), mode="simplicial" if thin else "supernodal")
    except cholmod.CholmodNotPositiveDefiniteError:
        return None
    if thin and not (factor.D().real > 0).all():  # this mode makes LDLᴴ, whatever the signs
        return None
    return lambda rows: factor.solve_A(np.asfortranarray(rows.T)).T


def unpivoted_lu(matrix: Any) -> Any:
    """SuperLU's factors with all pivots on the diagonal, where LU is LDLᴴ. None if a pivot is zero."""
    from scipy.sparse.linalg import splu  # here, because most solves need no factor, and a compiled host waits for it

    try:
        lu = splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return None if (lu.perm_r != lu.perm_c).any() else lu


def _superlu(matrix: Any) -> Solver | None:
    lu = unpivoted_lu(matrix)
    if lu is None or not (lu.U.diagonal().real > 0).all():
        return None
    return lambda rows: lu.solve(np.asfortranarray(rows.T)).T


def cost(matrix: Any) -> Cost:
    """An estimate of the factor's size and of the work to make it.

    For a sparse matrix it is the lesser of a profile factorization and of nested dissection with separators as wide
    as the band.
    """
    n = matrix.shape[0]
    if not sparse.issparse(matrix):
        return Cost(n**2, n**3 / 3)
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    position = np.empty(n, np.int64)
    position[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(n)
    filled = np.diff(matrix.indptr) > 0
    first = np.minimum.reduceat(position[matrix.indices], matrix.indptr[:-1][filled]) if matrix.nnz else 0
    return cost_of_profile(np.maximum(position[filled] - first, 0) + 1.0, 0)


def cost_of_profile(widths: Array, dense_rows: int) -> Cost:
    n, widths = len(widths), widths + float(dense_rows)
    band = float(widths.max(initial=1.0))
    return Cost(min(widths.sum(), 12 * band**2 + 60 * n), min(float(widths @ widths), 12 * band**3 + 3000 * n))


def softest_vector(matrix: Any) -> Array:
    """A vector of about the least curvature of a Hermitian matrix that `cholesky` has refused."""
    if not sparse.issparse(matrix):
        return linalg.eigh(matrix, subset_by_index=(0, 0), check_finite=False)[1][:, 0]
    n, largest = matrix.shape[0], float(abs(matrix).sum(axis=1).max())
    start = np.random.default_rng(0).standard_normal((1, n)).astype(matrix.dtype)
    return softest_by_bisection(
        lambda shift: cholesky(matrix + shift * sparse.identity(n)), largest, start, linalg.norm
    )


def softest_by_bisection(
    factor: Callable[[float], Solver | None], largest: float, vector: Array, norm: Callable[[Array], float]
) -> Array:
    """Finds the least shift with which a matrix of norm `largest` has a factor, and iterates with that inverse."""
    high = 2 * largest or 1.0
    low = 1e-17 * high
    while high > 1.2 * low:
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if factor(middle) is None else (low, middle)
    solve = factor(1.01 * high)
    assert solve is not None
    for _ in range(30):
        vector = solve(vector)
        vector /= norm(vector)
    return vector[0]
