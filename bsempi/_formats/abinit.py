"""Abinit's BSR and BSC files, which hold A and B as Fortran records: each one column of an upper triangle."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._assembly.rows import Rows, from_array
from .._errors import InputError
from .._kernels.stacks import Array
from . import fortran_records
from .abinit_zone import Zone
from .crystal import Crystal, with_phase
from .raw import RawFile

_HEADFORM, _FFORM = 80, 1002  # These are Abinit's codes for the layout of the header, and for a kernel.
# A copy of a folder may reorder its files by so many seconds, and by their size at so many bytes a second.
_COPYING_SECONDS, _COPYING_RATE = 0.5, 5e7
_FIRST_RECORD_BYTES = 16  # It holds the version in 8 characters, headform and fform.
_MARKER_BYTES, _ENTRY_BYTES = 4, 16  # A record's length stands before and after it, and an entry is a complex number.


def is_abinit(start: bytes) -> bool:
    marker = _FIRST_RECORD_BYTES.to_bytes(_MARKER_BYTES, "little")
    return start[:_MARKER_BYTES] == marker == start[_MARKER_BYTES + _FIRST_RECORD_BYTES :][:_MARKER_BYTES] and bool(
        re.match(rb"\s*\d+\.\d", start[_MARKER_BYTES:])
    )


class _Header(NamedTuple):
    spins: list[int]
    """The transitions of each."""
    position: int
    """Where the matrix starts."""
    k_points: int
    spinors: int
    bands: int
    electrons: float
    lattice: Array
    zone: Zone | None

    def describes(self) -> tuple[object, ...]:
        return self.spins, self.position, self.k_points, self.spinors, self.bands, self.electrons, self.lattice.tolist()


def open_kernel(path: Path) -> Crystal:
    """From either file. Without a BSC file the problem is Tamm–Dancoff."""
    stem = path.name.removesuffix("BSC") if path.name.endswith("BSC") else path.name.removesuffix("BSR")
    resonant, coupling, bands = (path.with_name(stem + end) for end in ("BSR", "BSC", "MDF.nc"))
    resonant = path if stem == path.name else resonant
    with resonant.open("rb") as stream:
        if not is_abinit(stream.read(64)):
            raise InputError(f"{resonant} is not a BSR file of Abinit 9 or 10, in Fortran's little-endian records")
    matrices, header = [read(resonant, "A", f"A ({resonant})")], _header(RawFile(resonant), resonant)
    if coupling.exists():
        matrices.append(with_phase(read(coupling, "B", f"B ({coupling})"), -1))
        if _header(RawFile(coupling), coupling).describes() != header.describes():
            raise InputError(f"{coupling} is of another calculation than {resonant}: their headers differ")
    spin_factor, volume = 2 / len(header.spins) / max(1, header.spinors), abs(float(np.linalg.det(header.lattice)))
    crystal = Crystal(matrices, volume * header.k_points or None, spin_factor, labels := _labels(header))
    crystal.read_dipoles = lambda path, part: _haydock_dipoles(path, crystal)
    if len(matrices) == 2:
        crystal.companions, crystal.notes = [resonant if path == coupling else coupling], _if_stale(resonant, coupling)
    if header.zone is not None and labels is not None:
        crystal.lattice, crystal.gap = header.lattice, header.zone.gap(bands, labels)
        crystal.k_points = partial(header.zone.k_points, header.k_points, partial(_traces, resonant, header))
        crystal.companions += [] if crystal.gap is None else [bands]
    return crystal


def _if_stale(resonant: Path, coupling: Path) -> list[str]:
    """A run without coupling leaves an earlier BSC file in place, and its header may be the same.

    Abinit writes BSR, then BSC, and last its spectrum, whose head says whether there was a coupling.
    """
    written, spectrum = resonant.stat(), resonant.with_name(resonant.name.removesuffix("BSR") + "EXC_MDF")
    earlier = written.st_mtime - coupling.stat().st_mtime
    if earlier > _COPYING_SECONDS + written.st_size / _COPYING_RATE:
        sign = f"it is {earlier:.0f} s older than {resonant.name}"
    elif spectrum.is_file() and _latest_is_resonant(spectrum, coupling):
        sign = f"{spectrum.name} is of a run without coupling"
    else:
        return []
    return [
        f"{coupling} is used as B, but it seems to be left over from an earlier run: {sign}. "
        "If the last run had bs_coupling 0, remove the file or add --tamm-dancoff"
    ]


def _latest_is_resonant(spectrum: Path, coupling: Path) -> bool:
    with spectrum.open("rb") as stream:
        return (
            b"RESONANT-ONLY" in stream.read(1024)
            and spectrum.stat().st_mtime > coupling.stat().st_mtime - _COPYING_SECONDS
        )


def _labels(header: _Header) -> Array | None:
    """Transitions run by spin, k, valence band and conduction band."""
    if any(count % max(1, header.k_points) for count in header.spins):
        return None
    pairs, channels = [count // max(1, header.k_points) for count in header.spins], []
    bands = header.zone.bands(pairs) if header.zone else None
    for spin, count in enumerate(header.spins):
        point, pair = np.divmod(np.arange(count), pairs[spin])
        both = bands[spin][pair] if bands else np.zeros((count, 2), int)
        channels.append(np.column_stack([point + 1, both, np.full(count, spin + 1)]))
    return np.concatenate(channels)


def _traces(path: Path, header: _Header) -> Array:
    """The sum of A's diagonal over the first spin's transitions at each k-point."""
    file, lengths = RawFile(path), np.arange(1, header.spins[0] + 1)
    ends = header.position + np.cumsum(_ENTRY_BYTES * lengths + 2 * _MARKER_BYTES)
    diagonal = [file.read(end - _MARKER_BYTES - _ENTRY_BYTES, 1, "<f8")[0] for end in ends.tolist()]
    return np.reshape(diagonal, (header.k_points, -1)).sum(axis=1)


def _haydock_dipoles(path: Path, crystal: Crystal) -> Rows | None:
    """From the restart file of a Haydock run, as (n, directions). None if it is no such file.

    After one step it holds each direction's starting vector d/‖d‖, and the factor −4πg‖d‖²/volume.
    """
    file = RawFile(path)
    marker = fortran_records.marker_type(file)
    records = [] if marker is None else fortran_records.records(file, marker)
    if [record.length for record in records[:4]] != [4, 24, 24, 4] or crystal.volume is None:
        return None
    contents = [fortran_records.Joined(file, [record]) for record in records]
    _, coupled, _, directions = contents[1].read(0, 4, "<i4")
    if coupled or len(records) != 2 + 6 * directions or contents[3].read(0, 1, "<i4")[0] != 1:
        raise InputError(f"{path} holds the dipoles only after a run with bs_haydock_niter 1 and bs_coupling 0")
    factors = np.array([contents[at].read(0, 1, "<c16")[0].real for at in range(7, len(records), 6)])
    starts = [contents[at].read(0, records[at].length // _ENTRY_BYTES, "<c16") for at in range(5, len(records), 6)]
    lengths = np.sqrt(-factors * crystal.volume / (4 * np.pi * crystal.spin_factor))
    return from_array(np.transpose(starts) * lengths, f"dipoles ({path})")


def read(path: Path, role: str, name: str) -> Rows:
    """The header does not say which block follows, so `role` does: A is Hermitian, and B symmetric."""
    if role not in ("A", "B") or path.name.endswith("BSC" if role == "A" else "BSR"):
        raise InputError(f"{path} is Abinit's, and cannot be {role}: give its BSR file as A and its BSC file as B")
    file = RawFile(path)
    spins, position, *_ = _header(file, path)
    n, up = sum(spins), spins[0]
    # Each column is one record, or for the second spin two: its rows of the first spin come after both triangles.
    lengths = np.concatenate([*(np.arange(1, count + 1) for count in spins), np.full(n - up, up)])
    ends = position + np.cumsum(_ENTRY_BYTES * lengths + 2 * _MARKER_BYTES)
    file.require(int(ends[-1]), path)
    if any(file.read(int(ends[j]) - _MARKER_BYTES, 1, "<i4")[0] != _ENTRY_BYTES * lengths[j] for j in (0, n - 1, -1)):
        raise InputError(f"{path} does not hold the columns of a triangle in double precision, as Abinit writes them")
    starts = (ends - _MARKER_BYTES - _ENTRY_BYTES * lengths).tolist()

    def column(j: int, start: int, stop: int) -> Array:
        """Rows from `start` up to `stop`, which is at most j + 1."""
        if j >= up > start and stop > up:
            return np.concatenate([column(j, start, up), column(j, up, stop)])
        record, first = (j, 0) if j < up else (j, up) if start >= up else (n + j - up, 0)
        return file.read(starts[record] + _ENTRY_BYTES * (start - first), stop - start, "<c16")

    def lower(start: int, stop: int) -> Array:
        rows = np.zeros((stop - start, n), complex)
        for i in range(start, stop):
            above = column(i, 0, i + 1)
            if role == "A" and not above.any():
                raise InputError(f"{path} is an unfinished kernel: its column {i + 1} was never written")
            rows[i - start, : i + 1] = np.append(above[:-1].conj(), above[-1].real) if role == "A" else above
        return rows

    def fetch(start: int, stop: int) -> Array:
        rows = lower(start, stop)
        for j in range(start + 1, n):
            rows[: min(j, stop) - start, j] = column(j, start, min(j, stop))
        return rows

    return Rows(name, (n, n), True, False, fetch, lower=lower)


def _header(file: RawFile, path: Path) -> _Header:
    position = 0

    def record() -> Array:
        """As integers."""
        nonlocal position
        length = int(file.read(position, 1, "<i4")[0])
        start, position = position + _MARKER_BYTES, position + length + 2 * _MARKER_BYTES
        if length < 0 or file.read(position - _MARKER_BYTES, 1, "<i4")[0] != length:
            raise InputError(f"{path} is damaged: a record of its header has two different lengths")
        return file.read(start, length // 4, "<i4")

    if (forms := tuple(record()[2:4].tolist())) != (_HEADFORM, _FFORM):
        raise InputError(f"{path} has Abinit's headform and fform {forms}; a BSR or BSC file has {_HEADFORM, _FFORM}")
    sizes = record()
    channels, pseudopotentials, paw = int(sizes[11]), int(sizes[13]), sizes[17] == 1
    arrays, _, mesh, *_ = [record() for _ in range(3 + pseudopotentials + 2 * paw)]
    *spins, k_points = record().tolist()
    if len(spins) != channels or channels not in (1, 2) or min(spins) < 1:
        raise InputError(f"{path} has a header that bsempi cannot read. It knows those of Abinit 9 and 10")
    file.require(position + _ENTRY_BYTES * sum(spins) ** 2 // 2, path)
    lattice, zone = sizes[32:50].view("<f8").reshape(3, 3), Zone.parse(sizes, arrays.tobytes(), mesh.tobytes())
    electrons = float(mesh[2:4].view("<f8")[0])
    return _Header(spins, position, k_points, int(sizes[10]), int(sizes[59]), electrons, lattice, zone)
