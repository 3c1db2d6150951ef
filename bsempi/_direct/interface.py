"""The one way to direct linear algebra on Ω."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import EPS, Array
from .._operators.operator import Operator
from .._operators.stored import StoredOperator
from .._parallel.cyclic import CyclicGrid, smallest_order
from .._parallel.libraries import Library, library_for
from . import (
    all_states,
    core,
    cost,
    cyclic_eigenvectors,
    cyclic_factors,
    cyclic_inertia,
    distributed,
    forming,
    from_single,
    inertia,
    on_root,
    whole,
)
from .all_states import Finding, Range
from .hermitian_form import HermitianForm
from .inverse import Inverse
from .routines import LAPACK, Attempt, Decomposition, DensePlan, Routine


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
        return self._operator.storage.is_sparse and self._comm.size > 1 and cost.has_parallel_sparse_solver()

    @cached_property
    def library(self) -> Library | None:
        """ELPA or ScaLAPACK, where one is installed and Ω is large enough for its grid."""
        return library_for(self._comm) if self._space.n >= smallest_order(self._comm.size) else None

    @property
    def cyclic(self) -> bool:
        """Whether factors of a dense Ω are shared among the ranks."""
        return not self._operator.storage.is_sparse and self._comm.size > 1 and self.library is not None

    @cached_property
    def cost(self) -> cost.FactorCost:
        operator, space = self._operator, self._space
        form = operator.storage, operator.entries, space.n, space.split, operator.coupled
        return cost.FactorCost(*form, cost.of_factor(operator), self._comm.size, self.distributed or self.cyclic)

    def fits(self, *, shifted: bool = False) -> bool:
        """Whether a factor is allowed, and has room."""
        return self._operator.may_be_copied and self.cost.fits(self.spare_memory, shifted)

    def _for_scalapack(self, *, shifted: bool) -> tuple[Library, StoredOperator]:
        """A factor that it cannot count is refused before a shell is formed."""
        self.cost.require_countable(shifted)
        assert self.library is not None
        return self.library, self.matrix()

    # Matrices.

    def formed(self, interrupted: Callable[[], bool] = lambda: False) -> StoredOperator | None:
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

    def core(self, sites: Array, unit: float, *, shared: bool) -> tuple[Array, Array]:
        """The eigenvalues of the block of A on these sites, and this rank's rows of its vectors."""
        library = self.library if shared else None
        return core.eigenpairs(self._comm, library, forming.submatrix_of_a(self._operator, sites), unit)

    def _on_root(self, task: Callable[[list[Any]], Any]) -> Any:
        """Gathers Ω on rank 0, and runs a task there on its sectors. The other ranks get None, or its exception."""
        matrices, answer = self._once("on root", lambda: self._gathered(self.matrix(), on_root=True)), None
        with self._comm.together():
            if self._comm.rank == 0:
                answer = task(matrices)
        return answer

    def _gathered(self, matrix: StoredOperator, *, on_root: bool = False) -> list[Any]:
        self._note_gathering(matrix)
        return [self._space.rows.gather_matrix(part, on_root=on_root) for part in matrix.parts]

    def _note_gathering(self, matrix: StoredOperator) -> None:
        if self._comm.size > 1:
            self._comm.profile.steps.append("gathering")
            self._comm.profile.counts["gathered_bytes"] += int(8 * matrix.entries)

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
        with self._factoring():
            if self.distributed:
                return self._owned(distributed.shifted_inverse(self.matrix(), shift))
            if self.cyclic:
                return self._owned(cyclic_factors.shifted_inverse(*self._for_scalapack(shifted=True), shift))
            return self._owned(whole.shifted_inverse(self._space, self._gathered(self.matrix()), shift))

    def factorize_a(self) -> Inverse:
        """The inverse of Ω without its coupling blocks."""
        if not self._operator.coupled:
            return self.factorize()
        self._comm.require_memory(self.cost.bytes(shifted=False), "a factor of A")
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
            if self.cyclic:
                given = self._for_scalapack(shifted=True)
                return self._owned(cyclic_factors.inverse_inside(*given, shift, norm, single))
            solver = self._on_root(lambda matrices: whole.indefinite_solver(self._space, matrices, shift, norm, single))
            return self._owned(whole.inverse_on_root(self._space, solver))

    def factorize_at(self, shift: complex, norm: float) -> Inverse:
        """The inverse of Ω − zC_n for a complex z. Its blocks hold real parts, and then their imaginary parts."""
        shift += 1j * EPS * norm * (not shift.imag)  # so that it is never exactly singular
        with self._factoring():
            if self.cyclic:
                return self._owned(cyclic_factors.inverse_at(*self._for_scalapack(shifted=True), shift))
            solver = self._on_root(lambda matrices: whole.complex_solver(self._space, matrices, shift))
            return self._owned(whole.inverse_on_root(self._space, solver))

    def _cholesky(self) -> Inverse:
        self._comm.require_memory(self.cost.bytes(shifted=False), "a factor of Ω")
        library, matrix = self._for_scalapack(shifted=False) if self.cyclic else (None, self.matrix())
        with self._factoring():
            if self.distributed:
                return self._owned(distributed.inverse(matrix))
            if library:
                return self._owned(cyclic_factors.inverse(library, matrix))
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

    def count_below(self, shift: float, norm: float, accuracy: float, *, paired: bool = False) -> int | None:
        """The eigenvalues between 0 and σ, each of which gives Ω − σC_n one negative eigenvalue.

        With `paired`, only those of the momentum k count. None where no factorization comes within `accuracy` of the
        matrix, as one without pivoting may not.
        """
        space = self._space
        with self._factoring():
            if self.cyclic:
                return cyclic_inertia.count_below(*self._for_scalapack(shifted=True), shift, norm, accuracy, paired)
            if self.distributed and not paired:
                count = distributed.count_below(self.matrix(), shift, accuracy)
                if count is not None or not inertia.is_small(space):
                    return count
            count_in = inertia.counter_for_k(space) if paired else inertia.counter(space)
            return self._comm.broadcast(self._on_root(lambda matrices: count_in(matrices, shift, accuracy)))

    def count_roughly(
        self, shift: float, norm: float, precision: type[np.floating], *, paired: bool = False
    ) -> int | None:
        """The same count for a shift inside the spectrum, by the cheaper elimination where a dense Ω is gathered."""
        if self._operator.storage.is_sparse or paired or self.cyclic:
            return self.count_below(shift, norm, inertia.ROUGH_ACCURACY * norm, paired=paired)
        with self._factoring():
            count = partial(inertia.count_dense, shift=shift, norm=norm, precision=precision)
            return self._comm.broadcast(self._on_root(partial(count, coupled=self._operator.coupled)))

    def is_definite(self, stiffening: float, norm: float) -> bool:
        """Whether Ω + δI is positive definite."""
        with self._factoring():
            if self.distributed:
                return distributed.is_definite(self.matrix().shifted(stiffening))
            if self.cyclic:
                library, matrix = self._for_scalapack(shifted=False)
                return cyclic_factors.is_definite(library, matrix.shifted(stiffening))
            return self._comm.broadcast(self._on_root(lambda parts: inertia.is_definite(parts, stiffening, norm)))

    # Eigenvectors.

    def decomposition(self, plan: DensePlan, attempt: Attempt, suffices: from_single.Suffices) -> Decomposition | None:
        """By one of the quick routines. None where that finds Ω not definite, or not well conditioned."""
        routine, count, spread = attempt.routine, attempt.vectors, plan.most_spread
        if routine is Routine.FROM_SINGLE:
            self._comm.profile.counts["single_precision_reductions"] += 1
            values, Z = self._eigenvectors(lambda parts: from_single.lowest(parts, count, spread, suffices))
        elif routine is Routine.SINGULAR_VALUES:
            values, Z = self._eigenvectors(lambda parts: on_root.by_singular_values(parts, count, spread))
        else:
            given = self._for_grid(plan)
            with self._comm.profile.phase("rayleigh_ritz"):
                return cyclic_eigenvectors.ROUTINES[routine](*given, count, spread)
        return None if values is None else Decomposition(values, Z)

    def refined_on_grid(self, plan: DensePlan, wanted: Range, *, paired: bool) -> Finding | None:
        """Any range of pairs, by Newton steps. With `paired`, only those of the momentum k."""
        (library, matrix), form = self._for_grid(plan), HermitianForm(self._space, paired)
        self._comm.profile.counts["refined_solves"] += 1
        with self._comm.profile.phase("rayleigh_ritz"), closing(CyclicGrid(library, form.rows)) as grid:
            omega = grid.from_rows(form.omega(matrix), form.dtype)
            return all_states.in_range(omega, form, self._space.n // (1 + paired), wanted, definite=plan.definite)

    def refined_on_root(self, count: int, refine: bool) -> tuple[float | None, Block]:
        """The eigenvalue after the lowest pairs, and their vectors. Or None, and a pair without curvature."""
        return self._eigenvectors(lambda parts: on_root.by_rayleigh_ritz(parts, count, refine))

    def _for_grid(self, plan: DensePlan) -> tuple[Library | None, StoredOperator]:
        """Without a library, the grid is rank 0 alone."""
        if plan.library == LAPACK:
            self._note_gathering(self.matrix())
            return None, self.matrix()
        self._comm.profile.counts[f"{plan.library.lower()}_solves"] += 1
        return self.library, self.matrix()

    def _eigenvectors(self, decompose: Callable[[list[Any]], tuple[Any, Array]]) -> tuple[Any, Block]:
        """Runs a dense decomposition on rank 0.

        It gives a finding and the sectors of some vectors, which are dealt out.
        """

        def shares(matrices: list[Any]) -> list[Any]:
            finding, columns = decompose(matrices)
            return [(finding, columns[:, owned]) for owned in self._space.rows.ranges]

        with self._comm.profile.phase("rayleigh_ritz"):
            finding, columns = self._comm.deal(self._on_root(shares) or [None] * self._comm.size)[0]
        vectors = self._space.empty(columns.shape[2] // self._space.width)
        vectors.sectors[:] = (columns.real if self._space.split else columns).swapaxes(1, 2)
        return finding, vectors
