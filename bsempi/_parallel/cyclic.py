"""Dense matrices in the block-cyclic layout of ScaLAPACK and ELPA, and the calls of those two libraries."""

from __future__ import annotations

import ctypes
import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._kernels.stacks import Array
from .layout import Layout
from .runtime import MPI

_BLOCK = 64  # rows and columns; it is even, so that the two rows of a site stay on one rank
_TWO_STAGES_UP_TO = 0.22  # of the vectors: reducing to a band first is faster, but each vector then costs twice
_PIECES = 4  # in which a matrix moves, so that its buffers are a fraction of it


def smallest_order(ranks: int) -> int:
    """ELPA needs a block on every rank."""
    return max(_BLOCK, 4 * _shape(ranks)[0])


def _shape(ranks: int) -> tuple[int, int]:
    columns = max(count for count in range(1, math.isqrt(ranks) + 1) if ranks % count == 0)
    return ranks // columns, columns


@dataclass
class Cyclic:
    """This rank's entries of a matrix with as many rows as its grid has."""

    grid: CyclicGrid
    local: Array
    columns: int
    corner: tuple[int, int] = (0, 0)
    """The entry at which a ScaLAPACK routine starts."""

    def at(self, row: int, column: int) -> Cyclic:
        return replace(self, corner=(row, column))

    def keep_lower(self, diagonal: float = 1.0) -> None:
        """Clears the upper triangle, and multiplies the diagonal by this factor."""
        rows, columns = self.indices
        ends = (np.searchsorted(rows, columns, side) for side in ("left", "right"))
        for column, above, below in zip(self.local.T, *ends, strict=True):
            column[:above] = 0
            column[above:below] *= diagonal

    def mirror_lower(self, sign: float, scratch: Cyclic) -> None:
        """Makes the matrix symmetric (1) or skew (−1), from its lower triangle."""
        if self.grid.rows.comm.size > 1:
            self.keep_lower(diagonal=0.5)
            scratch.local[:] = self.local
            self.grid.scalapack("tran", self.columns, self.columns, sign, scratch, 1.0, self)
            return
        for start in range(0, self.columns, _BLOCK):
            near, beyond = slice(start, start + _BLOCK), slice(start + _BLOCK, None)
            self.local[near, beyond] = sign * self.local[beyond, near].T
            square = self.local[near, near]
            square[:] = np.tril(square, 0 if sign > 0 else -1) + sign * np.tril(square, -1).T

    def copy(self) -> Cyclic:
        return Cyclic(self.grid, self.local.copy(order="F"), self.columns)

    @property
    def indices(self) -> tuple[Array, Array]:
        """The global row and column of each local one."""
        return self.grid.own(0, self.grid.rows.size), self.grid.own(1, self.columns)

    def first(self, columns: int) -> Cyclic:
        """A view."""
        return Cyclic(self.grid, self.local[:, : len(self.grid.own(1, columns))], columns)

    def to_rows(self) -> Array:
        """This rank's rows, in the layout that the grid was made for."""
        grid, rows = self.grid, self.grid.rows
        if rows.comm.size == 1:
            return self.local
        out = np.empty((rows.local, self.columns), self.local.dtype, "F")
        for part, theirs in grid.pieces(self.columns):
            pieces = [self.local[at, part] for at in grid.local_ranges]
            for piece, at in zip(
                rows.comm.exchange(pieces, [tuple(map(len, at)) for at in theirs]), theirs, strict=True
            ):
                out[np.ix_(*at)] = piece
        return out


