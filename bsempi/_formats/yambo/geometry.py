"""Whether a Yambo run is of a crystal, a sheet, a wire or a molecule, and how its states give the response."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..crystal import Confinement
from ..failures import reading
from ..hdf5 import open_hdf5
from .databases import text_of
from .folders import q_index
from .run import YamboRun

_SHAPES = ("slab", "box", "ws", "sphere", "cylinder")
_KINDS = {1: "sheet", 2: "wire", 3: "molecule"}
_MOST_MISALIGNMENT = 1e-5  # A component of a lattice vector below so many bohr is rounding, and counts as zero.


class Geometry(NamedTuple):
    confinement: Confinement | None
    feedback: float
    """As `Crystal.feedback`."""
    caveats: list[str]


def geometry_of(run: YamboRun) -> Geometry:
    """It raises an InputError, with the reason, for a setting whose response is not known."""
    cutoff, kind = text_of(run.head, "CUTOFF").lower() or "none", text_of(run.head, "X_kind").lower()
    shape, letters, *_ = *cutoff.split(), ""
    if run.flips_spin:
        raise InputError("its transitions flip the spin, so its states are magnons, which absorb no light")
    if kind and not ("bar" in kind or "full" in kind):
        raise InputError(f'Lkind="{kind}" has not been checked against Yambo')
    if run.head.get("PERT_SOC", [0])[0]:
        raise InputError("Yambo's perturbative spin–orbit coupling is left out")
    if shape == "none":
        return Geometry(_confinement(run, _axes(run.input.text("NonPDirs"))), -float(run.has_long_range), [])
    if shape not in _SHAPES or not _axes(letters):
        raise InputError(f'the Coulomb cutoff "{cutoff}" has not been checked against Yambo')
    if re.search(r"Symmetry test passed *: *no", (run.records.maker or run.record).report):
        raise InputError(f'the Coulomb cutoff "{cutoff}" breaks a symmetry of the cell, so Yambo did not apply it')
    axes, caveats = _axes(letters), []
    if shape == "cylinder":
        axes = sorted({0, 1, 2} - set(axes))
        caveats.append(
            "α is per length of the wire, so it has the cell's cross-section as a factor. For a cylinder, Yambo 5.3 "
            "has the cell's length along the axis in that place, so its own α differs by their ratio"
        )
    # At q = 0 the cutoff leaves next to nothing of the long-range exchange, so Lkind makes no difference there.
    feedback = 0.0 if run.is_optical or run.has_long_range else _share_of_coulomb(run)
    return Geometry(_confinement(run, axes), feedback, caveats)


def _axes(letters: str) -> list[int]:
    return [axis for axis, letter in enumerate("xyz") if letter in letters.lower()]


def _confinement(run: YamboRun, axes: list[int]) -> Confinement | None:
    """Each lattice vector must lie either along the axes that are not periodic, or across them."""
    if not axes or run.ground is None:
        return None
    lattice = run.ground.lattice
    along = np.abs(np.delete(lattice, axes, axis=1)).sum(axis=1) < _MOST_MISALIGNMENT
    if along.sum() != len(axes) or (np.abs(lattice[~along][:, axes]) > _MOST_MISALIGNMENT).any():
        raise InputError("the lattice vectors do not fit the directions that are said not to be periodic")
    size = abs(float(np.linalg.det(lattice[along][:, axes])))
    absorbs = len(axes) == 1 and run.is_optical
    return Confinement(_KINDS[len(axes)], size, tuple(axis not in axes for axis in range(3)) if absorbs else ())


def _share_of_coulomb(run: YamboRun) -> float:
    """The cut Coulomb potential over the bare one, at G = 0. Yambo stores b, where the cut one is 4π/b²."""
    if not (paths := run.files("ndb.cutoff")) or (index := q_index(run.kernel)) is None:
        raise InputError('with a Coulomb cutoff and Lkind="bar", a finite q needs ndb.cutoff, which was not found')
    with reading(paths[0]), open_hdf5(paths[0]) as file:
        b, description = complex(*file["CUT_BARE_QPG"][0, index - 1]), file["DESCRIPTION"][...]
    if description.tobytes().split() != run.head["CUTOFF"].tobytes().split() or not b:
        raise InputError(f"{paths[0]} is of another cutoff than the kernel")
    return (run.length_of_q**2 / b**2).real
