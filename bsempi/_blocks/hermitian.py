"""Blocks of a problem without B, which is Hermitian of order n.

Its vectors have Y = 0, so X alone is held, in real or complex numbers as A is. C_n is the identity on them. The small
matrices are the complex stacks of `_kernels.stacks`, so every method runs on these blocks as it does on pairs.
"""

from __future__ import annotations

import numpy as np

from .._kernels.stacks import HERMITIAN, Array, Stack
from .._parallel.runtime import complex_build
from .block import Block
from .space import Space


class HermitianBlock(Block):
    """`local` has the shape (vectors, 1, sites)."""

    @property
    def sectors(self) -> Array:
        return self.local.swapaxes(0, 1)

    def signature(self) -> Block:
        return self.space.block(self.local)

    def resonant(self) -> Block:
        return self.copy()

    def halves(self) -> tuple[Array, Array]:
        X = self.local[:, 0]
        return X.copy(), np.zeros(X.shape, X.dtype)

    def gram(self, W: Block) -> Stack:
        """UᴴW. Only the narrower block is conjugated."""
        self._count(len(W))
        ours, theirs = self.sectors, W.sectors.swapaxes(1, 2)
        return np.asarray(ours.conj() @ theirs if len(self) <= len(W) else (ours @ theirs.conj()).conj(), complex)

    def skew_gram(self, W: Block) -> Stack:
        return -1j * self.gram(W)

    def signed_dots(self, W: Block) -> Array:
        return self.dots(W)

    def _transposed(self, coefficients: Stack) -> Array:
        return np.ascontiguousarray(coefficients.real if self.space.split else coefficients).swapaxes(1, 2)


class HermitianSpace(Space):
    """The vectors of a space that have Y = 0."""

    hermitian = True
    block_type = HermitianBlock

    def __init__(self, full: Space) -> None:
        super().__init__(full.sites, full.split)
        self._full, self.form, self.width, self.rows, self.damping = full, HERMITIAN, 1, full.sites, full.damping
        self.padded = full.split and complex_build() and bool((self.sites.counts % 2).any())
        scalars = (self.sites.counts + 1) // 2 if full.split and complex_build() else self.sites.counts
        self.column_sizes = int(scalars[self.comm.rank]), int(scalars.sum())

    @property
    def full(self) -> Space:
        return self._full

    def damped(self, damping: Array) -> Space:
        return HermitianSpace(self._full.damped(damping))

    def empty(self, pairs: int) -> Block:
        return self.block(np.empty((pairs, 1, self.sites.local), self.scalar))

    def zeros(self, pairs: int) -> Block:
        return self.block(np.zeros((pairs, 1, self.sites.local), self.scalar))

    def in_mat(self, columns: Array) -> Block:
        return self.block(columns.view(self.scalar)[:, None, : self.sites.local])

    def from_halves(self, X: Array, Y: Array) -> Block:
        """Y is dropped."""
        return self.block(np.array(X[:, None], self.scalar, order="C"))

    def random(self, pairs: int, *seed: int, gaussian: bool = False) -> Block:
        return self.block(self._full.random(pairs, *seed, gaussian=gaussian).columns[0::2, None].copy())

    def noise(self, pairs: int, *seed: int) -> Block:
        return self.adopt(self._full.noise(pairs, *seed))


def without_y(space: Space) -> Space:
    return space if space.hermitian else HermitianSpace(space)
