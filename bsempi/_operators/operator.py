"""Ω as the methods see it: a PETSc shell Mat that multiplies blocks in real coordinates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._blocks.block import Block
from .._blocks.hermitian import without_y
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._parallel.runtime import PETSc
from .kernels import Held, Kernel
from .storage import SHELL

if TYPE_CHECKING:
    from .stored import StoredOperator


class Diagonal(NamedTuple):
    """This rank's part of Diag(A), which is real, and of Diag(B)."""

    a: Array
    b: Array

    def without_coupling(self) -> Diagonal:
        return Diagonal(self.a, np.zeros_like(self.b))


class Operator(ABC):
    """Ω as something that multiplies blocks. Stored matrices, shells and functions all derive from it."""

    storage = SHELL
    held: Held | None = None
    """How its entries are held, if it is dense."""
    rounding = 0.0
    """The error of a product with a unit vector, where this is a rough Ω from `within`."""
    may_be_copied = True
    """False where the user has said that memory is tight."""
    costly = False
    """It is the host's, and its products are taken to be nearly all of the cost."""
    on_resonant: Operator | None = None
    """Ω for vectors with Y = 0, where those take fewer of the host's products."""
    phase_diagonal: tuple[Array, Array] | None = None
    """That of a shell of M, whose positions and momenta may differ by more digits than `diagonal` holds."""
    by_sum_and_difference = False
    """A + B and A − B were given apart, and so may have different units."""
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

    @property
    def coupled(self) -> bool:
        """False where the operator is A alone, on vectors without Y."""
        return not self.space.hermitian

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
            source, image = (_padded(block), _padded(out)) if self.space.padded else (block, out)
            self._mat.getPythonContext().run(self, self._mat, source, image)
            if image is not out:
                out.assign(image.at(slice(self.space.rows.local)))
        return out

    def release(self) -> Any:
        """Lets go of the matrices and of the host's objects, even where a traceback still holds the operator."""
        comm = self.comm
        vars(self).clear()
        return comm.close_for(self)

    def without_coupling(self) -> Operator:
        """A alone, on vectors without Y."""
        return _UpperLeft(self) if self.coupled else self

    def with_y(self) -> Operator:
        """Ω on both halves of a vector, also where there is no B."""
        return self if self.coupled else _BothHalves(self)

    def within(self, error: float, pairs: int) -> Operator:
        """The cheapest Ω, for blocks of so many pairs, whose `rounding` is at most the error. Collective.

        A rough one is only for vectors whose length is within a few orders of 1. No verdict may rest on it.
        """
        return self

    def by(self, kernel: Kernel | None) -> Operator:
        """Ω as this kernel multiplies by it. Only a dense matrix has kernels, and None stands for the exact product."""
        return self

    def in_place(self) -> StoredOperator | None:
        """The same Ω for one solve, on the host's own entries, if those can be multiplied faster than by the host."""
        return None

    def shifted(self, shift: float) -> Operator:
        """Ω + σI, in the same form as Ω."""
        return self.plus(shift)

    def with_origin(self, shift: float) -> tuple[Operator, bool]:
        """Ω + σI for a whole solve, and whether its products are free of the rounding of σ."""
        return (self.shifted(shift), False) if shift else (self, True)

    def with_masks(self, damping: Array) -> Operator:
        """The same Ω, in a space whose random vectors have entries of these sizes."""
        masked = copy(self)
        masked.space, masked._mat = self.space.damped(damping), None
        return masked

    def plus(self, shift: float) -> Operator:
        """Ω + σI as a shell, which copies no matrix."""
        return _Shifted(self, shift)

    @property
    def entries(self) -> float:
        """Real numbers in a stored Ω. A shell is taken to cost as much as a dense matrix."""
        return self.space.pair_bytes / 8 * self.space.n**2


def _padded(block: Block) -> Block:
    """With an even number of rows."""
    return block.space.block(np.pad(block.local, ((0, 0), (0, 0), (0, block.local.shape[2] % 2))))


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
            self._operator.multiply(*(space.in_mat(M.getDenseArray().T[M.getAttr("active")]) for M in (B, product)))
        except BaseException as error:  # PETSc would wrap it, and leave its log events open
            self._errors.append(error)


class _UpperLeft(Operator):
    """X ↦ AX, as the upper half of Ω[X; 0]."""

    def __init__(self, whole: Operator) -> None:
        super().__init__(without_y(whole.space), whole.diagonal and whole.diagonal.without_coupling())
        self._whole, self.may_be_copied, self.costly, self.scale = whole, whole.may_be_copied, whole.costly, whole.scale
        self.if_asymmetric = whole.if_asymmetric

    def multiply(self, block: Block, out: Block) -> None:
        whole = self._whole.on_resonant or self._whole
        whole.multiply(whole.space.adopt(block), image := whole.space.empty(len(block)))
        out.assign(self.space.adopt(image))


class _BothHalves(Operator):
    """Φ(A, 0), which multiplies u and v by A."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A.space.full, A.diagonal)
        self._A, self.may_be_copied, self.costly, self.scale = A, A.may_be_copied, A.costly, A.scale

    def multiply(self, block: Block, out: Block) -> None:
        self._A.multiply(*(self._A.space.block(pairs.columns[:, None]) for pairs in (block, out)))


class _Shifted(Operator):
    def __init__(self, plain: Operator, shift: float) -> None:
        super().__init__(plain.space, plain.diagonal and Diagonal(plain.diagonal.a + shift, plain.diagonal.b))
        self._plain, self._shift, self.may_be_copied, self.costly = plain, shift, plain.may_be_copied, plain.costly
        self.on_resonant = plain.on_resonant and plain.on_resonant.shifted(shift)

    def multiply(self, block: Block, out: Block) -> None:
        self._plain.multiply(block, out)
        out.local += self._shift * block.local
