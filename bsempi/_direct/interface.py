"""The one way to direct linear algebra on Ω."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._kernels.cholesky import Cost
from .._kernels.stacks import Array
from .._operators.operator import Operator
from .._operators.stored import StoredOperator
from . import cost, distributed, forming, inertia, parallel_ldl, whole
from .inverse import Inverse


class Direct:
    """Forms, gathers and factors one operator, and says beforehand what that would cost. Every method is collective.

    Each of these steps is noted in the profile, from where it reaches `result.method`. What is made inside `stage` is
    reused there, and is freed when the outermost stage ends.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator, self._space, self._comm = operator, operator.space, operator.comm
        self._depth = 0
        self._kept: dict[str, Any] = {}
        self._inverses: list[Inverse] = []

    @contextmanager
    def stage(self) -> Iterator[None]:
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if not self._depth:
                self._kept.clear()
                while self._inverses:
                    self._inverses.pop().close()

    # Costs.

    @cached_property
    def spare_memory(self) -> float:
        """The bytes that a rank may spend on copies of Ω and on factors."""
        return cost.MEMORY_SHARE * self._comm.memory_per_rank()

    @property
    def distributed(self) -> bool:
        """Whether factors are shared among the ranks. Otherwise a rank holds a whole one."""
        return self._operator.kind == "sparse" and self._comm.size > 1 and parallel_ldl.package() is not None

    @cached_property
    def cost(self) -> Cost:
        """The entries of a Cholesky factor, and the flops to make it once."""
        return cost.of_factor(self._operator)

    @property
    def flops(self) -> float:
        """Those of all ranks together, to factor Ω and, if it is a shell, to form it first."""
        forming_flops = 2 * self._operator.entries * self._space.rows.size * (self._operator.kind == "shell")
        return forming_flops + self.cost.flops * (1 if self.distributed else self._comm.size)

    def factor_bytes(self, *, shifted: bool = False) -> float:
        operator, ranks = self._operator, self._comm.size
        return cost.factor_bytes(operator.kind, operator.entries, self.cost, ranks, self.distributed, shifted)

    def fits(self, *, shifted: bool = False) -> bool:
        return self._operator.may_be_copied and self.factor_bytes(shifted=shifted) <= self.spare_memory

    # Matrices.

    def formed(self, interrupted: Callable[[], bool] = bool) -> StoredOperator | None:
        """A shell as a stored matrix, from n products. None if `interrupted` said so between two of them."""
        self._comm.profile.steps.append("forming")
        return forming.formed(self._operator, interrupted)

    def matrix(self) -> StoredOperator:
        """Ω as a stored matrix, of which each rank holds its own rows."""
        if isinstance(self._operator, StoredOperator):
            return self._operator
        return self._once("formed", self.formed)

    def matrix_unless(self, interrupted: Callable[[], bool]) -> StoredOperator | None:
        """The same, where forming it may be interrupted."""
        if isinstance(self._operator, StoredOperator) or self._kept.get("formed") is not None:
            return self.matrix()
        self._kept["formed"] = self.formed(interrupted)
        return self._kept["formed"] or self._kept.pop("formed")

    def core(self, sites: Array, unit: float) -> Array:
        """The block of A on these sites, in single precision and divided by `unit`, whole on every rank."""
        return forming.core(self._operator, sites, unit)

    def on_root(self, task: Callable[[list[Any]], Any]) -> Any:
        """Gathers Ω on rank 0, and runs a task there on its sectors. The other ranks get None, or its exception."""
        matrices, answer = self._once("on root", lambda: self._gathered(self.matrix(), on_root=True)), None
        with self._comm.together():
            if self._comm.rank == 0:
                answer = task(matrices)
        return answer

    def _gathered(self, matrix: StoredOperator, *, on_root: bool = False) -> list[Any]:
        if self._comm.size > 1:
            self._comm.profile.steps.append("gathering")
            self._comm.profile.counts["gathered_bytes"] += int(8 * matrix.entries)
        return [self._space.rows.gather_matrix(part, on_root=on_root) for part in matrix.parts]

    def _once(self, name: str, make: Callable[[], Any]) -> Any:
        found = self._kept[name] if name in self._kept else make()
        if self._depth:
            self._kept[name] = found
        return found

    # Factors.

    def factorize(self, shift: float = 0.0) -> Inverse:
        """The inverse of Ω − σC_n by Cholesky, for a shift σ below the spectrum. Its `definite` says whether it was."""
        if not shift:
            return self._once("factor", lambda: self._cholesky(self.matrix, "a factor of Ω"))
        matrix = self.matrix()
        with self._factoring():
            if self.distributed:
                return self._owned(distributed.shifted_inverse(matrix, shift))
            return self._owned(whole.shifted_inverse(self._space, self._gathered(matrix), shift))

    def factorize_a(self) -> Inverse:
        """The inverse of Ω without its coupling blocks."""
        return self._cholesky(lambda: self.matrix().without_coupling(), "a factor of A")

    def factorize_own_block(self) -> Inverse:
        """The inverse of each rank's diagonal block of Ω, which needs no communication."""
        matrix = self.matrix()
        with self._factoring():
            return self._owned(whole.own_block_inverse(matrix))

    def factorize_inside(self, shift: float, norm: float, *, single: bool) -> Inverse:
        """The inverse of Ω − σC_n for a shift inside the spectrum, up to a factor for each vector."""
        with self._factoring():
            if self.distributed:
                return self._owned(distributed.shifted_inverse(self.matrix(), shift))
            solver = self.on_root(lambda matrices: whole.indefinite_solver(self._space, matrices, shift, norm, single))
            return self._owned(whole.inverse_on_root(self._space, solver))

    def _cholesky(self, make: Callable[[], StoredOperator], name: str) -> Inverse:
        self._comm.require_memory(self.factor_bytes(), name)
        matrix = make()
        with self._factoring():
            if self.distributed:
                return self._owned(distributed.inverse(matrix))
            return self._owned(whole.inverse(self._space, self._gathered(matrix)))

    def _owned(self, inverse: Inverse) -> Inverse:
        self._inverses.append(inverse)
        return inverse

    @contextmanager
    def _factoring(self) -> Iterator[None]:
        self._comm.profile.counts["factorizations"] += 1
        with self._comm.profile.phase("factorization"):
            yield
        self._comm.profile.steps.append("factoring")

    # Inertia.

    def count_below(self, shift: float, accuracy: float, *, paired: bool = False) -> int | None:
        """The eigenvalues between 0 and σ, each of which gives Ω − σC_n one negative eigenvalue.

        With `paired`, only those of the momentum k count. None where no factorization comes within `accuracy` of the
        matrix, as a sparse one without pivoting may not.
        """
        space = self._space
        with self._factoring():
            if self.distributed and not paired:
                count = distributed.count_below(self.matrix(), shift, accuracy)
                if count is not None or not inertia.is_small(space):
                    return count
            count_in = inertia.counter_for_k(space) if paired else inertia.counter(space)
            return self._comm.broadcast(self.on_root(lambda matrices: count_in(matrices, shift, accuracy)))

    def count_roughly(
        self, shift: float, norm: float, precision: type[np.floating], *, paired: bool = False
    ) -> int | None:
        """The same count for a shift inside the spectrum, by the cheaper elimination where Ω is dense."""
        if self._operator.kind == "sparse" or paired:
            return self.count_below(shift, inertia.ROUGH * norm, paired=paired)
        with self._factoring():
            return self._comm.broadcast(self.on_root(lambda parts: inertia.count_dense(parts, shift, norm, precision)))

    def is_definite(self, stiffening: float, norm: float) -> bool:
        """Whether Ω + δI is positive definite."""
        with self._factoring():
            if self.distributed:
                return distributed.is_definite(self.matrix().shifted(stiffening))
            return self._comm.broadcast(self.on_root(lambda parts: inertia.is_definite(parts, stiffening, norm)))

    # Eigenvectors.

    def eigenvectors(self, decompose: Callable[[list[Any]], tuple[Any, Array]]) -> tuple[Any, Block]:
        """Runs a dense decomposition on rank 0.

        It gives a finding and the sectors of some vectors, which are dealt out.
        """

        def shares(matrices: list[Any]) -> list[Any]:
            finding, columns = decompose(matrices)
            return [(finding, columns[:, owned]) for owned in self._space.rows.ranges]

        with self._comm.profile.phase("rayleigh_ritz"):
            finding, columns = self._comm.deal(self.on_root(shares) or [None] * self._comm.size)[0]
        vectors = self._space.empty(columns.shape[2] // self._space.width)
        vectors.sectors[:] = columns.swapaxes(1, 2)
        return finding, vectors

    def sectors_on_root(self, block: Block) -> list[Any]:
        """All rows of some vectors, for a decomposition on rank 0."""
        return [self._space.rows.gather_matrix(sector.T, on_root=True) for sector in block.sectors]
