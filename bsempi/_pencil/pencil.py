"""The eigenproblem Ωz = λC_n z that a method is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import Orthogonal, project
from .._blocks.space import Space
from .._direct.interface import Direct
from .._kernels import stacks
from .._kernels.stacks import Array, Stack
from .._operators.block_diagonal import BlockDiagonal
from .._operators.operator import Operator
from .._operators.probing import Scale, estimate_diagonal
from .._operators.single_precision import SingleOperator
from .._operators.stored import DenseOperator
from .._parallel.communicator import Communicator
from .._parallel.ordering import Ordering

_MANY = 2  # times the new directions
_HARMLESS = 1e-13  # of a deflated vector in a direction, which enters a Ritz vector in proportion to its residual


@dataclass(frozen=True)
class Pencil:
    omega: Operator
    scale: Scale
    _diagonal: Callable[[], BlockDiagonal]
    direct: Direct
    _single: SingleOperator | None
    ordering: Ordering
    """Of the host's vectors."""
    symplectic: bool
    """The user gave M, and is spoken to in its terms."""
    deflated: Block
    """Known eigenvectors, C_n-orthonormal, that the wanted ones must be orthogonal to."""
    deflated_values: Array
    shift: float = 0.0
    """What was added to Ω, and so to every eigenvalue, to make a Tamm–Dancoff problem definite."""
    balance: Array | None = None
    """F, where this is FMF for the user's M."""
    paired: bool = False
    """It holds k and −k, and the user's problem is that of k."""
    both_momenta: bool = False
    """For a paired pencil: the states of −k are wanted too."""
    advice: frozenset[str] = frozenset()
    """The options that an error may advise, because the call takes them and they were not given."""

    @classmethod
    def of(cls, omega: Operator, scale: Scale, ordering: Ordering, symplectic: bool) -> Pencil:
        @cache
        def diagonal() -> BlockDiagonal:
            return BlockDiagonal(omega.space, omega.diagonal or estimate_diagonal(omega, scale), scale.norm)

        single = SingleOperator(omega) if isinstance(omega, DenseOperator) else None
        nothing = omega.space.empty(0), np.zeros(0)
        return cls(omega, scale, diagonal, Direct(omega), single, ordering, symplectic, *nothing)

    def with_operator(self, omega: Operator) -> Pencil:
        """For another form of the same Ω."""
        other = Pencil.of(omega, self.scale, self.ordering, self.symplectic)
        return replace(self, omega=omega, _diagonal=other._diagonal, direct=other.direct, _single=other._single)

    @property
    def diagonal(self) -> BlockDiagonal:
        """That of a shell which offers none is estimated when it is first needed."""
        return self._diagonal()

    @property
    def space(self) -> Space:
        return self.omega.space

    @property
    def comm(self) -> Communicator:
        return self.omega.comm

    @property
    def remaining(self) -> int:
        """How many eigenpairs there are to find."""
        return self.space.n - len(self.deflated)

    def single(self, pairs: int) -> Operator | None:
        """Ω in single precision, if that is faster for blocks of this width."""
        return self._single if self._single and self._single.gains(pairs) else None

    def to_user(self, block: Block) -> Block:
        return block if self.balance is None else Block(block.space, block.local * self.balance)

    def from_user(self, block: Block) -> Block:
        return block if self.balance is None else Block(block.space, block.local / self.balance)

    def deflating(self, Z: Block, theta: Array) -> Pencil:
        """The same pencil without these eigenpairs too."""
        vectors = self.space.join(self.deflated, Z) if len(self.deflated) else Z
        return replace(self, deflated=vectors, deflated_values=np.concatenate([self.deflated_values, theta]))

    def deflate(self, W: Block) -> None:
        if len(self.deflated):
            project(W, [Orthogonal(self.deflated)])

    def deflate_again(self, W: Block) -> None:
        """For a W of unit length. Where many vectors are deflated, one combination of it tells whether to."""
        if len(self.deflated) > _MANY * len(W):
            sample = W.weighted_sum(np.random.default_rng(len(W)).choice([-1.0, 1.0], len(W)))
            if np.abs(self.comm.sum(self.deflated.skew_gram(sample))[0]).max() < _HARMLESS:
                return
        self.deflate(W)

    def image_of_deflated(self, coefficients: Stack) -> Block:
        """ΩD @ coefficients, without a product or a copy of D. C_n has the other sign on a partner."""
        mirrored = stacks.skew_right(stacks.skew_left(coefficients[::-1]))
        return self.deflated.combine(
            stacks.per_column(self.deflated_values, len(mirrored))[:, None] * mirrored
        ).signature()