class CyclicGrid:
    """The ranks as a rectangle, for matrices whose rows come in this layout. Every method is collective."""

    def __init__(self, library: Any, rows: Layout) -> None:
        self._library, self.rows, comm = library, rows, rows.comm
        self._shape = _shape(comm.size)
        self._block = min(_BLOCK, 2 ** int(math.log2(rows.size // self._shape[0])))
        self._place = divmod(comm.rank, self._shape[1])
        handle = ctypes.c_int if MPI._sizeof(MPI.Comm) == ctypes.sizeof(ctypes.c_int) else ctypes.c_void_p
        system = library.Csys2blacs_handle(handle(MPI._handleof(comm.mpi)))
        self._context: Any = ctypes.c_int(system)
        library.Cblacs_gridinit(ctypes.byref(self._context), b"Row", *self._shape)
        library.Cfree_blacs_system_handle(system)  # at once, because two grids on one communicator get the same
        ends = np.searchsorted(self.own(0, rows.size), rows.offsets)
        self.local_ranges = [slice(*pair) for pair in pairwise(ends)]
        """For each rank, the local rows here that are its own in the row layout."""

    def close(self) -> None:
        if self._context is not None:
            self._library.Cblacs_gridexit(self._context)
            self._context = None

    def own(self, axis: int, size: int) -> Array:
        return self._of(self._place[axis], axis, np.arange(size))

    def _of(self, place: int, axis: int, indices: Array) -> Array:
        return indices[indices // self._block % self._shape[axis] == place]

    def pieces(self, columns: int) -> list[tuple[slice, list[tuple[Array, Array]]]]:
        """For each range of columns: the local ones among them, and what each rank holds of our rows there."""
        rows, step, found = self.rows, -(-columns // _PIECES), []
        own_rows = [
            self._of(place, 0, np.arange(rows.start, rows.stop)) - rows.start for place in range(self._shape[0])
        ]
        for start in range(0, columns, step):
            span = np.arange(start, min(start + step, columns))
            theirs = [(at, self._of(place, 1, span)) for at in own_rows for place in range(self._shape[1])]
            found.append((slice(*np.searchsorted(self.own(1, columns), [start, start + step])), theirs))
        return found

    def zeros(self, columns: int, dtype: Any = float) -> Cyclic:
        shape = len(self.own(0, self.rows.size)), len(self.own(1, columns))
        return Cyclic(self, np.zeros(shape, dtype, "F"), columns)

    def from_rows(self, local: Array) -> Cyclic:
        """A copy of the matrix of which each rank gives its rows."""
        if self.rows.comm.size == 1:
            return Cyclic(self, np.array(local, order="F"), local.shape[1])
        matrix = self.zeros(local.shape[1], local.dtype)
        for part, theirs in self.pieces(matrix.columns):
            targets = [matrix.local[at, part] for at in self.local_ranges]
            received = self.rows.comm.exchange([local[np.ix_(*at)] for at in theirs], [t.shape for t in targets])
            for target, piece in zip(targets, received, strict=True):
                target[:] = piece
        return matrix

    def from_hermitian_rows(self, local: Array) -> Cyclic:
        """The same, without a transposition on one rank."""
        if self.rows.comm.size == 1 and local.flags.c_contiguous:
            return Cyclic(self, np.conjugate(local).T, len(local))
        return self.from_rows(local)

    def scalapack(self, name: str, *arguments: str | int | float | Cyclic, info: bool = False) -> int:
        """Calls the routine for the type of the matrices. Each matrix stands for its four usual arguments.

        On one rank it calls LAPACK's routine of that name, which is up to twice as fast.
        """
        dtype = next(argument.local.dtype for argument in arguments if isinstance(argument, Cyclic))
        routine = f"{'z' if dtype.kind == 'c' else 'd'}{name}_"
        alone = self.rows.comm.size == 1 and hasattr(self._library, routine)
        types: dict[type, Any] = {str: "S2", int: np.intc, float: dtype}
        arrays: list[Array] = []
        for argument in arguments:
            if isinstance(argument, Cyclic) and alone:
                first = argument.corner[0] + len(argument.local) * argument.corner[1]
                arrays += [argument.local.reshape(-1, order="F")[first:], np.array([len(argument.local)], np.intc)]
            elif isinstance(argument, Cyclic):
                sizes = self.rows.size, argument.columns, self._block, self._block, 0, 0, max(1, len(argument.local))
                arrays += [
                    argument.local,
                    *(1 + np.array(argument.corner, np.intc)[:, None]),
                    np.array([1, self._context.value, *sizes], np.intc),
                ]
            else:
                arrays.append(np.array([argument], types[type(argument)]))
        arrays += [status := np.zeros(1, np.intc)][:info]
        lengths = [ctypes.c_size_t(1) for argument in arguments if isinstance(argument, str)]
        getattr(self._library, routine if alone else f"p{routine}")(*map(_address, arrays), *lengths)
        return int(self.rows.comm.max(abs(status[0]))) if info else 0

    def eigenpairs(self, matrix: Cyclic, count: int, *, skew: bool = False) -> tuple[Array, list[Cyclic]] | None:
        """All eigenvalues in ascending order, and the vectors of the lowest `count`, by ELPA. None if that fails.

        The matrix is overwritten. A skew one has i times these eigenvalues, and its vectors come as two real parts.
        """
        library, comm, (height, width) = self._library, self.rows.comm, matrix.local.shape
        library.elpa_allocate.restype = ctypes.c_void_p
        errors: list[int] = []

        def call(function: str, *arguments: Any) -> None:
            getattr(library, function)(handle, *arguments, _address(error := np.zeros(1, np.intc)))
            errors.append(error[0])

        settings = {
            "na": matrix.columns,
            "nev": count,
            "local_nrows": height,
            "local_ncols": width,
            "nblk": self._block,
        }
        settings |= {"mpi_comm_parent": comm.mpi.py2f(), "process_row": self._place[0], "process_col": self._place[1]}
        values, vectors = np.zeros(matrix.columns), np.zeros((height, (1 + skew) * width), matrix.local.dtype, "F")
        handle = ctypes.c_void_p(library.elpa_allocate(ctypes.byref(ctypes.c_int())))
        for name, value in settings.items():
            call("elpa_set_integer", name.encode(), int(value))
        if not comm.any(library.elpa_setup(handle) or any(errors)):
            # With one stage, the vectors of a skew matrix are less orthogonal, and come no sooner.
            call("elpa_set_integer", b"solver", 2 if skew or count <= _TWO_STAGES_UP_TO * matrix.columns else 1)
            name = f"elpa_{'skew_' * skew}eigenvectors_a_h_a_d{'c' * np.iscomplexobj(vectors)}"
            call(name, *map(_address, (matrix.local, values, vectors)))
        call("elpa_deallocate")
        if comm.any(any(errors) or not values.any() or not np.isfinite(values).all()):
            return None
        parts = [Cyclic(self, part, matrix.columns).first(count) for part in np.hsplit(vectors, 1 + skew)]
        return comm.broadcast(values), parts


def _address(array: Array) -> Any:
    assert array.flags.f_contiguous
    return array.ctypes.data_as(ctypes.c_void_p)
