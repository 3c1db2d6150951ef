"""A dense A without B, in no more memory than its source takes."""

from __future__ import annotations

import numpy as np

from .._blocks.space import Space
from .._kernels.stacks import Array
from .._operators.stored import DenseOperator
from .block_order import require_not_hamiltonian
from .rows import Rows, panels
from .structure import StructureCheck
from .symmetry import Distributed

# A matrix of fewer real numbers takes little memory, and is faster in double precision.
_LEAST_ENTRIES_IN_SINGLE = 2**21


def may_stay_single(entries: float) -> bool:
    return entries >= _LEAST_ENTRIES_IN_SINGLE


def dense_hermitian(space: Space, A: Rows, check: StructureCheck) -> DenseOperator:
    """A large matrix stays in single precision, if that holds all its entries but the real diagonal exactly.

    Codes add the transition energies to such a kernel in double precision, so the diagonal is kept apart. Where the
    two triangles differ, their mean is rounded to single precision too. That moves an entry by less than they differed.
    """
    single = _in_single(space, A) if may_stay_single(space.reals * space.n**2) else None
    local, diagonal = single or (_in_double(space, A), None)
    matrix = Distributed(A.name, local, space.sites, hermitian=True)
    matrix.complete(A)
    require_not_hamiltonian(matrix, check)
    check.symmetrize([matrix])
    if diagonal is None:
        return DenseOperator.of_rows(space, [local])
    np.fill_diagonal(local[:, space.sites.own], 0)
    return DenseOperator.of_rows(space, [local]).shifted(diagonal)


def _in_single(space: Space, A: Rows) -> tuple[Array, Array] | None:
    """This rank's rows and their exact diagonal. None as soon as a rank finds an entry that would be rounded."""
    if A.fill and not A.in_single:
        return None
    sites, exact = space.sites, True
    local, diagonal = _empty(space, A, np.dtype(np.float32 if space.split else np.complex64)), np.empty(sites.local)
    if A.fill:
        A.fill(local)
        return local, local[:, sites.own].diagonal().real.astype(float)
    with space.comm.together(), np.errstate(over="ignore", invalid="ignore"):
        for start, stop in _panels(space):
            rows, own = _rows(space, A, start, stop), slice(start - sites.start, stop - sites.start)
            local[own], diagonal[own] = rows, rows.diagonal(start).real
            rounded, kept = local[own] != rows, local[own].diagonal(start)
            np.fill_diagonal(rounded[:, start:stop], (kept.imag != rows.diagonal(start).imag) | ~np.isfinite(kept))
            if not (exact := not rounded.any()):
                break
    return None if space.comm.any(not exact) else (local, diagonal)


def _in_double(space: Space, A: Rows) -> Array:
    local, sites = _empty(space, A, np.dtype(space.scalar)), space.sites
    if A.fill:
        A.fill(local)
        return local
    with space.comm.together():
        for start, stop in [(sites.start, sites.stop)] if A.by_columns else _panels(space):
            local[start - sites.start : stop - sites.start] = _rows(space, A, start, stop)
    return local


def _empty(space: Space, A: Rows, dtype: np.dtype) -> Array:
    shape = space.sites.local, space.n
    space.comm.require_memory(float(dtype.itemsize * shape[0] * shape[1]), f"a dense problem of n = {space.n}")
    return np.empty(shape, dtype, "F" if A.by_columns else "C")


def _panels(space: Space) -> list[tuple[int, int]]:
    return list(panels(space.sites.own, 2 * space.n))


def _rows(space: Space, A: Rows, start: int, stop: int) -> Array:
    rows = A.read_dense(start, stop)
    return rows.real if space.split else rows
