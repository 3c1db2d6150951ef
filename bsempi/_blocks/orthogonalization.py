"""Structured orthogonalization of a block in the C_n or the Ω inner product (Shan and Shao, section 3.1).

Every coefficient is real and acts on whole pairs, so the structure Φ(X, Y) cannot be lost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels.resonant import resonant_svqb
from .._kernels.skew import gram_schmidt
from .._kernels.stacks import EPS, Array, diagonal, form_of, per_column, skew_solve
from .._kernels.svqb import indefinite_svqb, svqb
from .block import Block

# The Rayleigh–Ritz step measures the Gram matrices of W, which is a second pass at no cost. It is as good as an
# explicit one while the first pass has left less than this error.
FOLDABLE = 1e-4
_MOST_PASSES = 6  # Two or three passes usually suffice, and this limit keeps a degenerate block from looping.
# More pairs are taken in panels, so that no rank holds their whole Gram matrix.
_MOST_PAIRS_AT_ONCE, _PANEL_PAIRS = 256, 128
_LEAST_LENGTH_LEFT = 100 * EPS  # If a projection leaves less than this share of a column, all that is left is rounding.


class Orthogonal(NamedTuple):
    """Vectors to orthogonalize against: C_n-orthonormal ones, or Ω-orthogonal ones with their products."""

    vectors: Block
    products: Block | None = None
    energies: Array | None = None
    """uᵀΩu = vᵀΩv of each pair."""


def project(W: Block, against: list[Orthogonal]) -> Array:
    """One pass of block Gram–Schmidt, in one reduction. Returns the squared lengths that W's columns had."""
    against = [basis for basis in against if len(basis.vectors)]
    local = [b.vectors.skew_gram(W) if b.products is None else b.products.gram(W) for b in against]
    lengths, *overlaps = W.space.comm.sum(W.squared_lengths(), *local)
    for (vectors, _, energies), overlap in zip(against, overlaps, strict=True):
        if energies is None:
            W.subtract(vectors, skew_solve(overlap))
        else:
            W.subtract(vectors, overlap / per_column(energies, form_of(overlap))[:, None])
    return lengths


def by_svqb(
    W: Block, against: list[Orthogonal], *, indefinite: bool, leave: float = FOLDABLE, resonant: bool = False
) -> bool:
    """Makes W orthogonal to `against`, and C_n-orthonormal (`indefinite`) or Euclidean-orthonormal, in place.

    Passes repeat until one amplifies rounding errors to less than `leave`. Columns that are zero or dependent are
    replaced by random ones. Returns whether W is C_n-orthonormal: where it holds a nearly neutral pair it is left
    Euclidean-orthonormal, which is the form that Ω orthogonalization starts from. A `resonant` W keeps Y = 0.
    """
    comm, definite_svqb = W.space.comm, resonant_svqb if resonant else svqb
    signed = indefinite and not W.space.hermitian  # without Y the two inner products are the same
    for _ in range(_MOST_PASSES):
        before = project(W, against) if against else None
        gram, *skew = comm.sum(W.gram(W), *([W.skew_gram(W)] if signed else []))
        after = diagonal(gram).copy()
        before = after if before is None else before
        alive = after > _LEAST_LENGTH_LEFT**2 * before
        gram *= alive[:, :, None] & alive[:, None, :]
        step = comm.agreed(indefinite_svqb, gram, *skew) if signed else comm.agreed(definite_svqb, gram)
        W.combine(step.transform, out=W)
        if step.lost.any():
            comm.profile.counts["replaced_columns"] += int(step.lost.sum())
            fresh = W.space.random(len(W), 13, comm.fresh_seed())
            W.sectors[step.lost] = fresh.sectors[step.lost]
        if resonant:
            W.assign(W.resonant())
        if step.lost.any():
            continue
        cancellation = float(np.max(before / after))
        if EPS * max(step.condition, np.sqrt(cancellation * step.condition)) < leave:
            return indefinite and not step.neutral
    return False


def by_gram_schmidt(W: Block, against: list[Orthogonal], *, modified: bool = False) -> bool:
    """CGS2 or MGS2 against C_n-orthonormal vectors, a pair at a time. Returns what `by_svqb` does."""
    for j in range(len(W)):
        pair, earlier = W[j : j + 1], [*against, Orthogonal(W[:j])]
        one_by_one = [[Orthogonal(b.vectors[i : i + 1])] for b in earlier for i in range(modified * len(b.vectors))]
        for group in 2 * one_by_one if modified else [earlier]:
            project(pair, group)
        # The last pass also normalizes, and deals with a pair that has vanished.
        if not by_svqb(pair, earlier, indefinite=True):
            return by_svqb(W, against, indefinite=False)
    return True


def reorthogonalize(U: Block, *products: Block) -> None:
    """Makes a nearly C_n-orthonormal U exactly so, with its products. No pair moves by more than it was off."""
    comm = U.space.comm
    if len(U) > _MOST_PAIRS_AT_ONCE and not products:
        for start in range(0, len(U), _PANEL_PAIRS):
            project(panel := U[start : start + _PANEL_PAIRS], [Orthogonal(U[:start])])
            reorthogonalize(panel)
        return
    T = comm.agreed(gram_schmidt, comm.sum(U.skew_gram(U))[0])
    for block in (U, *products):
        block.combine(T, out=block)
