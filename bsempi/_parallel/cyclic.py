"""Dense matrices on a grid of ranks, for ScaLAPACK and ELPA. Without those, the grid is rank 0 alone, with LAPACK."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._kernels import lapack
from .._kernels.gemm import entries_at
from .._kernels.stacks import Array
from .._kernels.tridiagonal import hermitian_eigenpairs, skew_eigenpairs
from . import elpa, scalapack
from .block_cyclic import COLUMNS, ROWS, BlockCyclicLayout, crossings, slices_at
from .layout import Layout
from .libraries import Library

# It keeps the local products fast, and is even, so that the two rows of a transition stay on one rank.
_BLOCK_ORDER = 64


def smallest_order(ranks: int) -> int:
    """ELPA needs a block on every rank."""
    return max(_BLOCK_ORDER, 4 * _shape(ranks)[0])


def largest_share(order: int, ranks: int) -> int:
    """The entries of a square matrix on the fullest rank."""
    layout = BlockCyclicLayout.regular(ranks, _shape(ranks), (_block(order, ranks),) * 2)
    return math.prod(layout.shape(0, order, order))


def _shape(ranks: int) -> tuple[int, int]:
    columns = max(count for count in range(1, math.isqrt(ranks) + 1) if ranks % count == 0)
    return ranks // columns, columns


def _block(order: int, ranks: int) -> int:
    return min(_BLOCK_ORDER, 2 ** int(math.log2(max(2, order // _shape(ranks)[0]))))


@dataclass
class Cyclic:
    """This rank's entries of a matrix on a grid."""

    grid: CyclicGrid
    local: Array
    shape: tuple[int, int]
    corner: tuple[int, int] = (0, 0)
    """The entry at which a ScaLAPACK routine starts."""

    def at(self, row: int, column: int) -> Cyclic:
        return replace(self, corner=(row, column))

    def like(self, local: Array) -> Cyclic:
        """Another matrix of this shape."""
        return Cyclic(self.grid, np.asfortranarray(local), self.shape)

    def copy(self) -> Cyclic:
        return self.like(self.local.copy(order="F"))

    @property
    def rows(self) -> Array:
        """The global index of each local row."""
        return self.grid.held(ROWS, self.shape[ROWS])

    @property
    def columns(self) -> Array:
        return self.grid.held(COLUMNS, self.shape[COLUMNS])

    @property
    def on_diagonal(self) -> tuple[Array, Array]:
        """The index of the local entries that lie on the main diagonal."""
        return entries_at(crossings(self.rows, self.columns))

    def first(self, columns: int) -> Cyclic:
        """A view."""
        return Cyclic(self.grid, self.local[:, : len(self.grid.held(COLUMNS, columns))], (self.shape[ROWS], columns))

    def __matmul__(self, other: Cyclic) -> Cyclic:
        return self._times("N", self.shape[ROWS], other)

    def adjoint_times(self, other: Cyclic) -> Cyclic:
        return self._times("C", self.shape[COLUMNS], other)

    def _times(self, transposed: str, height: int, other: Cyclic) -> Cyclic:
        (inner, width), grid = other.shape, self.grid
        product = grid.zeros((height, width), self.local.dtype)
        grid.call("gemm", transposed, "N", height, width, inner, 1.0, self, other, 0.0, product)
        return product

    def column_dots(self, other: Cyclic) -> Array:
        """The real part of each column's inner product with that of the other matrix, on every rank."""
        dots = np.zeros(self.shape[COLUMNS])
        if self.local.size:
            dots[self.columns] = np.einsum("ji,ji->j", self.local.T.view(float), other.local.T.view(float))
        return self.grid.comm.sum(dots)[0]

    def diagonal_block(self, start: int, stop: int) -> Array:
        """On every rank. It must be small."""
        block, rows, columns = np.zeros((stop - start,) * 2, self.local.dtype), self.rows, self.columns
        (down,), (across,) = (slices_at(indices, np.array([start, stop])) for indices in (rows, columns))
        block[np.ix_(rows[down] - start, columns[across] - start)] = self.local[down, across]
        return self.grid.comm.sum(block)[0]

    def keep_lower(self, diagonal: float = 1.0) -> None:
        """Clears the upper triangle, and multiplies the diagonal by this factor."""
        ends = (np.searchsorted(self.rows, self.columns, side) for side in ("left", "right"))
        for column, above, below in zip(self.local.T, *ends, strict=True):
            column[:above] = 0
            column[above:below] *= diagonal

    def mirror_lower(self, sign: float, scratch: Cyclic) -> None:
        """Makes the matrix Hermitian (1) or skew (−1), from its lower triangle."""
        self.keep_lower(diagonal=0.5)
        if self.grid.is_shared:
            scratch.local[:] = self.local
            self.grid.call("tranc", *self.shape, sign, scratch, 1.0, self)
            return
        for start in range(0, len(self.local), _BLOCK_ORDER):
            near, onwards = slice(start, start + _BLOCK_ORDER), slice(start, None)
            self.local[near, onwards] += sign * self.local[onwards, near].conj().T

    def to_rows(self) -> Array:
        """This rank's rows, in the layout that the grid was made for. On one rank they are no copy."""
        grid, rows = self.grid, self.grid.rows
        if grid.comm.size == 1:
            return self.local
        return grid.layout.to_rows(self.local, rows, np.empty((rows.local, self.shape[COLUMNS]), self.local.dtype, "F"))


