"""The input of a Yambo run, which decides things that the kernel's files do not record."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from ..._kernels.stacks import Array

HARTREE = 27.2113834  # This is in eV, as Yambo has it.
_IN_A_HARTREE = {"ev": HARTREE, "mev": 1e3 * HARTREE, "ry": 2.0, "mry": 2e3, "ha": 1.0, "mha": 1e3}
_IN_A_HARTREE |= {"hartree": 1.0, "rydberg": 2.0, "k": 315775.13, "kn": 315775.13}
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
UNIT = "|".join(sorted(_IN_A_HARTREE, key=len, reverse=True))
_CORRECTIONS = ("KfnQP_E", "KfnQP_up_E", "KfnQP_dn_E")


@dataclass(frozen=True)
class YamboInput:
    """What it leaves out has Yambo's default."""

    values: dict[str, str] = field(default_factory=dict)
    """The text of each variable, by its name in lower case. That of a flag is empty."""

    @classmethod
    def parse(cls, text: str) -> YamboInput:
        text = re.sub("#.*", "", text)
        flags, scalars = re.findall(r"(?m)^[ \t]*([A-Za-z]\w*)()[ \t\r]*$", text), re.findall(r"(\w+)[ \t]*=(.*)", text)
        return cls({name.lower(): value for name, value in flags + scalars + re.findall(r"%[ \t]*(\w+)([^%]*)%", text)})

    def has(self, name: str) -> bool:
        return name.lower() in self.values

    def text(self, name: str) -> str:
        return self.values.get(name.lower(), "").strip().strip("\"'").strip()

    def numbers(self, name: str, *default: float) -> Array:
        found = [float(re.sub("[dD]", "e", number)) for number in re.findall(NUMBER, self.text(name))]
        return np.array(found + list(default[len(found) :]))

    def energy(self, name: str, default: float) -> float:
        """In hartree. Without a unit it is in eV."""
        unit = re.search(rf"[\d. ]({UNIT})\b", self.text(name).lower())
        return float(self.numbers(name)[0]) / _IN_A_HARTREE[unit[1] if unit else "ev"] if self.text(name) else default

    def scissors(self, spins: int) -> Array:
        """For each spin channel: the shift in hartree, and the stretches of the conduction and the valence bands."""
        both, up, down = (np.array([self.energy(name, 0), *self.numbers(name, 0, 1, 1)[1:3]]) for name in _CORRECTIONS)
        apart = spins == 2 and (np.array([up, down]) != [0, 1, 1]).any()
        return np.array([up, down] if apart else [both] * spins)

    @property
    def database(self) -> tuple[str, str]:
        """Which of E, W and Z come from a database of quasiparticles, and what follows that, which is its file."""
        kinds, _, name = self.text("KfnQPdb").partition("<")
        return (kinds.upper(), name.strip()) if name else ("", "")

    @property
    def correction(self) -> str:
        """What changes the bands, in words. Inputs with the same words give the same energies."""
        scissors = dict.fromkeys(
            f"{shift * HARTREE:.6g} eV"
            + ("" if empty == filled == 1 else f" with the stretches {empty:.6g} and {filled:.6g}")
            for shift, empty, filled in self.scissors(2).tolist()
        )
        parts = [f"the quasiparticles in {self.database[1]}"] if "E" in self.database[0] else []
        parts += (
            [f"a scissor of {' for spin up, and for spin down '.join(scissors)}"] if list(scissors) != ["0 eV"] else []
        )
        return " and ".join(parts) or "no scissor"

    @property
    def direction(self) -> Array:
        """Of the field."""
        direction = self.numbers("BLongDir", 1, 0, 0)[:3]
        return direction / np.linalg.norm(direction)
