"""Ω as real matrices: one of order 2n, or A + B and A − B where A and B are real."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._parallel.grid import GridMatrix, GridProduct, Kernel, Plan
from .._parallel.runtime import PETSc, complex_build
from .operator import Diagonal, Operator
from .products import MatProduct

_PANEL_ROWS = 128


class StoredOperator(Operator):
    """`parts` holds this rank's rows of Ω in each sector, as NumPy or CSR arrays."""

    def __init__(self, space: Space, parts: list[Any]) -> None:
        super().__init__(space, _diagonal(space, parts))
        self._parts = parts
        values = [part.data if sparse.issparse(part) else part.ravel(order="K") for part in parts]
        entries, squares = self.comm.sum(sum(v.size for v in values), sum(float(v @ v) for v in values))
        self._entries = float(entries)
        self.norm = float(np.sqrt(squares / (2 * space.n)))
        """‖Ω‖_F/√(2n), which the paper's ‖ΩG‖_F/‖G‖_F estimates."""

    @property
    def parts(self) -> list[Any]:
        """Collective. Dense ones are valid until the next product."""
        return self._parts

    @property
    def entries(self) -> float:
        return self._entries

    def flops(self, block: Block) -> int:
        return int(2 * self.entries) * self.space.width * len(block)

    def blocks(self) -> tuple[Any, Any]:
        """This rank's rows of A and B."""
        return blocks_of(self.parts)

    def submatrix_of_a(self, local_rows: Array, columns: Array) -> Array:
        parts, w = self.parts, self.space.width

        def take(sector: int, row: int, column: int) -> Array:
            piece = parts[sector][np.ix_(w * local_rows + row, w * columns + column)]
            return piece.toarray() if sparse.issparse(piece) else piece

        if self.space.split:
            return (take(0, 0, 0) + take(1, 0, 0)) / 2
        return (take(0, 0, 0) + take(0, 1, 1) + 1j * (take(0, 1, 0) - take(0, 0, 1))) / 2

    def shifted(self, shift: float) -> StoredOperator:
        rows = self.space.rows
        identity = shift * sparse.eye(rows.local, rows.size, rows.start if rows.local else 0, format="csr")
        parts = [part + (identity if self.kind == "sparse" else identity.toarray()) for part in self.parts]
        return self._like_this(parts)

    def _like_this(self, parts: list[Any]) -> StoredOperator:
        operator = stored(self.space, parts)
        operator.may_be_copied, operator.coupled = self.may_be_copied, self.coupled
        return operator

    def without_coupling(self) -> StoredOperator:
        if not self.coupled:
            return self
        operator = self._like_this(self._parts_of_a())
        operator.coupled = False
        return operator

    def _parts_of_a(self) -> list[Any]:
        parts = self.parts
        if self.kind == "sparse":
            A = self.blocks()[0]
            return [A, A] if self.space.split else [sparse_real_form(A, 0 * A)]
        matrix = np.empty(parts[0].shape)
        for rows in (slice(start, start + _PANEL_ROWS) for start in range(0, len(matrix), _PANEL_ROWS)):
            A = blocks_of([part[rows] for part in parts])[0]
            matrix[rows] = A if self.space.split else _dense_real_form(A)
        return [matrix] * len(parts)


class DenseOperator(StoredOperator):
    """On several ranks it multiplies on a grid, so its rows are moved there and back as they are needed."""

    kind = "dense"

    def __init__(self, space: Space, parts: list[Any]) -> None:
        super().__init__(space, parts)
        self._plan = Plan(space.rows.counts, self.comm.rank)
        matrices = {id(part): GridMatrix(part, space.rows, self._plan) for part in parts}  # sectors may share one
        self._matrices = [matrices[id(part)] for part in parts]
        self._exact: list[Kernel] = []

    @property
    def parts(self) -> list[Any]:
        return [matrix.rows() for matrix in self._matrices]

    def multiply(self, block: Block, out: Block) -> None:
        self._exact = self._exact or self.products(_by_gemm)
        for product, source, target in zip(self._exact, block.sectors, out.sectors, strict=True):
            product(source, target)
        self.comm.profile.add_flops(self.flops(block))

    def products(self, kernel: Callable[[Array], Kernel]) -> list[Kernel]:
        """For each sector, by kernels that multiply from the right by a piece of the matrix."""
        if self.comm.size > 1:
            return [GridProduct(matrix, self.space.rows, self._plan, kernel) for matrix in self._matrices]
        # BLAS is faster with the symmetric matrix in C order.
        return [kernel(part if part.flags.c_contiguous else part.T) for part in self.parts]


def _by_gemm(matrix: Array) -> Kernel:
    return lambda source, out=None: np.matmul(source, matrix, out=out)


class SparseOperator(StoredOperator):
    """Each sector is a PETSc AIJ Mat, which logs its own flops."""

    kind = "sparse"
    _products: tuple[MatProduct, ...] = ()

    @cached_property
    def _halos(self) -> list[Array]:
        """For each sector, the number of rows that come from each other rank."""
        rows = self.space.rows
        halos = [np.diff(np.searchsorted(np.unique(part.indices), rows.offsets)) for part in self.parts]
        return [np.delete(halo, self.comm.rank) for halo in halos]

    def multiply(self, block: Block, out: Block) -> None:
        rows, columns = self.space.rows, self.space.width * len(block)
        if not (self._products and self._products[0].mat):
            mats = (self.comm.temporary(rows.square_mat(part)) for part in self.parts)
            self._products = tuple(MatProduct(mat, rows, real=True) for mat in mats)
        for product, source, target in zip(self._products, block.sectors, out.sectors, strict=True):
            product(source, out=target)
        for halo in self._halos if self.comm.size > 1 else ():
            for panel in self._products[0].panels((columns + 1) // 2 if complex_build() else columns):
                self.comm.count_exchange((PETSc.ScalarType().itemsize * (panel.stop - panel.start) * halo).tolist())
        self.comm.profile.counts["flops"] += self.flops(block)


def stored(space: Space, parts: list[Any]) -> StoredOperator:
    """A sparse matrix that is a third full is both smaller and much faster as a dense one."""
    if not sparse.issparse(parts[0]):
        return DenseOperator(space, parts)
    if 3 * space.comm.sum(sum(part.nnz for part in parts))[0] > len(parts) * space.rows.size**2:
        return DenseOperator(space, [part.toarray() for part in parts])
    return SparseOperator(space, parts)


def blocks_of(parts: list[Any]) -> tuple[Any, Any]:
    """A and B, from the same rows of the sectors."""
    if len(parts) == 2:
        return (parts[0] + parts[1]) / 2, (parts[0] - parts[1]) / 2
    (L,) = parts
    plus, minus = L[0::2, 0::2] + 1j * L[1::2, 0::2], L[1::2, 1::2] - 1j * L[0::2, 1::2]
    return (plus + minus) / 2, (plus - minus) / 2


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
