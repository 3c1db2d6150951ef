"""First-order corrections of nearly exact eigenvectors, along other eigenvectors that are known."""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block
from .._kernels import resonant, stacks
from .._kernels.stacks import Array
from .pencil import Pencil

_LARGEST_CORRECTION = 1e-3  # A larger one would be between copies of a level, which need none.
_VECTORS_AT_ONCE = 128  # With so few, the coefficients stay a thin matrix.


def corrected_along(pencil: Pencil, known: Block, values: Array, Z: Block, theta: Array, apart: float = 0.0) -> Block:
    """A copy of Z whose residuals have no part along the known vectors, but for those within `apart` of its values."""
    better = Z.copy()
    for some in (slice(start, start + _VECTORS_AT_ONCE) for start in range(0, len(Z), _VECTORS_AT_ONCE)):
        R = pencil.omega.apply(Z[some].copy())
        R.assign_residuals(Z[some], R, theta[some])
        x, y = resonant.halves(stacks.skew_solve(pencil.comm.sum(known.skew_gram(R.signature()))[0]))
        gaps, sums = values[:, None] - theta[some], values[:, None] + theta[some]
        x = np.divide(
            x, gaps, out=np.zeros_like(x), where=np.abs(gaps) > np.maximum(np.abs(x) / _LARGEST_CORRECTION, apart)
        )
        better[some].subtract(known, resonant.from_halves(x, -y / sums, pencil.space.form))
    return better
