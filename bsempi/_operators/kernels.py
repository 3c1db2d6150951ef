"""The kernels that multiply by a dense matrix, in one table from the cheapest to the exact ones.

A kernel is given a rectangle of the matrix, so the same table serves one rank, ranks that hold rows, and the grid.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._kernels import gemm, packed, subnormal
from .._kernels.gemm import Product
from .._kernels.stacks import Array
from .._parallel.machine import blas_threads

_SINGLE_ROUNDING = 5e-7  # as `packed.ROUNDING`; most of it comes from the sums
_PACKED_FROM, _SINGLE_FROM = 2**18, 2**21  # real numbers; a smaller matrix is multiplied as fast exactly
_REPAYS_CONVERSION = 12  # real columns; a narrower product takes less time than converting the matrix for it
_SHARE_OF_FREE = 0.8  # of a rank's free memory, for a copy and the vectors; the rest is a margin for the host
_VECTORS_PER_PAIR = 20  # that a solve may still allocate, for each pair of its block


class Held(NamedTuple):
    """How a dense matrix is held. `bsempi check` foresees this from the headers of the files."""

    entries: float
    """Its real numbers, on all ranks together."""
    in_single: bool
    compiled: bool
    """Every rank has the compiled kernel."""
    awkward: bool = False
    """In its own precision it has subnormal numbers, or its products would overflow."""
    borrowed: bool = False
    """They are the host's own, so that any direct method must first copy them."""


class Piece(NamedTuple):
    """A rectangle of the matrix."""

    rows: Array
    diagonal: Array
    """The column in which the main diagonal crosses each row, or −1."""
    is_hermitian: bool
    unit: float
    """About the length of the longest row. A kernel multiplies by the rectangle over this."""
    instruction_set: str


class Kernel(NamedTuple):
    """A way to multiply. A rough one takes vectors in single precision, whose length must not be far from 1."""

    name: str
    """It follows the word "multiply" in a plan."""
    rounding: float
    """The error of a product with a unit vector, over the length of the matrix's columns. An exact kernel has 0."""
    suits: Callable[[Held, int], bool]
    """Whether it applies, and pays, for so many real columns."""
    prepare: Callable[[Piece], Product]
    least_entries: int = 0
    copy_bytes: float = 0.0
    """For each real number."""
    omits_diagonal: bool = False
    """Its caller then adds the diagonal exactly, so that a far origin or a mask does not set the rounding."""
    scales: bool = True
    """False if it takes the entries as they are, and so has a unit of 1."""

    @property
    def is_packed(self) -> bool:
        return self.prepare is _packed

    @property
    def counted_in(self) -> list[str]:
        """The entries of `result.counts` that its flops are added to, beside "flops"."""
        names = {
            "dense_product_flops": True,
            "single_precision_flops": self.rounding,
            "packed_flops": self.is_packed,
        }
        return [name for name, counts in names.items() if counts]


def _packed(piece: Piece) -> Product:
    return packed.Packed(piece.rows, piece.diagonal, piece.unit, piece.instruction_set, blas_threads)


def _resident(piece: Piece) -> Product:
    return gemm.resident(piece.rows, piece.is_hermitian, one_thread=blas_threads() == 1)


def _single_copy(piece: Piece) -> Product:
    with np.errstate(over="ignore"):  # on the diagonal
        rows = subnormal.in_precision(piece.rows, np.float32, piece.unit)
    rows.real[gemm.entries_at(piece.diagonal)] = 0
    return _resident(piece._replace(rows=rows))


def _single_pieces(piece: Piece) -> Product:
    return gemm.converting(piece.rows, piece.is_hermitian, np.float32, piece.unit, piece.diagonal)


def _double_pieces(piece: Piece) -> Product:
    return gemm.converting(piece.rows, piece.is_hermitian, np.float64, piece.unit)


KERNELS = (
    Kernel(
        "by a copy in 16-bit integers",
        packed.ROUNDING,
        lambda held, columns: held.compiled,
        _packed,
        _PACKED_FROM,
        copy_bytes=packed.BYTES,
        omits_diagonal=True,
    ),
    Kernel(
        "in single precision",
        _SINGLE_ROUNDING,
        lambda held, columns: held.in_single and not held.awkward,
        _resident,
        _SINGLE_FROM,
        scales=False,
    ),
    Kernel(
        "by a copy in single precision",
        _SINGLE_ROUNDING,
        lambda held, columns: not held.in_single,
        _single_copy,
        _SINGLE_FROM,
        copy_bytes=4,
        omits_diagonal=True,
    ),
    Kernel(
        "by pieces that are converted to single precision",
        _SINGLE_ROUNDING,
        lambda held, columns: columns >= _REPAYS_CONVERSION,
        _single_pieces,
        _SINGLE_FROM,
        omits_diagonal=True,
    ),
    Kernel(
        "in double precision",
        0.0,
        lambda held, columns: not (held.in_single or held.awkward),
        _resident,
        scales=False,
    ),
    Kernel(
        "by pieces that are converted to double precision",
        0.0,
        lambda held, columns: True,
        _double_pieces,
        scales=False,
    ),
)


def suitable(held: Held, columns: int) -> Iterator[Kernel]:
    """From the cheapest on. The last is always exact."""
    return (kernel for kernel in KERNELS if held.entries >= kernel.least_entries and kernel.suits(held, columns))


def copy_fits(copy_bytes: float, block_bytes: float, free_bytes: float) -> bool:
    """For one rank, on which a block of vectors takes `block_bytes`."""
    return copy_bytes + _VECTORS_PER_PAIR * block_bytes <= _SHARE_OF_FREE * free_bytes
