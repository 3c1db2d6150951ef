"""Ω applied by the host, in each of the forms that hosts have it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from .._blocks.block import Block
from .._blocks.hermitian import without_y
from .._blocks.space import Space
from .._parallel.block_cyclic import BlockCyclicLayout
from .._parallel.ordering import Ordering
from .borrowed import BorrowedOperator, is_usable
from .operator import Diagonal, Operator
from .products import ArrayProduct, MatProduct, call_host
from .stored import ColumnMap, multiply_by_blocks

BlockMap = Callable[[Block, Block], None]
"""Writes the image of the first block to the second, which may be the same."""


class ShellOperator(Operator):
    """An Ω that is known only by its products."""

    costly = True

    def __init__(self, space: Space, product: BlockMap, diagonal: Diagonal | None) -> None:
        super().__init__(space, diagonal)
        self._product = product

    def multiply(self, block: Block, out: Block) -> None:
        self._product(block, out)


def of_blocks(space: Space, A: ColumnMap, B: ColumnMap | None, diagonal: Diagonal | None) -> Operator:
    """From A and B apart, so that no product is spent on a zero half or on a B that is not wanted."""
    return _HermitianShell(space, A, diagonal) if B is None else _CoupledShell(space, A, B, diagonal)


class _HermitianShell(ShellOperator):
    def __init__(self, space: Space, A: ColumnMap, diagonal: Diagonal | None) -> None:
        super().__init__(
            without_y(space), partial(multiply_by_blocks, A, None), diagonal and diagonal.without_coupling()
        )
        self._A = A

    def in_place(self) -> BorrowedOperator | None:
        rows: Any = self._A.dense_rows() if isinstance(self._A, (ArrayProduct, MatProduct)) else None
        if self.may_be_copied or not is_usable(self.space, [rows]):
            return None
        layout = BlockCyclicLayout.by_rows(self.space.sites.counts)
        return BorrowedOperator(self.space, [rows], layout, may_be_copied=False)


class _CoupledShell(ShellOperator):
    def __init__(self, space: Space, A: ColumnMap, B: ColumnMap, diagonal: Diagonal | None) -> None:
        super().__init__(space, partial(multiply_by_blocks, A, B), diagonal)
        self._A, self.on_resonant = A, ShellOperator(space, _by_resonant_blocks(A, B), None)

    def without_coupling(self) -> Operator:
        operator = _HermitianShell(self.space, self._A, self.diagonal)
        operator.may_be_copied = self.may_be_copied
        return operator


def _by_resonant_blocks(A: ColumnMap, B: ColumnMap) -> BlockMap:
    """[X; 0] ↦ [AX; B̄X]."""

    def product(block: Block, out: Block) -> None:
        X = block.columns[0::2]
        out.assign(out.space.from_halves(A(X), B(X.conj()).conj()))

    return product


def by_whole(whole: ColumnMap, ordering: Ordering, sign: float) -> BlockMap:
    """A Mat of order 2n on [X; Y]. `sign` is that of its lower half: 1 for Ω and −1 for H."""

    def product(block: Block, out: Block) -> None:
        top, bottom = ordering.separate(whole(ordering.join(*block.halves())))
        out.assign(out.space.from_halves(top, sign * bottom))

    return product


def by_phase_space(M: ColumnMap, ordering: Ordering) -> BlockMap:
    """A real Mat of order 2n on [q; p]."""

    def product(block: Block, out: Block) -> None:
        columns = ordering.join(*block.phase_space())
        image = M(columns.reshape(2 * len(block), ordering.host.local))
        out.assign(out.space.from_phase_space(*ordering.separate(image.reshape(columns.shape))))

    return product


def by_callback(function: Callable[..., Any], name: str, extra: tuple = ()) -> BlockMap:
    """A function from (X, Y) to both halves of the image."""

    def product(block: Block, out: Block) -> None:
        out.assign(out.space.from_halves(*call_host(out.space.comm, name, function, *block.halves(), extra=extra)))

    return product


def by_sum_and_difference(plus: ColumnMap, minus: ColumnMap) -> BlockMap:
    """u ↦ (A + B) Re u + i(A − B) Im u."""

    def product(block: Block, out: Block) -> None:
        if block.space.split:
            out.local[:, 0], out.local[:, 1] = plus(block.local[:, 0]), minus(block.local[:, 1])
        else:
            u = block.columns
            out.columns[:] = plus(u.real.astype(complex)) + 1j * minus(u.imag.astype(complex))

    return product
