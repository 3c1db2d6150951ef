"""Preconditioners that are not ours: the host's functions, and PETSc's PCs and KSPs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from .._blocks.block import Block
from .._errors import InputError
from .._kernels.stacks import Array
from .._operators import export, shells
from .._operators.products import SolverProduct, call_host
from .._operators.stored import multiply_by_blocks
from .._parallel.agreement import require_comm, require_layout
from .._parallel.runtime import PETSc
from .._pencil.pencil import Pencil
from .base import Preconditioner

_NAME = "the preconditioner"
_OWN_PREFIX = "bsempi_multigrid_"


class FromFunction(Preconditioner):
    """(R_X, R_Y, θ) ↦ (W_X, W_Y), on each rank's rows. For an M it is (R, θ) ↦ W."""

    name = "callable"

    def __init__(self, pencil: Pencil, function: Callable[..., Any]) -> None:
        self._pencil, self._function = pencil, function

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        def on_columns(columns: Array) -> Array:
            return call_host(R.space.comm, _NAME, self._function, columns, extra=(theta[active].repeat(2),))[0]

        if self._pencil.symplectic:
            shells.by_phase_space(on_columns, self._pencil.ordering)(R, R)
        else:
            shells.by_callback(self._function, _NAME, (theta[active] - self._pencil.shift,))(R, R)


class FromSolver(Preconditioner):
    """A PETSc PC or KSP of the user's."""

    def __init__(self, solver: Any, function: shells.BlockMap) -> None:
        self.name, self._function = _describe(solver), function

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        self._function(R, R)


class Balanced(Preconditioner):
    """F⁻¹TF⁻¹, for the user's T of an M that is solved as FMF."""

    def __init__(self, theirs: Preconditioner, factors: Array) -> None:
        self.name, self._theirs, self._factors = theirs.name, theirs, factors

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        R.local /= self._factors
        self._theirs.apply(R, theta, active)
        R.local /= self._factors


def from_solver(pencil: Pencil, solver: Any, *, of_m: bool) -> Preconditioner:
    """One of order n stands for A, and is applied as Φ(T, 0). One of order 2n stands for Ω, or for M."""
    space, ordering = pencil.space, pencil.ordering
    require_comm(space.comm, solver, _NAME, "the problem")
    mat = solver.getOperators()[1]
    if not mat.getType() or mat.getSize()[0] not in (space.n, 2 * space.n):
        size = f"of order {mat.getSize()[0]}" if mat.getType() else "without a matrix (call setOperators)"
        raise InputError(f"the preconditioner is {size}, but A is of order {space.n} and Ω of order {2 * space.n}")
    half = mat.getSize()[0] == space.n
    rows = space.sites if half else ordering.host
    require_layout(mat.getOwnershipRanges(), rows, "the rows of the preconditioner", "those of the problem")
    product = SolverProduct(solver, rows)
    if half:
        return FromSolver(solver, partial(multiply_by_blocks, product, None))
    return FromSolver(
        solver, shells.by_phase_space(product, ordering) if of_m else shells.by_whole(product, ordering, 1)
    )


def from_database(pencil: Pencil, prefix: str, default: str = "jacobi") -> Preconditioner:
    """What PETSc's options under `prefix` name: for each real matrix of a stored Ω, or on a shell of Ω."""
    rows = pencil.space.rows
    if not pencil.approximation.storage.has_entries:
        omega = export.omega_mat(pencil.approximation, pencil.ordering, pencil.diagonal.entries)
        try:
            return from_solver(pencil, _new_solver(pencil, omega, prefix, default), of_m=False)
        except PETSc.Error as error:
            raise InputError(
                f"-{prefix}pc_type names a preconditioner that does not work on a shell:\n{error}"
            ) from None
    with pencil.comm.profile.phase("factorization"):
        solvers = [_new_solver(pencil, rows.square_mat(part), prefix, default) for part in pencil.direct.matrix().parts]
    # Only a linear map can take two real columns as one complex column.
    products = [SolverProduct(ksp, rows, real=ksp.getType() == "preonly") for ksp in solvers]

    def solve(R: Block, W: Block) -> None:
        for product, source, target in zip(products, R.sectors, W.sectors, strict=True):
            product(source, out=target)

    return FromSolver(solvers[0], solve)


def multigrid(pencil: Pencil) -> Preconditioner:
    """PETSc's algebraic multigrid. Unlike a factor, it stays distributed."""
    if not pencil.approximation.storage.is_sparse:
        raise InputError(
            f"the preconditioner 'multigrid' needs a sparse problem, not a {pencil.approximation.storage.name} one"
        )
    # By default it aggregates across weak couplings too, and then needs three times the iterations on anisotropic
    # problems. petsc4py can only say otherwise through the database.
    database = PETSc.Options(_OWN_PREFIX)
    database["pc_gamg_threshold"] = 0.01
    try:
        preconditioner = from_database(pencil, _OWN_PREFIX, "gamg")
    finally:
        database.delValue("pc_gamg_threshold")
    preconditioner.name = "multigrid"
    return preconditioner


def _new_solver(pencil: Pencil, mat: Any, prefix: str, default: str) -> Any:
    """A KSP that is only a PC of type `default`, unless the options under `prefix` say otherwise."""
    ksp = pencil.comm.temporary(PETSc.KSP().create(mat.getComm()))
    ksp.setOperators(pencil.comm.temporary(mat))
    ksp.setType("preonly")
    ksp.getPC().setType(default)
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()
    ksp.setUp()
    return ksp


def _describe(solver: Any) -> str:
    if isinstance(solver, PETSc.PC):
        return f"pc:{solver.getType() or 'default'}"
    return _describe(solver.getPC()) if solver.getType() == "preonly" else f"ksp:{solver.getType() or 'gmres'}"
