"""What a code's files say of its Bethe–Salpeter problem, beyond A and B."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._assembly.rows import Rows
from .._kernels.stacks import Array

if TYPE_CHECKING:
    from .yambo.run import YamboRun

LABELS = ("k", "valence", "conduction", "spin")


class Confinement(NamedTuple):
    """How a system that is periodic in fewer than three directions lies in its cell."""

    kind: str
    """One of sheet, wire and molecule."""
    size: float
    """The cell's height, cross-section or volume, which turns ε − 1 into 4πα."""
    in_plane: tuple[bool, ...]
    """For each direction of the dipoles of a sheet at q = 0: whether light at normal incidence can have it."""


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
    feedback: float = 0.0
    """The s in ε = 1 + χ/(1 + sχ), where χ is the sum over the states. With −1 they are the poles of 1/ε."""
    confinement: Confinement | None = None
    no_spectrum: str | None = None
    """Why the files of this kernel can give none."""
    read_dipoles: Callable[[Path, str | None], Rows | None] = lambda path, part: None
    """From a file that the user names, and a part of it. It gives None for a file that is not the code's own."""
    gap: float | None = None
    """The energy of the lowest transition."""
    correction: str | None = None
    """The scissor or the quasiparticles that the transition energies have, in words."""
    q: Array | None = None
    """The momentum of the states, in Cartesian components."""
    lattice: Array | None = None
    """A row for each vector."""
    k_points: Callable[[], Array | None] = lambda: None
    """Those that the labels count, in units of the reciprocal lattice vectors."""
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
