"""The one owner of a dense matrix: its entries, where they lie, and the copies that its kernels have made."""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels import native, packed, subnormal
from .._kernels.gemm import Product
from .._kernels.stacks import Array
from .._parallel.grid import GridMatrix, GridProduct, Plan
from .kernels import Held, Kernel, Piece, copy_fits, suitable

_PANEL_LINES = 32
_SINGLE_RANGE = 1e15  # single precision takes a matrix as it is, if its columns are within this factor of length 1
_NEARLY_SUBNORMAL = 2.0**-100  # in single precision, once it is multiplied by an entry of a unit vector


class DenseMatrix:
    """`parts` are this rank's rows of each sector, in single or double precision. Every method is collective.

    On several ranks the rows move to a grid for the products, and back when they are read. The rows of a `borrowed`
    matrix are the host's, and are neither moved nor changed.
    """

    def __init__(self, space: Space, parts: list[Array], *, borrowed: bool = False) -> None:
        self._space, self._comm, start = space, space.comm, space.rows.start
        self._plan = Plan(space.rows.counts, self._comm.rank, in_rows=borrowed)
        self._sectors = [GridMatrix(part, space.rows, self._plan) for part in parts]
        self._products: dict[Kernel, list[Product]] = {}
        self.diagonals = np.array([part.diagonal(start).real for part in parts], float)
        self.offset = 0.0
        """What the stored diagonals now hold beyond those, which are the given ones."""
        in_single = parts[0].real.dtype == np.float32
        self._writable = not (borrowed or in_single)
        for part in () if borrowed or in_single else parts:
            subnormal.flush(part)
        least = _NEARLY_SUBNORMAL if in_single else subnormal.LEAST_DOUBLE
        self._instruction_set = native.BLAS
        with self._comm.deferred():
            self._instruction_set = native.chosen()
        on_diagonal = np.zeros((len(parts), space.rows.size))
        on_diagonal[:, space.rows.own] = np.square(self.diagonals)
        off_diagonal, on_diagonal, tiny, uncompiled = self._comm.sum(
            np.array([_squares_off_diagonal(part, start) for part in parts]),
            on_diagonal,
            any(subnormal.has_entries_below(part, least) for part in parts),
            self._instruction_set == native.BLAS,
        )
        self._squares = {True: off_diagonal, False: off_diagonal + on_diagonal}
        """Of each column's entries, by whether the diagonal is left out."""
        self.squares_off_diagonal = float(off_diagonal.sum())
        out_of_range = in_single and not _SINGLE_RANGE**-2 < self._squares[False].max() < _SINGLE_RANGE**2
        self._reals = 2 if parts[0].dtype.kind == "c" else 1
        entries = float(len(parts) * space.rows.size**2 * self._reals)
        self.held = Held(entries, in_single, not uncompiled, bool(tiny) or out_of_range)

    def rows(self) -> list[Array]:
        """This rank's rows of each sector. They are valid until the next product."""
        return [sector.rows() for sector in self._sectors]

    def move_diagonal(self, offset: float) -> None:
        """Stores the diagonal with this added, if the entries are ours and in double precision. It can be undone."""
        if offset != self.offset and self._writable:
            own = np.arange(self._space.rows.local)
            for part, diagonal in zip(self.rows(), self.diagonals, strict=True):
                part[own, self._space.rows.start + own] = diagonal + offset
            self.offset = offset

    def kernel(self, error: float, pairs: int, *, may_copy: bool) -> Kernel:
        """The cheapest one for blocks of so many pairs whose `rounding` is at most the error."""
        for kernel in suitable(self.held, pairs * self._space.reals):
            if not kernel.rounding:
                break
            if error > 0 and self.rounding(kernel) <= error and self._has_room(kernel, pairs, may_copy):
                break
        return kernel

    def rounding(self, kernel: Kernel) -> float:
        """About the length of the error in a product with a unit vector.

        A run of columns shares its scale, so this holds for a vector that lies in the run with the longest columns.
        """
        squares, run = self._squares[kernel.omits_diagonal], packed.RUN // self._reals
        in_runs = np.add.reduceat(squares, np.arange(0, squares.shape[1], run), axis=1)
        return kernel.rounding and kernel.rounding * float(np.sqrt(in_runs.max() / min(run, squares.shape[1])))

    def _has_room(self, kernel: Kernel, pairs: int, may_copy: bool) -> bool:
        if not kernel.copy_bytes or kernel in self._products:
            return True
        space, fullest = self._space, int(self._space.sites.counts.max())
        copy_bytes = kernel.copy_bytes * self.held.entries * fullest / space.n
        return may_copy and copy_fits(copy_bytes, pairs * space.pair_bytes * fullest, self._comm.memory_per_rank())

    def multiply(self, kernel: Kernel, block: Block, out: Block) -> None:
        """The first product with a kernel makes its copy, which is then kept."""
        unit = self._unit(kernel)
        if kernel not in self._products:
            self._products[kernel] = self._prepared(kernel, unit)
        for product, source, target in zip(self._products[kernel], block.sectors, out.sectors, strict=True):
            target[:] = product(_in_single(source) if kernel.rounding else source)
        if unit != 1:
            out.local *= unit
        if kernel.omits_diagonal:
            out.sectors[:] += (self.diagonals + self.offset)[:, None] * block.sectors

    def _unit(self, kernel: Kernel) -> float:
        return (kernel.scales and float(np.sqrt(self._squares[kernel.omits_diagonal].max()))) or 1.0

    def _prepared(self, kernel: Kernel, unit: float) -> list[Product]:
        def prepare(rows: Array, diagonal: int) -> Product:
            return kernel.prepare(Piece(rows, diagonal, self._comm.size == 1, unit, self._instruction_set))

        if self._comm.size == 1:
            return [prepare(rows, 0) for rows in self.rows()]
        return [GridProduct(sector, self._space.rows, self._plan, prepare) for sector in self._sectors]


def _in_single(vectors: Array) -> Array:
    """The tail of a localized vector would be subnormal, and is raised to a harmless floor."""
    is_complex = vectors.dtype.kind == "c"
    out = np.empty(vectors.shape, np.complex64 if is_complex else np.float32)
    return np.add(vectors, subnormal.SINGLE_FLOOR * (1 + 1j if is_complex else 1), out=out, casting="same_kind")


def _squares_off_diagonal(rows: Array, start: int) -> Array:
    """This rank's share of each column's sum of squares. The matrix is Hermitian, so a row stands for its column."""
    squares = np.zeros(rows.shape[1])
    if not len(rows):
        return squares
    lines, reals = subnormal.real_lines(rows), 2 if rows.dtype.kind == "c" else 1
    first, offset = (start, start) if rows.strides[1] == rows.itemsize or rows.shape[1] == 1 else (0, -start)
    for top in range(0, len(lines), _PANEL_LINES):
        panel = np.asarray(lines[top : top + _PANEL_LINES], float)
        left, right = (reals * max(0, offset + edge) for edge in (top, top + len(panel)))
        crossed = panel[:, left:right].copy()
        np.fill_diagonal(crossed[max(0, -offset - top) :, ::reals], 0)
        for part in (panel[:, :left], crossed, panel[:, right:]):
            squares[first + top : first + top + len(panel)] += (part[:, None] @ part[:, :, None]).ravel()
    return squares
