"""LAPACK's decompositions, by drivers whose work arrays a 32-bit integer can count.

Divide and conquer is the fastest, but its work array has a few times as many entries as the matrix. The size of that
array wraps round long before the matrix itself is too large. The other drivers only need a multiple of the order.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .stacks import Array

LARGEST_INTEGER = 2**31 - 1  # LAPACK, ScaLAPACK and ELPA count in 32 bits.


def is_countable(entries: float) -> bool:
    return entries <= LARGEST_INTEGER


def suits_gesdd(order: int, is_complex: bool = False) -> bool:
    """Up to the order 26,753 for a real matrix."""
    return is_countable((5 if is_complex else 3) * order**2 + 7 * order)


def suits_heevd(order: int) -> bool:
    """Up to 32,766. The same holds for syevd and sbevd."""
    return is_countable(2 * order**2 + 6 * order + 1)


def suits_stevd(order: int) -> bool:
    """Up to 46,338."""
    return is_countable(order**2 + 4 * order + 1)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """From the lower triangle."""
    if suits_heevd(len(matrix)):
        return np.linalg.eigh(matrix)
    return linalg.eigh(matrix, driver="evr", check_finite=False)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    if suits_gesdd(max(matrix.shape), np.iscomplexobj(matrix)):
        try:
            return linalg.svd(matrix, check_finite=False)
        except linalg.LinAlgError:  # divide and conquer fails on rare inputs; QR iteration does not
            pass
    return linalg.svd(matrix, check_finite=False, lapack_driver="gesvd")


def eigh_tridiagonal(diagonal: Array, subdiagonal: Array) -> tuple[Array, Array]:
    if len(subdiagonal) and suits_stevd(len(diagonal)) and hasattr(linalg.lapack, "dstevd"):  # from SciPy 1.16 on
        values, vectors, failed = linalg.lapack.dstevd(diagonal, subdiagonal)
        if not failed:
            return values, vectors
    if suits_heevd(len(diagonal)):
        return linalg.eig_banded(np.stack([diagonal, np.append(subdiagonal, 0.0)])[: len(diagonal)], lower=True)
    return linalg.eigh_tridiagonal(diagonal, subdiagonal, lapack_driver="stemr")
