"""The lowest eigenvectors of a gathered A without B, from a decomposition in single precision.

The reduction to tridiagonal form is most of the work for a small share of the spectrum, and takes less than half the
time in single precision. Its vectors are then refined in double precision. Rayleigh–Ritz removes their errors along
each other, and a Newton step with the tridiagonal matrix removes the rest. A step of both gains four or five digits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._kernels.stacks import Array, Stack
from .._kernels.subnormal import SINGLE_FLOOR, in_precision
from .._kernels.tridiagonal import Reduction
from .routines import is_well_conditioned

# The refined states must end this share of the largest eigenvalue above the wanted ones. That is a thousand times the
# error of the decomposition.
_LEAST_GAP = 1e-4
_LEAST_SPARE, _SPARE_SHARE = 8, 0.05  # So many further vectors are refined too, since the last ones converge slowest.
_MOST_STEPS, _LEAST_GAIN = 5, 30  # A step gains four or five digits, so one that gains less has reached rounding.

Suffices = Callable[[Array, Array], bool]
"""Whether pairs with these eigenvalues and these norms of their residuals are accurate enough."""


def lowest(matrices: list[Any], count: int, most_spread: float, suffices: Suffices) -> tuple[Array | None, Stack]:
    """All eigenvalues, and the vectors of the `count` lowest. Values far above those have only single precision.

    There are None and no vectors if A is not well conditioned, or if a wide cluster lies across the last wanted pair.
    """
    (A,) = (matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in matrices)
    nothing, unit = (None, np.zeros((1, len(A), 0))), float(np.abs(A.diagonal()).max())
    if not unit > 0 or (rough := _in_single(A, unit)) is None:
        return nothing
    reduction = Reduction(rough)
    T = unit * reduction.diagonal, unit * reduction.subdiagonal
    values = linalg.eigvalsh_tridiagonal(*T, lapack_driver="sterf")
    gap, spare = _LEAST_GAP * values[-1], max(_LEAST_SPARE, int(_SPARE_SHARE * count))
    k = max(count + spare, int(np.searchsorted(values, values[count - 1] + gap)))
    if not is_well_conditioned(values, most_spread) or k >= min(2 * (count + spare), len(A)):
        return nothing
    try:
        V = linalg.eigh_tridiagonal(*T, select="i", select_range=(0, k - 1), lapack_driver="stemr")[1].copy()
        V += SINGLE_FLOOR  # these vectors decay into the subnormal numbers
        X, worst = reduction.times_q(V).astype(A.dtype), np.inf
        for _ in range(_MOST_STEPS):
            values[:k], X, R = _rayleigh_ritz(A, X)
            norms = np.linalg.norm(R[:, :count] / unit, axis=0)
            if suffices(values[:count], unit * norms) or not 0 < norms.max() < worst / _LEAST_GAIN:
                break
            worst, shifts = norms.max(), np.minimum(values[:k], values[k] - gap)
            reduced = reduction.times_q(R / (worst * unit), adjoint=True).astype(A.dtype)
            X -= worst * reduction.times_q(unit * _solved_beyond(V, T, shifts, reduced))
    except linalg.LinAlgError:
        return nothing
    return np.sort(values), X[None, :, :count]


def _solved_beyond(V: Array, T: tuple[Array, Array], shifts: Array, columns: Array) -> Array:
    """(T − σ)⁻¹ times each column, with its own σ, in the complement of the eigenvectors V of T."""
    diagonal, subdiagonal = T
    parts = np.ascontiguousarray(columns).view(float)
    parts -= V @ (V.T @ parts)
    for shift, part in zip(shifts, np.hsplit(parts, len(shifts)), strict=True):
        *_, part[:], singular = linalg.lapack.dgtsv(subdiagonal, diagonal - shift, subdiagonal, part)
        if singular:
            part[:] = 0
    parts -= V @ (V.T @ parts)
    return parts.view(columns.dtype)


def _in_single(A: Array, unit: float) -> Array | None:
    """A copy in the order that LAPACK takes. None if an entry lies far above the diagonal, as in no definite A."""
    with np.errstate(over="ignore", invalid="ignore"):
        rough = in_precision(A.T if A.flags.c_contiguous else A, np.float32, unit, "F")
    if not np.abs(rough).max() < 2:
        return None
    return np.conjugate(rough, out=rough) if A.flags.c_contiguous else rough


def _rayleigh_ritz(A: Array, X: Array) -> tuple[Array, Array, Array]:
    """The Ritz values, vectors and residuals."""
    image, adjoint = A @ X, X.conj().T
    theta, C = linalg.eigh(adjoint @ image, adjoint @ X, check_finite=False)
    X = X @ C
    return theta, X, image @ C - X * theta
