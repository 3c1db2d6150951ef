"""Solving with a dense Ω − σC_n for a σ inside the spectrum.

Its lower block Ā + σI is definite, so that is eliminated by Cholesky, and only a Schur complement of order n needs
pivoting. That takes little over half the flops of an LU of the whole.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import linalg

from .inertia import negative_eigenvalues
from .stacks import Array
from .subnormal import in_precision

_PANEL_ROWS = 128  # So many rows keep the matrix products at full speed, and the temporaries small.


class Elimination:
    def __init__(self, matrices: list[Any], shift: float, norm: float, precision: type[np.floating]) -> None:
        """`matrices` are the sectors of the real form. Raises LinAlgError if Ā + σI is not definite."""
        self._L, self._W, schur = _eliminated(matrices, shift, norm, precision)
        self._lu = _pivoted(schur)

    def solve(self, X: Array, Y: Array) -> tuple[Array, Array]:
        """For both halves of the right-hand sides, as rows, and up to a factor."""
        L, W = self._L, self._W
        t = linalg.solve_triangular(L, Y.T.astype(L.dtype), lower=True, check_finite=False)
        x = linalg.lu_solve(self._lu, (X.astype(L.dtype) - (t.T.conj() @ W).conj()).T, check_finite=False)
        return x.T, linalg.solve_triangular(L, t - W @ x, lower=True, trans="C", check_finite=False).T


class HermitianElimination:
    """The same where there is no B, and so nothing to eliminate."""

    def __init__(self, matrices: list[Any], shift: float, norm: float, precision: type[np.floating]) -> None:
        self._lu = _pivoted(_shifted(matrices[0], shift, norm, precision))

    def solve(self, X: Array, Y: Array) -> tuple[Array, Array]:
        return linalg.lu_solve(self._lu, X.T.astype(self._lu[0].dtype), check_finite=False).T, Y


def _shifted(A: Array, shift: float, norm: float, precision: type[np.floating]) -> Array:
    matrix = in_precision(A, precision, norm, "F")
    matrix[np.diag_indices(len(A))] = (A.diagonal() - shift) / norm
    return matrix


def _pivoted(matrix: Array) -> tuple[Array, Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linalg.LinAlgWarning)
        return linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)


def count_by_elimination(
    matrices: list[Any], shift: float, norm: float, precision: type[np.floating], *, coupled: bool
) -> int | None:
    """The eigenvalues in (0, σ), which are the negative ones of the Schur complement."""
    if not coupled:
        return negative_eigenvalues(_shifted(matrices[0], shift, norm, precision), np.inf)
    try:
        return negative_eigenvalues(_eliminated(matrices, shift, norm, precision)[2], np.inf)
    except linalg.LinAlgError:
        return None


def _eliminated(matrices: list[Any], shift: float, norm: float, precision: type[np.floating]) -> tuple[Array, ...]:
    """L with LLᴴ = Ā + σI, W = L⁻¹B̄, and A − σI − WᴴW, all for Ω over its norm."""
    conjugate_a, B = _blocks(matrices, 0.5 / norm, precision)
    diagonal, lower, schur = np.diag_indices(len(B)), np.conjugate(conjugate_a).T, conjugate_a.T
    lower[diagonal] += shift / norm
    schur[diagonal] -= shift / norm
    L = linalg.cholesky(lower, lower=True, overwrite_a=True, check_finite=False)
    W = linalg.solve_triangular(L, np.conjugate(B, out=B).T, lower=True, overwrite_b=True, check_finite=False)
    update = linalg.get_blas_funcs("herk" if np.iscomplexobj(B) else "syrk", (B,))
    schur = update(-1.0, W, 1.0, schur, trans=2, lower=True, overwrite_c=True)
    for start in range(0, len(B), _PANEL_ROWS):
        stop = start + _PANEL_ROWS
        corner = np.tril(schur[start:stop, start:stop])
        schur[start:stop, start:stop] = corner + np.tril(corner, -1).conj().T
        schur[start:stop, stop:] = schur[stop:, start:stop].conj().T
    return L, W, schur


def _blocks(matrices: list[Any], factor: float, precision: type[np.floating]) -> tuple[Array, Array]:
    """Ā and B, times twice the factor. A row of the unsplit form, read as complex numbers, is Ā + B or i(Ā − B)."""
    parts = [in_precision(M.T if M.flags.f_contiguous else M, precision, 1 / factor, "C") for M in matrices]
    if len(parts) == 1:
        rows = parts[0].view(np.result_type(precision, np.complex64))
        rows[1::2] *= -1j
        parts = [rows[0::2], rows[1::2]]
    return parts[0] + parts[1], parts[0] - parts[1]
