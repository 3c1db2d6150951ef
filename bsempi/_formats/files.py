"""Opening a matrix file of any format, which is told by its contents and not by its name."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
from scipy.io import whosmat

from .._assembly.rows import Owners, Rows
from .._errors import InputError
from . import (
    abinit,
    archives,
    fortran_records,
    hdf5,
    matlab,
    netcdf,
    numpy_files,
    petsc_binary,
    raw,
    rutherford_boeing,
    split,
    tables,
)
from .failures import reading
from .matrix_market import MatrixMarket
from .parts import pick
from .raw import RawFile
from .settings import FileSettings, name_of
from .text import BLANKS, encoding_of, is_compressed, open_text, open_unpacked

READABLE = (
    "Matrix Market, text tables and lists, NumPy .npy and .npz, SciPy sparse .npz, HDF5 and NetCDF (file.h5:/dataset), "
    "MATLAB .mat, PETSc binary, Rutherford–Boeing, Fortran records and raw binary, also compressed or in an archive; "
    "and the files of Abinit, Yambo and BSEPACK (as abinit, yambo and bsepack)"
)
_MOST_NESTED_ARCHIVES = 2  # A compressed tar file is two archives, and anything deeper is no matrix file.


def split_location(location: str) -> tuple[Path, str | None]:
    """`file:part` names a part of a file, unless a file has that whole name."""
    head, colon, part = location.rpartition(":")
    return (Path(head), part) if colon and part and not Path(location).exists() else (Path(location), None)


_WAYS = ("fetch", "columns", "lower")


def guarded(rows: Rows, path: Path) -> Rows:
    """Every way to read it reports a bad file as bad input."""
    ways = {way: reading(path)(read) for way in _WAYS if (read := getattr(rows, way))}
    share_out = rows.share_out
    return replace(rows, **ways, share_out=share_out and (lambda owners: guarded(share_out(owners), path)))


def reported(matrices: list[Rows], ranks: int, report: Callable[[float], None]) -> list[Rows]:
    """Reading them reports the share of one rank's rows that has been read."""
    total, done = sum(rows.shape[0] for rows in matrices) / ranks, 0.0

    def counted(read: Callable[[int, int], Any], start: int, stop: int) -> Any:
        nonlocal done
        report(min(1.0, done / total))
        done += stop - start
        return read(start, stop)

    def shared_out(rows: Rows, owners: Owners) -> Rows:
        """Text counts as it is parsed, and any other file as its rows are fetched."""
        before = done

        def parsed(share: float) -> None:
            nonlocal done
            done = before + share * rows.shape[0] / ranks
            report(min(1.0, done / total))

        shared = rows.shared_among(replace(owners, report=parsed))
        return shared if done > before else replace(shared, **counting(shared))

    def counting(rows: Rows) -> dict[str, Any]:
        ways = {way: partial(counted, read) for way in _WAYS if (read := getattr(rows, way))}
        return ways | {"share_out": rows.share_out and partial(shared_out, rows)}

    return [replace(rows, **counting(rows)) for rows in matrices]


def open_matrix(location: str, role: str, settings: FileSettings | None = None) -> Rows:
    """Reads no more than the header where the format allows. `role` is what the matrix is: A, B, Omega, H or M."""
    path, part = split_location(location)
    with reading(path):
        return guarded(_open(path, part, role, f"{role} ({location})", settings or FileSettings()), path)


def array_names(path: Path) -> list[str]:
    """Those of the matrices in a container, where a real and an imaginary part count as one."""
    return split.whole_names(_stored_names(path))


def _stored_names(path: Path) -> list[str]:
    with path.open("rb") as stream:
        start = stream.read(6)
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            return [name.removesuffix(".npy") for name in archive.namelist()]
    if h5py.is_hdf5(path):
        with hdf5.open_hdf5(path) as file:
            return hdf5.matrices_in(file)
    if start[:4] in (b"CDF\1", b"CDF\2"):
        return netcdf.names_in(path)
    return [name for name, *_ in whosmat(path, appendmat=False)] if start == b"MATLAB" else []


