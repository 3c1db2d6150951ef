"""Preconditioners that solve with a Cholesky factor."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import NotDefiniteError
from .._kernels.cholesky import Cost, Solver, cholesky, cost, softest_vector
from .._kernels.stacks import Array
from .._operators.base import Operator
from .._operators.probe import Scale
from .._operators.stored import stored
from .._steps.definiteness import refuse_if_soft
from .base import Preconditioner


class Replica:
    """A copy of Ω on every rank, made when first needed, for factoring."""

    def __init__(self, operator: Operator, scale: Scale) -> None:
        self.operator, self.scale, self.space = operator, scale, operator.space
        self.factor: Factor | None = None

    @cached_property
    def matrices(self) -> list[Any]:
        return [self.space.rows.gather_matrix(part) for part in self.operator.matrices()]

    @cached_property
    def _room(self) -> float:
        return 0.5 * self.space.comm.memory_per_rank()

    @cached_property
    def cost(self) -> Cost:
        """Of the factors of all sectors. Infinite if Ω itself is too large to copy."""
        operator = self.operator
        if operator.kind != "sparse":
            return Cost(operator.entries, operator.entries * self.space.rows.size / 3)
        if 40 * operator.entries > self._room:
            return Cost(np.inf, np.inf)
        return Cost(*np.sum([cost(matrix) for matrix in self.matrices], axis=0))

    def size(self, *, shifted: bool = False) -> float:
        """Bytes on each rank."""
        copies = self.operator.kind == "shell" or self.space.comm.size > 1
        return 8 * self.cost.entries * (1 + copies + 3 * shifted)

    def fits(self, *, shifted: bool = False) -> bool:
        return self.operator.may_be_copied and self.size(shifted=shifted) <= self._room


class Factor(Preconditioner):
    """Ω⁻¹. Every rank holds the factor, and solves for its share of the block's columns."""

    name = "factor"

    def __init__(self, replica: Replica) -> None:
        self._space = replica.space
        self._space.comm.require_memory(replica.size(), f"the preconditioner '{self.name}'")
        with self._space.comm.ledger.phase("factorization"):
            self._solvers = self._factor(replica, self._matrices(replica), replica.space.rows.own)

    def _matrices(self, replica: Replica) -> list[Any]:
        return replica.matrices

    def _factor(self, replica: Replica, matrices: list[Any], own: slice) -> list[Solver]:
        """Factors each sector. Where one is not definite, its softest vector's rows `own` are the evidence."""
        space, solvers = replica.space, []
        for sector, matrix in enumerate(matrices):
            solver = None
            with space.comm.together():
                solver = cholesky(matrix) if matrix.shape[0] else lambda rows: rows
            if space.comm.any(solver is None):
                pair = space.zeros(1)
                if solver is None:
                    pair[0, sector] = softest_vector(matrix)[own]
                refuse_if_soft(replica.operator, replica.scale, self._witness(pair))
                raise NotDefiniteError(
                    "Ω is not positive definite to working precision: its Cholesky factorization failed"
                )
            assert solver is not None
            solvers.append(solver)
        return solvers

    def _witness(self, pair: Array) -> Array:
        return pair

    def apply(self, R: Array, theta: Array, active: Array) -> None:
        self.solve(R)

    def solve(self, R: Array) -> None:
        if self._space.comm.size == 1:
            self._solve(R)
            return
        columns = self._space.rows.to_columns(R)
        self._solve(columns)
        self._space.rows.from_columns(columns, out=R)

    def _solve(self, block: Array) -> None:
        for solver, sector in zip(self._solvers, self._space.sectors(block), strict=True):
            for start in range(0, len(sector), 64):
                sector[start : start + 64] = solver(sector[start : start + 64])


def factor_of(replica: Replica) -> Factor:
    """Made once, however many stages of a solve use it."""
    replica.factor = replica.factor or Factor(replica)
    return replica.factor


class CholeskyOfA(Factor):
    """The paper's Φ(A, 0)⁻¹, by a complete factorization."""

    name = "cholesky"

    def _matrices(self, replica: Replica) -> list[Any]:
        parts = stored(replica.space, replica.operator.matrices()).without_coupling().parts
        return [replica.space.rows.gather_matrix(part) for part in parts]

    def _witness(self, pair: Array) -> Array:
        return pair + self._space.signature(pair)  # Y = 0


class BlockJacobi(Factor):
    """The inverse of each rank's diagonal block of Ω. It needs no copy of Ω, and no communication."""

    name = "block-jacobi"

    def __init__(self, replica: Replica) -> None:
        space = self._space = replica.space
        with space.comm.ledger.phase("factorization"):
            blocks = [part[:, space.rows.own] for part in replica.operator.matrices()]
            self._solvers = self._factor(replica, blocks, slice(None))

    def apply(self, R: Array, theta: Array, active: Array) -> None:
        self._solve(R)


class ShiftedFactor(Factor):
    """(Ω − σC_n)⁻¹, for a shift σ below the spectrum. `definite` says whether it was below."""

    name = "shifted-factor"

    def __init__(self, replica: Replica, shift: float) -> None:
        space = self._space = replica.space
        solver = None
        with space.comm.ledger.phase("factorization"), space.comm.together():
            solver = cholesky(shifted_matrix(replica.matrices, shift))
        self.definite = not space.comm.any(solver is None)
        self._solvers = [solver] if solver else []

    def _solve(self, block: Array) -> None:
        for start in range(0, len(block), 32):
            pairs = block[start : start + 32]
            if self._space.split:
                pairs[:] = self._solvers[0](pairs.reshape(len(pairs), -1)).reshape(pairs.shape)
            else:
                solved = self._solvers[0](pairs[:, 0] + 1j * pairs[:, 1])
                pairs[:, 0], pairs[:, 1] = solved.real, solved.imag


def shifted_matrix(matrices: list[Any], shift: float) -> Any:
    """Ω − σC_n: real on [u; v] in a split space, and otherwise complex Hermitian on u + iv."""
    order, is_sparse = matrices[0].shape[0], sparse.issparse(matrices[0])
    if len(matrices) == 2:
        coupling = -shift * (sparse.identity(order) if is_sparse else np.eye(order))
        return (sparse.bmat if is_sparse else np.block)([[matrices[0], coupling], [coupling, matrices[1]]])
    if is_sparse:
        return matrices[0] + sparse.kron(sparse.identity(order // 2), 1j * shift * np.array([[0, 1], [-1, 0]]))
    matrix, q = matrices[0].astype(complex), np.arange(0, order, 2)
    matrix[q, q + 1] += 1j * shift
    matrix[q + 1, q] -= 1j * shift
    return matrix
