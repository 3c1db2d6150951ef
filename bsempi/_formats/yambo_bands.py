"""The ground state of a Yambo run, from ns.db1, and its bands with the corrections that the input asks for."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._kernels.stacks import Array
from .failures import reading
from .hdf5 import open_hdf5
from .yambo_input import YamboInput

_SAME_POINT = 1e-4  # in reduced coordinates; single precision gives 1e-6
SAME_ENERGY = 1e-5  # in hartree; single precision gives a tenth of it
_BISECTIONS, _SAME_COUNT = 60, 1e-12  # for the Fermi level
_TIME_REVERSAL, _SPINORS, _ELECTRONS = 9, 11, 14  # their places in DIMENSIONS


@dataclass(frozen=True)
class GroundState:
    """In hartree and bohr."""

    volume: float
    """Of a cell, times the number of k-points."""
    rotations: Array
    reverses_time: Array
    """For each rotation."""
    stars: Array
    """The irreducible point and the rotation of each k-point, in Yambo's order."""
    levels: Array
    """By spin, irreducible point and band."""
    filled: float
    """The number of occupied levels at a k-point, in all spin channels together, on average."""

    @classmethod
    def read(cls, path: Path) -> GroundState:
        with reading(path), open_hdf5(path) as file:
            lattice, rotations = file["LATTICE_VECTORS"][:].T.astype(float), file["SYMMETRY"][:].swapaxes(1, 2)
            points, sizes = file["K-POINTS"][:].T / file["LATTICE_PARAMETER"][:], file["DIMENSIONS"][:]
            levels = file["EIGENVALUES"][:].astype(float)
        stars = _stars(points, rotations, lattice)
        reverses_time = (np.arange(len(rotations)) >= len(rotations) // 2) & (sizes[_TIME_REVERSAL] == 1)
        filled = float(sizes[_ELECTRONS]) * len(levels) * float(sizes[_SPINORS]) / 2
        return cls(abs(float(np.linalg.det(lattice))) * len(stars), rotations, reverses_time, stars, levels, filled)

    def ends(self, values: Array, labels: Array) -> tuple[Array, Array]:
        """Of a quantity in the shape of `levels`: its values at the hole and at the electron of each transition."""
        spin, point = labels[:, 3] - 1, self.stars[labels[:, 0] - 1, 0]
        return values[spin, point, labels[:, 1] - 1], values[spin, point, labels[:, 2] - 1]

    def occupations(self, levels: Array, temperature: float) -> Array:
        """Between 0 and 1, by Fermi and Dirac."""
        low, high = levels.min() - 1, levels.max() + 1
        for _ in range(_BISECTIONS):
            fermi_level = (low + high) / 2
            found = (1 + np.tanh((fermi_level - levels) / (2 * max(temperature, SAME_ENERGY)))) / 2
            excess = found.sum(axis=(0, 2))[self.stars[:, 0]].mean() - self.filled
            if abs(excess) < _SAME_COUNT:
                break
            low, high = (low, fermi_level) if excess > 0 else (fermi_level, high)
        return found

    def scissor_terms(self) -> Array:
        """What a unit of the shift, and of each of the two stretches, adds to `levels`."""
        empty = self.occupations(self.levels, 0.0) < 0.5
        bottom = np.where(empty, self.levels, np.inf).min(axis=(1, 2), keepdims=True)
        top = np.where(empty, -np.inf, self.levels).max(axis=(1, 2), keepdims=True)
        return np.stack([empty, empty * (self.levels - bottom), ~empty * (self.levels - top)])

    def corrected(self, given: YamboInput) -> Array:
        """The levels under the scissor."""
        return self.levels + np.tensordot(given.scissor - [0, 1, 1], self.scissor_terms(), 1)

    def z_factors(self, given: YamboInput) -> Array:
        """In the shape of `levels`. NaN marks those that a database should give, but does not."""
        kinds, path = given.database
        if path is None or "Z" not in kinds:
            return np.full(self.levels.shape, given.numbers("KfnQP_Z", 1)[0])
        factors = np.full(self.levels.shape, np.nan)
        with suppress(InputError), reading(path), open_hdf5(path) as file:
            band, _, point, *spin = file["QP_table"][:].astype(int) - 1
            factors[spin[0] if spin else 0, point, band] = file["QP_Z"][:, 0]
        return factors

    def transition_energies(self, levels: Array, labels: Array) -> Array:
        hole, electron = self.ends(levels, labels)
        return electron - hole

    def is_a_scissor(self, energies: Array, labels: Array) -> bool:
        """Whether these transition energies are those of the ground state, shifted and stretched across a gap."""
        terms = np.transpose([self.transition_energies(term, labels) for term in self.scissor_terms()])
        change = energies - self.transition_energies(self.levels, labels)
        misfit = np.abs(terms @ np.linalg.lstsq(terms, change, rcond=None)[0] - change).max()
        return bool((terms[:, 0] == 1).all() and misfit < SAME_ENERGY)


def _stars(points: Array, rotations: Array, lattice: Array) -> Array:
    found = []
    for index, point in enumerate(points):
        images = rotations @ point @ lattice.T
        apart = images[:, None] - images
        same = (np.abs(apart - np.round(apart)) < _SAME_POINT).all(axis=2)
        found += [(index, rotation) for rotation in np.flatnonzero(~np.tril(same, -1).any(axis=1))]
    return np.array(found)