def _open(path: Path, part: str | None, role: str, name: str, settings: FileSettings, depth: int = 0) -> Rows:
    with open_unpacked(path) as stream:
        start = stream.read(512)
    if not start:
        raise InputError(f"{path} is empty")
    zipped = start.startswith(b"PK") and (is_compressed(path) or not numpy_files.is_npz(path))
    if archives.is_tar(start) or zipped or (is_compressed(path) and not _is_text(start)):
        if depth == _MOST_NESTED_ARCHIVES:
            raise InputError(f"{name} is packed too deep. Unpack it")
        return archives.read(path, part, role, lambda copy, inner: _open(copy, inner, role, name, settings, depth + 1))
    if not _is_text(start) and (pair := _split_matrix(path, part, role)):
        real, imaginary = (_open(path, key, role, name, settings) for key in pair)
        return split.joined(real, imaginary, name)
    if (rows := _open_container(path, part, role, name, settings, start)) is not None:
        return rows
    rows = _open_single(path, role, name, settings, start)
    if rows is None:
        advice = "" if _is_text(start) else f". For raw binary set {name_of('dtype')} and `order`"
        raise InputError(f"{path} is truncated, or in no format that bsempi reads. It reads {READABLE}{advice}")
    if part is not None:
        raise InputError(f"{path} holds one matrix, so it has no part {part!r}")
    return rows


def _split_matrix(path: Path, part: str | None, role: str) -> tuple[str, str] | None:
    """The names of its real and its imaginary array, if the matrix that is asked for is held as two."""
    pairs = split.pairs_among(names := _stored_names(path))
    if part is not None:
        return pairs.get(part.strip("/"))
    return pairs.get(pick(split.whole_names(names), None, role, path)) if pairs else None


def _open_container(
    path: Path, part: str | None, role: str, name: str, settings: FileSettings, start: bytes
) -> Rows | None:
    if petsc_binary.index_type(start):
        return petsc_binary.read(path, part, name)
    if start.startswith(b"PK"):
        return numpy_files.read_npz(path, part, role, name, settings)
    if h5py.is_hdf5(path):
        return hdf5.read(path, part, role, name, settings, matlab=start.startswith(b"MATLAB"))
    if start[:4] in (b"CDF\1", b"CDF\2", b"CDF\5"):
        return netcdf.read(path, part, role, name, settings, version=start[3])
    if start.startswith(b"MATLAB") or start[124:128] in (b"\0\1IM", b"\1\0MI") or matlab.is_version_4(start):
        return matlab.read(path, part, role, name, settings)
    return None


def _open_single(path: Path, role: str, name: str, settings: FileSettings, start: bytes) -> Rows | None:
    if abinit.is_abinit(start):
        return abinit.read(path, role, name)
    if start.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(path, role, name, settings)
    if _is_text(start):
        with open_text(path) as stream:
            lines = [stream.readline(2**12) for _ in range(20)]
        if _has_banner("".join(lines)):
            return MatrixMarket(path).rows(name)
        if rutherford_boeing.recognizes(lines):
            return rutherford_boeing.read(path, name)
        if (table := tables.read(path, role, name, settings)) is not None:
            return table
    if (marker := fortran_records.marker_type(file := RawFile(path))) is not None:
        return fortran_records.read(file, marker, role, name, settings)
    return raw.read(file, role, name, settings) if settings.dtype else None


def _is_text(start: bytes) -> bool:
    """Binary data can decode as UTF-16, but hardly to many ASCII letters."""
    text = start.decode(encoding_of(start[:4]), errors="ignore")
    plain = not re.search(r"[\0-\x08\x0e-\x19\x1b-\x1f]", text) and 10 * len(text.encode("ascii", "ignore")) > len(text)
    return plain or _has_banner(text)


def _has_banner(text: str) -> bool:
    return text.lstrip(BLANKS + "\r").lower().startswith(("%%matrixmarket", "%matrixmarket"))
