"""The space that blocks live in, and the ways to make one.

In general a row of u or v is the real or the imaginary part of an entry, side by side as in a complex array. A space is
*split* when A and B are real: then u = X + Y and v/i = X − Y are real, and only those are held.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from .._kernels.stacks import GENERAL, SPLIT, Array
from .._parallel.layout import Layout
from .._parallel.runtime import complex_build
from .block import Block


class Space:
    """The vectors that a problem acts on: how their sites are shared among the ranks, and whether they are real."""

    hermitian = False
    """There is no B, and a block holds only X."""
    padded = False
    """A vector is no whole number of PETSc's scalars on some rank, so a Mat holds a padded copy of a block."""
    block_type = Block
    damping: Array | None = None
    """The size of a random entry on each local site. It is far below 1 where a huge diagonal entry masks the site."""

    def __init__(self, sites: Layout, split: bool) -> None:
        self.sites, self.split, self.comm = sites, split, sites.comm
        self.n, self.form = sites.size, SPLIT if split else GENERAL
        self.scalar: type = float if split else complex
        self.reals = 1 if split else 2
        """The real numbers in an entry of A or of X."""
        self.width = self.form.width
        """Columns of a sector for each pair, and rows for each site."""
        self.rows = sites.scaled(self.width)
        scalars = 1 if complex_build() else 2
        self.column_sizes = (scalars * self.rows.local, scalars * self.rows.size)
        """The local and the global length of a pair, in PETSc's scalars."""

    @property
    def full(self) -> Space:
        """The space of both halves, X and Y."""
        return self

    @property
    def pair_bytes(self) -> int:
        """The memory of one vector of a block, for each site."""
        return 8 * self.reals * self.form.columns

    def damped(self, damping: Array) -> Space:
        space = copy(self)
        space.damping = damping
        return space

    def block(self, local: Array) -> Block:
        return self.block_type(self, local)

    def in_mat(self, columns: Array) -> Block:
        """The block on these local columns of a dense Mat."""
        return self.block(columns.view(float).reshape(len(columns), 2, self.rows.local))

    def adopt(self, block: Block) -> Block:
        """A block of the space with or without Y as one of this space. Where the two agree, it is no copy."""
        return self.block(block.local) if block.space.form is self.form else self.from_halves(*block.halves())

    def empty(self, pairs: int) -> Block:
        return self.block(np.empty((pairs, 2, self.rows.local)))

    def zeros(self, pairs: int) -> Block:
        return self.block(np.zeros((pairs, 2, self.rows.local)))

    def join(self, *blocks: Block) -> Block:
        return self.block(np.concatenate([block.local for block in blocks]))

    def from_halves(self, X: Array, Y: Array) -> Block:
        """The vectors [X; Y], each half of shape (pairs, local sites). Split spaces take real ones."""
        pairs = np.empty((len(X), 2, X.shape[1]), float if self.split else complex)
        pairs[:, 0], pairs[:, 1] = (X + Y, X - Y) if self.split else (X + Y.conj(), 1j * (X - Y.conj()))
        return self.block(pairs.view(float))

    def from_resonant(self, X: Array) -> Block:
        return self.from_halves(X, np.zeros_like(X))

    def from_any_halves(self, X: Array, Y: Array) -> Block:
        """The same, collectively, where a real problem's vectors may have a phase. The largest real part is kept."""
        if self.split and (np.iscomplexobj(X) or np.iscomplexobj(Y)):
            squares = (X * X).sum(axis=1) + (Y * Y).sum(axis=1)
            real, imaginary = self.comm.sum(squares.real, squares.imag)
            phase = np.exp(-0.5j * np.arctan2(imaginary, real))[:, None]
            X, Y = (X * phase).real, (Y * phase).real
        return self.from_halves(X, Y)

    def from_phase_space(self, q: Array, p: Array) -> Block:
        """The pairs whose u and v have the positions q and momenta p, each of shape (pairs, 2, local sites)."""
        if self.split:
            return self.block(np.stack([q[:, 0], p[:, 1]], axis=1))
        return self.block(np.stack([q, p], axis=-1).reshape(len(q), 2, self.rows.local))

    def random(self, pairs: int, *seed: int, gaussian: bool = False) -> Block:
        """Entries of mean 0 and variance 1 that do not depend on the number of ranks.

        `gaussian` ones serve to measure. The others serve as directions, and keep off the masks as low states do.
        """
        bits = np.random.PCG64(seed)
        generator, block = np.random.Generator(bits), self.empty(pairs)
        bits.advance(self.rows.start)
        for column in block.local.reshape(2 * pairs, self.rows.local):
            generator.random(out=column)
            bits.advance(self.rows.size - self.rows.local)
        if gaussian:  # by Box and Muller
            radius, angle = np.sqrt(-2 * np.log1p(-block.local[:, 0])), 2 * np.pi * block.local[:, 1]
            return self.block(np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1))
        block.local -= 0.5
        block.local *= 12**0.5 * (1.0 if self.damping is None else self.damping.repeat(self.width))
        return block

    def noise(self, pairs: int, *seed: int) -> Block:
        """Random vectors with Y = 0, and a length of about 1."""
        block = self.random(pairs, *seed).resonant()
        block.local *= np.sqrt(2 / self.rows.size)
        return block

    def unit_pairs(self, sites: Array) -> Block:
        """X = the unit vectors at these global indices, Y = 0."""
        return self.from_resonant((sites[:, None] == np.arange(self.sites.start, self.sites.stop)).astype(float))
