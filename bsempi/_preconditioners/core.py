"""The shifted diagonal, with the sites of least frequency treated together.

The lowest eigenvectors live mostly on those sites, where the diagonal alone is a poor guide because the differences
between its entries are small beside the coupling. Their block of A, the *core*, is diagonalized once. It gives the
start, and solves the shifted equation on those sites for each Ritz value.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .._kernels.stacks import Array
from .._operators.base import Operator
from .._operators.stored import StoredOperator
from .diagonal import ShiftedDiagonal, Sites

_LARGEST = 2000


def shifted_diagonal_or_core(
    operator: Operator, sites: Sites, block_size: int, iteration_flops: float
) -> ShiftedDiagonal:
    """The core is as large as costs about two iterations. It leaves B out, so B's diagonal must be small."""
    space, (a, b) = operator.space, sites.diagonal
    size = int(np.cbrt(iteration_flops / space.comm.size * (0.1 if space.split else 0.04)))
    size = min(size, _LARGEST, space.n // 2)
    if (
        isinstance(operator, StoredOperator)
        and size >= 3 * block_size
        and not space.comm.any((np.abs(b) > a / 4).any())
    ):
        return ShiftedCore(operator, sites, block_size, size)
    return ShiftedDiagonal(sites, block_size)


class ShiftedCore(ShiftedDiagonal):
    name = "shifted-core"

    def __init__(self, operator: StoredOperator, sites: Sites, block_size: int, size: int) -> None:
        super().__init__(sites, block_size)
        space = self._space = operator.space
        indices = np.sort(sites.lowest(size)[1])
        own = (space.sites.start <= indices) & (indices < space.sites.stop)
        self._local = indices[own] - space.sites.start
        self._rows = (self._local[:, None] * space.width + np.arange(space.width)).ravel()
        with space.comm.ledger.phase("factorization"):
            rows = operator.submatrix_of_a(self._local, indices) / self._ceiling
            core = np.vstack(space.comm.collect(rows.astype(np.float32 if space.split else np.complex64)))
            values, vectors = space.comm.agreed(linalg.eigh, core, driver="evd", check_finite=False)
        self._values, self._vectors = self._ceiling * values.astype(float), vectors[own]

    def start(self, count: int, deflated: Array) -> Array:
        covered = np.square(np.abs(self._expand(deflated))).sum(axis=0) > 0.5
        X = np.zeros((count, self._space.sites.local), np.result_type(self._vectors, float))
        X[:, self._local] = self._vectors[:, np.argsort(covered, kind="stable")[:count]].T
        return self._space.from_halves(X, np.zeros_like(X))

    def apply(self, R: Array, theta: Array, active: Array) -> None:
        coefficients = self._expand(R)
        super().apply(R, theta, active)
        shifts, floors = self.shifts(theta, active)
        X = _in_single(coefficients / np.maximum(np.abs(self._values - shifts), floors), self._vectors.T)
        R[..., self._rows] = self._space.from_halves(X, self._space.halves(R.take(self._rows, axis=2))[1])

    def _expand(self, block: Array) -> Array:
        """The coefficients of the block's X in the core's eigenvectors."""
        local = _in_single(self._space.halves(block.take(self._rows, axis=2))[0].conj(), self._vectors).conj()
        return self._space.comm.sum(local.view(float))[0].view(local.dtype)


def _in_single(rows: Array, matrix: Array) -> Array:
    """rows @ matrix, for rows of any size and a single-precision matrix."""
    sizes = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny, keepdims=True)
    return (rows / sizes).astype(matrix.dtype) @ matrix * sizes
