"""Structured orthogonalization of a block in the C_n or the Ω inner product (Shan and Shao, section 3.1).

Every coefficient is real and acts on whole pairs, so the structure Φ(X, Y) cannot be lost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._blocks.space import Space
from .._kernels.stacks import EPS, Array, diagonal, per_column, skew_solve
from .._kernels.svqb import indefinite_svqb, svqb

# The Rayleigh–Ritz step measures the Gram matrices of W, which is a second pass at no cost. It is as good as an
# explicit one while the first pass has left less than this error.
FOLDABLE = 1e-4
_MOST_PASSES = 6


class Basis(NamedTuple):
    """Vectors to orthogonalize against: C_n-orthonormal ones, or Ω-orthogonal ones with their products."""

    vectors: Array
    products: Array | None = None
    energies: Array | None = None
    """uᵀΩu = vᵀΩv of each pair."""


def project(space: Space, W: Array, bases: list[Basis]) -> Array:
    """One pass of block Gram–Schmidt, in one reduction. Returns the squared lengths that W's columns had."""
    bases = [basis for basis in bases if len(basis.vectors)]
    columns = space.sectors(W)
    local = [space.skew_gram(b.vectors, W) if b.products is None else space.gram(b.products, W) for b in bases]
    lengths, *overlaps = space.comm.sum(np.einsum("scr,scr->sc", columns, columns), *local)
    for basis, overlap in zip(bases, overlaps, strict=True):
        if basis.energies is None:
            space.subtract(W, basis.vectors, skew_solve(overlap))
        else:
            space.subtract(W, basis.vectors, overlap / per_column(basis.energies, space.sector_count)[:, None])
    return lengths


def by_svqb(space: Space, W: Array, bases: list[Basis], *, indefinite: bool, leave: float = FOLDABLE) -> bool:
    """Makes W orthogonal to `bases`, and C_n-orthonormal (`indefinite`) or Euclidean-orthonormal, in place.

    Passes repeat until one amplifies rounding errors to less than `leave`. Columns that are zero or dependent are
    replaced by random ones. Returns whether W is C_n-orthonormal: where it holds a nearly neutral pair it is left
    Euclidean-orthonormal, which is the form that Ω orthogonalization starts from.
    """
    comm = space.comm
    for _ in range(_MOST_PASSES):
        before = project(space, W, bases) if bases else None
        gram, *skew = comm.sum(space.gram(W, W), *([space.skew_gram(W, W)] if indefinite else []))
        after = diagonal(gram).copy()
        before = after if before is None else before
        alive = after > (100 * EPS) ** 2 * before
        gram *= alive[:, :, None] & alive[:, None, :]
        step = comm.agreed(indefinite_svqb, gram, *skew) if indefinite else comm.agreed(svqb, gram)
        space.combine(W, step.transform, out=W)
        if step.lost.any():
            comm.ledger.counts["replaced_columns"] += int(step.lost.sum())
            fresh = space.sectors(space.random(len(W), 13, comm.ledger.counts["replaced_columns"]))
            space.sectors(W)[step.lost] = fresh[step.lost]
            continue
        cancellation = float(np.max(before / after))
        if EPS * max(step.condition, np.sqrt(cancellation * step.condition)) < leave:
            return indefinite and not step.neutral
    return False


def by_gram_schmidt(space: Space, W: Array, bases: list[Basis], *, modified: bool = False) -> bool:
    """CGS2 or MGS2 in the C_n inner product, a pair at a time. Returns what `by_svqb` does."""
    for j in range(len(W)):
        pair, earlier = W[j : j + 1], [*bases, Basis(W[:j])]
        for _ in range(2 if modified else 1):
            for group in _one_by_one(earlier) if modified else [earlier]:
                project(space, pair, group)
        # The last pass also normalizes, and deals with a pair that has vanished.
        if not by_svqb(space, pair, earlier, indefinite=True):
            return by_svqb(space, W, bases, indefinite=False)
    return True


def _one_by_one(bases: list[Basis]) -> list[list[Basis]]:
    return [
        [Basis(*(None if part is None else part[j : j + 1] for part in basis))]  # type: ignore[arg-type]
        for basis in bases
        for j in range(len(basis.vectors))
    ]
