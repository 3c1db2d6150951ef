"""HDF5 datasets. NetCDF-4 is HDF5, and so is MATLAB's v7.3, with each matrix transposed."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from .._assembly.rows import Rows
from .._errors import InputError
from .._kernels.stacks import Array
from .arrays import Stored, matrix_of
from .parts import pick, require_fits, sparse_rows
from .settings import FileSettings

_COMPLEX_FIELDS = ({"r", "i"}, {"re", "im"}, {"real", "imag"}, {"real", "imaginary"})
BERKELEYGW = {"A": "hbse_a", "B": "hbse_b"}
"""Written from Fortran, in rydberg."""


def open_hdf5(path: Path) -> Any:
    """Without locks, which many cluster file systems lack. A file that this process has open keeps its own setting."""
    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")


def names_in(group: Any) -> list[str]:
    """In the order of the file. HDF5 1.14 crashes when it sorts the names of a damaged group, as h5py asks it to."""
    names: list[str] = []
    group.id.links.iterate(lambda name: names.append(name.decode(errors="replace")), order=h5py.h5.ITER_NATIVE)
    return names


def read(path: Path, part: str | None, role: str, name: str, settings: FileSettings, *, matlab: bool) -> Rows:
    def slab(index: tuple[Any, ...]) -> Array:
        with open_hdf5(path) as file:
            return _numbers(file[key][index], name)

    with open_hdf5(path) as file:
        key = _choose(file, path, part.replace(".", "/") if matlab and part else part, role)
        item = file[key]
        if isinstance(item, h5py.Group):
            return _matlab_sparse(item, name)
        order = (True, "stated") if matlab or "MATLAB_class" in item.attrs else _order(item)
        dtype, fill = _numbers(np.zeros(0, item.dtype), name).dtype, np.ravel(item.attrs.get("_FillValue", 0))[0]
        stored = Stored(item.shape or (), dtype, slab, *order, item.chunks or (), fill)
        units = "rydberg" if item.name[1:] in BERKELEYGW.values() else None
    return replace(matrix_of(stored, name, role, settings), units=units)


def _choose(file: Any, path: Path, part: str | None, role: str) -> str:
    if part is not None and isinstance(file.get(part), h5py.Dataset):
        return part
    names = matrices_in(file)
    if part is None and "BSE_RESONANT" in names:
        raise InputError(f"{path} is Yambo's kernel, and not a plain matrix. Give it as --yambo (problem.yambo)")
    if part is None and "mats/exchange" in names:
        raise InputError(f"{path} holds pieces of BerkeleyGW's kernel, and no Hamiltonian. That is in its hbse.h5")
    if part is None and BERKELEYGW["A"] in names:
        part = BERKELEYGW.get(role)
    return pick(names, "Problem/A" if part is None and "Problem/A" in names else part, role, path)


def _order(item: Any) -> tuple[bool, str]:
    if item.name[1:] in BERKELEYGW.values():
        return True, "usual"
    said = item.attrs.get("order")
    said = (said.decode(errors="replace") if isinstance(said, bytes) else str(said)).strip().lower()
    return said in ("f", "fortran"), "usual" if said in ("c", "f", "fortran") else "unknown"


def matrices_in(file: Any) -> list[str]:
    names: list[str] = []

    def visit(name: str, item: Any) -> None:
        array = isinstance(item, h5py.Dataset) and not item.is_scale  # NetCDF keeps its dimensions as scales
        if "MATLAB_sparse" in item.attrs or (array and "MATLAB_sparse" not in item.parent.attrs and name[0] != "#"):
            names.append(name)

    names_in(file)  # raises an error where the next line would crash
    file.visititems(visit)
    return names


def _numbers(values: Array, name: str) -> Array:
    fields = values.dtype.names
    if fields is None:
        return values
    if {field.lower() for field in fields} not in _COMPLEX_FIELDS:
        raise InputError(f"{name} is a compound of {fields}; a complex one has the fields r, i or re, im or real, imag")
    imaginary, real = sorted(fields, key=str.lower)
    return values[real] + 1j * values[imaginary]


def _matlab_sparse(group: Any, name: str) -> Rows:
    require_fits(2 * sum(item.nbytes for item in group.values()), name)
    pointers = group["jc"][:].astype(int)
    shape = (int(group.attrs["MATLAB_sparse"]), len(pointers) - 1)
    if "data" not in group:
        return sparse_rows(sparse.csc_matrix(shape), name)
    return sparse_rows(
        sparse.csc_matrix((_numbers(group["data"][:], name), group["ir"][:].astype(int), pointers), shape), name
    )
