"""Ways to form source @ matrix for a narrow source, in single and in double precision.

The kernels are real. A complex matrix is viewed as a real one, for which GEMM is a little faster on few vectors.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .stacks import Array

Kernel = Callable[[Array], Array]
"""source ↦ source @ matrix."""


def with_any(kernel: Callable[[Array], Kernel], matrix: Array) -> Kernel:
    """A real kernel for a real or complex matrix, in either memory order."""
    if matrix.dtype.kind != "c":
        return kernel(matrix)
    by_rows, real = matrix.strides[1] == matrix.itemsize, matrix.real.dtype
    product = kernel(matrix.view(real) if by_rows else matrix.T.view(real).T)

    def multiply(source: Array) -> Array:
        if by_rows:
            both = np.ascontiguousarray(product(np.concatenate([source.real, source.imag]))).view(source.dtype)
        else:
            turned = np.ascontiguousarray(np.concatenate([source.conj(), 1j * source.conj()]))
            both = product(turned.view(source.real.dtype))
        return both[: len(source)] + 1j * both[len(source) :]

    return multiply


def with_hermitian(kernel: Callable[[Array], Kernel], matrix: Array) -> Kernel:
    """source ↦ source @ matrixᵀ. The transpose is the conjugate, and GEMM is faster with whichever is in C order."""
    if matrix.strides[1] != matrix.itemsize:
        return with_any(kernel, matrix.T)
    product = with_any(kernel, matrix)
    return lambda source: product(source.conj()).conj()


def in_double(matrix: Array) -> Kernel:
    return Converting(matrix, 1.0) if matrix.dtype == np.float32 else lambda source: source @ matrix


def _converted(matrix: Array, unit: float, out: Array) -> Array:
    if unit == 1:
        out[...] = matrix
        return out
    return np.multiply(matrix, np.float64(1 / unit), out=out, casting="same_kind")


class Converting:
    """Converts a tile at a time to the precision of the source, so that the matrix needs no second copy."""

    HEIGHT, WIDTH = 384, 4096

    def __init__(self, matrix: Array, unit: float) -> None:
        self._matrix, self._unit = matrix, unit

    def __call__(self, source: Array) -> Array:
        by_rows = self._matrix.strides[1] == self._matrix.itemsize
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
                tile = _converted(tile, self._unit, buffer[: len(tile), : tile.shape[1]])
                if by_rows:
                    total[:, columns] += factor[:, rows] @ tile
                else:
                    total[rows] += tile @ factor
        return total if by_rows else total.T


class Copy:
    """A plain copy in single precision, unless the matrix is one.

    The AVX2 kernels take four vectors at a time, and are slower for a remainder than for four more.
    """

    def __init__(self, matrix: Array, unit: float) -> None:
        ready = matrix.dtype == np.float32 and unit == 1
        self._matrix = matrix if ready else _converted(matrix, unit, np.empty_like(matrix, np.float32))

    def __call__(self, source: Array) -> Array:
        padded = np.zeros((len(source) + -len(source) % 4, source.shape[1]), np.float32)
        padded[: len(source)] = source
        return (padded @ self._matrix)[: len(source)]


class Tiles:
    """A copy in small contiguous tiles.

    GEMM first repacks its operands, which for a narrow block takes as long as the product. Some kernels skip that for
    a product of at most 10⁶ multiplications. Without those, `Copy` is faster.
    """

    HEIGHT, WIDTH = 512, 64
    _ROWS = 10**6 // (HEIGHT * WIDTH)

    def __init__(self, matrix: Array, unit: float) -> None:
        n, self._columns = matrix.shape
        whole, rest = divmod(self._columns, self.WIDTH)
        across = whole + bool(rest)
        tiles = np.empty((n, across * self.WIDTH), np.float32)
        self._panels = []
        for top in range(0, n, self.HEIGHT):
            rows = matrix[top : top + self.HEIGHT]
            panel = tiles[top : top + self.HEIGHT].reshape(across, len(rows), self.WIDTH)
            left = rows[:, : whole * self.WIDTH].reshape(len(rows), whole, self.WIDTH)
            _converted(left.swapaxes(0, 1), unit, panel[:whole])
            if rest:
                _converted(rows[:, -rest:], unit, panel[-1, :, :rest])
                panel[-1, :, rest:] = 0
            self._panels.append(panel[:, None])

    def __call__(self, source: Array) -> Array:
        groups = max(1, -(-len(source) // self._ROWS))
        rows, across = -(-len(source) // groups), len(self._panels[0])
        padded = np.zeros((groups * rows, source.shape[1]), np.float32)
        padded[: len(source)] = source
        grouped = padded.reshape(groups, rows, source.shape[1])
        total, term = np.zeros((2, across, groups, rows, self.WIDTH), np.float32)
        for index, panel in enumerate(self._panels):
            part = np.ascontiguousarray(grouped[..., index * self.HEIGHT : (index + 1) * self.HEIGHT])
            total += np.matmul(part, panel, out=term)
        return np.moveaxis(total, 0, 2).reshape(groups * rows, across * self.WIDTH)[: len(source), : self._columns]
