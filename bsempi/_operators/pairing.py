"""A general Ω = [[A, B], [Bᴴ, D]] in our form, at twice the size: the momentum k beside −k.

With Â = diag(A, D̄) and B̂ = [[0, B], [Bᵀ, 0]], the eigenvectors [X; Y] of the given problem are those with X̂ = (X, 0)
and Ŷ = (0, Y). The others belong to −k. Site i of k is site 2i, and that of −k is 2i + 1, so no row changes its rank.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._parallel.layout import Layout
from . import assembly
from .rows import Rows
from .shells import BlockMap
from .stored import StoredOperator, interleave
from .structure import StructureCheck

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


def stored(
    sites: Layout, matrix: Rows, quarters: assembly.Quarters, sign: float, labels: Array, check: StructureCheck
) -> StoredOperator:
    """From Ω (`sign` 1) or H (`sign` −1), whose rows `labels` (2×n) hold the two halves."""

    def rows_of(block: int) -> Rows:
        def fetch(start: int, stop: int) -> Any:
            A, B, C, D = quarters(start // 2, (stop + 1) // 2)
            C, D = sign * C.conj(), sign * D.conj()
            rows = _woven(A, D, crossed=False) if block == 0 else _woven(*((C, B) if matrix.columns else (B, C)))
            return rows[start % 2 :][: stop - start]

        name = f"{('the diagonal', 'the coupling')[block]} part of {matrix.name}"
        rows = Rows(name, matrix.shape, matrix.is_complex, matrix.is_sparse, fetch)
        return replace(rows, columns=fetch) if matrix.columns else rows

    hamiltonian = matrix.name if sign < 0 else None
    return assembly.from_paired_blocks(sites.scaled(2), rows_of(0), rows_of(1), check, labels.T.ravel(), hamiltonian)


def _woven(even: Any, odd: Any, *, crossed: bool = True) -> Any:
    """The even and the odd rows, on the columns of their own parity or, if `crossed`, of the other."""
    if sparse.issparse(even):
        none = sparse.csr_matrix(even.shape)
        return interleave(none, even, odd, none) if crossed else interleave(even, none, none, odd)
    rows = np.zeros((2 * len(even), 2 * even.shape[1]), np.result_type(even, odd))
    rows[0::2, int(crossed) :: 2], rows[1::2, 1 - crossed :: 2] = even, odd
    return rows
