"""The transitions that weigh most in each state."""

from __future__ import annotations

import numpy as np

from .._formats.crystal import Crystal
from .._kernels.stacks import Array
from .._results.vectors import Vectors

LEADING = 3  # So many transitions are listed for each state, which shows its character and fits in a row.
_K_DIGITS = 12  # A k-point is rounded to so many, so that a rotation leaves no 1e-17 in place of 0.


def leading_transitions(vectors: Vectors, count: int, crystal: Crystal | None) -> dict[str, Array]:
    """By |X|² − |Y|², which adds up to 1 in each of `count` states. Indices count from 1."""
    sites = vectors.space.sites
    kept = min(LEADING, sites.local)
    weights, indices = np.empty((count, kept)), np.empty((count, kept), int)
    for state in range(count):
        X, Y = vectors.halves(slice(state, state + 1))
        own = np.abs(X[0]) ** 2 - np.abs(Y[0]) ** 2
        indices[state] = np.argsort(-own, kind="stable")[:kept]
        weights[state] = own[indices[state]]
    weights, indices = map(np.hstack, zip(*sites.comm.collect((weights, sites.start + indices)), strict=True))
    best = np.argsort(-weights, axis=1, kind="stable")[:, :LEADING]
    weights, indices = (np.take_along_axis(values, best, axis=1) for values in (weights, indices))
    found = {"transitions/index": indices + 1, "transitions/weight": weights}
    if crystal is None or crystal.labels is None:
        return found
    found["transitions/labels"] = labels = crystal.labels[indices].astype(int)
    if (points := sites.comm.on_root(crystal.k_points)) is not None and crystal.lattice is not None:
        found["transitions/k_reduced"] = reduced = points[labels[..., 0] - 1].round(_K_DIGITS) + 0.0
        found["transitions/k_cartesian"] = 2 * np.pi * reduced @ np.linalg.inv(crystal.lattice).T
    return found
