"""Sets of k-points. They are in units of the reciprocal lattice vectors, so that whole numbers make no difference."""

from __future__ import annotations

import numpy as np

from .._kernels.stacks import Array

SAME_POINT = 1e-4  # Closer k-points are the same one, because single precision leaves errors of 1e-6.


def stars(images: Array) -> Array:
    """The irreducible point and the symmetry of each k-point of the zone, from the images [point, symmetry, xyz].

    Yambo and Abinit both take each point's images in turn, and skip those that they have met.
    """
    found = []
    for index, star in enumerate(images):
        apart = star[:, None] - star
        same = (np.abs(apart - np.round(apart)) < SAME_POINT).all(axis=2)
        found += [(index, symmetry) for symmetry in np.flatnonzero(~np.tril(same, -1).any(axis=1))]
    return np.array(found)


def places_of(points: Array, among: Array) -> Array:
    """The index of each point, or −1 where it is missing."""
    from scipy.spatial import KDTree  # every command imports this module, and only crystals need it

    distances, places = KDTree(among % 1 % 1, boxsize=1).query(points % 1 % 1)  # −1e-17 % 1 rounds to 1
    return np.where(distances < SAME_POINT, places, -1)
