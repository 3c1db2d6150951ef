"""Factors of a sparse Ω that stay distributed, so that no rank holds a whole one."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.cholesky import Solver, softest_by_bisection
from .._kernels.stacks import Array
from .._operators.stored import StoredOperator
from .inverse import Inverse
from .parallel_ldl import ParallelLdl
from .shifted import shifted_rows


def inverse(matrix: StoredOperator) -> Inverse:
    space = matrix.space
    factors: list[ParallelLdl] = []

    def solve(block: Block) -> None:
        for factor, columns in zip(factors, block.sectors, strict=True):
            columns[:] = factor.solve(columns)

    def free() -> None:
        for factor in factors:
            factor.close()

    for sector, part in enumerate(map(sparse.csr_matrix, matrix.parts)):
        factors.append(ParallelLdl(space.rows, part))
        if factors[-1].negative != 0:
            pair = space.zeros(1)
            pair.local[0, sector] = _softest_vector(space, part)
            return Inverse(None, False, pair, free)
    return Inverse(solve, _free=free)


def _shifted_factor(matrix: StoredOperator, shift: float) -> ParallelLdl:
    return ParallelLdl(matrix.space.rows.scaled(2), shifted_rows(matrix.space, matrix.parts, shift))


def shifted_inverse(matrix: StoredOperator, shift: float) -> Inverse:
    factor = _shifted_factor(matrix, shift)

    def solve(block: Block) -> None:
        side_by_side = block.local.swapaxes(1, 2)
        solved = factor.solve(side_by_side.reshape(len(block), 2 * block.local.shape[2]))
        side_by_side[:] = solved.reshape(side_by_side.shape)

    return Inverse(solve, factor.negative == 0, _free=factor.close)


def count_below(matrix: StoredOperator, shift: float, accuracy: float) -> int | None:
    space = matrix.space
    with closing(_shifted_factor(matrix, shift)) as factor:
        probes, count = space.random(4, 0).local.reshape(4, 2 * space.rows.local), factor.negative
        if count is None or not factor.backward_error(probes) <= accuracy or count % space.width:
            return None
    return count // space.width


def is_definite(matrix: StoredOperator) -> bool:
    for part in matrix.parts:
        with closing(ParallelLdl(matrix.space.rows, part)) as factor:
            if factor.negative != 0:
                return False
    return True


def _softest_vector(space: Space, local: Any) -> Array:
    rows, comm = space.rows, space.comm
    identity = sparse.eye(rows.local, rows.size, rows.start if rows.local else 0, format="csr")
    made: list[ParallelLdl] = []

    def factor(shift: float) -> Solver | None:
        if made:
            made.pop().close()
        made.append(ParallelLdl(rows, local + shift * identity))
        return made[0].solve if made[0].negative == 0 else None

    def norm(vector: Array) -> float:
        return float(np.sqrt(comm.sum(np.square(vector).sum())[0]))

    largest = comm.max(np.max(np.asarray(abs(local).sum(axis=1)), initial=0.0))
    return softest_by_bisection(factor, largest, space.random(1, 0).local[:, 0], norm)
