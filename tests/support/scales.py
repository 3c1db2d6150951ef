"""What makes a random problem awkward: a far origin, masks, soft modes, dark states and exact copies.

The references stay right at these scales. An origin is subtracted before LAPACK is called, and masks are eliminated.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from . import matrices
from .families import System

_SECTOR = 24  # sites that share a dark or a soft state


def spread_of(values):
    return max(float(np.ptp(values)), 3e-3 * float(np.abs(values).max()))


@dataclass(frozen=True)
class Masked(System):
    """The sites in `masks` have huge diagonal entries. Its eigenvalues and states are only the low ones."""

    masks: Any = None
    coupled: Any = True

    @cached_property
    def _kept(self):
        return np.tile(~self.masks, 2)

    @cached_property
    def _folding(self):
        """The entries of a low state on the masks, from those on the other sites."""
        kept = self._kept
        return -np.linalg.solve(self.omega[~kept][:, ~kept], self.omega[~kept][:, kept])

    @cached_property
    def low(self):
        """The Schur complement, whose eigenvalues are off by the square of the coupling over a mask."""
        omega = self.omega[self._kept][:, self._kept] + self.omega[self._kept][:, ~self._kept] @ self._folding
        (A, B), (_, D) = (np.hsplit(half, 2) for half in np.vsplit((omega + omega.conj().T) / 2, 2))
        low = System(A, B, None if self.D is None else D, zero_modes=self.zero_modes)
        return low if self.coupled else low.tamm_dancoff()

    @property
    def values(self):
        return self.low.values if self.known is None else np.sort(self.known)

    @property
    def condition(self):
        return self.low.condition

    @cached_property
    def states(self):
        values, low = self.low.states
        Z = np.zeros((2 * self.n, len(values)), np.result_type(low, self._folding))
        Z[self._kept], Z[~self._kept] = low, self._folding @ low
        return values, Z

    def absorption(self, dipoles, energies, width, shape, above=0.0):
        far = np.square(np.abs(dipoles[self.masks])).sum(axis=1) @ (1 / self.diagonal[self.masks])
        tails = 4 / 3 * far * width / np.pi * (shape == "lorentzian")
        return super().absorption(dipoles, energies, width, shape, above) + tails

    def tamm_dancoff(self):
        return replace(self, B=0 * self.B, known=None, coupled=False)


def masked(system, rng, size):
    """With one mask, or with up to twice as many as it has sites."""
    n, values = system.n, np.linalg.eigvalsh(system.omega)
    count = int(rng.choice([1, 2, n // 2 + 1, 2 * n if n < 100 else 3]))
    diagonal = np.maximum(size * 10 ** -rng.uniform(0, rng.choice([0, 2]), count), 1e6 * np.abs(values).max())
    # A coupling would move a zero mode or a soft one below zero.
    coupling = 0.01 * spread_of(system.diagonal) / np.sqrt(n + count) * (np.abs(values).min() > 1e-4) * rng.integers(2)

    def bordered(block):
        border = coupling * matrices.gaussian(rng, (n, count), system.real)
        return np.block([[block, border], [border.conj().T, np.diag(diagonal)]])

    masks = rng.permutation(n + count) < count
    order = np.ix_(*[np.argsort(np.argsort(masks, kind="stable"))] * 2)
    A, B = bordered(system.A)[order], linalg.block_diag(system.B, np.zeros((count, count)))[order]
    D = None if system.D is None else bordered(system.D)[order]
    return Masked(A, B, D, None if coupling else system.known, system.zero_modes, masks)


def _with_sector(system, A, B):
    """It comes first, so that its dipoles can be made weak."""
    known = None if system.known is None else np.append(system.known, System(A, B).values)
    return System(linalg.block_diag(A, system.A), linalg.block_diag(B, system.B), None, known, system.zero_modes)


def with_dark_state(system, rng, gap):
    """A collective state of high transitions, this share of the spread below the lowest state."""
    values = system.values[system.zero_modes :]
    level, spread = max(values[0] - gap * spread_of(values), values[0] / 2), spread_of(values)
    d, u = values[0] + spread * rng.uniform(0.5, 1, _SECTOR), rng.choice([-1.0, 1.0], _SECTOR)
    return _with_sector(system, np.diag(d) - np.outer(u, u) / np.sum(1 / (d - level)), np.zeros((_SECTOR, _SECTOR)))


def with_soft_mode(system, rng, softness):
    """A collective state that has kept only this share of its curvature, as near an instability."""
    d, u = np.median(system.diagonal) * rng.uniform(1, 2, _SECTOR), rng.choice([-1.0, 1.0], _SECTOR)
    K = (1 - softness) / 2 * np.outer(u, u) / np.sum(1 / d)
    return _with_sector(system, np.diag(d) - K, -K)


def doubled(system):
    A, B = (linalg.block_diag(block, block) for block in (system.A, system.B))
    return System(A, B, None, None if system.known is None else np.tile(system.known, 2), 2 * system.zero_modes)


def with_sectors(system, ways, rng):
    if "dark state" in ways and system.zero_modes < system.n:
        system = with_dark_state(system, rng, ways["dark state"])
    if "soft mode" in ways and not system.zero_modes:
        system = with_soft_mode(system, rng, ways["soft mode"])
    return doubled(system) if "exact copies" in ways and system.n < 100 else system


def weakened(dipoles, system, ways):
    """The lines of the first sector get only this share of a dipole."""
    sites = np.cumsum(~system.masks) if isinstance(system, Masked) else np.arange(1, system.n + 1)
    weak = sites <= (_SECTOR if {"dark state", "soft mode"} & set(ways) else len(dipoles) // 4)
    return dipoles * np.where(weak, ways.get("weak lines", 1.0), 1.0)[:, None] * ways.get("dipole scale", 1.0)
