"""Rayleigh–Ritz on a block whose Gram matrices are all measured."""

from __future__ import annotations

from .._blocks.block import Block
from .._kernels import ritz
from .._kernels.stacks import mirror_lower


def rayleigh_ritz(U: Block, OU: Block, count: int, *, refine: bool = True) -> ritz.Ritz | None:
    """The lowest Ritz pairs in the span of U. None where its vectors are dependent."""
    comm = U.space.comm
    G, K = comm.sum(U.gram(OU), U.skew_gram(U))
    with comm.profile.phase("rayleigh_ritz"):
        return comm.agreed(ritz.rayleigh_ritz, mirror_lower(G, skew=False), K, count, refine=refine)


def softest_in(U: Block, OU: Block) -> Block:
    """The pair of least curvature in the span of U."""
    comm = U.space.comm
    return U.combine(comm.agreed(ritz.softest_direction, comm.sum(U.gram(OU))[0]))
