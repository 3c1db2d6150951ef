"""A dense Ω in single precision."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._blocks.block import Block
from .._kernels import gemm
from .._kernels.gemm import Kernel
from .._kernels.stacks import Array
from .._parallel.machine import has_one_thread, has_small_matrix_kernels
from .operator import Operator
from .stored import DenseOperator

_COPY_BYTES, _SHARE_WITHOUT_B = 2**29, 1 / 4  # over all ranks: the largest copy that is made
_IN_CACHE = 2**21  # entries; a smaller matrix is no faster in single precision
_REPAYS_CONVERSION = 12  # columns; a narrower product takes less time than converting the matrix for it


def copy_bytes(entries: float, coupled: bool) -> float:
    """Over all ranks. Nothing where no copy is made."""
    return 4 * entries if gains_by_single(entries) and _is_copied(entries, coupled) else 0.0


def _is_copied(entries: float, coupled: bool) -> bool:
    return 4 * entries <= _COPY_BYTES * (1 if coupled else _SHARE_WITHOUT_B)


def gains_by_single(entries: float) -> bool:
    return entries >= _IN_CACHE


class SingleOperator(Operator):
    """It is copied for the first product, or, where a copy would be large, converted in each.

    A copy leaves out the diagonal, which is applied in double precision. The transition energies would otherwise set
    the size of the rounding, which in a crystal makes it 10 to 100 times larger.
    """

    def __init__(self, exact: DenseOperator) -> None:
        super().__init__(exact.space)
        self._exact, self._unit = exact, 1.0 if 1e-15 < exact.norm < 1e15 else exact.norm  # within single's range
        self._stored = exact.in_single and self._unit == 1
        self._copied = exact.may_be_copied and _is_copied(exact.entries, exact.coupled)
        self._apart = self._copied and not self._stored

    def gains(self, pairs: int) -> bool:
        wide = pairs * self.space.reals >= _REPAYS_CONVERSION
        return gains_by_single(self._exact.entries) and (self._stored or self._copied or wide)

    @cached_property
    def _products(self) -> list[Kernel]:
        return self._exact.products(self._kernel, off_diagonal=self._apart)

    def _kernel(self, rows: Array, hermitian: bool) -> Kernel:
        if not (self._stored or self._copied):
            return gemm.converting(rows, hermitian, self._unit)
        if self._copied and has_small_matrix_kernels() and len(rows) >= gemm.Tiles.WIDTH:
            return gemm.tiled(rows, hermitian, self._unit)
        return gemm.resident(gemm.in_single(rows, self._unit), hermitian, has_one_thread())

    def multiply(self, block: Block, out: Block) -> None:
        for product, source, target in zip(self._products, block.sectors, out.sectors, strict=True):
            target[:] = product(source.astype(np.complex64 if np.iscomplexobj(source) else np.float32))
        if self._unit != 1:
            out.local *= self._unit
        if self._apart:
            out.sectors[:] += np.array(self._exact.stored_diagonals)[:, None] * block.sectors
        self._exact.finish_product(block, out)
        self.comm.profile.counts["single_precision_flops"] += self._exact.flops(block)
