"""The one owner of a dense matrix: its entries, where they lie, and the copies that its kernels have made."""

from __future__ import annotations

from copy import copy
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels import native, packed, subnormal
from .._kernels.gemm import Product, entries_at
from .._kernels.stacks import Array
from .._parallel.block_cyclic import COLUMNS, ROWS, BlockCyclicLayout, crossings
from .._parallel.grid import GridProduct, InPlace, Plan
from .._parallel.teams import GridMatrix, layout_in_teams
from .kernels import Held, Kernel, Piece, cheapest, copy_fits

_PANEL_LINES = 32  # So many rows are treated at a time, so that the temporaries stay in the cache.
# A product takes at most so many, because a rank holds 1/√p of each meanwhile, and only 1/p of the matrix.
_MOST_COLUMNS = 512
_SINGLE_RANGE = 1e15  # Single precision takes a matrix as it is, if its columns are within this factor of length 1.
# Such an entry is subnormal in single precision, once it is multiplied by an entry of a unit vector.
_NEARLY_SUBNORMAL = 2.0**-100


class DenseMatrix:
    """One or two square `parts` of the same order, in single or double precision. Every method is collective.

    Without a `layout` they are this rank's rows of each sector of Ω. On several ranks those move to a grid for the
    products, and back when they are read. With a layout they are the host's own A and B, which are only read.
    """

    def __init__(self, space: Space, parts: list[Array], layout: BlockCyclicLayout | None = None) -> None:
        self._space, self._comm = space, space.comm
        rows = self._rows = space.sites if layout else space.rows
        self._plan = Plan(layout or layout_in_teams(rows.counts), rows.counts, self._comm.rank)
        self._parts = [InPlace(part) if layout else GridMatrix(part, rows, self._plan) for part in parts]
        self._products: dict[Kernel, list[Product]] = {}
        self.offset = 0.0
        """What the stored diagonals now hold beyond the given ones."""
        in_single = parts[0].real.dtype == np.float32
        self._writable = not (layout or in_single)
        for part in parts if self._writable else ():
            subnormal.flush(part)
        least = _NEARLY_SUBNORMAL if in_single else subnormal.LEAST_DOUBLE
        self._instruction_set = native.BLAS
        with self._comm.deferred():
            self._instruction_set = native.chosen()
        as_given = layout or BlockCyclicLayout.by_rows(rows.counts)
        down, across = (as_given.held(self._comm.rank, axis, rows.size) for axis in (ROWS, COLUMNS))
        off_diagonal, diagonals, tiny, uncompiled = self._comm.sum(
            np.array([_squares_off_diagonal(part, down, across, rows.size) for part in parts]),
            np.array([_diagonal(part, down, across, rows.size) for part in parts]),
            any(subnormal.has_entries_below(part, least) for part in parts),
            self._instruction_set == native.BLAS,
        )
        self.diagonals = diagonals[:, rows.own].copy()
        """This rank's part of the given ones."""
        self._squares = {True: off_diagonal, False: off_diagonal + np.square(diagonals.real)}
        """Of each column's entries, by whether the real part of the diagonal is left out."""
        self.squares_off_diagonal = float(off_diagonal.sum())
        out_of_range = in_single and not _SINGLE_RANGE**-2 < self._squares[False].max() < _SINGLE_RANGE**2
        self._reals = 2 if parts[0].dtype.kind == "c" else 1
        entries = float(len(parts) * rows.size**2 * self._reals)
        self.held = Held(entries, in_single, not uncompiled, bool(tiny) or out_of_range, borrowed=layout is not None)

    def local(self) -> list[Array]:
        """The parts as they were given. Our own are valid until the next product."""
        return [part.local if isinstance(part, InPlace) else part.rows() for part in self._parts]

    def in_other_form(self, sectors: list[Any], layout: BlockCyclicLayout, diagonals: Array) -> DenseMatrix:
        """The sectors of a host's A and B, for a kernel that copies them. The copy counts as one of this matrix."""
        other = copy(self)
        other._rows, other._parts, other.diagonals = self._space.rows, list(map(InPlace, sectors)), diagonals
        other._plan = Plan(layout, other._rows.counts, self._comm.rank)
        return other

    def move_diagonal(self, offset: float) -> None:
        """Stores the diagonal with this added, if the entries are ours and in double precision. It can be undone."""
        if offset != self.offset and self._writable:
            own = np.arange(self._rows.local)
            for part, diagonal in zip(self.local(), self.diagonals.real, strict=True):
                part[own, self._rows.start + own] = diagonal + offset
            self.offset = offset

    def kernel(self, error: float, pairs: int, *, may_copy: bool) -> Kernel:
        """The cheapest one for blocks of so many pairs whose `rounding` is at most the error."""

        def allowed(kernel: Kernel) -> bool:
            return error > 0 and self.rounding(kernel) <= error and self.has_room(kernel, pairs, may_copy)

        return cheapest(self.held, pairs * self._space.reals, allowed)

    def rounding(self, kernel: Kernel) -> float:
        """About the length of the error in a product with a unit vector.

        A run of columns shares its scale, so this holds for a vector that lies in the run with the longest columns.
        The errors of a host's A and B add up, while the sectors of our own form act on different entries.
        """
        squares, run = self._squares[kernel.omits_diagonal], packed.RUN // self._reals
        squares = squares.sum(axis=0, keepdims=True) if self.held.borrowed else squares
        in_runs = np.add.reduceat(squares, np.arange(0, squares.shape[1], run), axis=1)
        return kernel.rounding and kernel.rounding * float(np.sqrt(in_runs.max() / min(run, squares.shape[1])))

    def has_room(self, kernel: Kernel, pairs: int, may_copy: bool, reserved: float = 0.0) -> bool:
        """Whether the kernel's copy fits beside the blocks, and beside so many bytes that are still to be taken."""
        if not kernel.copy_bytes or kernel in self._products:
            return True
        if not may_copy:
            return False
        share = self._comm.max(len(self._plan.rows) * len(self._plan.columns)) / self._rows.size**2
        block_bytes = pairs * self._space.pair_bytes * int(self._space.sites.counts.max())
        return copy_fits(
            kernel.copy_bytes * self.held.entries * share, block_bytes, self._comm.memory_per_rank() - reserved
        )

    def multiply(self, kernel: Kernel, part: int, source: Array, out: Array | None = None) -> Array:
        """One part times local columns. The first product with a kernel makes its copy, which is then kept."""
        unit, out = self._unit(kernel), np.empty_like(source) if out is None else out
        if kernel not in self._products:
            self._products[kernel] = self._prepared(kernel, unit)
        for some in (slice(start, start + _MOST_COLUMNS) for start in range(0, len(source), _MOST_COLUMNS)):
            out[some] = self._products[kernel][part](_in_single(source[some]) if kernel.rounding else source[some])
        if unit != 1:
            out *= unit
        if kernel.omits_diagonal:
            out += (self.diagonals[part].real + self.offset) * source
        return out

    def multiply_sectors(self, kernel: Kernel, block: Block, out: Block) -> None:
        """Each part times its own sector of a block."""
        for part, (source, target) in enumerate(zip(block.sectors, out.sectors, strict=True)):
            self.multiply(kernel, part, source, target)

    def _unit(self, kernel: Kernel) -> float:
        return (kernel.scales and float(np.sqrt(self._squares[kernel.omits_diagonal].max()))) or 1.0

    def _prepared(self, kernel: Kernel, unit: float) -> list[Product]:
        def prepare(rows: Array, diagonal: Array, is_hermitian: bool = False) -> Product:
            return kernel.prepare(Piece(rows, diagonal, is_hermitian, unit, self._instruction_set))

        if self._comm.size > 1:
            return [GridProduct(part, self._rows, self._plan, prepare, packs=kernel.is_packed) for part in self._parts]
        diagonal, only_symmetric = self._plan.rows, self.held.borrowed and self._reals == 2  # as the host's B is
        return [prepare(rows, diagonal, not (at and only_symmetric)) for at, rows in enumerate(self.local())]


