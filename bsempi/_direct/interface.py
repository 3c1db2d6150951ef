"""The one way to direct linear algebra on Ω."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._kernels.cholesky import Cost
from .._kernels.stacks import Array
from .._operators.operator import Operator
from .._operators.stored import StoredOperator
from .._parallel.cyclic import smallest_order
from .._parallel.elpa import elpa_for
from . import (
    cost,
    cyclic_eigenvectors,
    cyclic_factors,
    distributed,
    forming,
    from_single,
    inertia,
    parallel_ldl,
    well_conditioned,
    whole,
)
from .cyclic_eigenvectors import Decomposition
from .dense_cost import Size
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
        """Whether factors of a sparse Ω are shared among the ranks."""
        return self._operator.storage.is_sparse and self._comm.size > 1 and parallel_ldl.package() is not None

    @cached_property
    def elpa(self) -> Any:
        """The library, where it is installed and Ω is large enough for its grid."""
        return elpa_for(self._comm) if self._space.n >= smallest_order(self._comm.size) else None

    @property
    def cyclic(self) -> bool:
        """Whether Cholesky factors of a dense Ω are shared among the ranks."""
        return not self._operator.storage.is_sparse and self._comm.size > 1 and self.elpa is not None

    @cached_property
    def cost(self) -> Cost:
        """The entries of a Cholesky factor, and the flops to make it once."""
        return cost.of_factor(self._operator)

    @property
    def flops(self) -> float:
        """Those of all ranks together, to factor Ω and, if it is a shell, to form it first."""
        forming_flops = 2 * self._operator.entries * self._space.rows.size * (not self._operator.storage.has_entries)
        return forming_flops + self.cost.flops * (1 if self.distributed or self.cyclic else self._comm.size)

    def factor_bytes(self, *, shifted: bool = False) -> float:
        operator, ranks, shared = self._operator, self._comm.size, self.distributed or self.cyclic
        return cost.factor_bytes(operator.storage, operator.entries, self.cost, ranks, shared, shifted)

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
            return self._once("factor", self._cholesky)
        matrix = self.matrix()
        with self._factoring():
            if self.distributed:
                return self._owned(distributed.shifted_inverse(matrix, shift))
            if self.cyclic:
                return self._owned(cyclic_factors.shifted_inverse(self.elpa, matrix, shift))
            return self._owned(whole.shifted_inverse(self._space, self._gathered(matrix), shift))

    def factorize_a(self) -> Inverse:
        """The inverse of Ω without its coupling blocks."""
        if not self._operator.coupled:
            return self.factorize()
        self._comm.require_memory(self.factor_bytes(), "a factor of A")
        A = self.matrix().without_coupling()
        of_a = self._owned(Direct(A).factorize())

        def solve(block: Block) -> None:
            of_a.solve(A.space.block(block.columns[:, None]))

        return Inverse(solve, of_a.definite, of_a.witness and self._space.adopt(of_a.witness))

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

    def factorize_at(self, shift: complex, norm: float) -> Inverse:
        """The inverse of Ω − zC_n for a complex z. Its blocks hold real parts, and then their imaginary parts."""
        with self._factoring():
            solver = self.on_root(lambda matrices: whole.complex_solver(self._space, matrices, shift, norm))
            return self._owned(whole.inverse_on_root(self._space, solver))

    def _cholesky(self) -> Inverse:
        self._comm.require_memory(self.factor_bytes(), "a factor of Ω")
        matrix = self.matrix()
        with self._factoring():
            if self.distributed:
                return self._owned(distributed.inverse(matrix))
            if self.cyclic:
                return self._owned(cyclic_factors.inverse(self.elpa, matrix))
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
        if self._operator.storage.is_sparse or paired:
            return self.count_below(shift, inertia.ROUGH * norm, paired=paired)
        with self._factoring():
            count = partial(inertia.count_dense, shift=shift, norm=norm, precision=precision)
            return self._comm.broadcast(self.on_root(partial(count, coupled=self._operator.coupled)))

    def is_definite(self, stiffening: float, norm: float) -> bool:
        """Whether Ω + δI is positive definite."""
        with self._factoring():
            if self.distributed:
                return distributed.is_definite(self.matrix().shifted(stiffening))
            if self.cyclic:
                return cyclic_factors.is_definite(self.elpa, self.matrix().shifted(stiffening))
            return self._comm.broadcast(self.on_root(lambda parts: inertia.is_definite(parts, stiffening, norm)))

    # Eigenvectors.

    def size(self, k: int, deflated: int, tol: float) -> Size:
        space, coupled = self._space, self._operator.coupled
        return Size(space.n, space.split, coupled, k, deflated, self._comm.size, lambda: bool(self.elpa), tol)

    def decompositions(self, size: Size, count: int, suffices: from_single.Suffices) -> Iterator[Decomposition]:
        """The lowest pairs by the quick ways that suit this size, the fastest first. Ω must be well conditioned."""
        if not (size.by_elpa or size.suits_quick_way):
            return
        what = f"the dense method at n = {size.n}"
        self._comm.require_memory(size._replace(k=count).usual_memory, what, on_root=not size.by_elpa)
        if size.from_single and count <= size.k:
            values, Z = self.eigenvectors(lambda parts: from_single.lowest(parts, count, suffices))
            self._comm.profile.counts["single_precision_reductions"] += 1
            yield from [] if values is None else [Decomposition(values, Z)]
        if size.by_elpa:
            ways = cyclic_eigenvectors.decompositions(self.elpa, self.matrix(), count)
            while True:
                with self._comm.profile.phase("rayleigh_ritz"):
                    if (found := next(ways, None)) is None:
                        return
                self._comm.profile.counts["elpa_solves"] += 1
                yield found
        else:
            values, Z = self.eigenvectors(lambda parts: well_conditioned.lowest(parts, count, size.coupled))
            yield from [] if values is None else [Decomposition(values, Z)]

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
        vectors.sectors[:] = (columns.real if self._space.split else columns).swapaxes(1, 2)
        return finding, vectors

    def sectors_on_root(self, block: Block) -> list[Any]:
        """All rows of some vectors, for a decomposition on rank 0."""
        return [self._space.rows.gather_matrix(sector.T, on_root=True) for sector in block.sectors]
