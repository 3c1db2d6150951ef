"""The ground state of a Yambo run, from ns.db1, and the corrections of its bands."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._kernels.stacks import Array
from ..failures import reading
from ..hdf5 import open_hdf5
from ..k_points import places_of, stars
from .databases import require_whole

SAME_ENERGY = 1e-5  # Energies closer than so many hartree are equal, because single precision leaves a tenth of that.
# So many bisections find the Fermi level to the last digit, or until the electrons agree this well.
_BISECTIONS, _SAME_COUNT = 60, 1e-12
_MOST_PARTIAL_FILLING = 1e-5  # Yambo takes a band for metallic if its occupation is further than this from 0 and 1.
# These are their places in Yambo's array DIMENSIONS.
_TIME_REVERSAL, _SPINORS, _TEMPERATURE, _ELECTRONS = 9, 11, 13, 14


@dataclass(frozen=True)
class GroundState:
    """In hartree and bohr. Vectors are Cartesian."""

    lattice: Array
    """A row for each vector."""
    unit_of_k: Array
    """What Yambo's components of a k-point are multiplied by."""
    points: Array
    """The irreducible k-points."""
    rotations: Array
    reverses_time: Array
    """For each rotation."""
    stars: Array
    """The irreducible point and the rotation of each k-point, in Yambo's order."""
    levels: Array
    """By spin, irreducible point and band."""
    filled: float
    """The number of occupied levels at a k-point, in all spin channels together, on average."""
    temperature: float
    """Of the electrons, unless a run sets another."""

    @classmethod
    def read(cls, path: Path) -> GroundState:
        with reading(path), open_hdf5(path) as file:
            require_whole(path, file["EIGENVALUES"])
            lattice, rotations = file["LATTICE_VECTORS"][:].T.astype(float), file["SYMMETRY"][:].swapaxes(1, 2)
            unit, sizes = 2 * np.pi / file["LATTICE_PARAMETER"][:].astype(float), file["DIMENSIONS"][:]
            points, levels = file["K-POINTS"][:].T * unit, file["EIGENVALUES"][:].astype(float)
        found = stars(np.einsum("sxy,ky->ksx", rotations, points) @ lattice.T / (2 * np.pi))
        reverses_time = (np.arange(len(rotations)) >= len(rotations) // 2) & (sizes[_TIME_REVERSAL] == 1)
        filled = float(sizes[_ELECTRONS]) * len(levels) * float(sizes[_SPINORS]) / 2
        return cls(lattice, unit, points, rotations, reverses_time, found, levels, filled, float(sizes[_TEMPERATURE]))

    @property
    def volume(self) -> float:
        """Of a cell, times the number of k-points."""
        return abs(float(np.linalg.det(self.lattice))) * len(self.stars)

    def reduced_points(self, shift: Array | float = 0.0) -> Array:
        """All k-points, moved by `shift`, in units of the reciprocal lattice vectors."""
        points = np.einsum("kxy,ky->kx", self.rotations[self.stars[:, 1]], self.points[self.stars[:, 0]])
        return (points + shift) @ self.lattice.T / (2 * np.pi)

    def ends(self, table: Array, q: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The places in `levels` of the hole, at k − q, and of the electron, at k, of each transition in the table."""
        k, hole_band, electron_band, electron_spin, hole_spin = (table - 1).T
        if (hole_points := places_of(self.reduced_points(-q), self.reduced_points())).min() < 0:
            raise InputError("q does not join the k-points of ns.db1")
        return (hole_spin, self.stars[hole_points[k], 0], hole_band), (electron_spin, self.stars[k, 0], electron_band)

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

    def is_metal(self, temperature: float) -> bool:
        """Whether some band is partly filled. Yambo's scissor then does not open the gap."""
        filling = self.occupations(self.levels, temperature)[:, self.stars[:, 0]].mean(axis=1)
        return bool((np.abs(filling - filling.round()) > _MOST_PARTIAL_FILLING).any())

    @cached_property
    def _empty(self) -> Array:
        return self.occupations(self.levels, 0.0) < 0.5

    def under(self, scissors: Array) -> Array:
        """The levels under a scissor for each spin. The stretches start at the edges of that spin's gap."""
        empty, (shift, upper, lower) = self._empty, scissors.T[..., None, None]
        bottom = self.levels.min(axis=(1, 2), keepdims=True, where=empty, initial=self.levels.max())
        top = self.levels.max(axis=(1, 2), keepdims=True, where=~empty, initial=self.levels.min())
        above, below = shift + (upper - 1) * (self.levels - bottom), (lower - 1) * (self.levels - top)
        return self.levels + np.where(empty, above, below)

    def direct_gaps(self, levels: Array) -> list[float]:
        """For each spin that has electrons. As in Yambo's report, the last filled band counts as the highest."""
        tops = (~self._empty[:, 0]).sum(axis=1)
        return [
            (own[:, top] - own[:, top - 1]).min()
            for own, top in zip(levels, tops, strict=True)
            if 0 < top < own.shape[1]
        ]

    def quasiparticles(self, path: Path | None) -> tuple[Array, Array]:
        """The shifts and the Z factors in a database, in the shape of `levels`. NaN marks those that it lacks."""
        shifts, factors = np.full((2, *self.levels.shape), np.nan)
        if path is None:
            return shifts, factors
        with suppress(InputError), reading(path), open_hdf5(path) as file:
            if np.allclose(file["QP_kpts"][:].T * self.unit_of_k, self.points, rtol=0, atol=SAME_ENERGY):
                band, _, point, *spin = file["QP_table"][:].astype(int) - 1
                at = spin[0] if spin else 0, point, band
                shifts[at], factors[at] = file["QP_E"][:, 0] - file["QP_Eo"][:], file["QP_Z"][:, 0]
        return shifts, factors
