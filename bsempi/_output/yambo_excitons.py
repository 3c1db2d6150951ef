"""ndb.BS_diago_Q*, from which ypp and Yambo read excitons. It is NetCDF-4, which reads plain HDF5."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._blocks.block import Block
from .._errors import InputError
from .._formats import storage
from .._formats.hdf5 import open_hdf5
from .._formats.yambo import head_of
from .._formats.yambo_optics import YamboRun
from .._kernels.stacks import Array
from .absorption import state_dipoles

_SMALL_Q = 1e-5  # Yambo's length of q in the optical limit, by which its dipoles are multiplied
_ENTRIES = 2**22  # that are gathered at a time


class ExcitonFile:
    """With coupling it also holds the partners of negative energy, after the others, as Yambo's own does."""

    def __init__(self, folder: Path, run: YamboRun, *, general: bool) -> None:
        self._run, self.path = run, folder / run.kernel.name.replace("BS_PAR", "BS_diago")
        self._coupled = bool(run.head.get("COUPLING", [0])[0])
        self._signs = 2 if self._coupled and not general else 1

    def require_writable(self, overwrite: bool) -> None:
        if not self._run.head or self._run.labels is None:
            raise InputError("--write-yambo needs the kernel of Yambo 5.3 under its own name, with its ndb.BS_head")
        if self.path.exists() and not overwrite:
            raise InputError(f"{self.path} exists already. Choose another folder, or replace it with --overwrite")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write to the folder {self.path.parent}: {error.strerror}") from None

    def write(self, Z: Block, energies: Array, dipoles: Array | None) -> None:
        """Collective. `dipoles` holds this rank's entries, with a row for each direction."""
        moments = np.zeros((len(energies), 1)) if dipoles is None else state_dipoles(Z, dipoles)
        sites, count, lengths = Z.space.sites, len(energies), np.zeros(len(energies))
        files: list[Any] = []

        def begin() -> None:
            stream = opened.enter_context(storage.atomic(self.path))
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
            for start in range(0, count, step := max(1, _ENTRIES // sites.size)):
                states = slice(start, min(start + step, count))
                X, Y = (sites.gather_matrix(half.T, on_root=True) for half in Z[states].halves())
                sites.comm.on_root(put)
            sites.comm.on_root(finish)

    def _write_header(self, file: Any, count: int) -> None:
        run, given = self._run, self._run.input
        with open_hdf5(head_of(run.kernel)) as head, open_hdf5(run.kernel) as kernel:
            file.update({name: values[...] for name, values in head.items() if "CLASS" not in values.attrs})
            file["BS_TABLE"] = kernel["BS_TABLE"][: int(run.head["Dimension"][0])].T.astype(float)
        origin = file["K_wavefunctions_xc_KIND"][...].tobytes().rstrip() if "K_wavefunctions_xc_KIND" in file else b""
        origin += b"+ user defined corrections @E" * bool((given.scissor != [0, 1, 1]).any())
        file["K_energies_xc_KIND"] = np.frombuffer(origin.ljust(100)[:100], "S1")[None]
        field = [] if "Q-point" in run.head else list(_SMALL_Q * given.direction)
        file["PARS"] = np.array([1, *field, count, 1, 0, 0, 0][:6], float)
        file.attrs["bsempi_format_version"] = storage.FORMAT_VERSION

    def _write_states(self, file: Any, energies: Array, moments: Array, lengths: Array) -> None:
        """The product of the two residuals is ±|μ|², and the right one belongs to the vector of length 1."""
        along = _SMALL_Q * (moments @ self._run.input.direction if moments.shape[1] == 3 else moments[:, 0])
        right, left = along / lengths, along.conj() * lengths
        arrays = {
            "BS_Energies": [energies, -energies],
            "BS_right_Residuals": [right, 1j * right.conj()],
            "BS_left_Residuals": [left, 1j * left.conj()],
        }
        file.update({name: _pairs(np.concatenate(parts[: self._signs])) for name, parts in arrays.items()})


def _pairs(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=-1)
