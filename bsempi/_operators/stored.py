"""Ω as real matrices: one of order 2n, or A + B and A − B where A and B are real."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.machine import has_small_matrix_kernels
from .._blocks.space import Space
from .._kernels import single
from .._kernels.stacks import Array
from .base import Diagonal, Operator
from .products import MatProduct

_SINGLE_COPY_BYTES = 2**29  # over all ranks


class StoredOperator(Operator):
    """`parts` holds this rank's rows of Ω in each sector, as NumPy or CSR arrays."""

    def __init__(self, space: Space, parts: list[Any]) -> None:
        super().__init__(space, _diagonal(space, parts))
        self.parts = parts
        values = [part.data if sparse.issparse(part) else part.ravel(order="K") for part in parts]
        entries, squares = self.comm.sum(sum(v.size for v in values), sum(float(v @ v) for v in values))
        self._entries = float(entries)
        self.norm = float(np.sqrt(squares / (2 * space.n)))
        """‖Ω‖_F/√(2n), which the paper's ‖ΩG‖_F/‖G‖_F estimates."""

    @property
    def entries(self) -> float:
        return self._entries

    def matrices(self) -> list[Any]:
        return self.parts

    def blocks(self) -> tuple[Any, Any]:
        """This rank's rows of A and B."""
        if self.space.split:
            return (self.parts[0] + self.parts[1]) / 2, (self.parts[0] - self.parts[1]) / 2
        L = self.parts[0]
        plus, minus = L[0::2, 0::2] + 1j * L[1::2, 0::2], L[1::2, 1::2] - 1j * L[0::2, 1::2]
        return (plus + minus) / 2, (plus - minus) / 2

    def submatrix_of_a(self, local_rows: Array, columns: Array) -> Array:
        """Some of this rank's rows of A, at some columns, as a dense array."""

        def take(sector: int, row: int, column: int) -> Array:
            w = self.space.width
            piece = self.parts[sector][np.ix_(w * local_rows + row, w * columns + column)]
            return piece.toarray() if sparse.issparse(piece) else piece

        if self.space.split:
            return (take(0, 0, 0) + take(1, 0, 0)) / 2
        return (take(0, 0, 0) + take(0, 1, 1) + 1j * (take(0, 1, 0) - take(0, 0, 1))) / 2

    def without_coupling(self) -> StoredOperator:
        """Φ(A, 0)."""
        A = self.blocks()[0]
        if self.space.split:
            return stored(self.space, [A, A])
        return stored(self.space, [sparse_real_form(A, 0 * A) if sparse.issparse(A) else _dense_real_form(A)])


class DenseOperator(StoredOperator):
    kind = "dense"
    _single_products: list[Callable[[Array], Array]] | None = None

    def _apply(self, block: Array, out: Array) -> None:
        space = self.space
        whole = space.sectors(space.rows.gather(block))
        for part, source, target in zip(self.parts, whole, space.sectors(out), strict=True):
            np.matmul(source, self._columns(part), out=target)
        self.comm.ledger.counts["flops"] += self._flops(block)

    def _columns(self, part: Array) -> Array:
        """Our columns of the symmetric matrix. BLAS is faster with them in C order, which on one rank is free."""
        return part if self.comm.size == 1 and part.flags.c_contiguous else part.T

    def _flops(self, block: Array) -> int:
        return int(2 * self.entries) * self.space.width * len(block)

    def gains_from_single(self, pairs: int) -> bool:
        """Not for a matrix that sits in the cache, nor where a narrow block cannot repay the conversion each time."""
        return self.entries >= 2**21 and (self._keeps_single_copy or pairs * self.space.width >= 64)

    @property
    def _keeps_single_copy(self) -> bool:
        return 4 * self.entries <= _SINGLE_COPY_BYTES

    def _single_product(self, columns: Array, unit: float) -> Callable[[Array], Array]:
        if not self._keeps_single_copy:  # this one is faster in Fortran order
            return single.Converting(columns.T if self.comm.size == 1 else columns, unit)
        return (single.Tiles if has_small_matrix_kernels() else single.Copy)(columns, unit)

    def _apply_single(self, block: Array, out: Array) -> None:
        space, unit = self.space, 1.0 if 1e-15 < self.norm < 1e15 else self.norm  # within single's range
        if self._single_products is None:
            self._single_products = [self._single_product(self._columns(part), unit) for part in self.parts]
        whole = space.sectors(space.rows.gather(block.astype(np.float32)))
        for product, source, target in zip(self._single_products, whole, space.sectors(out), strict=True):
            target[:] = product(source)
        out *= unit
        self.comm.ledger.counts.update(flops=self._flops(block), single_precision_flops=self._flops(block))

    def release(self) -> None:
        self._single_products = None


