"""The input of a Yambo run, which decides things that the kernel's files do not record.

Reports (r-*) and spectra (o-*) repeat the input at their end, and name the kernel by its identifier.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._kernels.stacks import Array

_HARTREE = {"ev": 27.2113834, "mev": 27211.3834, "ry": 2.0, "mry": 2e3, "ha": 1.0, "mha": 1e3, "k": 315775.13}
_HARTREE["kn"] = _HARTREE["k"]
_LARGEST = 2**25  # bytes; a larger o-* file is a wave function
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"


@dataclass(frozen=True)
class YamboInput:
    """Without a path it is empty, and everything has Yambo's default."""

    path: Path | None = None
    values: dict[str, str] = field(default_factory=dict)
    """The text of each variable, by its name in lower case."""
    reuses_kernel: bool = False
    """It is the report of a run that read the kernel, and did not make it."""

    def text(self, name: str) -> str:
        return self.values.get(name.lower(), "").strip().strip("\"'").strip()

    def numbers(self, name: str, *default: float) -> Array:
        found = [float(re.sub("[dD]", "e", number)) for number in re.findall(_NUMBER, self.text(name))]
        return np.array(found + list(default[len(found) :]))

    def energy(self, name: str, default: float) -> float:
        """In hartree."""
        words = self.text(name).lower().split()
        return float(self.numbers(name)[0]) / _HARTREE.get(words[-1], _HARTREE["ev"]) if words else default

    @property
    def scissor(self) -> Array:
        """The shift in hartree, and the stretches of the conduction and the valence bands."""
        return self.numbers("KfnQP_E", 0, 1, 1)[:3] / [_HARTREE["ev"], 1, 1]

    @property
    def has_plain_scissor(self) -> bool:
        """With two spin channels, the report does not repeat the scissor."""
        return bool(self.text("KfnQP_E")) and not (
            self.database[1] or self.text("KfnQP_up_E") or self.text("KfnQP_dn_E")
        )

    @property
    def database(self) -> tuple[str, Path | None]:
        """Which of E, W and Z come from a database of quasiparticles, and its file."""
        kinds, _, name = self.text("KfnQPdb").partition("<")
        return (kinds.upper(), self.path.parent / name.strip()) if name and self.path else ("", None)

    @property
    def direction(self) -> Array:
        """Of the field."""
        direction = self.numbers("BLongDir", 1, 0, 0)[:3]
        return direction / np.linalg.norm(direction)


def find_input(kernel: Path, head: dict[str, Any]) -> YamboInput:
    """The newest report of this kernel, or else its newest spectrum, or else the only input file with the kernel's
    bands.
    """
    folder = kernel.absolute().parent
    identifier = rf"\[K\] Identifier\s*:\s*{head.get('BS_identifier', ['none'])[0]}\s"
    for path in sorted(_files(folder, "[or]-*"), key=lambda path: (path.name[0] == "o", -path.stat().st_mtime)):
        text = path.read_text(errors="replace")
        values = _variables("\n".join(re.findall(r"(?m)^#? \|(.*)$", text.rpartition("Input file")[2])))
        if re.search(identifier, text) and "bsebands" in values:  # ypp's reports name the kernel too
            actions = set(re.findall(rf"\[(RD|WR)\S*{re.escape(kernel.name.replace('PAR', 'head'))}\]", text))
            return YamboInput(path, values, actions == {"RD"})
    inputs = [YamboInput(path, _variables(path.read_text(errors="replace"))) for path in _files(folder, "*.in")]
    fitting = [found for found in inputs if np.array_equal(found.numbers("BSEBands"), head.get("Bands", [0]))]
    return fitting[0] if len(fitting) == 1 else YamboInput()


def _files(folder: Path, pattern: str) -> list[Path]:
    """Yambo writes them beside a job's folder, or with -C into a folder of their own, which is often that one."""
    paths = (path for place in (folder, folder.parent) for path in place.glob(pattern))
    return [path for path in paths if path.is_file() and os.access(path, os.R_OK) and path.stat().st_size < _LARGEST]


def _variables(text: str) -> dict[str, str]:
    text = re.sub("#.*", "", text)
    arrays = re.findall(r"%[ \t]*(\w+)([^%]*)%", text)
    return {name.lower(): value for name, value in re.findall(r"(\w+)[ \t]*=(.*)", text) + arrays}
