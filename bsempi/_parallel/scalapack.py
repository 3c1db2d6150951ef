"""Calling a routine of ScaLAPACK, or LAPACK's of the same name where one rank holds the whole matrix."""

from __future__ import annotations

import ctypes
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from .._kernels.stacks import Array
from .loader import pointer_in
from .runtime import MPI

_LETTERS = {"f": "s", "d": "d", "F": "c", "D": "z"}
_REAL_NAMES = {"herk": "syrk", "heevd": "syevd", "tranc": "tran"}


class Submatrix(NamedTuple):
    """An argument that stands for ScaLAPACK's usual four."""

    local: Array
    corner: tuple[int, int]
    descriptor: tuple[int, ...]
    """Without the leading dimension."""


def open_context(library: Any, mpi: Any, grid: tuple[int, int]) -> int:
    """BLACS's handle of a grid whose ranks are numbered by rows."""
    handle = ctypes.c_int if MPI._sizeof(MPI.Comm) == ctypes.sizeof(ctypes.c_int) else ctypes.c_void_p
    system = library.Csys2blacs_handle(handle(MPI._handleof(mpi)))
    library.Cblacs_gridinit(ctypes.byref(context := ctypes.c_int(system)), b"Row", *grid)
    library.Cfree_blacs_system_handle(system)  # at once, because two grids on one communicator get the same
    return context.value


def call(library: Any, name: str, *arguments: str | int | float | Array | Submatrix) -> int:
    """Calls the routine for the type of the matrices, by its complex name. Without a library it calls LAPACK's.

    It returns the routine's `info`, which is 0 if it has none.
    """
    dtype = next(argument.local.dtype for argument in arguments if isinstance(argument, Submatrix))
    routine = f"{_LETTERS[dtype.char]}{name if dtype.kind == 'c' else _REAL_NAMES.get(name, name)}"
    types: dict[type, Any] = {str: "S2", int: np.intc, float: dtype}
    arrays: list[Array] = []
    for argument in arguments:
        if isinstance(argument, Submatrix):
            arrays += _for_scalapack(argument) if library else _for_lapack(argument)
        else:
            arrays.append(argument if isinstance(argument, np.ndarray) else np.array([argument], types[type(argument)]))
    status = np.zeros(1, np.intc)
    has_info = routine not in cython_blas.__pyx_capi__ and name != "tranc"
    pointers = [*map(address, arrays), *[address(status)] * has_info]
    if library:
        lengths = [ctypes.c_size_t(1) for argument in arguments if isinstance(argument, str)]
        getattr(library, f"p{routine}_")(*pointers, *lengths)
    else:
        capsule = (cython_lapack if has_info else cython_blas).__pyx_capi__[routine]
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(pointers))(pointer_in(capsule))(*pointers)
    return abs(int(status[0]))


def _for_scalapack(matrix: Submatrix) -> list[Array]:
    descriptor = np.array([*matrix.descriptor, max(1, len(matrix.local))], np.intc)
    return [matrix.local, *(1 + np.array(matrix.corner, np.intc)[:, None]), descriptor]


def _for_lapack(matrix: Submatrix) -> list[Array]:
    assert matrix.local.flags.f_contiguous
    first = matrix.corner[0] + len(matrix.local) * matrix.corner[1]
    return [matrix.local.reshape(-1, order="F")[first:], np.array([max(1, len(matrix.local))], np.intc)]


def eigenpairs(library: Any, order: int, block: int, matrix: Submatrix, vectors: Submatrix) -> Array | None:
    """All eigenvalues of a Hermitian matrix, and its vectors, by divide and conquer. None if that fails here."""
    values, local = np.zeros(order), matrix.local
    types = [local.dtype, *[float] * np.iscomplexobj(local), np.intc]

    def run(works: list[Array], sizes: list[int]) -> int:
        pairs: list[Array | int] = [part for pair in zip(works, sizes, strict=True) for part in pair]
        return call(library, "heevd", "V", "L", order, matrix, values, vectors, *pairs)

    run(wanted := [np.zeros(8 * order, kind) for kind in types], [-1] * len(types))
    # What the routine asks for is too little for some of the routines that it calls.
    spare = local.size + 4 * block * (order + block)
    works = [np.zeros(int(size[0].real) + spare, kind) for size, kind in zip(wanted, types, strict=True)]
    return None if run(works, [len(work) for work in works]) else values


def address(array: Array) -> ctypes.c_void_p:
    assert array.flags.f_contiguous
    return array.ctypes.data_as(ctypes.c_void_p)
