"""Some eigenvectors of a large Hermitian or real skew matrix, by way of a tridiagonal one.

Divide and conquer finds all vectors of the tridiagonal matrix cheaply, and keeps them orthogonal within clusters. Only
the wanted ones are transformed back.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .lapack import eigh_tridiagonal
from .stacks import Array

_PANEL_REFLECTIONS = 32  # So many are applied to the rest of the matrix at once, as one matrix product.
_MOST_ORDER_AS_GENERAL = 600  # Up to this order, Python would take longer than the flops that a skew reduction saves.
_TILE_ROWS = 128  # So many rows stay in the cache between their two uses in a product.


class Reduction:
    """A Hermitian A as QTQᴴ, with a real tridiagonal T. A is overwritten, and Q has its precision."""

    def __init__(self, A: Array) -> None:
        reduce, size_of_work = linalg.get_lapack_funcs(
            ("hetrd", "hetrd_lwork") if np.iscomplexobj(A) else ("sytrd", "sytrd_lwork"), (A,)
        )
        work = int(size_of_work(len(A), lower=True)[0].real)
        reflectors, diagonal, subdiagonal, self._scales, _ = reduce(A, lower=True, lwork=work, overwrite_a=True)
        self._reflectors = _without_first_row(reflectors)
        self.diagonal, self.subdiagonal = diagonal.astype(float), subdiagonal.astype(float)

    def times_q(self, columns: Array, *, adjoint: bool = False) -> Array:
        return _reflected(self._reflectors, self._scales, columns, inverse=adjoint)


def hermitian_eigenpairs(A: Array, count: int) -> tuple[Array, Array]:
    """All eigenvalues in ascending order, and the vectors of the lowest `count`. A is overwritten."""
    reduction = Reduction(A)
    values, vectors = eigh_tridiagonal(reduction.diagonal, reduction.subdiagonal)
    return values, reduction.times_q(vectors[:, :count])


def _without_first_row(reflectors: Array) -> Array:
    """A view that starts one entry later. LAPACK takes it without a copy, and does not look at its last row."""
    n = len(reflectors)
    return reflectors.ravel(order="F")[1 : 1 + n * (n - 1)].reshape((n, n - 1), order="F")


def skew_eigenpairs(W: Array, count: int) -> tuple[Array, Array]:
    """All σ ≥ 0 in descending order, and for the first `count` the orthonormal columns u, v with Wv = σu, Wu = −σv.

    W is real and skew, in C order, and is overwritten. Its tridiagonal form is similar to i times the symmetric one
    with the same subdiagonal. The even entries of an eigenvector of that give v, and the odd ones u.
    """
    half, reduction = len(W) // 2, _skew_reduction if len(W) > _MOST_ORDER_AS_GENERAL else _general_reduction
    reflectors, subdiagonal, scales = reduction(W)
    values, vectors = eigh_tridiagonal(np.zeros(len(W)), subdiagonal)
    vectors, signs = vectors[:, ::-1][:, :count], (-1.0) ** np.arange(half)[:, None]
    columns = np.zeros((len(W), 2 * count))
    columns[1::2, 0::2], columns[0::2, 1::2] = signs * vectors[1::2], signs * vectors[0::2]
    del vectors
    columns /= np.linalg.norm(columns, axis=0)
    return values[half:][::-1], _reflected(reflectors, scales, columns)


def _reflected(reflectors: Array, scales: Array, vectors: Array, *, inverse: bool = False) -> Array:
    """From the tridiagonal form back to the matrix, or the `inverse`. The reflections leave the first row alone."""
    if not len(scales):
        return vectors.astype(reflectors.dtype)
    name, adjoint = ("unmqr", "C") if np.iscomplexobj(reflectors) else ("ormqr", "T")
    multiply, rest = linalg.get_lapack_funcs(name, (reflectors,)), np.array(vectors[1:], reflectors.dtype, order="F")
    arguments = "L", adjoint if inverse else "N", np.asfortranarray(reflectors), scales, rest
    work = int(multiply(*arguments, -1, overwrite_c=True)[1][0].real)
    return np.vstack([vectors[:1], multiply(*arguments, work, overwrite_c=True)[0]], dtype=reflectors.dtype)


def _general_reduction(W: Array) -> tuple[Array, Array, Array]:
    """The same as `_skew_reduction`, by LAPACK's reduction to Hessenberg form."""
    reduced, scales, _ = linalg.lapack.dgehrd(W, lwork=int(linalg.lapack.dgehrd_lwork(len(W))[0]))
    return reduced[1:, :-1], reduced.diagonal(-1).copy(), scales


def _skew_reduction(W: Array) -> tuple[Array, Array, Array]:
    """Householder's reduction, which LAPACK lacks for skew matrices: the reflectors, the subdiagonal, and the scales.

    For H = I − τvvᵀ and p = τWv, HWH = W + vpᵀ − pvᵀ. Only the tiles on and below the diagonal are kept up to date.
    """
    size = len(W)
    reflectors, subdiagonal, scales = np.zeros((size - 1, size - 1), order="F"), np.zeros(size - 1), np.zeros(size - 1)
    for start in range(0, size - 1, _PANEL_REFLECTIONS):
        stop = min(start + _PANEL_REFLECTIONS, size - 1)
        left, right = np.zeros((2, 2 * (stop - start), size))  # the pending update is leftᵀ right
        for j in range(start, stop):
            done, rest = slice(2 * (j - start)), slice(j + 1, size)
            column = W[rest, j] + right[done, j] @ left[done, rest]
            if len(column) == 1:  # the last, which needs no reflection
                subdiagonal[j] = column[0]
                break
            subdiagonal[j], tail, scales[j] = linalg.lapack.dlarfg(len(column), column[0], column[1:])
            v = reflectors[j:, j]
            v[0], v[1:] = 1.0, tail
            p = scales[j] * (_skew_product(W, v) + (right[done, rest] @ v) @ left[done, rest])
            left[done.stop, rest], left[done.stop + 1, rest] = v, -p
            right[done.stop, rest], right[done.stop + 1, rest] = p, v
        for rows in _tiles(stop, size):
            W[rows, stop : rows.stop] += left[:, rows].T @ right[:, stop : rows.stop]
    return reflectors, subdiagonal, scales


def _skew_product(W: Array, v: Array) -> Array:
    """With the trailing block of W that has the size of v."""
    first = len(W) - len(v)
    product = np.empty(len(v))
    for rows in _tiles(first, len(W)):
        tile, low, high = W[rows, first : rows.stop], rows.start - first, rows.stop - first
        product[low:high] = tile @ v[:high]
        product[:low] -= v[low:high] @ tile[:, :low]
    return product


def _tiles(first: int, size: int) -> list[slice]:
    return [
        slice(max(start, first), min(start + _TILE_ROWS, size))
        for start in range(first - first % _TILE_ROWS, size, _TILE_ROWS)
    ]
