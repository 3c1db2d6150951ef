"""Preconditioners that solve with a factor of Ω."""

from __future__ import annotations

from .._blocks.block import Block
from .._direct.inverse import Inverse
from .._kernels.stacks import Array
from .._pencil.definiteness import refuse_unfactored
from .._pencil.pencil import Pencil
from .base import Preconditioner


class Factor(Preconditioner):
    """Multiplies the residuals by an inverse."""

    def __init__(self, name: str, inverse: Inverse) -> None:
        self.name, self.inverse = name, inverse

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        self.inverse.solve(R)


def factor_of(pencil: Pencil) -> Factor:
    """Ω⁻¹. The factorization also proves that Ω is definite, and raises if it is not."""
    return Factor("factor", _definite(pencil, pencil.direct.factorize()))


def cholesky_of_a(pencil: Pencil) -> Factor:
    """The paper's Φ(A, 0)⁻¹, by a complete factorization."""
    return Factor("cholesky", _definite(pencil, pencil.direct.factorize_a()))


def block_jacobi(pencil: Pencil) -> Factor:
    return Factor("block-jacobi", _definite(pencil, pencil.direct.factorize_own_block()))


def _definite(pencil: Pencil, inverse: Inverse) -> Inverse:
    if inverse.witness is not None:
        refuse_unfactored(pencil, inverse.witness)
    return inverse
