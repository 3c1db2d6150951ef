"""Ω and C_n as two Hermitian matrices, in which the rows of a site lie side by side and so stay on one rank."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._operators.pairing import given_halves, paired_halves, side_by_side
from .._operators.stored import StoredOperator, blocks_of
from .._parallel.cyclic import Cyclic, CyclicGrid
from .._parallel.layout import Layout


def dense_parts(matrix: StoredOperator) -> list[Array]:
    return [part.toarray() if sparse.issparse(part) else part for part in matrix.parts]


class HermitianForm:
    """Without B, it is A itself. A real problem has the rows u and v by turns, and a complex one acts on u + iv.

    With `paired`, the space holds k and −k, and this is the user's problem at k, with the rows X and Y by turns.
    """

    def __init__(self, space: Space, paired: bool = False) -> None:
        self._space, self._paired = space, paired
        self.rows = Layout(space.comm, space.sites.counts * space.form.columns // (1 + paired))
        self.dtype = space.scalar
        self._swaps = not (paired or space.hermitian)
        self._factors = (
            (1.0, 1.0) if space.hermitian else (1.0, -1.0) if paired else (1.0, 1.0) if space.split else (-1j, 1j)
        )
        """C_n has these in the even and in the odd rows, beside the diagonal if it swaps, and otherwise on it."""

    def omega(self, matrix: StoredOperator) -> Array:
        """This rank's rows of Ω, which the caller must not change. They are real, if the form swaps."""
        parts, space = dense_parts(matrix), self._space
        if space.hermitian:
            return parts[0][0::2, 0::2] if self._paired else parts[0]
        if self._paired:
            rows = np.add(*blocks_of(parts))
            np.conjugate(rows[1::2], out=rows[1::2])
            return rows
        if not space.split:
            return parts[0]
        rows = np.zeros((self.rows.local, self.rows.size))
        rows[0::2, 0::2], rows[1::2, 1::2] = parts
        return rows

    def shifted(self, grid: CyclicGrid, omega: Array, shift: complex) -> Cyclic:
        """Ω − σC_n, from the rows of Ω."""
        matrix = grid.from_rows(omega, np.result_type(self.dtype, shift))
        self.add_signature(matrix, -shift)
        return matrix

    def add_signature(self, matrix: Cyclic, weight: complex) -> None:
        """Adds a multiple of C_n."""
        down, across = matrix.on_diagonal
        matrix.local[down, across ^ self._swaps] += weight * np.array(self._factors)[matrix.rows[down] % 2]

    def signed(self, matrix: Cyclic) -> Cyclic:
        """C_n times a matrix."""
        image = np.empty_like(matrix.local)
        for parity, factor in enumerate(self._factors):
            np.multiply(matrix.local[parity ^ self._swaps :: 2], factor, out=image[parity::2])
        return matrix.like(image)

    def columns(self, block: Block) -> Array:
        """The vectors of a block, as (columns, rows), up to a common factor."""
        local = block.local
        if self._space.hermitian:
            return local[:, 0, :: 1 + self._paired]
        if self._paired:
            return side_by_side(*given_halves(*block.halves()))
        return side_by_side(local[:, 0], local[:, 1]) if self._space.split else local[:, 0] + 1j * local[:, 1]

    def block(self, columns: Array) -> Block:
        """The reverse of `columns`."""
        space = self._space
        if not self._swaps:
            X, Y = (columns, np.zeros_like(columns)) if space.hermitian else (columns[:, 0::2], columns[:, 1::2])
            return space.from_halves(*(paired_halves(X, Y) if self._paired else (X, Y)))
        halves: Any = (columns[:, 0::2], columns[:, 1::2]) if space.split else (columns.real, columns.imag)
        return space.block(np.ascontiguousarray(np.stack(halves, axis=1)))

    def eigenvectors(self, Z: Cyclic) -> Block:
        """From columns with zᴴC_nz = 1."""
        block = self.block(Z.to_rows().T)
        block.local *= np.sqrt(1 + self._swaps)
        return block
