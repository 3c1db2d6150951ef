"""A general Ω = [[A, B], [Bᴴ, D]] in our form, at twice the size: the momentum k beside −k.

With Â = diag(A, D̄) and B̂ = [[0, B], [Bᵀ, 0]], the eigenvectors [X; Y] of the given problem are those with X̂ = (X, 0)
and Ŷ = (0, Y). The others belong to −k. Site i of k is site 2i, and that of −k is 2i + 1, so no row changes its rank.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array
from .shells import BlockMap

HalvesMap = Callable[[Array, Array], Any]
"""From local columns X and Y to both halves of Ω[X; Y]."""


def side_by_side(ours: Array, others: Array) -> Array:
    """Values on the sites of k and of −k."""
    return np.stack([ours, others], axis=-1).reshape(*ours.shape[:-1], 2 * ours.shape[-1])


def paired_halves(X: Array, Y: Array) -> tuple[Array, Array]:
    return side_by_side(X, np.zeros_like(X)), side_by_side(np.zeros_like(Y), Y)


def given_halves(X: Array, Y: Array) -> tuple[Array, Array]:
    """The part that belongs to k."""
    return X[:, 0::2], Y[:, 1::2]


def to_paired(block: Block, space: Space) -> Block:
    return space.from_halves(*paired_halves(*block.halves()))


def to_given(block: Block, space: Space) -> Block:
    return space.from_halves(*given_halves(*block.halves()))


def charges(space: Space) -> Array:
    """For each local row, 1 at k and −1 at −k. On the vectors of k, this diagonal is C_n."""
    return np.tile(np.repeat([1.0, -1.0], space.width), space.sites.local // 2)


def by_pairing(omega: HalvesMap) -> BlockMap:
    """u = (p, q) ↦ (Ap + Bq̄, D̄q + Bᵀp̄), which is one product with the given Ω."""

    def product(block: Block, out: Block) -> None:
        space, shape = block.space, (2 * len(block), block.space.rows.local)
        columns = block.local.reshape(shape) if space.split else block.local.reshape(shape).view(complex)
        signs = np.tile([1.0, -1.0 if space.split else 1.0], len(block))[:, None]  # a split v is held without its i
        top, bottom = omega(columns[:, 0::2], signs * columns[:, 1::2].conj())
        image = np.ascontiguousarray(side_by_side(top, signs * bottom.conj()), columns.dtype)
        out.local[:] = image.view(float).reshape(out.local.shape)

    return product
