"""The shifted diagonal, with the sites of least frequency treated together.

The lowest eigenvectors live mostly on those sites, where the diagonal alone is a poor guide because the differences
between its entries are small beside the coupling. Their block of A, the *core*, is diagonalized once. It gives the
start, and solves the shifted equation on those sites for each Ritz value.
"""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array, columns_of, times_complex
from .._pencil.pencil import Pencil
from .._plan.preconditioner import FirstPreconditioner
from .diagonal import ShiftedDiagonal


def shifted_diagonal_or_core(pencil: Pencil, first: FirstPreconditioner) -> ShiftedDiagonal:
    return ShiftedCore(pencil, first) if first.core else ShiftedDiagonal(pencil.diagonal, first.reach)


class ShiftedCore(ShiftedDiagonal):
    """Inverts Ω − θC_n exactly on the sites of lowest energy, and by its diagonal on the others."""

    name = "shifted-core"

    def __init__(self, pencil: Pencil, first: FirstPreconditioner) -> None:
        super().__init__(pencil.diagonal, first.reach)
        space = self._space = pencil.space
        indices = np.sort(pencil.diagonal.lowest(first.core)[1])
        self._local = space.sites.local_among(indices)
        self._rows = columns_of(self._local, space.form)
        with space.comm.profile.phase("factorization"):
            self._values, self._vectors = pencil.direct.core(indices, self._ceiling, shared=first.shares_core)

    def start(self, count: int, known: list[Block]) -> Block:
        parts = (self._expand(block[at : at + count]) for block in known for at in range(0, len(block), count))
        covered = sum((np.square(np.abs(part)).sum(axis=0) for part in parts), np.zeros(len(self._values))) > 0.5
        X = np.zeros((count, self._space.sites.local), np.result_type(self._vectors, float))
        X[:, self._local] = self._vectors[:, np.argsort(covered, kind="stable")[:count]].T
        return self._space.from_resonant(X)

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        coefficients = self._expand(R)
        super().apply(R, theta, active)
        shifts, floors = self.shifts(theta, active)
        self._put(R, coefficients / np.maximum(np.abs(self._values - shifts), floors))

    def respond(self, R: Block, z: Array) -> None:
        coefficients = self._expand(R)
        super().respond(R, z)
        self._put(R, times_complex(self._inverses(z[:, None], self._values), coefficients))

    def _put(self, R: Block, coefficients: Array) -> None:
        """Makes the block's X on the core this combination of the core's eigenvectors."""
        X = _in_single(coefficients, self._vectors.T)
        R.local[..., self._rows] = self._space.from_halves(X, R.at(self._rows).halves()[1]).local

    def _expand(self, block: Block) -> Array:
        """The coefficients of the block's X in the core's eigenvectors."""
        local = _in_single(block.at(self._rows).halves()[0].conj(), self._vectors).conj()
        return self._space.comm.sum(local)[0]


def _in_single(rows: Array, matrix: Array) -> Array:
    """rows @ matrix, for rows of any size and a single-precision matrix."""
    sizes = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny, keepdims=True)
    return (rows / sizes).astype(matrix.dtype) @ matrix * sizes
