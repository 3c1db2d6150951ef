"""Φ(Diag A, Diag B̄): each site on its own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array, times_complex
from .operator import Diagonal
from .probing import Scale

_LEAST_ENTRY = 1e-14  # This share of the norm keeps every block invertible, whatever diagonal the user has given.


class BlockDiagonal:
    """A site is the 2×2 problem [[a, b], [b̄, a]], with the frequency ω = √(a² − |b|²).

    The inverse of that block is S/ω with det S = 1, and so (block − θC)⁻¹ = (ωS + θC)/(ω² − θ²).
    """

    def __init__(self, space: Space, entries: Diagonal, scale: Scale) -> None:
        self.space, self.entries, self.scale = space, entries, scale
        a = np.maximum(np.abs(entries.a), _LEAST_ENTRY * scale.norm)
        ratio = entries.b / np.maximum(a, np.abs(entries.b) * (1 + _LEAST_ENTRY))
        root = np.sqrt((1 - np.abs(ratio)) * (1 + np.abs(ratio)))
        self.frequency = a * root
        self._same, self._other = 1 / root, -ratio / root
        self._coupled = bool(ratio.any())

    def _squeeze(self, pairs: Array, sites: slice) -> Array:
        """S times these sites' rows of a block. Without Diag(B) that is the block itself."""
        if not self._coupled:
            return pairs
        same, other = self._same[sites], self._other[sites]
        if self.space.split:
            return pairs * np.stack([same + other.real, same - other.real])
        u = pairs.view(complex)
        return (same * u + other * u.conj()).view(float)

    def lowest(self, count: int, avoid: Array | bool = False) -> tuple[Array, Array]:
        """The least frequencies of all ranks, and their global indices."""
        frequency = np.where(avoid, np.inf, self.frequency)
        local = np.argsort(frequency, kind="stable")[:count]
        found = self.space.comm.collect((frequency[local], local + self.space.sites.start))
        values, indices = (np.concatenate(part) for part in zip(*found, strict=True))
        order = np.argsort(values, kind="stable")[:count]
        return values[order], indices[order]

    def solve(self, block: Block) -> Block:
        return self.space.block(self._squeeze(block.local, slice(None)) / np.repeat(self.frequency, self.space.width))

    def solve_shifted(self, R: Block, shifts: Array, floor: Array) -> None:
        """Divides each site's resonant part by |ω − θ|, but by no less than `floor`, and the other by ω + θ."""
        w = self.space.width
        for rows in R.panels():
            sites = slice(rows.start // w, rows.stop // w)
            panel, omega = R.at(rows), self.frequency[sites]
            resonant = 0.5 / np.maximum(np.abs(omega - shifts), floor)
            if self.space.hermitian:
                panel.local *= 2 * resonant[:, None]
                continue
            other = 0.5 / (omega + shifts)
            turned = panel.signature().local * np.repeat(resonant - other, w, axis=1)[:, None]
            same = np.repeat(resonant + other, w, axis=1)[:, None]
            np.multiply(self._squeeze(panel.local, sites), same, out=panel.local)
            panel.local += turned

    def solve_at(self, R: Block, inverse: Callable[[Array], Array]) -> None:
        """For a block of real parts followed by their imaginary parts, at complex frequencies z.

        `inverse` maps the frequencies ±ω of some sites to 1/(±ω − z), with a row for each z.
        """
        w = self.space.width
        for rows in R.panels():
            sites = slice(rows.start // w, rows.stop // w)
            panel, resonant = R.at(rows), inverse(self.frequency[sites]).repeat(w, axis=1)[:, None]
            if self.space.hermitian:
                panel.local[:] = times_complex(resonant, panel.local)
                continue
            other = -inverse(-self.frequency[sites]).repeat(w, axis=1)[:, None]
            turned = times_complex((resonant - other) / 2, panel.signature().local)
            panel.local[:] = times_complex((resonant + other) / 2, self._squeeze(panel.local, sites)) + turned