class SparseOperator(StoredOperator):
    kind = "sparse"

    @cached_property
    def _products(self) -> list[MatProduct]:
        rows = self.space.rows
        return [MatProduct(rows.square_mat(part), rows, real=True) for part in self.parts]

    @cached_property
    def _halos(self) -> list[Array]:
        """For each sector, the number of rows that come from each other rank."""
        rows = self.space.rows
        halos = [np.diff(np.searchsorted(np.unique(part.indices), rows.offsets)) for part in self.parts]
        return [np.delete(halo, self.comm.rank) for halo in halos]

    def _apply(self, block: Array, out: Array) -> None:
        space = self.space
        for product, source, target in zip(self._products, space.sectors(block), space.sectors(out), strict=True):
            product(source, out=target)
        for halo in self._halos if self.comm.size > 1 else ():
            self.comm.count_exchange((8 * space.width * len(block) * halo).tolist())
        self.comm.ledger.counts["flops"] += int(2 * self.entries) * space.width * len(block)


def stored(space: Space, parts: list[Any]) -> StoredOperator:
    """A sparse matrix that is a third full is both smaller and much faster as a dense one."""
    if not sparse.issparse(parts[0]):
        return DenseOperator(space, parts)
    if 3 * space.comm.sum(sum(part.nnz for part in parts))[0] > len(parts) * space.rows.size**2:
        return DenseOperator(space, [part.toarray() for part in parts])
    return SparseOperator(space, parts)


def sparse_real_form(A: Any, B: Any) -> Any:
    plus, minus = (A + B).tocoo(), (A - B).tocoo()
    return interleave(plus.real, -minus.imag, plus.imag, minus.real)


def interleave(*quarters: Any) -> Any:
    """The sparse matrix [[qq, qp], [pq, pp]], with the two rows and the two columns of each site side by side."""
    pieces = [quarter.tocoo() for quarter in quarters]
    rows = np.concatenate([2 * piece.row.astype(np.int64) + at // 2 for at, piece in enumerate(pieces)])
    columns = np.concatenate([2 * piece.col.astype(np.int64) + at % 2 for at, piece in enumerate(pieces)])
    values = np.concatenate([piece.data for piece in pieces])
    keep = values != 0
    m, n = pieces[0].shape
    return sparse.csr_matrix((values[keep], (rows[keep], columns[keep])), shape=(2 * m, 2 * n))


def _dense_real_form(A: Array) -> Array:
    return (
        np.ascontiguousarray(np.stack([A.conj(), 1j * A.conj()], axis=1))
        .view(float)
        .reshape(2 * len(A), 2 * A.shape[1])
    )


def _diagonal(space: Space, parts: list[Any]) -> Diagonal:
    if space.rows.local == 0:
        return Diagonal(np.zeros(0), np.zeros(0))
    start = space.rows.start
    if space.split:
        plus, minus = (part.diagonal(start) for part in parts)
        return Diagonal((plus + minus) / 2, (plus - minus) / 2)
    main, above = parts[0].diagonal(start), parts[0].diagonal(start + 1)
    return Diagonal((main[0::2] + main[1::2]) / 2, (main[0::2] - main[1::2]) / 2 + 1j * above[0::2])
