"""Ω applied by the host, in each of the forms that hosts have it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._blocks.ordering import Ordering
from .._blocks.space import Space
from .._kernels.stacks import Array
from .base import Diagonal, Operator
from .products import call_host

BlockMap = Callable[[Array], Array]


class ShellOperator(Operator):
    def __init__(self, space: Space, product: BlockMap, diagonal: Diagonal | None) -> None:
        super().__init__(space, diagonal)
        self._product = product

    def _apply(self, block: Array, out: Array) -> None:
        out[:] = self._product(block)


def by_blocks(space: Space, A: BlockMap, B: BlockMap | None) -> BlockMap:
    """u ↦ Au + Bū."""

    def product(block: Array) -> Array:
        columns = block.reshape(2 * len(block), block.shape[2])
        columns = columns if space.split else columns.view(complex)
        image = A(columns).view(float).reshape(block.shape)
        if B is not None:
            coupling = B(columns.conj()).view(float).reshape(block.shape)
            image += coupling * np.array([[1.0], [-1.0]]) if space.split else coupling
        return image

    return product


def by_whole(space: Space, whole: BlockMap, ordering: Ordering, sign: float) -> BlockMap:
    """A Mat of order 2n on [X; Y]. `sign` is that of its lower half: 1 for Ω and −1 for H."""

    def product(block: Array) -> Array:
        top, bottom = ordering.separate(whole(ordering.join(*space.halves(block))))
        return space.from_halves(top, sign * bottom)

    return product


def by_phase_space(space: Space, M: BlockMap, ordering: Ordering) -> BlockMap:
    """A real Mat of order 2n on [q; p]."""

    def product(block: Array) -> Array:
        columns = ordering.join(*space.phase_space(block))
        image = M(columns.reshape(2 * len(block), ordering.host.local))
        return space.from_phase_space(*ordering.separate(image.reshape(columns.shape)))

    return product


def by_callback(space: Space, function: Callable[..., Any], name: str, extra: tuple = ()) -> BlockMap:
    """A function from (X, Y) to both halves of the image."""
    return lambda block: space.from_halves(*call_host(space.comm, name, function, *space.halves(block), extra=extra))


def by_sum_and_difference(space: Space, plus: BlockMap, minus: BlockMap) -> BlockMap:
    """u ↦ (A + B) Re u + i(A − B) Im u."""

    def product(block: Array) -> Array:
        if space.split:
            return np.stack([plus(block[:, 0]), minus(block[:, 1])], axis=1)
        u = block.view(complex).reshape(2 * len(block), space.sites.local)
        return (plus(u.real.astype(complex)) + 1j * minus(u.imag.astype(complex))).view(float).reshape(block.shape)

    return product
