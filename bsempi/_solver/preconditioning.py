"""From the `preconditioner` option to a preconditioner."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._blocks.ordering import Ordering
from .._blocks.runtime import PETSc
from .._errors import InputError
from .._methods.task import Task
from .._operators import export, shells
from .._operators.base import Diagonal
from .._operators.products import SolverProduct
from .._preconditioners import hosted
from .._preconditioners.automatic import Automatic
from .._preconditioners.base import Preconditioner
from .._preconditioners.diagonal import Jacobi, ShiftedDiagonal, Sites
from .._preconditioners.factor import BlockJacobi, CholeskyOfA, factor_of
from . import intake


def make(task: Task, choice: Any, ordering: Ordering, symplectic: bool, prefix: str | None) -> Preconditioner:
    operator, space = task.operator, task.operator.space
    if prefix is not None and any(PETSc.Options(prefix).hasName(key) for key in ("pc_type", "ksp_type")):
        if operator.kind != "shell":
            return hosted.on_sectors(space, operator.matrices(), prefix, "jacobi")
        omega = export.omega_mat(operator, ordering, task.sites.diagonal)
        try:
            return _from_solver(task, hosted.new_solver(omega, prefix, "jacobi"), ordering, symplectic=False)
        except PETSc.Error as error:
            raise InputError(
                f"-{prefix}pc_type names a preconditioner that does not work on a shell:\n{error}"
            ) from None
    if isinstance(choice, (PETSc.PC, PETSc.KSP)):
        return _from_solver(task, choice, ordering, symplectic)
    if callable(choice):
        return hosted.FromFunction(space, choice, ordering if symplectic else None)
    match choice:
        case "auto" | "shifted-factor":
            ceiling = float(task.deflated_values.min(initial=np.inf))
            return Automatic(task.replica, task.sites, task.block_size, ceiling, shifted=choice != "auto")
        case "diagonal":
            a, b = task.sites.diagonal
            return Jacobi(choice, Sites(space, Diagonal(a, np.zeros_like(b)), task.scale.norm))
        case "block-diagonal":
            return Jacobi(choice, task.sites)
        case "shifted-diagonal":
            return ShiftedDiagonal(task.sites, task.block_size)
        case "cholesky":
            return CholeskyOfA(task.replica)
        case "factor":
            return factor_of(task.replica)
        case "block-jacobi":
            return BlockJacobi(task.replica)
        case "multigrid":
            if operator.kind != "sparse":
                raise InputError(f"the preconditioner 'multigrid' needs a sparse problem, not a {operator.kind} one")
            return hosted.multigrid(operator)
    return Preconditioner()


def _from_solver(task: Task, solver: Any, ordering: Ordering, symplectic: bool) -> Preconditioner:
    """One of order n stands for A, and is applied as Φ(T, 0). One of order 2n stands for Ω, or for M."""
    space = task.operator.space
    intake.require_comm(space.comm, solver, hosted.NAME, "the problem")
    mat = solver.getOperators()[1]
    if not mat.getType() or mat.getSize()[0] not in (space.n, 2 * space.n):
        size = f"of order {mat.getSize()[0]}" if mat.getType() else "without a matrix (call setOperators)"
        raise InputError(f"the preconditioner is {size}, but A is of order {space.n} and Ω of order {2 * space.n}")
    half = mat.getSize()[0] == space.n
    rows = space.sites if half else ordering.host
    intake.require_layout(mat.getOwnershipRanges(), rows, "the rows of the preconditioner", "those of the problem")
    product = SolverProduct(solver, rows, name=hosted.NAME)
    if half:
        function = shells.by_blocks(space, product, None)
    elif symplectic:
        function = shells.by_phase_space(space, product, ordering)
    else:
        function = shells.by_whole(space, product, ordering, 1.0)
    return hosted.FromMap(hosted.describe(solver), function)
