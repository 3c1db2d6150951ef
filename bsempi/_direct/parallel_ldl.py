"""LDLᵀ of a distributed sparse real matrix, by MUMPS or SuperLU_DIST where PETSc has them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.stacks import Array
from .._parallel.layout import Layout
from .._parallel.runtime import PETSc, complex_build

_PREFIX = "bsempi_factor_"
_SETTINGS: dict[str, dict[str, Any]] = {
    # ScaLAPACK would hide the signs of the last pivots. The others allow for delayed and for zero ones.
    "mumps": {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": 100, "mat_mumps_icntl_24": 1},
    # Exchanging rows would lose the inertia.
    "superlu_dist": {"mat_superlu_dist_rowperm": "NOROWPERM"},
}
_COLUMNS_PER_SOLVE = 8  # Every solve has so many, because SuperLU_DIST keeps the set-up of the first.


def package() -> str | None:
    """One that gives the inertia, which alone shows that a matrix is definite. A complex MUMPS does not."""
    usable = ("superlu_dist",) if complex_build() else ("mumps", "superlu_dist")
    return next((name for name in usable if PETSc.Sys.hasExternalPackage(name)), None)


def bytes_per_entry() -> int:
    """For each entry of a Cholesky factor. SuperLU_DIST keeps both triangles."""
    return np.dtype(PETSc.ScalarType).itemsize * (1 if package() == "mumps" else 2)


class ParallelLdl:
    """It lasts until `close`, or the end of the public call. `negative` is None after a zero pivot."""

    def __init__(self, rows: Layout, local: Any) -> None:
        self._rows, self._local, comm = rows, local, rows.comm
        # On a communicator that SuperLU_DIST has used before, some releases of PETSc ignore its options.
        self._mpi = comm.mpi.Dup()
        mat, pc = rows.square_mat(_with_whole_diagonal(rows, local), self._mpi), PETSc.PC().create(self._mpi)
        self._sides = [np.zeros((_COLUMNS_PER_SOLVE, rows.local), PETSc.ScalarType) for _ in range(2)]
        self._objects = [mat, pc, *(rows.dense_mat(side, self._mpi) for side in self._sides)]
        comm.temporary(self)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setOption(PETSc.Mat.Option.HERMITIAN, True)
        pc.setOperators(mat)
        pc.setOptionsPrefix(_PREFIX)
        pc.setType("cholesky")
        pc.setFactorSolverType(name := str(package()))
        with _defaults(_SETTINGS[name]):
            pc.setUp()
        self._factor = pc.getFactorMatrix()
        self._objects.append(self._factor)
        self.negative: int | None = None
        if not comm.any(not np.isfinite(self.solve(np.ones((1, rows.local)))).all()):  # as a failed factor answers
            negative, zero, _ = self._factor.getInertia()
            self.negative = None if comm.any(zero) else int(comm.max(negative))

    def solve(self, columns: Array) -> Array:
        """For real local columns, as (columns, rows). In a complex PETSc two travel as one."""
        given, found = (
            side.view(float).reshape(*side.shape, side.itemsize // 8).swapaxes(1, 2) for side in self._sides
        )
        solved, step = np.empty_like(columns), _COLUMNS_PER_SOLVE * given.shape[1]
        for start in range(0, len(columns), step):
            panel = np.zeros((step, self._rows.local))
            panel[: len(columns) - start] = columns[start : start + step]
            given[:] = panel.reshape(given.shape)
            self._factor.matSolve(*self._objects[2:4])
            solved[start : start + step] = found.reshape(panel.shape)[: len(columns) - start]
        return solved

    def backward_error(self, probes: Array) -> float:
        """By how much the matrix that was factored is off, as these columns show it."""
        solved, comm = self.solve(probes), self._rows.comm
        error = np.abs(self._local @ self._rows.gather(solved).T - probes.T).max(initial=0.0)
        return comm.max(np.nan_to_num(error, nan=np.inf)) / comm.max(np.abs(solved).max(initial=np.finfo(float).tiny))

    def close(self) -> None:
        while self._objects:
            self._objects.pop().destroy()
        if self._mpi:
            self._mpi.Free()

    destroy = close  # by which the end of the public call frees it


def _with_whole_diagonal(rows: Layout, local: Any) -> Any:
    """SciPy drops an entry that a shift has cancelled, and SuperLU_DIST ends the process where one is not stored."""
    given, own = local.tocoo(), np.arange(rows.local)
    places = np.append(given.row, own), np.append(given.col, rows.start + own)
    return sparse.csr_matrix((np.append(given.data, np.zeros(rows.local)), places), local.shape)


@contextmanager
def _defaults(settings: dict[str, Any]) -> Iterator[None]:
    """petsc4py can pass these only through the database."""
    database = PETSc.Options(_PREFIX)
    missing = [key for key in settings if not database.hasName(key)]
    for key in missing:
        database[key] = settings[key]
    try:
        yield
    finally:
        for key in missing:
            database.delValue(key)
