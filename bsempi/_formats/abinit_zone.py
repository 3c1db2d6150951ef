"""The k-points, bands and gap of Abinit's kernel, from the header of its BSR file and from its MDF.nc."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._kernels.stacks import Array
from .failures import reading
from .hdf5 import open_hdf5
from .k_points import SAME_POINT, places_of, stars


class Zone(NamedTuple):
    """What the header says of the ground state. Points are in units of the reciprocal lattice vectors."""

    points: Array
    """The irreducible ones."""
    rotations: Array
    """Of k-points, with time reversal."""
    grid: Array
    """It takes a point of the grid to whole numbers plus one of the `shifts`."""
    shifts: Array
    occupations: Array
    """By spin, irreducible point and band."""

    @classmethod
    def parse(cls, sizes: Array, arrays: bytes, mesh: bytes) -> Zone | None:
        """From the second, third and fifth records. It is None if they do not have the lengths that go with `sizes`."""
        atoms, points, spins, symmetries, potentials, first_shifts, shifts, bands = sizes[
            [4, 8, 11, 12, 13, 57, 58, 59]
        ]
        before = int(points) * (2 + int(spins)) + int(potentials)
        with suppress(ValueError):
            keeps_spin = np.frombuffer(arrays, "<i4", symmetries, 4 * before) == 1
            rotations = np.frombuffer(arrays, "<i4", 9 * symmetries, 4 * (before + symmetries)).reshape(-1, 3, 3)
            reals = np.frombuffer(arrays, "<f8", offset=4 * (before + 10 * symmetries + atoms))
            reciprocal = np.linalg.inv(rotations[keeps_spin]).round()
            return cls(
                reals[: 3 * points].reshape(points, 3),
                np.concatenate([reciprocal, -reciprocal]),
                np.frombuffer(mesh, "<i4", 9, 28).reshape(3, 3),
                np.frombuffer(mesh, "<f8", 3 * shifts, 100 + 24 * first_shifts).reshape(shifts, 3),
                reals[3 * points :][: spins * points * bands].reshape(spins, points, bands),
            )
        return None

    def k_points(self, count: int, traces: Callable[[], Array]) -> Array | None:
        """All `count` of them, in the order of the kernel.

        Abinit goes through the stars, or with chksymbreak 0 along the grid, and the header does not say which. In the
        right order the `traces` of A at the points of one star are the same.
        """
        images = np.einsum("sxy,ky->ksx", self.rotations, self.points)
        star, symmetry = stars(images).T
        points = images[star, symmetry]
        steps = (points + SAME_POINT) % 1 - SAME_POINT
        steps = (steps @ self.grid.T)[:, None] - self.shifts
        on_grid, shift = np.nonzero((np.abs(steps - steps.round()) < SAME_POINT).all(axis=2))
        if len(on_grid) != count:
            return None
        along_grid = on_grid[np.lexsort((shift, *steps[on_grid, shift].round().T))]
        orders = [along_grid, np.arange(count)] if len(points) == count > len(self.points) else [along_grid]
        values = traces() if len(orders) > 1 else np.zeros(count)
        best = min(orders, key=lambda order: _spread(values, star[order]))
        return points[best] - np.ceil(points[best] - 0.5 - SAME_POINT)

    def bands(self, pairs: list[int]) -> list[Array] | None:
        """For each spin, if there is a gap: the two bands of each of its `pairs` transitions at a k-point.

        Abinit fills the spins up to one Fermi level, which need not give the occupations in the header.
        """
        filled, count = (self.occupations > self.occupations.max() / 2).sum(axis=2), self.occupations.shape[2]
        total, stated = int(filled[:, 0].sum()), tuple(filled[:, 0].tolist())

        def fits(tops: tuple[int, ...]) -> bool:
            return all(
                top < count and own % (count - top) == 0 < own <= top * (count - top)
                for top, own in zip(tops, pairs, strict=True)
            )

        choices = (
            [stated]
            if fits(stated)
            else [(up, total - up) for up in range(total) if len(pairs) == 2 and fits((up, total - up))]
        )
        if (filled != filled[:, :1]).any() or len(choices) != 1:
            return None
        places = ((top, *np.divmod(np.arange(own), count - top)) for top, own in zip(choices[0], pairs, strict=True))
        return [
            np.transpose([top - valence[-1] + valence, top + 1 + conduction]) for top, valence, conduction in places
        ]

    def gap(self, path: Path, labels: Array) -> float | None:
        """The lowest transition. Abinit writes the bands with their corrections only to MDF.nc."""
        pairs = np.unique(labels[:, 1:], axis=0) - 1
        with suppress(InputError), reading(path), open_hdf5(path) as file:
            levels, points = file["eigenvalues"][:], file["reduced_coordinates_of_kpoints"][:]
            if pairs.min() >= 0 and file["nreh"][:].sum() == len(labels) and places_of(self.points, points).min() >= 0:
                valence, conduction, spin = pairs.T
                return float((levels[spin, :, conduction] - levels[spin, :, valence]).min())
        return None


def _spread(values: Array, groups: Array) -> float:
    means = np.bincount(groups, values) / np.maximum(1, np.bincount(groups))
    return float(np.abs(values - means[groups]).sum())
