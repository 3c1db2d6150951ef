"""NetCDF-3, through SciPy."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from .._assembly.rows import Rows
from .._errors import InputError
from .._kernels.stacks import Array
from .arrays import Stored, matrix_of
from .parts import pick
from .settings import FileSettings


def names_in(path: Path) -> list[str]:
    with netcdf_file(path, mmap=True) as file:
        return _names(file)


def _names(file: Any) -> list[str]:
    return [key for key in file.variables if key not in file.dimensions]


def read(path: Path, part: str | None, role: str, name: str, settings: FileSettings, *, version: int) -> Rows:
    def slab(index: tuple[Any, ...]) -> Array:
        with netcdf_file(path, mmap=True) as file:
            return np.array(file.variables[key][index])

    if version > 2:
        raise InputError(
            f"{path} is NetCDF in the CDF-5 layout, which bsempi cannot read. Convert it by `nccopy -k nc4`"
        )
    with netcdf_file(path, mmap=True) as file:
        key = pick(_names(file), part, role, path)
        shape, dtype = file.variables[key].shape, file.variables[key].data.dtype
        fill = np.ravel(getattr(file.variables[key], "_FillValue", 0))[0]
    return matrix_of(Stored(shape, dtype, slab, order="unknown", fill=fill), name, role, settings)
