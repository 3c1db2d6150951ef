"""Factors that a rank holds whole: on every rank for a definite matrix, and on rank 0 for an indefinite one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.cholesky import Solver, cholesky, softest_vector
from .._kernels.elimination import Elimination, HermitianElimination
from .._kernels.stacks import Array
from .._operators.stored import StoredOperator
from .inverse import Inverse
from .shifted import at_complex_shift, shifted_matrix

_COLUMNS_PER_SOLVE = 64  # A triangular solve copies its columns, so it gets only so many at a time.
_TINY = np.finfo(float).tiny


def inverse(space: Space, matrices: list[Any]) -> Inverse:
    solve, witness = _by_sector(space, matrices, space.rows.own)
    return Inverse(solve and _on_whole_columns(space, solve), witness is None, witness)


def own_block_inverse(matrix: StoredOperator) -> Inverse:
    space = matrix.space
    solve, witness = _by_sector(space, [part[:, space.rows.own] for part in matrix.parts], slice(None))
    return Inverse(solve, witness is None, witness)


def _by_sector(space: Space, matrices: list[Any], own: slice) -> tuple[Callable[[Block], None] | None, Block | None]:
    """A solve with all sectors. Where one is not definite, the rows `own` of its softest vector are given instead."""
    solvers: list[Any] = []
    for sector, matrix in enumerate(matrices):
        with space.comm.together():
            solvers.append(cholesky(matrix) if matrix.shape[0] else lambda rows: rows)
        if space.comm.any(solvers[-1] is None):
            pair = space.zeros(1)
            if solvers[-1] is None:
                pair.local[0, sector] = softest_vector(matrix)[own]
            return None, pair

    def solve(block: Block) -> None:
        for solver, columns in zip(solvers, block.sectors, strict=True):
            for start in range(0, len(columns), _COLUMNS_PER_SOLVE):
                columns[start : start + _COLUMNS_PER_SOLVE] = solver(columns[start : start + _COLUMNS_PER_SOLVE])

    return solve, None


def shifted_inverse(space: Space, matrices: list[Any], shift: float) -> Inverse:
    solver: Any = None
    with space.comm.together():
        solver = cholesky(shifted_matrix(space, matrices, shift))
    if space.comm.any(solver is None):
        return Inverse(None, definite=False)

    def solve(block: Block) -> None:
        for start in range(0, len(block), _COLUMNS_PER_SOLVE // 2):
            pairs = block.local[start : start + _COLUMNS_PER_SOLVE // 2]
            pairs[:] = _on_pairs(space, solver, pairs)

    return Inverse(_on_whole_columns(space, solve))


def _on_pairs(space: Space, solver: Solver, pairs: Array) -> Array:
    """Applies the inverse of a `shifted_matrix`, which acts on [u; v] or on u + iv."""
    if space.split or space.hermitian:
        return solver(pairs.reshape(len(pairs), -1)).reshape(pairs.shape)
    solved = solver(pairs[:, 0] + 1j * pairs[:, 1])
    return np.stack([solved.real, solved.imag], axis=1)


def _on_whole_columns(space: Space, solve: Callable[[Block], None]) -> Callable[[Block], None]:
    """Each rank gets all rows of some columns of the block, and solves for those."""

    def shared(block: Block) -> None:
        columns = space.block(space.rows.to_columns(block.local))
        solve(columns)
        space.rows.from_columns(columns.local, out=block.local)

    return solve if space.comm.size == 1 else shared


def indefinite_solver(space: Space, matrices: list[Any], shift: float, norm: float, single: bool) -> Solver:
    """For whole pairs, by an LU factorization, up to a factor for each pair."""
    solver = _indefinite_solver(space, matrices, shift, norm, single)
    return lambda pairs: solver(pairs / np.abs(pairs).max(axis=(1, 2), keepdims=True, initial=_TINY))


def _sparse_lu(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    return splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)


def _indefinite_solver(space: Space, matrices: list[Any], shift: float, norm: float, single: bool) -> Solver:
    if sparse.issparse(matrices[0]):
        lu = _sparse_lu(shifted_matrix(space, matrices, shift) / norm)
        return lambda pairs: _on_pairs(space, lambda rows: lu.solve(rows.T).T, pairs)
    rough, kind = None, HermitianElimination if space.hermitian else Elimination
    with suppress(linalg.LinAlgError):
        rough = kind(matrices, shift, norm, np.float32) if single else None
    factor = rough or kind(matrices, shift, norm, np.float64)
    return lambda pairs: space.from_halves(*factor.solve(*space.block(np.ascontiguousarray(pairs)).halves())).local


def complex_solver(space: Space, matrices: list[Any], shift: complex) -> Solver:
    """For a complex shift, on whole pairs as `at_complex_shift` takes them."""
    matrix = shifted_matrix(space, matrices, shift)
    is_sparse = sparse.issparse(matrix)
    lu = _sparse_lu(matrix) if is_sparse else linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)

    def inverse(columns: Array, trans: str) -> Array:
        if is_sparse:
            return lu.solve(columns.T, trans).T
        return linalg.lu_solve(lu, columns.T, trans=2 * (trans == "H"), check_finite=False).T

    return lambda pairs: _on_pairs(space, lambda columns: at_complex_shift(inverse, columns, space.split), pairs)


def inverse_on_root(space: Space, solver: Any) -> Inverse:
    """Each block travels to rank 0, which has the solver, and back."""
    rows, comm = space.rows, space.comm

    def solve(block: Block) -> None:
        halves = block.local.shape[1]
        whole = rows.gather_matrix(block.local.reshape(halves * len(block), rows.local).T, on_root=True)
        shares: list[Any] = [None] * comm.size
        with comm.together():
            if comm.rank == 0:
                solved = solver(whole.T.reshape(len(block), halves, rows.size))
                shares = [solved[..., owned] for owned in rows.ranges]
        block.local[:] = comm.deal(shares)[0]

    return Inverse(solve, definite=False)