def _in_single(vectors: Array) -> Array:
    """The tail of a localized vector would be subnormal, and is raised to a harmless floor."""
    is_complex = vectors.dtype.kind == "c"
    out = np.empty(vectors.shape, np.complex64 if is_complex else np.float32)
    return np.add(vectors, subnormal.SINGLE_FLOOR * (1 + 1j if is_complex else 1), out=out, casting="same_kind")


def _diagonal(local: Array, rows: Array, columns: Array, order: int) -> Array:
    """The whole diagonal, with zeros where it lies outside these rows and columns."""
    diagonal, (down, across) = np.zeros(order, np.result_type(local, float)), entries_at(crossings(rows, columns))
    diagonal[rows[down]] = local[down, across]
    return diagonal


def _squares_off_diagonal(local: Array, rows: Array, columns: Array, order: int) -> Array:
    """This rank's share of each column's sum of squares. The matrix is Hermitian, so a row stands for its column."""
    squares = np.zeros(order)
    if not local.size:
        return squares
    lines, reals = subnormal.real_lines(local), 2 if local.dtype.kind == "c" else 1
    indices, along = (rows, columns) if local.strides[1] == local.itemsize or local.shape[1] == 1 else (columns, rows)
    diagonal = reals * crossings(indices, along)
    for top in range(0, len(lines), _PANEL_LINES):
        panel = np.asarray(lines[top : top + _PANEL_LINES], float)
        down, across = entries_at(diagonal[top : top + _PANEL_LINES])
        left, right = (across.min(), across.max() + 1) if len(across) else (0, 0)
        crossed = panel[:, left:right].copy()
        crossed[down, across - left] = 0
        for part in (panel[:, :left], crossed, panel[:, right:]):
            squares[indices[top : top + _PANEL_LINES]] += (part[:, None] @ part[:, :, None]).ravel()
    return squares
