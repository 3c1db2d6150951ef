"""From the `preconditioner` option to a preconditioner."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._operators.block_diagonal import BlockDiagonal
from .._parallel.runtime import PETSc
from .._pencil.pencil import Pencil
from . import external
from .automatic import Automatic
from .base import Preconditioner
from .diagonal import Jacobi, ShiftedDiagonal
from .factor import block_jacobi, cholesky_of_a, factor_of


def _diagonal_of_a(pencil: Pencil) -> BlockDiagonal:
    return BlockDiagonal(pencil.space, pencil.diagonal.entries.without_coupling(), pencil.scale)


BY_NAME: dict[str, Callable[[Pencil, int, int], Preconditioner]] = {
    "auto": Automatic,
    "none": lambda pencil, k, reach: Preconditioner(),
    "diagonal": lambda pencil, k, reach: Jacobi("diagonal", _diagonal_of_a(pencil)),
    "block-diagonal": lambda pencil, k, reach: Jacobi("block-diagonal", pencil.diagonal),
    "cholesky": lambda pencil, k, reach: cholesky_of_a(pencil),
    "shifted-diagonal": lambda pencil, k, reach: ShiftedDiagonal(pencil.diagonal, reach),
    "factor": lambda pencil, k, reach: factor_of(pencil),
    "shifted-factor": lambda pencil, k, reach: Automatic(pencil, k, reach, shifted=True),
    "block-jacobi": lambda pencil, k, reach: block_jacobi(pencil),
    "multigrid": lambda pencil, k, reach: external.multigrid(pencil),
}


def is_external(choice: Any) -> bool:
    return isinstance(choice, (PETSc.PC, PETSc.KSP)) or callable(choice)


def in_database(prefix: str | None) -> bool:
    return prefix is not None and any(PETSc.Options(prefix).hasName(key) for key in ("pc_type", "ksp_type"))


def select_preconditioner(pencil: Pencil, choice: Any, k: int, reach: int, prefix: str | None) -> Preconditioner:
    """For blocks of k pairs among the lowest `reach`."""
    if isinstance(choice, Preconditioner):
        choice.move_to(pencil)
        return choice
    if prefix is not None and in_database(prefix):
        return external.from_database(pencil, prefix)
    if not is_external(choice):
        return BY_NAME[choice](pencil, k, reach)
    if isinstance(choice, (PETSc.PC, PETSc.KSP)):
        theirs = external.from_solver(pencil, choice, of_m=pencil.symplectic)
    else:
        theirs = external.FromFunction(pencil, choice)
    return theirs if pencil.balance is None else external.Balanced(theirs, pencil.balance)
