"""The dipoles of a Yambo run: from ndb.dipoles at q = 0, and at a finite q from Yambo's own excitons."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ..._assembly.rows import Rows, from_array, panels
from ..._errors import InputError
from ..._kernels.stacks import Array
from ..failures import reading
from ..hdf5 import open_hdf5
from .bands import SAME_ENERGY
from .databases import LEAST_UNWRITTEN, require_whole
from .folders import sibling
from .run import YamboRun

KEPT = ".kept"
"""What follows the name of a file of excitons that bsempi has set aside for its own."""


class Dipoles(NamedTuple):
    rows: Rows
    path: Path
    caveats: list[str]


def holds_dipoles(path: Path) -> bool:
    """Whether it is an ndb.dipoles, under any name."""
    if not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return "DIP_iR" in file


def find(run: YamboRun, energies: Array) -> Dipoles | None:
    """At q = 0. It is None if there is no such file, and raises the reason if none of them fits the kernel."""
    reasons = []
    for path in (paths := run.files("ndb.dipoles")):
        try:
            return read(run, path, energies)
        except InputError as reason:
            reasons.append(f"{path} is not used: {reason}")
    fitting = []
    for path in sorted(set(run.kernel.absolute().parent.parent.glob("*/ndb.dipoles")) - set(paths)):
        with suppress(InputError):
            fitting.append(read(run, path, energies))
    if any(not np.allclose(found.rows.read(0, run.n), fitting[0].rows.read(0, run.n)) for found in fitting):
        reasons.append(f"{' and '.join(str(found.path) for found in fitting)} fit the kernel, but differ")
    elif fitting:
        return fitting[0]
    if reasons:
        raise InputError(". ".join(reasons))
    return None


def read(run: YamboRun, path: Path, energies: Array) -> Dipoles:
    """Along x, y and z. They are stored for the irreducible k-points, and are rotated to the others."""
    ground, given = run.known_ground(), run.input
    assert run.table is not None
    with reading(path), open_hdf5(path) as file:
        require_whole(path, file["DIP_iR"])
        stored, bands, serial = file["DIP_iR"][:].astype(float), file["PARS"][:], file["SERIAL_NUMBER"][0]
        temperature = given.energy("ElecTemp", file["TEMPERATURES"][0] if "TEMPERATURES" in file else 0.0)
    k, v, c, spin = (run.table[: run.n, :4] - [1, int(bands[0]), int(bands[3]), 1]).T
    limits = zip((k, v, c), (len(ground.stars), *stored.shape[2:4]), strict=True)
    fits = stored.shape[:2] == ground.levels.shape[:2] and all(0 <= i.min() <= i.max() < n for i, n in limits)
    same_run = serial == run.head.get("SERIAL_NUMBER", [serial])[0]
    if not (fits and same_run) or stored.shape[2] != bands[2] - bands[0] + 1:
        raise InputError("it is of another run, or has other bands than the kernel")
    point, rotation = ground.stars[k].T
    irreducible = stored[spin, point, v, c].view(complex)[..., 0]
    if not (np.abs(irreducible) < LEAST_UNWRITTEN).all():
        raise InputError("it is unfinished")
    rotated = np.einsum("txy,ty->tx", ground.rotations[rotation], irreducible)
    dipoles = (-1j * np.where(ground.reverses_time[rotation, None], rotated.conj(), rotated)).conj()
    weights, caveats = _weights(run, energies, float(temperature))
    return Dipoles(from_array(dipoles * np.sqrt(weights)[:, None], f"the dipoles in {path}"), path, caveats)


def _weights(run: YamboRun, energies: Array, temperature: float) -> tuple[Array, list[str]]:
    """The occupation of each transition times its two Z factors, with any warning."""
    ground, given, (hole, electron), n = run.known_ground(), run.input, run.ends, run.n
    if "Z" in given.database[0]:
        factors = run.quasiparticles(run.record)[1]
    else:
        factors = np.full(ground.levels.shape, given.numbers("KfnQP_Z", 1)[0])
    factors = (factors[hole] * factors[electron])[:n]
    lacking = f"{given.database[1]} is missing or lacks some states, so Z = 1 is assumed for those"
    # Yambo leaves a metal's bands as they are, whatever the scissor, and the kernel's energies show that.
    plain = np.allclose(run.transition_energies(ground.levels)[:n], energies[:n], 0, SAME_ENERGY)
    levels = ground.levels if plain else ground.under(given.scissors(len(ground.levels)))
    occupations = ground.occupations(levels, temperature)
    weights = np.abs(occupations[hole] - occupations[electron])[:n] * np.nan_to_num(factors, nan=1.0)
    return weights, [lacking] if np.isnan(factors).any() else []


def from_excitons(run: YamboRun) -> Dipoles | None:
    """Along q. Yambo does not store ⟨c|exp(iqr)|v⟩, but its left residuals are the coefficients of that in its states.

    So it can be had from a file that holds every state with its vector.
    """
    own, count = sibling(run.kernel, "BS_diago"), run.n * (1 + int(run.head["COUPLING"][0]))
    for path in (own, *sorted(own.parent.glob(f"{own.name}{KEPT}*"))):
        with suppress(InputError), reading(path), open_hdf5(path) as file:
            require_whole(path, file["BS_EIGENSTATES"])
            residuals = file["BS_left_Residuals"][:].astype(float).view(complex)[:, 0] / run.length_of_q
            same_run = file["BS_identifier"][0] == run.head["BS_identifier"][0]
            if (
                same_run
                and file["BS_EIGENSTATES"].shape == (count, count, 2)
                and 0 < abs(residuals).max() < LEAST_UNWRITTEN
            ):
                return Dipoles(_combination(path, residuals, run.n), path, [])
    return None


def _combination(path: Path, residuals: Array, n: int) -> Rows:
    def fetch(start: int, stop: int) -> Array:
        total = np.zeros(stop - start, complex)
        with reading(path), open_hdf5(path) as file:
            for first, last in panels(slice(0, len(residuals)), stop - start):
                vectors = file["BS_EIGENSTATES"][first:last, start:stop].astype(float).view(complex)[..., 0]
                total += residuals[first:last] @ vectors
        return total[:, None]

    return Rows(f"the dipoles in {path}", (n, 1), True, False, fetch)
