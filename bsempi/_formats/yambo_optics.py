"""What a spectrum needs beside Yambo's kernel: the cell, the dipoles, and the settings of the run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._assembly.rows import from_array
from .._errors import InputError
from .._kernels.stacks import Array
from .crystal import Crystal
from .failures import reading
from .hdf5 import open_hdf5
from .settings import name_of
from .yambo_bands import SAME_ENERGY, GroundState
from .yambo_input import find_input


@dataclass
class YamboRun:
    """The files beside a kernel."""

    kernel: Path
    head: dict[str, Any]
    labels: Array | None

    def __post_init__(self) -> None:
        self.input = find_input(self.kernel, self.head)
        self.ground: GroundState | None = None
        self._unusable = ""
        """Why there is no ground state."""
        try:
            self.ground = self._ground_state()
        except InputError as reason:
            self._unusable = str(reason)

    def _beside(self, name: str) -> Path | None:
        """A job's folder lies beside SAVE."""
        folder = self.kernel.absolute().parent
        places = (folder, folder.parent / "SAVE", folder / "SAVE", folder.parent)
        return next((place / name for place in places if (place / name).is_file()), None)

    def _ground_state(self) -> GroundState:
        if (path := self._beside("ns.db1")) is None:
            raise InputError("there is no ns.db1 beside the kernel or in SAVE")
        ground = GroundState.read(path)
        points = [ground.levels.shape[1], len(ground.stars)]
        if self.head.get("HEAD_R_LATT", np.array(points))[:2].tolist() != points:
            raise InputError(f"{path} has other k-points than the kernel")
        if self.labels is not None and (self.labels.max(axis=0)[[3, 2]] > ground.levels.shape[::2]).any():
            raise InputError(f"{path} has other bands than the kernel")
        return ground

    def energies(self, stored: Array) -> tuple[Array, list[str]]:
        """The transition energies of the latest run, with a note where they are not the stored ones.

        Yambo stores them once, and uses the same kernel again under another scissor or database of quasiparticles.
        """
        ground, labels, given = self.ground, self.labels, self.input
        if not given.reuses_kernel:
            return stored, []
        if ground and labels is not None and "Q-point" not in self.head and given.has_plain_scissor:
            wanted, own = ground.transition_energies(ground.corrected(given), labels), stored[: len(labels)]
            if not (change := np.abs(wanted - own).max()) > SAME_ENERGY:
                return stored, []
            if ground.is_a_scissor(own, labels):
                return np.append(wanted, -wanted)[: len(stored)], [
                    f"{given.path} has another scissor than the kernel was made with, which moves the transitions by "
                    f"up to {change:.2g} hartree. The later one is used, as in Yambo"
                ]
        elif not (given.database[1] or given.text("KfnQP_E")):
            return stored, []
        return stored, [
            f"{given.path} used this kernel again, and its transition energies are assumed to be still the stored "
            f"ones. If the scissor or KfnQPdb has changed, make the kernel anew or set {name_of('energies')}"
        ]

    def complete(self, crystal: Crystal, energies: Array) -> Crystal:
        """With the volume and the dipoles where they can be had, and otherwise with a note that says why not."""
        retarded = self.input.text("BSEmod").lower() in ("retarded", "causal")
        crystal = replace(crystal, antiresonant=crystal.antiresonant or retarded, caveats=self._caveats(crystal))
        crystal.long_range = b"full" in self.head.get("X_kind", np.zeros(0)).tobytes().lower()
        crystal.companions += [self.input.path] if self.input.path else []
        if self.ground is not None:
            crystal.volume = self.ground.volume
            crystal.companions += filter(None, [self._beside("ns.db1")])
        if (path := self._beside("ndb.dipoles")) is None or "Q-point" in self.head:
            return crystal
        try:
            dipoles = self._dipoles(path, energies, crystal.caveats)
        except InputError as reason:
            crystal.notes.append(f"{path} is not used: {reason}. Give the dipoles in a file for a spectrum")
            return crystal
        crystal.companions.append(path)
        # The long-range exchange of Lkind="full" holds the direction of the field, and gives ε along that alone.
        dipoles = dipoles @ self.input.direction[:, None] if crystal.long_range else dipoles
        return replace(crystal, dipoles=from_array(dipoles, f"the dipoles in {path}"))

    def _caveats(self, crystal: Crystal) -> list[str]:
        given = self.input
        if given.path is None:
            mode = "" if crystal.antiresonant else 'BSEmod="resonant" (for "retarded" set --antiresonant true), '
            return [
                f"Yambo's report (r-*) for {self.kernel} was not found, so these are assumed: {mode}the length gauge, "
                "a field along x, no lifetimes, no Z factors, and no change of the scissor since the kernel was made"
            ]
        lifetimes = "W" in given.database[0] or any(given.numbers(f"KfnQP_W{kind}").any() for kind in "vc")
        differences = {
            "the velocity gauge, but this spectrum is in the length gauge": given.text("Gauge").lower() == "velocity",
            "lifetimes, which are left out here: every line has the one broadening": lifetimes,
        }
        return [f"{given.path} asks for {words}" for words, applies in differences.items() if applies]

    def _dipoles(self, path: Path, energies: Array, caveats: list[str]) -> Array:
        ground, labels = self.ground, self.labels
        if ground is None or labels is None or not self.head:
            raise InputError(self._unusable or "that needs the kernel's table and its ndb.BS_head, as of Yambo 5.3")
        with reading(path), open_hdf5(path) as file:
            stored, bands, serial = file["DIP_iR"][:].astype(float), file["PARS"][:], file["SERIAL_NUMBER"][0]
            temperature = self.input.energy("ElecTemp", file["TEMPERATURES"][0] if "TEMPERATURES" in file else 0.0)
        k, v, c, spin = (labels - [1, int(bands[0]), int(bands[3]), 1]).T
        limits = zip((k, v, c), (len(ground.stars), *stored.shape[2:4]), strict=True)
        fits = stored.shape[:2] == ground.levels.shape[:2] and all(0 <= i.min() <= i.max() < n for i, n in limits)
        same_run = serial == self.head.get("SERIAL_NUMBER", [serial])[0]
        if not (fits and same_run) or stored.shape[2] != bands[2] - bands[0] + 1:
            raise InputError("it is of another run, or has other bands than the kernel")
        point, rotation = ground.stars[k].T
        irreducible = stored[spin, point, v, c].view(complex)[..., 0]
        if not (np.abs(irreducible) < 1e30).all():
            raise InputError("it is unfinished")
        rotated = np.einsum("txy,ty->tx", ground.rotations[rotation], irreducible)
        dipoles = (-1j * np.where(ground.reverses_time[rotation, None], rotated.conj(), rotated)).conj()
        factors = np.prod(ground.ends(ground.z_factors(self.input), labels), axis=0)
        if np.isnan(factors).any():
            caveats.append(f"{self.input.database[1]} is missing or lacks some states, so Z = 1 is assumed for those")
        # Yambo leaves a metal's bands as they are, whatever the scissor, and the kernel's energies show that.
        plain = np.allclose(ground.transition_energies(ground.levels, labels), energies[: len(k)], 0, SAME_ENERGY)
        occupations = ground.occupations(ground.levels if plain else ground.corrected(self.input), float(temperature))
        hole, electron = ground.ends(occupations, labels)
        return dipoles * np.sqrt(np.abs(hole - electron) * np.nan_to_num(factors, nan=1.0))[:, None]
