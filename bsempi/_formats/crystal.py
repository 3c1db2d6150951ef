"""What a code's files say of its Bethe–Salpeter problem, beyond A and B."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from .._assembly.rows import Rows
from .._kernels.stacks import Array

if TYPE_CHECKING:
    from .yambo_optics import YamboRun

LABELS = ("k", "valence", "conduction", "spin")


@dataclass
class Crystal:
    """In hartree and bohr."""

    matrices: list[Rows]
    """A, and B if there is one."""
    volume: float | None
    """Of a cell, times the number of k-points."""
    spin_factor: float
    labels: Array | None
    """`LABELS` for each transition, from 1. Zero where the files do not say."""
    antiresonant: bool = True
    """The code's dielectric function has the terms 1/(λ + ω)."""
    dipoles: Rows | None = None
    notes: list[str] = field(default_factory=list)
    lower_block: Rows | None = None
    """Of Ω, where the files hold it. It may differ from Ā."""
    long_range: bool = False
    """The kernel has the long-range part of the exchange, so that its states are the poles of 1/ε."""
    companions: list[Path] = field(default_factory=list)
    """The files that were read beside the one that the user named."""
    caveats: list[str] = field(default_factory=list)
    """Warnings that concern a spectrum alone."""
    yambo: YamboRun | None = None


def with_phase(B: Rows, phase: complex) -> Rows:
    """The same problem with Y divided by `phase`, which brings a code's transition dipole to our d̄X + dY."""

    def scaled(read: Callable[[int, int], Array] | None) -> Callable[[int, int], Array] | None:
        return read and (lambda start, stop: phase * read(start, stop))

    return replace(B, fetch=scaled(B.fetch) or B.fetch, columns=scaled(B.columns), lower=scaled(B.lower))
