"""Preconditioners that the host supplies, and PETSc's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._blocks.layout import Layout
from .._blocks.ordering import Ordering
from .._blocks.runtime import PETSc
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._operators import shells
from .._operators.base import Operator
from .._operators.products import SolverProduct, call_host
from .base import Preconditioner

NAME = "the preconditioner"
_OWN_PREFIX = "bsempi_multigrid_"


class FromFunction(Preconditioner):
    """(R_X, R_Y, θ) ↦ (W_X, W_Y), on each rank's rows. With the ordering of an M it is (R, θ) ↦ W."""

    name = "callable"

    def __init__(self, space: Space, function: Callable[..., Any], ordering: Ordering | None) -> None:
        self._space, self._function, self._ordering = space, function, ordering

    def apply(self, R: Array, theta: Array, active: Array) -> None:
        if self._ordering is None:
            R[:] = shells.by_callback(self._space, self._function, NAME, (theta[active],))(R)
            return

        def on_columns(columns: Array) -> Array:
            return call_host(self._space.comm, NAME, self._function, columns, extra=(theta[active].repeat(2),))[0]

        R[:] = shells.by_phase_space(self._space, on_columns, self._ordering)(R)


class FromMap(Preconditioner):
    def __init__(self, name: str, function: shells.BlockMap) -> None:
        self.name, self._function = name, function

    def apply(self, R: Array, theta: Array, active: Array) -> None:
        R[:] = self._function(R)


def describe(solver: Any) -> str:
    if isinstance(solver, PETSc.PC):
        return f"pc:{solver.getType() or 'default'}"
    return describe(solver.getPC()) if solver.getType() == "preonly" else f"ksp:{solver.getType() or 'gmres'}"


def new_solver(mat: Any, prefix: str | None, default: str) -> Any:
    """A KSP that is only a PC of type `default`, unless the options under `prefix` say otherwise."""
    ksp = PETSc.KSP().create(mat.getComm())
    ksp.setOperators(mat)
    ksp.setType("preonly")
    ksp.getPC().setType(default)
    if prefix is not None:
        ksp.setOptionsPrefix(prefix)
        ksp.setFromOptions()
    ksp.setUp()
    return ksp


def on_sectors(space: Space, parts: list[Any], prefix: str | None, default: str) -> Preconditioner:
    """A PETSc preconditioner for each stored real matrix."""
    rows: Layout = space.rows
    with space.comm.ledger.phase("factorization"):
        solvers = [new_solver(rows.square_mat(part), prefix, default) for part in parts]
    # Only a linear map can take two real columns as one complex column.
    products = [SolverProduct(ksp, rows, real=ksp.getType() == "preonly", name=NAME) for ksp in solvers]

    def solve(R: Array) -> Array:
        for product, sector in zip(products, space.sectors(R), strict=True):
            product(sector, out=sector)
        return R

    return FromMap(describe(solvers[0]), solve)


def multigrid(operator: Operator) -> Preconditioner:
    """PETSc's algebraic multigrid. Unlike a factor, it stays distributed."""
    # By default it aggregates across weak couplings too, and then needs three times the iterations on anisotropic
    # problems. petsc4py can only say otherwise through the database.
    database = PETSc.Options(_OWN_PREFIX)
    database["pc_gamg_threshold"] = 0.01
    try:
        preconditioner = on_sectors(operator.space, operator.matrices(), _OWN_PREFIX, "gamg")
    finally:
        database.delValue("pc_gamg_threshold")
    preconditioner.name = "multigrid"
    return preconditioner
