"""A polynomial in Ω as its approximate inverse, for a shell that is not to be formed and whose diagonal says little."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._pencil.pencil import Pencil
from .base import Preconditioner

Map = Callable[[Block], Block]
"""It has real eigenvalues, of which none is negative, and returns a new block."""

# The polynomial grows very fast beyond its interval, so the estimate of its end needs a margin.
_POWER_STEPS, _INTERVAL_MARGIN = 30, 1.3
_FIRST_DEGREE = 9  # It starts low, because each degree costs a product, and is doubled if need be.


def highest_eigenvalue(space: Space, times: Map) -> float:
    """An estimate from above."""
    x, length = space.random(1, 71, gaussian=True), 0.0
    for _ in range(_POWER_STEPS):
        length = float(np.sqrt(space.comm.sum(x.dots(x))[0][0]))
        x.local /= length or 1.0
        x = times(x)
    return _INTERVAL_MARGIN * length


def inverse_on(times: Map, low: float, high: float, R: Block) -> Block:
    """The inverse times R, to within a third for eigenvalues from `low` to `high`. It takes √(high/low) products."""
    centre, radius = (high + low) / 2, (high - low) / 2
    left, step, ratio = R.copy(), R.space.block(R.local / centre), radius / centre
    solution = step.copy()
    for _ in range(2 * round(np.sqrt(high / low) / 2)):  # an even degree is positive beyond the interval too
        left.local -= times(step).local
        before, ratio = ratio, 1 / (2 * centre / radius - ratio)
        step.local *= ratio * before
        step.local += 2 * ratio / radius * left.local
        solution.local += step.local
    return solution


class Chebyshev(Preconditioner):
    """It does the work of about `degree` iterations in one, for as many products."""

    name = "polynomial"

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self.degree = pencil, _FIRST_DEGREE
        self._high = highest_eigenvalue(pencil.space, self._scaled)

    def _scaled(self, block: Block) -> Block:
        return self._pencil.diagonal.solve(self._pencil.approximation.apply(block))

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        R.assign(inverse_on(self._scaled, self._high / self.degree**2, self._high, self._pencil.diagonal.solve(R)))
