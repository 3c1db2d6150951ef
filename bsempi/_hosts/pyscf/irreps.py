"""Giving each state one irreducible representation, which those of a degenerate level may mix."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..._kernels.stacks import Array

_TIE_BREAK = 1e-3  # This small weight keeps the states of one representation in their order.
_LEAST_PURITY = 0.99  # With a smaller share of a whole level's weight, the orbitals do not have the symmetry.


def purified(values: Array, X: Array, Y: Array, irreps: Array, level_width: float) -> tuple[Array, Array]:
    """X and Y with a row for each state. A part of an eigenvector in one representation is an eigenvector too."""
    X, Y = X.copy(), Y.copy()
    levels = np.split(np.arange(len(values)), np.flatnonzero(np.diff(values) > level_width) + 1)
    for level in levels:
        x, y, found = X[level], Y[level], []
        for irrep in np.unique(irreps):
            mask = irreps == irrep
            weights = (x * mask).conj() @ x.T - (y * mask).conj() @ y.T
            shares, mixes = linalg.eigh(weights - _TIE_BREAK * np.diag(np.linspace(0, 1, len(level))))
            found += [(share, irrep, mix, weights) for share, mix in zip(shares, mixes.T, strict=True)]
        chosen = sorted(found, key=lambda item: -item[0])[: len(level)]
        if chosen[-1][0] < (_LEAST_PURITY if level is not levels[-1] else 0.1):  # the last level may be cut
            continue
        chosen.sort(key=lambda item: float(np.abs(item[2]) ** 2 @ values[level]))
        for irrep in {item[1] for item in chosen}:
            places = [place for place, item in enumerate(chosen) if item[1] == irrep]
            mixes, weights = np.transpose([chosen[place][2] for place in places]), chosen[places[0]][3]
            mixes = mixes @ np.linalg.inv(linalg.cholesky(mixes.conj().T @ weights @ mixes))
            X[level[places]], Y[level[places]] = (mixes.T @ half * (irreps == irrep) for half in (x, y))
    return X, Y
