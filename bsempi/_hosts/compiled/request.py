"""A call of the C library, as shim/request.h declares it, and the text of its options."""

from __future__ import annotations

import re
from ctypes import Structure, c_char_p, c_int64, c_size_t
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._kernels.stacks import Array
from ..._strategy.options import Options, from_text

SCALARS = {1: np.float32, 2: np.float64, 3: np.complex64, 4: np.complex128}  # These are the codes of bsempi.h.
NO_BLACS = -2  # The shim sends this where the program has no BLACS.

# Options that `solve` lacks, each with one of its options that is read alike.
_OF_THE_MATRIX = {"repair": "tamm_dancoff", "copy": "tamm_dancoff", "general": "tamm_dancoff", "n": "seed"}
_OF_STATES = {"start": "seed"}
_OF_A_SPECTRUM = {"broadening": "tol", "spin_factor": "tol", "shape": "method"}
_SHARED_WITH_A_SPECTRUM = ("tamm_dancoff", "above", "tol", "max_iterations")


class Form(IntEnum):
    PRODUCTS = 1
    ROWS = 2
    BLOCK_CYCLIC = 3


def _members(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Descriptor(Structure):
    """A bsempi_layout."""

    _fields_ = _members(
        c_int64,
        "height width block_height block_width first_row first_column leading grid_height grid_width row column",
    )


class Request(Structure):
    """The pointers are integers."""

    _fields_ = (
        *_members(c_int64, "comm scalar form is_spectrum rows"),
        ("strides", 2 * c_int64),
        *_members(c_int64, "nev found has_shapes"),
        *_members(2 * c_int64, "matrix_shape vectors_shape"),
        *_members(c_size_t, "a b context diagonal"),
        ("options", c_char_p),
        *_members(c_size_t, "values residuals x y"),
        *_members(Descriptor, "matrix vectors"),
        *_members(c_int64, "operators dipoles points energies intensity"),
    )


def parsed_options(request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords of `solve` or of `spectrum`, and the library's own options."""
    if request.is_spectrum:
        kinds = {name: name for name in _SHARED_WITH_A_SPECTRUM} | _OF_A_SPECTRUM | _OF_THE_MATRIX
    else:
        kinds = {name: name for name in Options().plain() if name != "nev"} | _OF_STATES | _OF_THE_MATRIX
    given: dict[str, Any] = {}
    for word in re.sub(r"\s*=\s*", "=", (request.options or b"").decode(errors="replace")).replace(",", " ").split():
        name, _, value = word.partition("=")
        if (name := name.lower().replace("-", "_")) not in kinds:
            raise InputError(f"there is no option {name!r}; there are {', '.join(kinds)}")
        given[name] = from_text(kinds[name], value, f"the option {name}")
    own = {name: given.pop(name) for name in _OF_STATES | _OF_THE_MATRIX if name in given}
    if own.get("start", 0) < 0:
        raise InputError(f"start must not be negative, but is {own['start']}")
    return given, own


def view(address: int, dtype: Any, shape: tuple[int, ...], strides: tuple[int, ...] | None = None) -> Array:
    """The host's memory. `strides` count entries."""
    if 0 in shape:
        return np.empty(shape, dtype)
    dtype = np.dtype(dtype)
    in_bytes = strides and tuple(dtype.itemsize * stride for stride in strides)
    interface = {"version": 3, "data": (address, False), "typestr": dtype.str, "shape": shape, "strides": in_bytes}
    return np.asarray(_Memory(interface))


@dataclass
class _Memory:
    __array_interface__: dict[str, Any]
