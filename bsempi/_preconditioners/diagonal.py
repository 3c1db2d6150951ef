"""Preconditioners made of Diag(A) and Diag(B)."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._operators.block_diagonal import BlockDiagonal
from .base import Preconditioner

# Levels within the block are left to Rayleigh–Ritz, so the floor is about the distance to the first outside: a share of
# the distance to the block's top, and a share of the block's width or, in a cluster, of the unit of energy.
_TO_TOP, _OF_WIDTH, _OF_UNIT = 0.5, 0.1, 1e-3


class Jacobi(Preconditioner):
    """The paper's Φ(Diag A, 0) or Φ(Diag A, Diag B̄), by the diagonal that it is given."""

    def __init__(self, name: str, diagonal: BlockDiagonal) -> None:
        self.name, self._diagonal = name, diagonal

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        R.assign(self._diagonal.solve(R))


class ShiftedDiagonal(Preconditioner):
    """Davidson's preconditioner, made positive definite and kept away from its poles by a floor."""

    name = "shifted-diagonal"

    def __init__(self, diagonal: BlockDiagonal, block_size: int) -> None:
        self._diagonal = diagonal
        # Ritz values far above the sites' own frequencies only reflect a rough start.
        lowest = diagonal.lowest(block_size)[0]
        self._lowest, self._ceiling = float(lowest[0]), 2 * float(lowest[-1])

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        self._diagonal.solve_shifted(R, *self.shifts(theta, active))

    def respond(self, R: Block, z: Array) -> None:
        self._diagonal.solve_at(R, partial(self._inverses, z[:, None]))

    def _inverses(self, z: Array, levels: Array) -> Array:
        """1/(level − z), where the other entries of Ω blur each level: as a width among them, and as a floor below."""
        blur = np.minimum(self._diagonal.scale.rest or 0.0, np.abs(z.real))
        blur = np.maximum(blur, self._diagonal.scale.rounding(z.real))
        among = (z.real if self._diagonal.space.hermitian else np.abs(z.real)) > self._lowest
        gaps, width = levels - z.real, np.copysign(np.maximum(np.abs(z.imag), among * blur), z.imag)
        return 1 / (np.where(among, gaps, np.sign(levels) * np.maximum(np.abs(gaps), blur)) - 1j * width)

    def shifts(self, theta: Array, active: Array) -> tuple[Array, Array]:
        """Each active pair's shift and floor, as columns."""
        capped = np.minimum(theta, self._ceiling)
        shifts, top = capped[active, None], capped[-1]
        # The ceiling is no Ritz value, so its pole must not draw a rough vector to the sites that happen to lie there.
        distance = np.maximum(top - shifts, np.minimum(theta[active, None] - shifts, shifts))
        least = max(_OF_WIDTH * (top - capped[0]), _OF_UNIT * self._diagonal.scale.unit(top))
        return shifts, _TO_TOP * distance + least
