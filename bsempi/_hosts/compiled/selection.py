"""Which eigenvalues a SLEPc host wants, and which solves of ours find them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._errors import TooFewError
from ..._kernels.stacks import Array

# A target within this share above a state is taken to be at it, since the user has rounded it.
_MOST_TARGET_OFFSET = 1e-6


class InteriorError(Exception):
    """The lowest states are not the ones nearest to the target."""


@dataclass(frozen=True)
class Selection:
    """Which eigenvalues a SLEPc host has asked for, and in what order it expects them."""

    form: str
    """"NHEP", "HEP", or a structured one, of which SLEPc stores the positive half."""
    nev: int
    """Zero where a threshold alone decides."""
    target: float
    """0 for the smallest magnitudes, and −∞ for the lowest."""
    threshold: float | None = None

    @property
    def structured(self) -> bool:
        return self.form not in ("NHEP", "HEP")

    @property
    def pairs(self) -> int:
        both_signs = self.structured or (self.form == "NHEP" and self.target == 0)
        return (self.nev + 1) // 2 if both_signs else self.nev

    @property
    def energy(self) -> float:
        return abs(self.target) if self.form == "NHEP" else self.target

    def is_interior(self, values: Array) -> bool:
        """Whether a higher state may be nearer to the target than the lowest. Upper bounds of the values show it."""
        middle = (values[0] + np.nanmax(values)) / 2 if len(values) else np.inf
        return self.energy > middle + _MOST_TARGET_OFFSET * abs(middle)

    def around_target(self, solve: Callable[..., Array], count: int, most: int) -> None:
        """Asks for `count` states above the target, and then for all that lie as near to it from below."""
        try:
            top = solve(nev=min(count, most), above=self.energy).max()
        except TooFewError:
            solve(nev=most)
            return
        bottom = 2 * self.energy - top
        solve(up_to=self.energy, **({"above": bottom} if bottom > 0 else {}))

    def order(self, values: Array) -> Array:
        """The indices of the wanted ones among some eigenvalues, the most wanted first."""
        known = np.flatnonzero(np.isfinite(values))
        distances = values[known] if self.target == -np.inf else np.abs(values[known] - self.target)
        order = known[np.argsort(distances, kind="stable")]
        if self.threshold is not None:
            return order[: self.pairs * (1 + (self.form == "NHEP")) or None]
        return order[: self.pairs if self.form != "NHEP" else self.nev + (self.nev % 2 if self.target == 0 else 0)]
