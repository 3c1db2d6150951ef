"""Ω as the methods see it: a PETSc shell Mat that multiplies blocks in real coordinates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._parallel.runtime import PETSc


class Diagonal(NamedTuple):
    """This rank's part of Diag(A), which is real, and of Diag(B)."""

    a: Array
    b: Array

    def without_coupling(self) -> Diagonal:
        return Diagonal(self.a, np.zeros_like(self.b))


class Operator(ABC):
    """Ω as something that multiplies blocks. Stored matrices, shells and functions all derive from it."""

    kind = "shell"
    coupled = True
    """False where it is known that there is no B."""
    may_be_copied = True
    """False where the user has said that memory is tight."""
    costly = False
    """It is the host's, and its products are taken to be nearly all of the cost."""
    on_resonant: Operator | None = None
    """Ω for vectors with Y = 0, where those take fewer of the host's products."""
    phase_diagonal: tuple[Array, Array] | None = None
    """That of a shell of M, whose positions and momenta may differ by more digits than `diagonal` holds."""
    scale: Any = None
    """Its norm and noise, where they are known without probing."""
    measured: Any = None
    """The same, where the caller has probed it and accepts its defects."""
    if_unstructured = "Its product with the conjugate of a vector must be the conjugate of its product"
    if_asymmetric = "A must be Hermitian, and B symmetric rather than Hermitian"
    """What the user is told where a probe finds these defects. It depends on how the operator was given."""
    _mat: Any = None

    def __init__(self, space: Space, diagonal: Diagonal | None = None) -> None:
        self.space, self.comm = space, space.comm
        self.diagonal = diagonal

    @abstractmethod
    def multiply(self, block: Block, out: Block) -> None:
        """The numeric phase of the product, for both this Mat and `Problem.omega`."""

    def apply(self, block: Block, out: Block | None = None) -> Block:
        """Ω times a block, by MatMatMult. The Mat of `out` keeps the product's set-up, and is not that of `block`."""
        out = self.space.empty(len(block)) if out is None else out
        if not self._mat:
            sizes = (self.space.column_sizes,) * 2
            self._mat = self.comm.temporary(PETSc.Mat().createPython(sizes, _Shell(), comm=self.comm.petsc).setUp())
        self.comm.profile.counts.update(operator_applications=1, operator_vectors=len(block))
        with self.comm.profile.phase("operator"):
            self._mat.getPythonContext().run(self, self._mat, block, out)
        return out

    def release(self) -> Any:
        """Lets go of the matrices and of the host's objects, even where a traceback still holds the operator."""
        comm = self.comm
        vars(self).clear()
        return comm.close_for(self)

    def without_coupling(self) -> Operator:
        """Φ(A, 0)."""
        return TammDancoff(self)

    def shifted(self, shift: float) -> Operator:
        """Ω + σI, in the same form as Ω."""
        return self.plus(shift)

    def plus(self, shift: float) -> Operator:
        """Ω + σI as a shell, which copies no matrix."""
        return _Shifted(self, shift)

    @property
    def entries(self) -> float:
        """Real numbers in a stored Ω. A shell is taken to cost as much as a dense matrix."""
        return float(self.space.sector_count) * self.space.rows.size**2


class _Shell:
    """The context of an operator's Mat. It refers to nothing between products, and so keeps no matrix alive."""

    def run(self, operator: Operator, mat: Any, block: Block, out: Block) -> None:
        self._operator, self._out = operator, out
        self._errors: list[BaseException] = []
        try:
            mat.matMult(block.activate(), result=out.activate(create=False))
        finally:
            del self._operator, self._out
        if self._errors:
            raise self._errors.pop()

    def productSetFromOptions(self, mat: Any, kind: str, A: Any, B: Any, C: Any) -> bool:
        return kind == "AB"

    def productSymbolic(self, mat: Any, product: Any, kind: str, A: Any, B: Any, C: Any) -> None:
        if not product.getType():
            self._out.store_in(product)

    def productNumeric(self, mat: Any, product: Any, kind: str, A: Any, B: Any, C: Any) -> None:
        space = self._operator.space
        try:
            self._operator.multiply(Block.active_in(space, B), Block.active_in(space, product))
        except BaseException as error:  # PETSc would wrap it, and leave its log events open
            self._errors.append(error)


class TammDancoff(Operator):
    """Ω without B: the mean of Ω and C_n Ω C_n."""

    coupled = False

    def __init__(self, full: Operator) -> None:
        super().__init__(full.space, full.diagonal and full.diagonal.without_coupling())
        self._full, self.may_be_copied, self.costly = full, full.may_be_copied, full.costly
        self.on_resonant, self.scale = _UpperHalf(full), full.scale
        self.if_unstructured, self.if_asymmetric = full.if_unstructured, full.if_asymmetric

    def multiply(self, block: Block, out: Block) -> None:
        both = self.space.empty(2 * len(block))
        self._full.multiply(self.space.join(block, block.signature()), both)
        out.local[:] = (both[: len(block)].local + both[len(block) :].signature().local) / 2


class _UpperHalf(Operator):
    """[X; 0] ↦ [AX; 0]."""

    def __init__(self, full: Operator) -> None:
        super().__init__(full.space)
        self._full = full

    def multiply(self, block: Block, out: Block) -> None:
        self._full.multiply(block, out)
        out.assign(out.resonant())


class _Shifted(Operator):
    def __init__(self, plain: Operator, shift: float) -> None:
        super().__init__(plain.space, plain.diagonal and Diagonal(plain.diagonal.a + shift, plain.diagonal.b))
        self._plain, self._shift, self.may_be_copied, self.costly = plain, shift, plain.may_be_copied, plain.costly
        self.on_resonant, self.coupled = plain.on_resonant and plain.on_resonant.shifted(shift), plain.coupled

    def multiply(self, block: Block, out: Block) -> None:
        self._plain.multiply(block, out)
        out.local += self._shift * block.local
