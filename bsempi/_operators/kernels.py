"""The kernels that multiply by a dense matrix, in one table from the cheapest to the exact ones.

A kernel is given a rectangle of the matrix, so the same table serves one rank, ranks that hold rows, and the grid.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels import gemm, packed, subnormal
from .._kernels.gemm import Product
from .._kernels.stacks import Array
from .._parallel.machine import blas_threads

_SINGLE_ROUNDING = 5e-7  # This is measured as `packed.ROUNDING` is. Most of it comes from the sums.
# A matrix of fewer real numbers is multiplied as fast exactly.
_LEAST_ENTRIES_PACKED, _LEAST_ENTRIES_IN_SINGLE = 2**18, 2**21
_LEAST_COLUMNS_TO_CONVERT = 12  # A product with fewer real columns takes less time than converting the matrix for it.
# A copy and the vectors may take this share of a rank's free memory, and the rest is left to the host.
_SHARE_OF_FREE = 0.8
_VECTORS_PER_PAIR = 20  # A solve may still allocate so many for each pair of its block.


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
        _LEAST_ENTRIES_PACKED,
        copy_bytes=packed.BYTES,
        omits_diagonal=True,
    ),
    Kernel(
        "in single precision",
        _SINGLE_ROUNDING,
        lambda held, columns: held.in_single and not held.awkward,
        _resident,
        _LEAST_ENTRIES_IN_SINGLE,
        scales=False,
    ),
    Kernel(
        "by a copy in single precision",
        _SINGLE_ROUNDING,
        lambda held, columns: not held.in_single,
        _single_copy,
        _LEAST_ENTRIES_IN_SINGLE,
        copy_bytes=4,
        omits_diagonal=True,
    ),
    Kernel(
        "by pieces that are converted to single precision",
        _SINGLE_ROUNDING,
        lambda held, columns: columns >= _LEAST_COLUMNS_TO_CONVERT,
        _single_pieces,
        _LEAST_ENTRIES_IN_SINGLE,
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


def cheapest(held: Held, columns: int, allowed: Callable[[Kernel], bool]) -> Kernel:
    """The first kernel that suits the matrix, and that is either exact or allowed."""
    suitable = (kernel for kernel in KERNELS if held.entries >= kernel.least_entries and kernel.suits(held, columns))
    return next(kernel for kernel in suitable if not kernel.rounding or allowed(kernel))


def copy_fits(copy_bytes: float, block_bytes: float, free_bytes: float) -> bool:
    """For one rank, on which a block of vectors takes `block_bytes`."""
    return copy_bytes + _VECTORS_PER_PAIR * block_bytes <= _SHARE_OF_FREE * free_bytes
