"""The call of ELPA's eigensolver."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from .._kernels.stacks import Array
from .communicator import Communicator
from .scalapack import address

# Reducing to a band first is faster, but each vector then costs twice, so it pays up to this share of them.
_MOST_SHARE_IN_TWO_STAGES = 0.22


def eigenpairs(
    library: Any, comm: Communicator, local: Array, settings: dict[str, int], skew: bool
) -> tuple[Array, list[Array]] | None:
    """All eigenvalues, and the local array of the vectors, or for a skew matrix those of their two real parts.

    `settings` has ELPA's own names for the order, the number of vectors, the block and this rank's place.
    """
    library.elpa_allocate.restype = ctypes.c_void_p
    errors: list[int] = []

    def call(function: str, *arguments: Any) -> None:
        getattr(library, function)(handle, *arguments, address(error := np.zeros(1, np.intc)))
        errors.append(error[0])

    (height, width), order = local.shape, settings["na"]
    values, vectors = np.zeros(order), np.zeros((height, (1 + skew) * width), local.dtype, "F")
    handle = ctypes.c_void_p(library.elpa_allocate(ctypes.byref(ctypes.c_int())))
    sizes = {"local_nrows": height, "local_ncols": width, "mpi_comm_parent": comm.mpi.py2f()}
    for name, value in (settings | sizes).items():
        call("elpa_set_integer", name.encode(), int(value))
    if not comm.any(library.elpa_setup(handle) or any(errors)):
        # With one stage, the vectors of a skew matrix are less orthogonal, and come no sooner.
        call("elpa_set_integer", b"solver", 2 if skew or settings["nev"] <= _MOST_SHARE_IN_TWO_STAGES * order else 1)
        name = f"elpa_{'skew_' * skew}eigenvectors_a_h_a_d{'c' * np.iscomplexobj(vectors)}"
        call(name, *map(address, (local, values, vectors)))
    call("elpa_deallocate")
    return None if comm.any(any(errors) or not values.any()) else (values, np.hsplit(vectors, 1 + skew))
