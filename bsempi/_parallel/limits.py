"""Refusing, before any work, what the 32-bit integers of PETSc, ScaLAPACK and ELPA cannot count."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import count

import numpy as np

from .._errors import InputError
from .._kernels import lapack
from .runtime import PETSc

_WIDER_PETSC = "a PETSc that is configured with --with-64-bit-indices"
_NUMBERS_PER_SITE = 4  # One vector has at most so many of PETSc's scalars for each transition.


def require_countable(entries_on: Callable[[int], float], ranks: int, what: str, library: str) -> None:
    """`entries_on` gives the entries of the largest array of a rank, for a number of ranks."""
    if not lapack.is_countable(entries := entries_on(ranks)):
        enough = next(more for more in count(ranks + 1) if lapack.is_countable(entries_on(more)))
        raise InputError(
            f"{what} would put {entries:,.0f} entries into one array of a rank, but the 32-bit integers of {library} "
            f"end at {lapack.LARGEST_INTEGER:,}. Run it on {enough} ranks"
            + f", or use {_WIDER_PETSC}"
            * (library == "PETSc")
        )


def require_petsc_indices(n: int, ranks: int, sparse_entries: float = 0.0) -> None:
    """For a problem of order n, whose fullest rank holds so many entries of a sparse matrix."""
    if np.dtype(PETSc.IntType).itemsize > 4:
        return
    if not lapack.is_countable(_NUMBERS_PER_SITE * n):
        raise InputError(f"the vectors of n = {n:,} are too long for 32-bit indices. Use {_WIDER_PETSC}")
    require_countable(lambda more: math.ceil(sparse_entries * ranks / more), ranks, "this sparse matrix", "PETSc")
