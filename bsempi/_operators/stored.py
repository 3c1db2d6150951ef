"""Ω as stored matrices: a real one of order 2n, A + B and A − B where those are real, or A alone if there is no B."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._blocks.block import Block
from .._blocks.hermitian import without_y
from .._blocks.space import Space
from .._kernels import subnormal
from .._kernels.stacks import GENERAL, Array, Form, columns_of
from .._parallel import limits
from .._parallel.runtime import PETSc, complex_build
from .dense_matrix import DenseMatrix
from .kernels import Kernel
from .operator import Diagonal, Operator
from .products import MatProduct
from .storage import DENSE, SPARSE

ColumnMap = Callable[..., Array]
"""The image of local columns, of shape (columns, rows). That of a matrix also takes `out`."""
_PANEL_ROWS = 32  # So many rows are converted at a time, so that the temporaries stay small.
_PANEL_ENTRIES = 2**14  # So many stay in the cache while A and B become the real form.


class StoredOperator(Operator):
    """`parts` holds this rank's rows of Ω in each sector, as NumPy or CSR arrays.

    A diagonal may be added to the stored entries. It holds a shift, or the transition energies beside a kernel in
    single precision.
    """

    has_structure = True
    """Its entries are known to have the symmetry of Ω, so that no probe is needed."""
    _parts: list[Any]

    def __init__(self, space: Space, diagonal: Diagonal, entries: float, off_diagonal: float) -> None:
        """`entries` counts the real numbers of all ranks, and `off_diagonal` sums the squares off the diagonals."""
        super().__init__(space, diagonal)
        self._entries = entries
        self._added: Array | None = None
        """What is added to the stored diagonal of A, for each local site."""
        of_a, of_b = space.comm.sum(np.square(diagonal.a).sum(), np.square(diagonal.b.real).sum())
        self.rest = float(np.sqrt((off_diagonal / space.form.columns + of_b) / space.n))
        """The norm without the diagonal of A."""
        self.norm = float(np.sqrt(self.rest**2 + of_a / space.n))
        """‖Ω‖_F/√(2n), which the paper's ‖ΩG‖_F/‖G‖_F estimates."""

    @property
    def parts(self) -> list[Any]:
        """Collective. They are in double precision, and dense ones are valid until the next product."""
        if self._added is None:
            return self._parts
        rows = self.space.rows
        own = np.arange(rows.local)
        added = sparse.csr_matrix((self._added.repeat(self.space.width), (own, rows.start + own)), self._parts[0].shape)
        return [part + added for part in self._parts]

    @property
    def entries(self) -> float:
        return self._entries

    def flops(self, block: Block) -> int:
        return int(2 * self.entries) * self.space.reals * len(block)

    def blocks(self) -> tuple[Any, Any]:
        """This rank's rows of A and B."""
        if self.coupled:
            return blocks_of(self.parts)
        return (A := self.parts[0]), sparse.csr_matrix(A.shape)

    def submatrix_of_a(self, sites: Array) -> Array:
        """This rank's rows of the block of A on these sites, which are in ascending order. Collective."""
        entries, own = self._stored_submatrix_of_a(sites), self.space.sites.local_among(sites)
        assert self.diagonal is not None
        on_diagonal = self.space.sites.start + own[:, None] == sites
        return entries if self._is_as_stored else np.where(on_diagonal, self.diagonal.a[own, None], entries)

    def _stored_submatrix_of_a(self, sites: Array) -> Array:
        form, own = self.space.form, self.space.sites.local_among(sites)
        pieces = [_entries(part, own, sites, form) for part in self._stored_rows()]
        if form is not GENERAL:
            return sum(pieces[1:], pieces[0]) / len(pieces)
        rows = pieces[0].view(complex)  # Ā + B and i(Ā − B), by turns
        return np.conjugate(rows[0::2] - 1j * rows[1::2]) / 2

    @property
    def _is_as_stored(self) -> bool:
        return self._added is None

    def _stored_rows(self) -> list[Any]:
        return self._parts

    def shifted(self, shift: float | Array) -> Self:
        """It shares the entries. Each site may have a shift of its own."""
        assert self.diagonal is not None
        operator, (a, b) = copy(self), self.diagonal
        operator.diagonal, operator._mat = Diagonal(a + shift, b), None
        operator._added = (np.zeros(len(a)) if self._added is None else self._added) + shift
        operator.norm = float(np.sqrt(self.rest**2 + self.comm.sum(np.square(a + shift).sum())[0] / self.space.n))
        return operator

    def _like_this(self, space: Space, parts: list[Any]) -> StoredOperator:
        operator = stored(space, parts)
        operator.may_be_copied = self.may_be_copied
        return operator

    def without_coupling(self) -> StoredOperator:
        return self._like_this(without_y(self.space), [self._rows_of_a()]) if self.coupled else self

    def _rows_of_a(self) -> Any:
        return self.blocks()[0].tocsr()


