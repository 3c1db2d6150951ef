"""ndb.BS_diago_Q*, from which ypp and Yambo read excitons. It is NetCDF-4, which reads plain HDF5."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from itertools import count as numbers
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from .._blocks.block import Block
from .._errors import InputError
from .._formats import storage
from .._formats.failures import reading
from .._formats.hdf5 import names_in, open_hdf5
from .._formats.yambo import databases
from .._formats.yambo.dipoles import KEPT
from .._formats.yambo.folders import sibling
from .._formats.yambo.run import YamboRun
from .._kernels.stacks import Array
from .absorption import state_dipoles

_GATHERED_ENTRIES = 2**22  # So many are gathered at a time, so that rank 0 needs no room for all vectors.
_OF_COUPLING = ("COUPLING", "CPL_EXCH", "CPL_CORR")
_OF_STATES = ("BS_Energies", "BS_right_Residuals", "BS_left_Residuals")
_OTHER_INTENSITIES = ("BS_R_magn_Residuals", "BS_KERR_Residuals", "BS_DICH_Residuals", "BS_PL_Residuals")


class _Earlier(NamedTuple):
    """What the file holds that is there already."""

    states: int = 0
    coupled: bool = False
    has_intensities: bool = False
    has_others: bool = False
    """It has more than bsempi writes, such as the intensities of the Kerr effect, or it cannot be read."""

    @classmethod
    def read(cls, path: Path) -> _Earlier:
        if not path.exists():
            return cls()
        with suppress(InputError), reading(path), open_hdf5(path) as file:
            names = set(names_in(file))
            lit = any(file[name][:].any() for name in {_OF_STATES[1], *_OTHER_INTENSITIES} & names)
            others = bool({*_OTHER_INTENSITIES, "BS_Energies_SOC_corr"} & names)
            return cls(len(file["BS_Energies"]), bool(file["COUPLING"][0]), lit, others)
        return cls(has_others=True)


class ExcitonFile:
    """With coupling it also holds the partners of negative energy, after the others, as Yambo's own does."""

    def __init__(self, folder: Path, run: YamboRun, overwrite: bool, *, coupled: bool, general: bool) -> None:
        self._run, self.path, self.overwrite = run, folder / sibling(run.kernel, "BS_diago").name, overwrite
        self._coupled, self._signs = coupled, 2 if coupled and not general else 1

    def require_writable(self, resuming: bool, has_dipoles: bool) -> None:
        """Even an overwrite does not put a result in the place of one that has a coupling or intensities beyond it."""
        if not self._run.head or self._run.table is None:
            raise InputError("--write-yambo needs the kernel of Yambo 5.3 under its own name, with its ndb.BS_head")
        if self.path.exists() and not (self.overwrite or resuming):
            raise InputError(f"{self.path} exists already. Choose another folder, or replace it with --overwrite")
        earlier = _Earlier.read(self.path) if self.overwrite else _Earlier()
        losses = {
            "has intensities, and these states would have none": earlier.has_intensities and not has_dipoles,
            "has the coupling, and these states are Tamm–Dancoff": earlier.coupled and not self._coupled,
        }
        if lost := [words for words, applies in losses.items() if applies]:
            raise InputError(f"{self.path} is not replaced, because it {lost[0]}. Give --write-yambo another folder")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write to the folder {self.path.parent}: {error.strerror}") from None

    def write(self, Z: Block, energies: Array, dipoles: Array | None) -> Path | None:
        """Collective. `dipoles` holds this rank's entries, with a row for each direction.

        An earlier file that holds more is kept under another name, which is returned.
        """
        moments = np.zeros((len(energies), 1)) if dipoles is None else state_dipoles(Z, dipoles)
        sites, count, lengths = Z.space.sites, len(energies), np.zeros(len(energies))
        files: list[Any] = []
        kept = sites.comm.on_root(lambda: self._name_to_keep(self._signs * count))

        def set_aside() -> None:
            if kept is not None:
                self.path.rename(kept)

        def begin() -> None:
            stream = opened.enter_context(storage.atomic(self.path, set_aside))
            files.append(opened.enter_context(h5py.File(stream, "w", track_order=True)))
            files[0].create_dataset("BS_EIGENSTATES", (self._signs * count, (1 + self._coupled) * sites.size, 2), float)

        def put() -> None:
            halves = [X.T, -1j * Y.T][: 1 + self._coupled]  # the reader took the phase of Y into B
            lengths[states] = np.linalg.norm(np.hstack(halves), axis=1)
            for sign, vectors in enumerate([np.hstack(halves), np.hstack(halves[::-1]).conj()][: self._signs]):
                first = sign * count + states.start
                files[0]["BS_EIGENSTATES"][first : first + len(vectors)] = _pairs(vectors / lengths[states, None])

        def finish() -> None:
            self._write_header(files[0], self._signs * count)
            self._write_states(files[0], energies, moments, lengths)
            opened.close()

        with ExitStack() as opened:
            sites.comm.on_root(begin)
            for start in range(0, count, step := max(1, _GATHERED_ENTRIES // sites.size)):
                states = slice(start, min(start + step, count))
                X, Y = (sites.gather_matrix(half.T, on_root=True) for half in Z[states].halves())
                sites.comm.on_root(put)
            sites.comm.on_root(finish)
        return kept

    def _name_to_keep(self, count: int) -> Path | None:
        earlier = _Earlier.read(self.path)
        names = (self.path.with_name(f"{self.path.name}{KEPT}{number or ''}") for number in numbers())
        return (
            next(name for name in names if not name.exists()) if earlier.has_others or earlier.states > count else None
        )

    def _write_header(self, file: Any, count: int) -> None:
        run, given = self._run, self._run.input
        assert run.table is not None
        with open_hdf5(sibling(run.kernel, "BS_head")) as head:
            file.update({name: head[name][...] for name in run.head})
        for name in () if self._coupled else set(_OF_COUPLING) & set(file):
            file[name][...] = 0
        file["BS_TABLE"] = run.table[: run.n].T.astype(float)
        origin = databases.text_of(run.head, "K_wavefunctions_xc_KIND").encode()
        if (given.scissors(2) != [0, 1, 1]).any():
            origin += b"+ user defined corrections @E"
        file["K_energies_xc_KIND"] = np.frombuffer(origin.ljust(100)[:100], "S1")[None]
        field = list(run.length_of_q * run.direction) if run.is_optical else []
        file["PARS"] = np.array([1, *field, count, 1, 0, 0, 0][:6], float)
        file.attrs["bsempi_format_version"] = storage.FORMAT_VERSION

    def _write_states(self, file: Any, energies: Array, moments: Array, lengths: Array) -> None:
        """The product of the two residuals is ±|μ|², and the right one belongs to the vector of length 1."""
        along = self._run.length_of_q * (moments @ self._run.direction if moments.shape[1] == 3 else moments[:, 0])
        right, left = along / lengths, along.conj() * lengths
        arrays = [energies, -energies], [right, 1j * right.conj()], [left, 1j * left.conj()]
        for name, parts in zip(_OF_STATES, arrays, strict=True):
            file[name] = _pairs(np.concatenate(parts[: self._signs]))


def _pairs(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=-1)
