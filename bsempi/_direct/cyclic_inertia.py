"""The inertia of a dense Ω − σC_n on all ranks, where ScaLAPACK has no factor for an indefinite Hermitian matrix.

By Sylvester's law, a matrix has the negative eigenvalues of a leading block and those of its Schur complement. So the
blocks are eliminated one after another, without exchanges between them. That is exact for a matrix that differs from
ours by the rounding of the largest numbers that arose. Those are measured, and if they are too large, the count is
taken from the eigenvalues instead, which costs four times as much.
"""

from __future__ import annotations

from contextlib import closing

import numpy as np

from .._kernels import lapack
from .._kernels.stacks import EPS, squares
from .._operators.stored import StoredOperator
from .._parallel.cyclic import Cyclic, CyclicGrid
from .._parallel.libraries import Library
from .hermitian_form import HermitianForm

_PIVOT_ORDER = 128  # A pivot block is kept this small, because every rank diagonalizes it.
_ELIMINATION_ROUNDING = 8 * EPS  # The error is this share of the largest numbers that arose, as it is for a product.
_TINY = np.finfo(float).tiny


def count_below(
    library: Library, matrix: StoredOperator, shift: float, norm: float, accuracy: float, paired: bool
) -> int | None:
    """None unless the count is exact for a matrix within `accuracy` of this one."""
    form = HermitianForm(matrix.space, paired)
    omega, allowed = form.omega(matrix), accuracy / (norm + abs(shift))
    # This congruence keeps the inertia, and keeps the rounding of a huge diagonal entry out of the other rows.
    factors = form.rows.gather(np.abs(omega[:, form.rows.own].diagonal()) + abs(shift)).clip(_TINY) ** -0.5
    with closing(CyclicGrid(library, form.rows)) as grid:

        def scaled() -> Cyclic:
            shifted = form.shifted(grid, omega, shift)
            shifted.local *= factors[shifted.rows, None]
            shifted.local *= factors[shifted.columns]
            return shifted

        count, largest = _by_elimination(scaled())
        if _ELIMINATION_ROUNDING * largest <= allowed:
            return count
        grid.comm.profile.counts["counts_by_eigenvalues"] += 1
        if (found := grid.eigenpairs(scaled(), 1)) is None:
            return None
    sizes = np.abs(found[0])
    return int((found[0] < 0).sum()) if _ELIMINATION_ROUNDING * sizes.max() <= max(allowed, sizes.min()) else None


def _by_elimination(M: Cyclic) -> tuple[int, float]:
    """The negative eigenvalues, and a measure of |L||Lᴴ| for M = L(±1)Lᴴ. It overwrites the lower triangle."""
    grid, order = M.grid, M.shape[0]
    negative, largest, in_rows = 0, 0.0, np.zeros(order)
    for start in range(0, order, _PIVOT_ORDER):
        stop = min(start + _PIVOT_ORDER, order)
        if not np.isfinite(block := M.diagonal_block(start, stop)).all():
            return 0, np.inf
        values, Q = grid.comm.agreed(lapack.eigh, block)
        below, size = int((values < 0).sum()), float(np.abs(values).max())
        negative, largest = negative + below, max(largest, size)
        if not (rest := order - stop):
            break
        L, width = grid.zeros((order, stop - start), M.local.dtype), stop - start
        T = grid.from_whole(Q / np.sqrt(np.abs(values).clip(EPS * (size or 1.0))))
        grid.call("gemm", "N", "N", rest, width, width, 1.0, M.at(stop, start), T, 0.0, L.at(stop, 0))
        for first, count, sign in ((0, below, 1.0), (below, width - below, -1.0)):
            if count:
                grid.call("herk", "L", "N", rest, count, sign, L.at(stop, first), 1.0, M.at(stop, stop))
        in_rows[L.rows] += squares(L.local).sum(axis=1)
        largest = max(largest, float(L.column_dots(L).max()))
    return negative, largest + float(grid.comm.sum(in_rows)[0].max())