class CyclicGrid:
    """The ranks as a rectangle, for matrices whose rows come in this layout. Every method is collective."""

    def __init__(self, library: Library | None, rows: Layout) -> None:
        self._library, self.rows, self.comm = library, rows, rows.comm
        ranks = self.comm.size if library else 1
        self.is_shared, self._shape, self.block = ranks > 1, _shape(ranks), _block(rows.size, ranks)
        self.layout = BlockCyclicLayout.regular(self.comm.size, self._shape, (self.block, self.block))
        self._place = self.layout.places[self.comm.rank]
        self._scalapack = library.functions if library and self.is_shared else None
        self._context = scalapack.open_context(self._scalapack, self.comm.mpi, self._shape) if self._scalapack else -1

    def close(self) -> None:
        if self._scalapack and self._context >= 0:
            self._scalapack.Cblacs_gridexit(self._context)
            self._context = -1

    def held(self, axis: int, size: int) -> Array:
        return self.layout.held(self.comm.rank, axis, size)

    def zeros(self, shape: tuple[int, int], dtype: Any = float) -> Cyclic:
        return Cyclic(self, np.zeros(self.layout.shape(self.comm.rank, *shape), dtype, "F"), shape)

    def from_whole(self, matrix: Array) -> Cyclic:
        """From a small matrix that every rank has."""
        height, width = matrix.shape
        local = matrix[np.ix_(self.held(ROWS, height), self.held(COLUMNS, width))]
        return Cyclic(self, np.asfortranarray(local), (height, width))

    def from_rows(self, local: Array, dtype: Any = None) -> Cyclic:
        """A copy of the matrix of which each rank gives its rows."""
        shape = self.rows.size, local.shape[1]
        if self.comm.size == 1:
            return Cyclic(self, np.array(local, dtype, order="F"), shape)
        self.layout.from_rows(local, self.rows, (matrix := self.zeros(shape, dtype or local.dtype)).local)
        return matrix

    def from_hermitian_rows(self, local: Array) -> Cyclic:
        """The same, without a transposition on one rank."""
        if self.comm.size == 1 and local.flags.c_contiguous:
            return Cyclic(self, np.conjugate(local).T, (len(local), len(local)))
        return self.from_rows(local)

    def call(self, name: str, *arguments: str | int | float | Array | Cyclic) -> int:
        """A routine of ScaLAPACK, with its `info`. One rank calls LAPACK's, which is up to twice as fast."""
        given = [self._submatrix(argument) if isinstance(argument, Cyclic) else argument for argument in arguments]
        return int(self.comm.max(scalapack.call(self._scalapack, name, *given) if self._place else 0))

    def _submatrix(self, matrix: Cyclic) -> scalapack.Submatrix:
        descriptor = 1, self._context, *matrix.shape, self.block, self.block, 0, 0
        return scalapack.Submatrix(matrix.local, matrix.corner, descriptor)

    def eigenpairs(self, matrix: Cyclic, count: int, *, skew: bool = False) -> tuple[Array, list[Cyclic]] | None:
        """All eigenvalues in ascending order, and the vectors of the lowest `count`. None if that fails.

        The matrix is overwritten. A skew one has i times these eigenvalues, and its vectors come as two real parts.
        """
        order, found = matrix.shape[ROWS], None
        on_every_rank = order > self.block * (self._shape[0] - 1) and order >= _BLOCK_ORDER
        if self._library and self._library.has_elpa and on_every_rank:
            assert self._place is not None
            settings = {"na": order, "nev": count, "nblk": self.block}
            settings |= {"process_row": self._place[0], "process_col": self._place[1]}
            found = elpa.eigenpairs(self._library.functions, self.comm, matrix.local, settings, skew)
        elif not self.is_shared:
            found = np.zeros(order), [matrix.local] * (1 + skew)
            with self.comm.together():
                found = _by_lapack(matrix.local, count, skew) if self._place else found
        elif plain := self._by_scalapack(matrix.like(-1j * matrix.local) if skew else matrix):
            values, vectors = plain
            found = values, [np.asfortranarray(part) for part in (vectors.real, vectors.imag)] if skew else [vectors]
        if self.comm.any(found is None or not np.isfinite(found[0]).all()) or found is None:
            return None
        return self.comm.broadcast(found[0]), [matrix.like(part).first(count) for part in found[1]]

    def _by_scalapack(self, matrix: Cyclic) -> tuple[Array, Array] | None:
        order = matrix.shape[ROWS]
        if order <= max(_BLOCK_ORDER, self.block * (self._shape[0] - 1)):
            values, whole = self.comm.agreed(lapack.eigh, matrix.diagonal_block(0, order))
            return values, self.from_whole(whole).local
        vectors = self.zeros(matrix.shape, matrix.local.dtype)
        spectrum = scalapack.eigenpairs(self._scalapack, order, self.block, *map(self._submatrix, (matrix, vectors)))
        return None if spectrum is None else (spectrum, vectors.local)


def _by_lapack(matrix: Array, count: int, skew: bool) -> tuple[Array, list[Array]]:
    """The answer of `CyclicGrid.eigenpairs` on the rank that holds the whole matrix."""
    if not skew:
        values, vectors = hermitian_eigenpairs(matrix, count)
        return values, [vectors]
    sigma, columns = skew_eigenpairs(matrix.T, count)
    return np.append(-sigma, sigma[::-1]), [np.multiply(columns[:, at::2], 0.5**0.5, order="F") for at in (0, 1)]
