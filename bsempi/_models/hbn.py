"""Excitons of a two-band boron nitride sheet, in eV and Å. docs/models.md has the formulas."""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np
from scipy import fft

from .._assembly.rows import Rows
from .._kernels.stacks import Array

# These are the model's parameters, in eV and Å.
GAP, HOPPING, LATTICE_CONSTANT, ON_SITE, EXCHANGE = 7.25, 2.3, 2.5, 3.0, 1.0
COULOMB = 14.4  # This is e²/4πε₀, in eV Å.
LATTICE = LATTICE_CONSTANT * np.array([[1.0, 0.0], [0.5, np.sqrt(3) / 2]])
SUBLATTICES = [(0, 0), (0, 1), (1, 0), (1, 1)]  # The interaction has a part for each of these pairs of sublattices.


class Bands:
    """The band vectors c and v of shape (2 sublattices, k-points), for some rows of the m×m grid."""

    def __init__(self, m: int, points: slice = slice(None)) -> None:
        self.m, self.n = m, m * m
        self.i, self.j = np.divmod(np.arange(*points.indices(self.n)), m)
        self._phases = np.exp(-2j * np.pi * np.stack([self.i, self.j]) / m)
        f = -HOPPING * (1 + self._phases.sum(axis=0))
        self.energy = np.sqrt(GAP**2 / 4 + np.abs(f) ** 2)
        top = self.energy + GAP / 2
        norm = np.sqrt(2 * self.energy * top)
        self.c, self.v = np.stack([top, f.conj()]) / norm, np.stack([-f, top]) / norm
        self.rho = self.c.conj() * self.v

    def amplitude(self, s: int, r: int) -> Array:
        """Of an electron on sublattice s and a hole on r."""
        return self.c[s].conj() * self.v[r]

    def dipoles(self) -> Array:
        """⟨c|r|v⟩ = ⟨c|∇ₖh|v⟩/(i·2E) along x and y, of shape (2, k-points), with the orbitals at their sites."""
        offset = LATTICE.sum(axis=0) / 3
        bonds = np.stack([offset, offset - LATTICE[0], offset - LATTICE[1]])
        gradient = -1j * HOPPING * bonds.T @ np.vstack([np.ones(len(self.i)), self._phases])
        velocity = self.amplitude(0, 1) * gradient + self.amplitude(1, 0) * gradient.conj()
        return velocity / (2j * self.energy)


def potential(m: int, s: int, r: int, columns: slice = slice(None)) -> Array:
    """V_sr(R) for all p and some q."""
    shift = (s - r) / 3
    p, q = np.arange(m)[:, None] + shift, np.arange(m)[columns] + shift
    squares = np.full((m, len(q)), np.inf)
    for a, b in product((-m, 0, m), repeat=2):
        np.minimum(squares, (p + a) ** 2 + (p + a) * (q + b) + (q + b) ** 2, out=squares)
    return COULOMB / np.sqrt(LATTICE_CONSTANT**2 * squares + (COULOMB / ON_SITE) ** 2)


class DenseBlocks:
    def __init__(self, m: int) -> None:
        self.bands = Bands(m)

    @cached_property
    def _windows(self) -> dict[tuple[int, int], Array]:
        """W_sr(k − k′) as a view indexed by (i, j, i′, j′)."""
        m, windows = self.bands.m, {}
        for s, r in SUBLATTICES:
            tiled = np.tile(fft.fft2(potential(m, s, r)) / m**2, (2, 2))[:0:-1, :0:-1]
            windows[s, r] = np.lib.stride_tricks.sliding_window_view(tiled.copy(), (m, m))[::-1, ::-1]
        return windows

    def rows(self, name: str) -> Rows:
        bands, n = self.bands, self.bands.n

        def fetch(start: int, stop: int) -> Array:
            own = slice(start, stop)
            rows = 2 * EXCHANGE / n * bands.rho[:, own].T @ (bands.rho.conj() if name == "A" else bands.rho)
            for s, r in SUBLATTICES:
                direct = self._windows[s, r][bands.i[own], bands.j[own]].reshape(stop - start, n)
                direct *= bands.amplitude(s, r)[own, None]
                direct *= bands.amplitude(s, r).conj() if name == "A" else bands.amplitude(r, s)
                rows -= direct
            if name == "A":
                rows[np.arange(stop - start), np.arange(start, stop)] += 2 * bands.energy[own]
            return rows

        return Rows(name, (n, n), True, False, fetch)
