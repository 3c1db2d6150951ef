"""The equations (Ω − zC_n)x = s that an iteration works on, and their residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._blocks.block import Block
from ..._blocks.orthogonalization import project
from ..._kernels.stacks import Array, Stack
from ..subspace import Subspace
from .folded import Folded


class Equations(NamedTuple):
    """Every source at each of some shifts, and after them the probe at the shifts that need it."""

    at: Array
    """The number of each one's shift."""
    z: Array
    sources: Array
    """The number of each one's source. The probe has the highest."""
    is_probe: Array

    @classmethod
    def of(cls, shifts: Array, count: int, probing: Array) -> Equations:
        """For `count` sources."""
        at = np.append(np.arange(len(shifts)).repeat(count), np.flatnonzero(probing))
        sources = np.append(np.tile(np.arange(count), len(shifts)), np.full(probing.sum(), count))
        return cls(at, shifts[at], sources, sources == count)


class Remainders(NamedTuple):
    """What some solutions leave of their equations."""

    R: Block
    """Both parts of each residual s − (Ω − zC_n)x."""
    squares: Array
    """‖r‖²."""
    lengths: Array
    """‖x‖²."""
    defects: Array
    """|xᵀr|, which is only rounding."""


def remainders(
    subspace: Subspace, masks: Folded, S: Block, equations: Equations, solutions: Stack, *, rough: bool
) -> Remainders:
    """S holds the sources and the probe, and `solutions` the coefficients in the subspace."""
    z, m = equations.z, len(equations.z)
    X, R = subspace.span.combine(solutions), subspace.OV[: subspace.size].combine(-solutions)
    R[:m].local += S.local[equations.sources]
    turned = X.signature()
    R.local += turned.scaled(np.tile(z.real, 2)).local
    R[:m].local -= turned[m:].scaled(z.imag).local
    R[m:].local += turned[:m].scaled(z.imag).local
    if rough:  # such products are not quite symmetric, which leaves a part along V that no direction removes
        project(R, subspace.orthonormal)
    crossed = X[:m].dots(R[m:]) + X[m:].dots(R[:m])
    squares, lengths, along, crossed = subspace.comm.sum(masks.squares(R, np.tile(z, 2)), X.dots(X), X.dots(R), crossed)
    return Remainders(R, squares[:m] + squares[m:], lengths[:m] + lengths[m:], np.hypot(along[:m] - along[m:], crossed))