class DenseOperator(StoredOperator):
    """A `DenseMatrix`."""

    storage = DENSE

    def __init__(self, space: Space, matrix: DenseMatrix, diagonal: Diagonal, off_diagonal: float) -> None:
        super().__init__(space, diagonal, matrix.held.entries, off_diagonal)
        self.matrix, self.held = matrix, matrix.held
        self._kernel = matrix.kernel(0.0, 1, may_copy=False)

    @staticmethod
    def of_rows(space: Space, parts: list[Array]) -> DenseOperator:
        """It takes over this rank's rows of each sector."""
        matrix = DenseMatrix(space, parts)
        return DenseOperator(space, matrix, _diagonal(space, parts), matrix.squares_off_diagonal)

    def _stored_rows(self) -> list[Any]:
        return self.matrix.local()

    @property
    def _is_as_stored(self) -> bool:
        return not np.any(self._beyond_stored)

    @property
    def _beyond_stored(self) -> Array | float:
        """For each local row."""
        return (0.0 if self._added is None else self._added.repeat(self.space.width)) - self.matrix.offset

    @property
    def parts(self) -> list[Any]:
        parts = [part.astype(np.result_type(part, float), copy=not self._is_as_stored) for part in self._stored_rows()]
        own, added = (
            np.arange(self.space.rows.local),
            0 if self._added is None else self._added.repeat(self.space.width),
        )
        for part, diagonal in () if self._is_as_stored else zip(parts, self.matrix.diagonals.real, strict=True):
            part[own, self.space.rows.start + own] = diagonal + added
        return parts

    def with_origin(self, shift: float) -> tuple[Operator, bool]:
        """The shift goes into the stored diagonal, so that no factor needs a copy for it.

        A call from within another, as by a monitor, leaves that diagonal as the outer one has it.
        """
        if not self.comm.nested:
            self.matrix.move_diagonal(shift)
        return self.shifted(shift) if shift else self, self.matrix.offset == shift

    def _rows_of_a(self) -> Array:
        parts, space = self.parts, self.space
        A: Array = np.empty((space.sites.local, space.n), space.scalar)
        for start in range(0, len(A), _PANEL_ROWS):
            rows = slice(space.width * start, space.width * (start + _PANEL_ROWS))
            A[start : start + _PANEL_ROWS] = blocks_of([part[rows] for part in parts])[0]
        return A

    def within(self, error: float, pairs: int) -> Operator:
        return self.by(self.matrix.kernel(error, pairs, may_copy=self.may_be_copied))

    def by(self, kernel: Kernel | None) -> Operator:
        if kernel is None or not kernel.rounding:
            return self
        rough = copy(self)
        rough._kernel, rough.rounding, rough._mat = kernel, self.matrix.rounding(kernel), None
        return rough

    def _multiply_stored(self, block: Block, out: Block) -> None:
        self.matrix.multiply_sectors(self._kernel, block, out)

    def multiply(self, block: Block, out: Block) -> None:
        self._multiply_stored(block, out)
        if np.any(added := self._beyond_stored):
            for source, target in zip(block.local, out.local, strict=True):
                target += added * source
        self.comm.profile.add_flops(self.flops(block))
        self.comm.profile.counts.update(dict.fromkeys(self._kernel.counted_in, self.flops(block)))


