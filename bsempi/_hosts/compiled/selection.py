"""Which eigenvalues a SLEPc host wants, and how many of our pairs hold them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._kernels.stacks import Array

_SLACK = 1e-6  # relative: a target that is this far above a state is at it


@dataclass(frozen=True)
class Selection:
    """Which eigenvalues a SLEPc host has asked for, and in what order it expects them."""

    form: str
    """"BSE", of which SLEPc stores the positive half, "NHEP" or "HEP"."""
    nev: int
    target: float
    """0 for the smallest magnitudes, and −∞ for the lowest."""

    @property
    def pairs(self) -> int:
        both_signs = self.form == "BSE" or (self.form == "NHEP" and self.target == 0)
        return (self.nev + 1) // 2 if both_signs else self.nev

    def is_interior(self, values: Array) -> bool:
        """Whether a higher state may be nearer to the target than the lowest. Upper bounds of the values show it."""
        middle = (values[0] + np.nanmax(values)) / 2
        return (abs(self.target) if self.form == "NHEP" else self.target) > middle + _SLACK * abs(middle)

    def columns(self, values: Array, most: int) -> tuple[Array, Array]:
        """The pair and the sign of each eigenvalue that SLEPc stores, the most wanted first."""
        pairs = np.flatnonzero(np.isfinite(values))
        if self.form != "NHEP":
            return pairs[:most], np.ones(len(pairs))[:most]
        pairs, signs = np.repeat(pairs, 2), np.tile([1.0, -1.0], len(pairs))
        order = np.argsort(np.abs(signs * values[pairs] - self.target), kind="stable")
        order = order[: min(most, self.nev + (self.nev % 2 if self.target == 0 else 0))]
        return pairs[order], signs[order]
