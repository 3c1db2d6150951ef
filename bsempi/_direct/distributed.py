"""Factors of a sparse Ω that stay distributed, so that no rank holds a whole one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.cholesky import Solver, softest_by_bisection
from .._kernels.stacks import Array
from .._operators.stored import StoredOperator, sparse_real_form
from .._parallel.layout import Layout
from .inverse import Inverse
from .parallel_ldl import ParallelLdl
from .shifted import shifted_rows


def _real_parts(matrix: StoredOperator) -> tuple[Layout, list[Any]]:
    """The packages give the inertia only of a real matrix. So a complex A acts on the two parts of each entry."""
    parts = [sparse.csr_matrix(part) for part in matrix.parts]
    if matrix.coupled or matrix.space.split:
        return matrix.space.rows, parts
    return matrix.space.full.rows, [sparse_real_form(parts[0], 0 * parts[0])]


def _by_sector(factors: list[ParallelLdl]) -> Callable[[Block], None]:
    def solve(block: Block) -> None:
        for factor, columns in zip(factors, block.sectors.view(float), strict=True):
            columns[:] = factor.solve(columns)

    return solve


def inverse(matrix: StoredOperator) -> Inverse:
    rows, parts = _real_parts(matrix)
    factors: list[ParallelLdl] = []

    def free() -> None:
        for factor in factors:
            factor.close()

    for sector, part in enumerate(parts):
        factors.append(ParallelLdl(rows, part))
        if factors[-1].negative != 0:
            pair = matrix.space.zeros(1)
            pair.local.view(float)[0, sector] = _softest_vector(rows, part)
            return Inverse(None, False, pair, free)
    return Inverse(_by_sector(factors), _free=free)


def _shifted_factor(matrix: StoredOperator, shift: float) -> ParallelLdl:
    if matrix.coupled:
        return ParallelLdl(matrix.space.rows.scaled(2), shifted_rows(matrix.space, matrix.parts, shift))
    rows, (part,) = _real_parts(matrix.shifted(-shift))
    return ParallelLdl(rows, part)


def shifted_inverse(matrix: StoredOperator, shift: float) -> Inverse:
    factor = _shifted_factor(matrix, shift)

    def solve(block: Block) -> None:
        side_by_side = block.local.swapaxes(1, 2)
        solved = factor.solve(side_by_side.reshape(len(block), 2 * block.local.shape[2]))
        side_by_side[:] = solved.reshape(side_by_side.shape)

    return Inverse(solve if matrix.coupled else _by_sector([factor]), factor.negative == 0, _free=factor.close)


def count_below(matrix: StoredOperator, shift: float, accuracy: float) -> int | None:
    space = matrix.space
    with closing(_shifted_factor(matrix, shift)) as factor:
        probes, count = space.random(4, 0).local.view(float), factor.negative
        probes = probes.reshape(4, probes[0].size)
        if count is None or not factor.backward_error(probes) <= accuracy or count % space.reals:
            return None
    return count // space.reals


def is_definite(matrix: StoredOperator) -> bool:
    rows, parts = _real_parts(matrix)
    for part in parts:
        with closing(ParallelLdl(rows, part)) as factor:
            if factor.negative != 0:
                return False
    return True


def _softest_vector(rows: Layout, local: Any) -> Array:
    comm = rows.comm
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
    return softest_by_bisection(factor, largest, Space(rows, split=True).random(1, 0).local[:, 0], norm)
