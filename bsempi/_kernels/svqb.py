"""The small problem of SVQB (Stathopoulos and Wu), definite and indefinite."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import lapack
from .skew import skew_pairs
from .stacks import EPS, Array, Stack, diagonal, form_of, inverse_factor, per_column, skew_congruence, squares

# A unit pair with |uᵀJv| below this is nearly neutral: normalizing it would amplify rounding errors by the inverse.
NEUTRAL = 1e-3


class Normalization(NamedTuple):
    transform: Stack
    """W @ transform is orthonormal, but for its lost columns."""
    lost: Array
    """For each sector and column, whether it was dependent on the others. Such a column is zero."""
    condition: float
    """The condition number of the scaled Gram matrix, without the lost columns."""
    neutral: bool = False
    """The block holds a nearly C_n-neutral pair, so it is orthonormal in the Euclidean sense only."""


def svqb(gram: Stack) -> Normalization:
    """Orthonormalizes in a definite inner product, after scaling the columns to unit length."""
    lengths = np.sqrt(diagonal(gram).clip(0))
    scale = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    scaled = gram * scale[:, :, None] * scale[:, None, :]
    if (quick := _by_cholesky(scaled)) is not None:
        return quick._replace(transform=scale[:, :, None] * quick.transform)
    values, vectors = lapack.eigh(scaled)
    largest = max(float(values.max()), 1.0)
    lost = values <= 16 * EPS * largest
    kept = np.where(lost, np.inf, values)
    transform = scale[:, :, None] * vectors / np.sqrt(kept)[:, None, :]
    return Normalization(transform, lost, largest / float(kept.min()))


def _by_cholesky(scaled: Stack) -> Normalization | None:
    """A well-conditioned block needs no eigenvectors: the inverse Cholesky factor does the same, five times faster."""
    if (transform := inverse_factor(scaled)) is None:
        return None
    condition = float(squares(transform).sum(axis=(1, 2)).max())
    return Normalization(transform, np.zeros(scaled.shape[:2], bool), condition) if condition < 1e10 else None


def indefinite_svqb(euclidean: Stack, K: Stack) -> Normalization:
    """C_n-orthonormalizes a block, given its Euclidean and its C_n Gram matrix.

    The scaling is by the whole Euclidean Gram matrix and not only its diagonal. That tells dependent columns from
    neutral ones, and gives the shortest C_n-orthonormal basis.
    """
    scaling = svqb(euclidean)
    if scaling.lost.any():
        return scaling
    sigma, Q = skew_pairs(skew_congruence(K, scaling.transform))
    if sigma[-1] < NEUTRAL:
        return scaling._replace(neutral=True)
    return scaling._replace(transform=scaling.transform @ (Q / np.sqrt(per_column(sigma, form_of(K)))))