class SparseOperator(StoredOperator):
    """Each sector is a PETSc AIJ Mat, which logs its own flops."""

    storage = SPARSE
    _products: tuple[MatProduct, ...] = ()

    def __init__(self, space: Space, parts: list[Any]) -> None:
        limits.require_petsc_indices(space.n, space.comm.size, space.comm.max(max(part.nnz for part in parts)))
        for part in parts:
            subnormal.flush(part.data[None])
        local = sum(part.size for part in parts), sum(_squares_off_diagonal(part, space.rows.start) for part in parts)
        entries, squares = map(float, space.comm.sum(*local))
        super().__init__(space, _diagonal(space, parts), entries * space.reals / space.width, squares)
        self._parts = parts

    @cached_property
    def _halos(self) -> list[Array]:
        """For each sector, the number of rows that come from each other rank."""
        rows = self.space.rows
        halos = [np.diff(np.searchsorted(np.unique(part.indices), rows.offsets)) for part in self._parts]
        return [np.delete(halo, self.comm.rank) for halo in halos]

    def shifted(self, shift: float | Array) -> SparseOperator:
        operator = super().shifted(shift)
        operator._products = ()
        return operator

    def with_origin(self, shift: float) -> tuple[Operator, bool]:
        return self.shifted(shift) if shift else self, True

    def couplings(self) -> SparseOperator:
        """The sizes of the entries off the diagonal, for an A without B."""
        (A,) = self._parts
        sizes = abs(A)
        sizes.data[_on_diagonal(sizes, self.space.rows.start)] = 0
        return SparseOperator(self.space, [sizes.astype(A.dtype, copy=False)])

    def multiply(self, block: Block, out: Block) -> None:
        rows, columns = self.space.rows, self.space.width * len(block)
        if not (self._products and self._products[0].mat):
            mats = (self.comm.temporary(rows.square_mat(part)) for part in self.parts)
            self._products = tuple(MatProduct(mat, rows, real=True) for mat in mats)
        for product, source, target in zip(self._products, block.sectors, out.sectors, strict=True):
            product(source, out=target)
        two_as_one = complex_build() and not np.iscomplexobj(block.local)
        for halo in self._halos if self.comm.size > 1 else ():
            for panel in self._products[0].panels((columns + 1) // 2 if two_as_one else columns):
                self.comm.count_exchange((PETSc.ScalarType().itemsize * (panel.stop - panel.start) * halo).tolist())
        self.comm.profile.counts["flops"] += self.flops(block)


def stored(space: Space, parts: list[Any]) -> StoredOperator:
    """A sparse matrix that is a third full is both smaller and much faster as a dense one."""
    if not sparse.issparse(parts[0]):
        return DenseOperator.of_rows(space, parts)
    if 3 * space.comm.sum(sum(part.nnz for part in parts))[0] > len(parts) * space.rows.size**2:
        return DenseOperator.of_rows(space, [part.toarray() for part in parts])
    return SparseOperator(space, parts)


class DenseBlocks:
    """The same rectangle of A and of B, side by side in the memory that the real form then takes over."""

    def __init__(self, shape: tuple[int, ...], split: bool, by_columns: bool) -> None:
        self._split, self._by_columns = split, by_columns
        lines, length = shape[:: -1 if by_columns else 1]
        self._memory = np.empty((2, lines, length)) if split else np.empty((lines, 2, length), complex)
        self._halves = self._memory if split else self._memory.swapaxes(0, 1)
        self.pair = [half.T if by_columns else half for half in self._halves]

    def real_form(self) -> list[Array]:
        """That rectangle of each sector. They overwrite A and B."""
        _, lines, length = self._halves.shape
        step = max(1, _PANEL_ENTRIES // max(1, length))
        for a, b in (self._halves[:, start : start + step] for start in range(0, lines, step)):
            # A row of the real form, read as complex numbers, is Ā + B or i(Ā − B). A column is A + B or i(A − B).
            if not self._split and not self._by_columns:
                np.conjugate(a, out=a)
            difference = a - b
            a += b
            np.multiply(difference, 1 if self._split else 1j, out=b)
        if self._split:
            return self.pair
        L = self._memory.view(float).reshape(2 * lines, 2 * length)
        return [L.T if self._by_columns else L]


def multiply_by_blocks(A: ColumnMap, B: ColumnMap | None, block: Block, out: Block) -> None:
    """u ↦ Au + Bū."""
    image = A(block.columns, out=out.columns)
    if B is not None and block.space.split:
        coupling = B(block.columns)
        image[0::2] += coupling[0::2]
        image[1::2] -= coupling[1::2]
    elif B is not None:
        image += B(block.columns.conj())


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


def _on_diagonal(part: Any, start: int) -> Array:
    """For each stored entry of some sparse rows, the first of which is row `start`."""
    rows = np.arange(start, start + part.shape[0], dtype=part.indices.dtype).repeat(np.diff(part.indptr))
    return part.indices == rows


def _squares_off_diagonal(part: Any, start: int) -> float:
    others = part.data[~_on_diagonal(part, start)]
    return float(np.vdot(others, others).real)


def _entries(part: Any, sites: Array, columns: Array, form: Form) -> Array:
    piece = part[np.ix_(columns_of(sites, form), columns_of(columns, form))]
    return np.ascontiguousarray(piece.toarray() if sparse.issparse(piece) else piece)


def _diagonal(space: Space, parts: list[Any]) -> Diagonal:
    if space.rows.local == 0:
        return Diagonal(np.zeros(0), np.zeros(0))
    start = space.rows.start
    if space.hermitian:
        return Diagonal(parts[0].diagonal(start).real.astype(float), np.zeros(space.rows.local, space.scalar))
    if space.split:
        plus, minus = (part.diagonal(start) for part in parts)
        return Diagonal((plus + minus) / 2, (plus - minus) / 2)
    main, above = parts[0].diagonal(start), parts[0].diagonal(start + 1)
    return Diagonal((main[0::2] + main[1::2]) / 2, (main[0::2] - main[1::2]) / 2 + 1j * above[0::2])
