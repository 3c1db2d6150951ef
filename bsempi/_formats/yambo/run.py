"""The files of a Yambo run beside its kernel."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._kernels.stacks import Array
from .bands import GroundState
from .databases import Head, text_of
from .folders import sibling
from .records import Record, Records

SMALL_Q = 1e-5  # This is Yambo's length of q in the optical limit, in 1/bohr.
_WHOLE_WINDOW = 100  # This is the default of BSehWind, in per cent.


class YamboRun:
    """`table` has k, the two bands and the two spins of each of the n transitions, and then those of a third block."""

    def __init__(self, kernel: Path, head: Head, n: int, table: Array | None) -> None:
        self.kernel, self.head, self.n, self.table = kernel, head, n, table
        self.records = Records(kernel, head)
        last = self.records.last
        self.record = last[0] if len(last) == 1 or (last and last[0].has_run) else Record()
        """The one whose settings are in force."""
        self.input = self.record.input
        self.companions = [path for path in (sibling(kernel, "BS_head") if head else None, self.record.path) if path]
        self.ground: GroundState | None = None
        self._unusable = ""
        """Why there is no ground state."""
        try:
            self.ground = self._ground_state()
        except InputError as reason:
            self._unusable = str(reason)

    def files(self, name: str) -> list[Path]:
        """Those of that name: where the report has it, beside the kernel, in SAVE, and one folder up."""
        folder = self.kernel.absolute().parent
        named = [self.records.locate(path, self.record) for path in self.record.names_for(name)]
        near = [place / name for place in (folder, folder.parent / "SAVE", folder / "SAVE", folder.parent)]
        return list(dict.fromkeys(path for path in (*named, *near) if path and os.path.isfile(path)))

    def _ground_state(self) -> GroundState:
        if not (paths := self.files("ns.db1")):
            raise InputError("there is no ns.db1 beside the kernel or in SAVE")
        ground, path = GroundState.read(paths[0]), paths[0]
        points = [ground.levels.shape[1], len(ground.stars)]
        if self.head.get("HEAD_R_LATT", np.array(points))[:2].tolist() != points:
            raise InputError(f"{path} has other k-points than the kernel")
        spins, _, bands = ground.levels.shape
        if self.table is not None and (self.table.max(axis=0) > [len(ground.stars), bands, bands, spins, spins]).any():
            raise InputError(f"{path} has other bands than the kernel")
        self.companions.append(path)
        return ground

    def known_ground(self) -> GroundState:
        """It raises the reason if the transitions cannot be placed in the bands."""
        if self.ground is None or self.table is None or not self.head:
            raise InputError(self._unusable or "that needs the kernel's table and its ndb.BS_head, as of Yambo 5.3")
        return self.ground

    @cached_property
    def ends(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The places among the levels of the hole and of the electron of each transition."""
        ground = self.known_ground()
        assert self.table is not None and self.q is not None
        return ground.ends(self.table, self.q)

    def transition_energies(self, levels: Array) -> Array:
        hole, electron = self.ends
        return levels[electron] - levels[hole]

    @property
    def is_optical(self) -> bool:
        """Whether q is 0."""
        return "Q-point" not in self.head

    @property
    def q(self) -> Array | None:
        """Cartesian, in 1/bohr. A finite q is only known with the ground state."""
        if self.is_optical:
            return np.zeros(3) if self.head else None
        return self.head["Q-point"] * self.ground.unit_of_k if self.ground else None

    @property
    def length_of_q(self) -> float:
        """Yambo's matrix elements of exp(iqr) are the dipoles times this."""
        return SMALL_Q if self.is_optical or self.q is None else float(np.linalg.norm(self.q))

    @property
    def direction(self) -> Array:
        """Of the field. A long-range exchange keeps that of the run that made the kernel."""
        return (self.records.maker or self.record).input.direction if self.has_long_range else self.input.direction

    @property
    def has_long_range(self) -> bool:
        """Whether the exchange has its term at G = 0, as with Lkind="full"."""
        return "full" in text_of(self.head, "X_kind").lower()

    @property
    def flips_spin(self) -> bool:
        """Whether the states are magnons. Only the table shows it."""
        return self.table is not None and bool((self.table[:, 3] != self.table[:, -1]).any())

    @property
    def has_exchange(self) -> bool:
        """It is zero between spin flips, and for triplets, which BSENGexx=0 gives. Without it B may be zero too."""
        return not self.flips_spin and self.head.get("RL_EXCH", [2])[0] > 1 and bool(self.head.get("RES_EXCH", [1])[0])

    @property
    def has_true_zeros(self) -> bool:
        """Whether Yambo may have set entries off the diagonal to zero."""
        return not self.has_exchange or bool((self.head.get("CPL_RANGE", np.zeros(1)) != _WHOLE_WINDOW).any())

    def quasiparticles(self, record: Record) -> tuple[Array, Array]:
        """The shifts and the Z factors in the database that the run names."""
        return self.known_ground().quasiparticles(self.records.locate(record.input.database[1], record))
