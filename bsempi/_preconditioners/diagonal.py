"""Preconditioners made of Diag(A) and Diag(B)."""

from __future__ import annotations

import numpy as np

from .._blocks.space import Space
from .._kernels.stacks import Array
from .._operators.base import Diagonal
from .base import Preconditioner


class Sites:
    """Each site on its own: the 2×2 problem [[a, b], [b̄, a]], with its frequency ω = √(a² − |b|²).

    The inverse of that block is S/ω with det S = 1, and so (block − θC)⁻¹ = (ωS + θC)/(ω² − θ²).
    """

    def __init__(self, space: Space, diagonal: Diagonal, norm: float) -> None:
        self.space, self.diagonal = space, diagonal
        a = np.maximum(np.abs(diagonal.a), 1e-14 * norm)
        ratio = diagonal.b / np.maximum(a, np.abs(diagonal.b) * (1 + 1e-14))
        root = np.sqrt((1 - np.abs(ratio)) * (1 + np.abs(ratio)))
        self.frequency = a * root
        self._same, self._other = 1 / root, -ratio / root
        self._coupled = bool(ratio.any())

    def squeeze(self, block: Array, sites: slice) -> Array:
        """S times these sites' rows of a block. Without Diag(B) that is the block itself."""
        if not self._coupled:
            return block
        same, other = self._same[sites], self._other[sites]
        if self.space.split:
            return block * np.stack([same + other.real, same - other.real])
        u = block.view(complex)
        return (same * u + other * u.conj()).view(float)

    def lowest(self, count: int, avoid: Array | bool = False) -> tuple[Array, Array]:
        """The least frequencies of all ranks, and their global indices."""
        frequency = np.where(avoid, np.inf, self.frequency)
        local = np.argsort(frequency, kind="stable")[:count]
        found = self.space.comm.collect((frequency[local], local + self.space.sites.start))
        values, indices = (np.concatenate(part) for part in zip(*found, strict=True))
        order = np.argsort(values, kind="stable")[:count]
        return values[order], indices[order]

    def solve(self, block: Array) -> Array:
        return self.squeeze(block, slice(None)) / np.repeat(self.frequency, self.space.width)

    def scale(self, R: Array, shifts: Array, floor: Array) -> None:
        """Divides each site's resonant part by |ω − θ|, but by no less than `floor`, and the other by ω + θ."""
        space, w = self.space, self.space.width
        for rows in space.panels(R):
            sites = slice(rows.start // w, rows.stop // w)
            block, omega = R[..., rows], self.frequency[sites]
            resonant, other = 0.5 / np.maximum(np.abs(omega - shifts), floor), 0.5 / (omega + shifts)
            turned = space.signature(block) * np.repeat(resonant - other, w, axis=1)[:, None]
            np.multiply(self.squeeze(block, sites), np.repeat(resonant + other, w, axis=1)[:, None], out=block)
            block += turned


class Jacobi(Preconditioner):
    """The paper's Φ(Diag A, 0) or Φ(Diag A, Diag B̄), by the sites that it is given."""

    def __init__(self, name: str, sites: Sites) -> None:
        self.name, self._sites = name, sites

    def apply(self, R: Array, theta: Array, active: Array) -> None:
        R[:] = self._sites.solve(R)


class ShiftedDiagonal(Preconditioner):
    """Davidson's preconditioner, made positive definite and kept away from its poles by a floor."""

    name = "shifted-diagonal"

    def __init__(self, sites: Sites, block_size: int) -> None:
        self._sites = sites
        # Ritz values far above the sites' own frequencies only reflect a rough start.
        self._ceiling = 2 * float(sites.lowest(block_size)[0][-1])

    def apply(self, R: Array, theta: Array, active: Array) -> None:
        self._sites.scale(R, *self.shifts(theta, active))

    def shifts(self, theta: Array, active: Array) -> tuple[Array, Array]:
        """Each active pair's shift and floor, as columns.

        Levels within the block are left to Rayleigh–Ritz, so the floor is about the distance to the first outside.
        """
        theta = np.minimum(theta, self._ceiling)
        shifts, top = theta[active, None], theta[-1]
        return shifts, 0.5 * (top - shifts) + max(0.1 * (top - theta[0]), 1e-3 * top)
