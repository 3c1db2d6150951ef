"""The directions that some vectors add to a subspace.

The corrections for neighbouring frequencies are nearly dependent, and a static one has no v. An eigensolver fills such
columns with random ones. Here they are dropped, because each would cost a product.
"""

from __future__ import annotations

import numpy as np

from ..._blocks.block import Block
from ..._blocks.orthogonalization import project
from ..._kernels import stacks
from ..._kernels.stacks import EPS, Array, Stack
from ..subspace import Subspace

_LEAST_LENGTH_LEFT = 1e3 * EPS  # If a projection leaves less than this share of a pair, all that is left is rounding.
# A direction of unit vectors with a smaller one is dependent, and is not worth a product.
_LEAST_GRAM_EIGENVALUE = 1e-10


def new_directions(subspace: Subspace, W: Block, most: int) -> Block:
    """It uses up W."""
    comm, form = subspace.comm, subspace.space.form
    lengths = stacks.per_column(comm.sum(W.dots(W))[0], form)
    project(W, subspace.orthonormal)
    transform = comm.agreed(_independent, comm.sum(W.gram(W))[0], _LEAST_LENGTH_LEFT**2 * lengths)
    transform = transform[:, :, : most * form.width]
    new, empty = W.combine(transform), ~transform.any(axis=1)
    new.sectors[empty] = new.signature().sectors[empty]
    return new


def _independent(gram: Stack, negligible: Array) -> Stack:
    """Orthonormal combinations of the columns whose squared lengths are not negligible, the best determined first.

    They make whole pairs, with columns of zeros where a sector has too few.
    """
    squares, width = stacks.diagonal(gram), stacks.width(gram)
    scales = np.divide(1, np.sqrt(squares.clip(0)), out=np.zeros(squares.shape), where=squares > negligible)
    transform, most = np.zeros_like(gram), 0
    for sector, scale, out in zip(gram, scales, transform, strict=True):
        values, vectors = np.linalg.eigh(stacks.real_if_it_is(sector * scale * scale[:, None]))
        kept = np.flatnonzero(values > _LEAST_GRAM_EIGENVALUE)[::-1]
        out[:, : len(kept)], most = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]), max(most, len(kept))
    return transform[:, :, : -(-most // width) * width]
