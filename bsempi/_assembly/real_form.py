"""From A and B, Ω, H or M to the stored real form.

Dense rows are read a panel at a time into the array that the operator keeps, and checked and converted there, so a
rank never holds much more than its share.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.hermitian import without_y
from .._blocks.space import Space
from .._errors import InputError
from .._kernels.stacks import Array
from .._operators.stored import DenseBlocks, StoredOperator, interleave, sparse_real_form, stored
from .._parallel.layout import Layout
from .._parallel.runtime import require_complex_build
from .block_order import require_not_hamiltonian, require_stacked_halves
from .hermitian import dense_hermitian
from .repeated_blocks import RepeatedBlocks
from .rows import Owners, Rows, panels
from .structure import StructureCheck
from .symmetry import Distributed, magnitude

Quarters = Callable[[int, int], tuple[Any, Any, Any, Any]]
"""For a range of sites, their rows of the four n×n quarters of a matrix of order 2n.

Where the matrix is read by its `columns`, they are the rows of each quarter's transpose.
"""


def quarters_of(matrix: Rows, *, interleaved: bool = False) -> Quarters:
    n, file = matrix.shape[0] // 2, matrix.as_stored()
    left, right = (slice(0, None, 2), slice(1, None, 2)) if interleaved else (slice(0, n), slice(n, None))

    def read(start: int, stop: int) -> tuple[Any, Any, Any, Any]:
        if interleaved:
            rows = file.read(2 * start, 2 * stop)
            top, bottom = rows[left], rows[right]
        else:
            top, bottom = file.read(start, stop), file.read(n + start, n + stop)
        upper, lower = (bottom[:, left], top[:, right]) if matrix.columns else (top[:, right], bottom[:, left])
        return top[:, left], upper, lower, bottom[:, right]

    return read


def from_blocks(sites: Layout, A: Rows, B: Rows | None, check: StructureCheck) -> StoredOperator:
    """From a Hermitian A and a symmetric B."""
    if B is None:
        return _from_a(sites, A.shared_among(Owners(sites)).as_stored(), check)
    blocks = _read_blocks(sites, A, B)
    require_not_hamiltonian(blocks.matrix(0, A.name), check)
    return blocks.finish((A.name, B.name), check)


def _from_a(sites: Layout, A: Rows, check: StructureCheck) -> StoredOperator:
    if not (split := _is_real(sites, A.is_sparse, A)):
        require_complex_build(A.name)
    space = without_y(Space(sites, split))
    if not A.is_sparse:
        return dense_hermitian(space, A, check)
    with sites.comm.together():
        rows = A.read(sites.start, sites.stop)
    matrix = Distributed(A.name, sparse.csr_matrix(rows.real if split else rows, copy=True), sites, hermitian=True)
    matrix.complete(A)
    require_not_hamiltonian(matrix, check)
    check.symmetrize([matrix])
    return stored(space, [matrix.local])


def _is_real(sites: Layout, is_sparse: bool, *blocks: Rows) -> bool:
    given = [M for M in blocks if M.is_complex]
    if any(M.fill for M in given):
        return False
    return not _any_panel(sites, is_sparse, lambda i, j: any(_imaginary(M.read(i, j)) for M in given))


def from_paired_blocks(
    sites: Layout, A: Rows, B: Rows, check: StructureCheck, labels: Array, hamiltonian: str | None
) -> StoredOperator:
    """From the blocks that `pairing` makes of a general Ω, or of the general H that is named `hamiltonian`.

    `labels` are the user's indices of the rows, for messages.
    """
    blocks = _read_blocks(sites, A, B)
    if hamiltonian is not None:
        diagonal = blocks.matrix(0).diagonal().real
        require_stacked_halves(sites.comm, diagonal[0::2], -diagonal[1::2], hamiltonian)
    return blocks.finish((A.name, B.name), check, labels)


def _read_blocks(sites: Layout, A: Rows, B: Rows) -> _Blocks:
    is_sparse = A.is_sparse and B.is_sparse
    by_columns = A.by_columns and (B.by_columns or B.is_sparse)
    _require_memory(sites, is_sparse, 2)
    A, B = (M.shared_among(Owners(sites)).as_stored() for M in (A, B))
    blocks = _Blocks(sites, _is_real(sites, is_sparse, A, B), is_sparse, by_columns, f"{A.name} or {B.name}")
    for at, M in enumerate((A, B)):
        if M.fill:
            M.fill(blocks.pair[at])
            continue
        with sites.comm.together():
            for start, stop in _ranges(sites, is_sparse or (by_columns and M.by_columns)):
                blocks.put(at, start, M.read(start, stop))
        blocks.matrix(at).complete(M)
    return blocks


def from_whole(sites: Layout, matrix: Rows, quarters: Quarters, sign: float, check: StructureCheck) -> StoredOperator:
    """From Ω (`sign` 1) or H (`sign` −1). A and B are the means of what the two halves say."""
    comm, n = sites.comm, sites.size
    _require_memory(sites, matrix.is_sparse, 2)
    split = not (
        matrix.is_complex and _any_panel(sites, matrix.is_sparse, lambda i, j: any(map(_imaginary, quarters(i, j))))
    )
    blocks = _Blocks(sites, split, matrix.is_sparse, False, matrix.name)
    halves = RepeatedBlocks(n, sign)
    with comm.together():
        for start, stop in _ranges(sites, matrix.is_sparse):
            for at, mean in enumerate(halves.means(quarters(start, stop), start, matrix.name)):
                blocks.put(at, start, mean)
    for at in (0, 1) if matrix.columns else ():
        blocks.matrix(at).transpose()
    for at in halves.judge(matrix.name, check, transposed=bool(matrix.columns)):
        blocks.pair[at] *= 2
    return blocks.finish((f"block A of {matrix.name}", f"block B of {matrix.name}"), check)


def from_phase_space(
    sites: Layout, M: Rows, quarters: Quarters, labels: Array, check: StructureCheck
) -> StoredOperator:
    """From a real symmetric M, whose rows `labels` (2×n) hold the positions and the momenta.

    M is the real form already. Going through A and B would add positions to momenta, and lose the smaller.
    """
    comm, m, n = sites.comm, sites.local, sites.size
    _require_memory(sites, M.is_sparse, 2)
    split = not _any_panel(sites, M.is_sparse, lambda i, j: any(magnitude(q) != 0 for q in quarters(i, j)[1:3]))
    space = Space(sites, split)
    _require_memory(sites, M.is_sparse, 2 * space.width)
    parts: list[Any] = [] if M.is_sparse else list(np.empty((space.form.sectors, space.width * m, space.width * n)))
    imaginary = 0.0
    with comm.together():
        for start, stop in _ranges(sites, M.is_sparse):
            read = quarters(start, stop)
            if M.is_complex:
                imaginary = float(np.max([imaginary, *(magnitude(quarter.imag) for quarter in read)]))
            qq, qp, pq, pp = (quarter.real for quarter in read)
            qp, pq = (pq, qp) if M.columns else (qp, pq)  # for the real form of the transpose
            i, j = start - sites.start, stop - sites.start
            if M.is_sparse:
                parts = [qq.tocsr(copy=True), pp.tocsr(copy=True)] if split else [interleave(qq, qp, pq, pp)]
            elif split:
                parts[0][i:j], parts[1][i:j] = qq, pp
            else:
                rows = parts[0][2 * i : 2 * j]
                rows[0::2, 0::2], rows[0::2, 1::2], rows[1::2, 0::2], rows[1::2, 1::2] = qq, qp, pq, pp
    order = list(labels) if split else [labels.T.ravel()]
    matrices = [Distributed(M.name, part, space.rows, False, at) for part, at in zip(parts, order, strict=True)]
    for matrix in matrices if M.columns else ():
        matrix.transpose()
    if comm.any(imaginary) and comm.any(not imaginary <= 1e-14 * max(matrix.magnitude() for matrix in matrices)):
        raise InputError(f"{M.name} must be real, but has imaginary parts up to {comm.max(imaginary):.2e}")
    check.symmetrize(matrices)
    return stored(space, [matrix.local for matrix in matrices])


class _Blocks:
    """This rank's rows of A and B, while they are read and checked."""

    def __init__(self, sites: Layout, split: bool, is_sparse: bool, by_columns: bool, name: str) -> None:
        self.space, self.is_sparse = Space(sites, split), is_sparse
        if not split:
            require_complex_build(name)
        _require_memory(sites, is_sparse, 2 * self.space.width)
        self._dense = None if is_sparse else DenseBlocks((sites.local, sites.size), split, by_columns)
        self.pair: list[Any] = self._dense.pair if self._dense else [None, None]

    def put(self, at: int, start: int, rows: Any) -> None:
        rows = rows.real if self.space.split else rows
        if self.is_sparse:
            self.pair[at] = sparse.csr_matrix(rows, dtype=float if self.space.split else complex, copy=True)
        else:
            start -= self.space.sites.start
            self.pair[at][start : start + rows.shape[0]] = rows.toarray() if sparse.issparse(rows) else rows

    def matrix(self, at: int, name: str = "", labels: Array | None = None) -> Distributed:
        return Distributed(name, self.pair[at], self.space.sites, at == 0, labels)

    def finish(self, names: tuple[str, str], check: StructureCheck, labels: Array | None = None) -> StoredOperator:
        space = self.space
        matrices = [self.matrix(at, name, labels) for at, name in enumerate(names)]
        check.symmetrize(matrices)
        A, B = (matrix.local for matrix in matrices)
        if self._dense:
            return stored(space, self._dense.real_form())
        return stored(space, [A + B, A - B] if space.split else [sparse_real_form(A, B)])


def _ranges(sites: Layout, whole: bool) -> list[tuple[int, int]]:
    return [(sites.start, sites.stop)] if whole else list(panels(sites.own, 2 * sites.size))


def _any_panel(sites: Layout, whole: bool, test: Callable[[int, int], bool]) -> bool:
    found = False
    with sites.comm.together():
        found = any(test(start, stop) for start, stop in _ranges(sites, whole))
    return sites.comm.any(found)


def _imaginary(rows: Any) -> bool:
    return bool((rows.data if sparse.issparse(rows) else rows).imag.any())


def _require_memory(sites: Layout, is_sparse: bool, real_blocks: int) -> None:
    if not is_sparse:
        sites.comm.require_memory(8.0 * real_blocks * sites.local * sites.size, f"a dense problem of n = {sites.size}")
