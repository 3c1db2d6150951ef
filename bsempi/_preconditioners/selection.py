"""From the preconditioner that a plan names to the one that runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._operators.block_diagonal import BlockDiagonal
from .._parallel.runtime import PETSc
from .._pencil.pencil import Pencil
from .._plan.preconditioner import FirstPreconditioner
from .._plan.request import InDatabase
from . import external
from .automatic import Automatic
from .base import Preconditioner
from .diagonal import Jacobi, ShiftedDiagonal
from .factor import block_jacobi, cholesky_of_a, factor_of


def _diagonal_of_a(pencil: Pencil) -> BlockDiagonal:
    return BlockDiagonal(pencil.space, pencil.diagonal.entries.without_coupling(), pencil.scale)


BY_NAME: dict[str, Callable[[Pencil, FirstPreconditioner], Preconditioner]] = {
    "auto": Automatic,
    "none": lambda pencil, first: Preconditioner(),
    "diagonal": lambda pencil, first: Jacobi("diagonal", _diagonal_of_a(pencil)),
    "block-diagonal": lambda pencil, first: Jacobi("block-diagonal", pencil.diagonal),
    "cholesky": lambda pencil, first: cholesky_of_a(pencil),
    "shifted-diagonal": lambda pencil, first: ShiftedDiagonal(pencil.diagonal, first.reach),
    "factor": lambda pencil, first: factor_of(pencil),
    "shifted-factor": lambda pencil, first: Automatic(pencil, first, shifts_soon=True),
    "block-jacobi": lambda pencil, first: block_jacobi(pencil),
    "multigrid": lambda pencil, first: external.multigrid(pencil),
}


def is_external(choice: Any) -> bool:
    return isinstance(choice, (PETSc.PC, PETSc.KSP)) or callable(choice)


def make_preconditioner(pencil: Pencil, choice: Any, first: FirstPreconditioner) -> Preconditioner:
    """`choice` is that of the request, and `first` what the plan has made of it."""
    if isinstance(choice, Preconditioner):
        choice.move_to(pencil)
        return choice
    if isinstance(choice, InDatabase):
        return external.from_database(pencil, choice.prefix)
    if not is_external(choice):
        return BY_NAME[choice](pencil, first)
    if isinstance(choice, (PETSc.PC, PETSc.KSP)):
        theirs = external.from_solver(pencil, choice, of_m=pencil.symplectic)
    else:
        theirs = external.FromFunction(pencil, choice)
    return theirs if pencil.balance is None else external.Balanced(theirs, pencil.balance)
