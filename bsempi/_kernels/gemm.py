"""Ways to multiply a narrow block of vectors by a dense matrix, in single and in double precision.

GEMM first repacks the matrix, which for a few vectors takes longer than the product. Each way avoids some of that.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from . import subnormal
from .stacks import Array

Product = Callable[[Array], Array]
"""source ↦ source @ matrix, where the rows of the source are the vectors."""
Way = Callable[[Array], Product]
"""It prepares a matrix for many products."""

# For up to so many vectors, GEMV from the cache is faster than GEMM.
_MOST_REAL_FOR_GEMV, _MOST_COMPLEX_FOR_GEMV = 6, 8
_PANEL_BYTES = 2**18  # So much of the matrix stays in the second-level cache while each vector passes over it.
_MOST_BYTES_IN_CACHE = 2**20  # GEMM repacks so small a matrix at little cost.


def transposed(way: Way, rows: Array, hermitian: bool) -> Product:
    """source ↦ source @ rowsᵀ. If that is the conjugate, GEMM gets whichever is in C order, for which it is faster."""
    if not (hermitian and _in_c_order(rows)):
        return way(rows.T)
    product = way(rows)
    return lambda source: product(source.conj()).conj()


def resident(rows: Array, hermitian: bool, one_thread: bool = True) -> Product:
    """The same for rows that are stored in the precision of the source. Only GEMM gains by several threads."""
    wide = transposed(_in_real(_padded) if rows.real.dtype == np.float32 else _plain, rows, hermitian)
    if not one_thread or rows.nbytes < _MOST_BYTES_IN_CACHE:
        return wide
    few = _MOST_COMPLEX_FOR_GEMV if rows.dtype.kind == "c" else _MOST_REAL_FOR_GEMV

    def multiply(source: Array) -> Array:
        if len(source) <= few and _in_c_order(rows):
            return _by_gemv(rows, source)
        if len(source) <= few and hermitian:
            return _by_gemv(rows.T, source.conj()).conj()
        return wide(source)

    return multiply


def converting(
    rows: Array, hermitian: bool, precision: type[np.floating], unit: float = 1.0, left_out: Array | None = None
) -> Product:
    """The same for rows that are converted to this precision in each product, and divided by the unit.

    In each row the real part of the entry in the column `left_out` is taken as zero, unless that is negative.
    """

    def prepare(matrix: Array) -> Product:
        down, across = entries_at(np.zeros(0, int) if left_out is None else left_out)
        lines, places = (across, down) if _in_c_order(matrix) else (down, across)
        return Converting(matrix, precision, unit, (lines, places * (2 if rows.dtype.kind == "c" else 1)))

    return transposed(_in_real(prepare), rows, hermitian)


def entries_at(columns: Array) -> tuple[Array, Array]:
    """The index of one entry in each row, but for the rows whose column is negative."""
    return np.flatnonzero(columns >= 0), columns[columns >= 0]


def _in_c_order(matrix: Array) -> bool:
    return bool(matrix.strides[1] == matrix.itemsize)


def _by_gemv(rows: Array, source: Array) -> Array:
    """source @ rowsᵀ. The matrix is read from memory once, and is not repacked."""
    height = 4 * max(1, _PANEL_BYTES // (4 * max(1, rows[:1].nbytes)))
    whole, vectors = len(rows) // height * height, np.ascontiguousarray(source)[:, :, None]
    panels = rows[:whole].reshape(whole // height, 1, height, rows.shape[1])
    products = (panels @ vectors).swapaxes(0, 1).reshape(len(source), whole)
    return np.concatenate([products, (rows[whole:] @ vectors)[:, :, 0]], axis=1)


def _plain(matrix: Array) -> Product:
    return lambda source: source @ matrix


def _padded(matrix: Array) -> Product:
    """The AVX2 kernels for single precision take four vectors at a time, and are slower for a remainder."""

    def multiply(source: Array) -> Array:
        padded = np.zeros((len(source) + -len(source) % 4, source.shape[1]), np.float32)
        padded[: len(source)] = source
        return (padded @ matrix)[: len(source)]

    return multiply


def _in_real(way: Way) -> Way:
    """A way for real matrices, extended to complex ones in either memory order by viewing them as real."""

    def prepare(matrix: Array) -> Product:
        if matrix.dtype.kind != "c":
            return way(matrix)
        by_rows, real = _in_c_order(matrix), matrix.real.dtype
        product = way(matrix.view(real) if by_rows else matrix.T.view(real).T)

        def multiply(source: Array) -> Array:
            if by_rows:
                both = np.ascontiguousarray(product(np.concatenate([source.real, source.imag]))).view(source.dtype)
            else:
                turned = np.ascontiguousarray(np.concatenate([source.conj(), 1j * source.conj()]))
                both = product(turned.view(source.real.dtype))
            return both[: len(source)] + 1j * both[len(source) :]

        return multiply

    return prepare


class Converting:
    """Converts a tile at a time to the precision of the source, so that the matrix needs no second copy."""

    HEIGHT, WIDTH = 384, 4096

    def __init__(self, matrix: Array, precision: type[np.floating], unit: float, left_out: tuple[Array, Array]) -> None:
        """`left_out` holds the lines and the places in them, in the order of the memory, that are taken as zero."""
        self._matrix, self._unit, self._floor = matrix, unit, subnormal.floor_for(matrix, precision, unit)
        (down, lines), (across, places) = np.divmod(left_out[0], self.HEIGHT), np.divmod(left_out[1], self.WIDTH)
        self._left_out = {
            (top * self.HEIGHT, left * self.WIDTH): (lines[inside], places[inside])
            for top, left in set(zip(down.tolist(), across.tolist(), strict=True))
            for inside in [(down == top) & (across == left)]
        }

    def __call__(self, source: Array) -> Array:
        by_rows = _in_c_order(self._matrix)
        stored = self._matrix if by_rows else self._matrix.T
        # Each tile is read in long runs of memory, and reaches BLAS untransposed.
        total = np.zeros((len(source), stored.shape[1]) if by_rows else (len(stored), len(source)), source.dtype)
        buffer = np.empty(stored[: self.HEIGHT, : self.WIDTH].shape, source.dtype)
        for left in range(0, stored.shape[1], self.WIDTH):
            columns = slice(left, left + self.WIDTH)
            factor = source if by_rows else np.ascontiguousarray(source[:, columns].T)
            for top in range(0, len(stored), self.HEIGHT):
                rows = slice(top, top + self.HEIGHT)
                tile = stored[rows, columns]
                with np.errstate(over="ignore"):  # on the diagonal
                    tile = subnormal.convert(tile, self._unit, self._floor, buffer[: len(tile), : tile.shape[1]])
                if (top, left) in self._left_out:
                    tile[self._left_out[top, left]] = 0
                if by_rows:
                    total[:, columns] += factor[:, rows] @ tile
                else:
                    total[rows] += tile @ factor
        return total if by_rows else total.T
