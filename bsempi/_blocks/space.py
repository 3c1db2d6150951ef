"""Blocks of structured vectors in real coordinates.

A vector [X; Y] and its partner [Ȳ; X̄] span the same plane as the pair u = X + Ȳ, v = i(X − Ȳ) does over the
reals. In these coordinates Ω is real symmetric, J = −i is real skew, and

    Ωu = λJv,   Ωv = −λJu,   uᵀJv = ‖X‖² − ‖Y‖².

A block is an array of shape (pairs, 2, rows) with each rank's rows of u and v. In general a row is the real or the
imaginary part of an entry, side by side as in a complex array. A space is *split* when A and B are real: then
u = X + Y and v/i = X − Y are real, and only those are held.

The Gram matrices here are each rank's contribution, so that callers can sum several in one reduction.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.special import ndtri

from .._kernels.stacks import Array, tr
from .layout import Layout
from .runtime import PETSc

_PANEL_BYTES = 2**22  # temporaries of this size stay in cache, and never add up to a block


class Space:
    def __init__(self, sites: Layout, split: bool) -> None:
        self.sites, self.split, self.comm = sites, split, sites.comm
        self.n = sites.size
        self.sector_count = 2 if split else 1
        self.width = 1 if split else 2
        """Columns of a sector for each pair, and rows for each site."""
        self.rows = sites.scaled(self.width)

    def empty(self, pairs: int) -> Array:
        return np.empty((pairs, 2, self.rows.local))

    def zeros(self, pairs: int) -> Array:
        return np.zeros((pairs, 2, self.rows.local))

    @contextmanager
    def workspace(self, pairs: int) -> Iterator[Array]:
        """The local array of a PETSc dense Mat of `pairs` pairs. In a complex build its columns are u₁, v₁, u₂, …."""
        block = self.zeros(pairs)
        columns = block.reshape(pairs * self.width, 2 * self.sites.local).view(PETSc.ScalarType)
        mat = self.sites.scaled(16 // columns.itemsize).dense_mat(columns)
        try:
            yield block
        finally:
            mat.destroy()

    def sectors(self, block: Array) -> Array:
        """A view of shape (sectors, columns, rows), as in `_kernels.stacks`."""
        return block.swapaxes(0, 1) if self.split else block.reshape(1, 2 * len(block), block.shape[2])

    def panels(self, block: Array) -> Iterator[slice]:
        step = 2 * max(256, _PANEL_BYTES // (32 * max(len(block), 1)))
        return (slice(start, start + step) for start in range(0, block.shape[2], step))

    def gram(self, U: Array, W: Array) -> Array:
        """UᵀW."""
        self._count(len(U), len(W))
        return self.sectors(U) @ tr(self.sectors(W))

    def skew_gram(self, U: Array, W: Array) -> Array:
        """UᵀJW, the C_n Gram matrix."""
        self._count(len(U), len(W))
        if self.split:
            K = self.sectors(U) @ tr(self.sectors(W)[::-1])
            K[1] *= -1
            return K
        if len(U) < len(W):
            return -tr(self._general_skew_gram(W, U))
        return self._general_skew_gram(U, W)

    def _general_skew_gram(self, U: Array, W: Array) -> Array:
        K = np.zeros((1, 2 * len(U), 2 * len(W)))
        for rows in self.panels(W):
            K += self.sectors(U)[..., rows] @ tr(self.sectors((W[..., rows].view(complex) * -1j).view(float)))
        return K

    def combine(self, U: Array, coefficients: Array, out: Array | None = None) -> Array:
        """U @ coefficients. `out` may overlap U."""
        pairs = coefficients.shape[2] // self.width
        out = self.empty(pairs) if out is None else out
        self._count(len(U), pairs)
        source, target = self.sectors(U), self.sectors(out)
        for rows in self.panels(out):
            target[..., rows] = tr(coefficients) @ source[..., rows]
        return out

    def subtract(self, W: Array, U: Array, coefficients: Array) -> None:
        """W −= U @ coefficients."""
        self._count(len(U), len(W))
        source, target = self.sectors(U), self.sectors(W)
        for rows in self.panels(W):
            target[..., rows] -= tr(coefficients) @ source[..., rows]

    def _count(self, left: int, right: int) -> None:
        self.comm.ledger.counts["flops"] += 4 * self.width * left * right * self.rows.size

    def signature(self, block: Array) -> Array:
        """C_n applied to each vector: (u, v) becomes (Jv, −Ju). In a split space this is a view."""
        if self.split:
            return block[:, ::-1]
        return (block[:, ::-1].view(complex) * np.array([[-1j], [1j]])).view(float)

    def residual(self, Z: Array, OZ: Array, theta: Array, out: Array) -> None:
        """ΩZ − C_n Z Θ."""
        for rows in self.panels(Z):
            np.subtract(OZ[..., rows], self.signature(Z[..., rows]) * theta[:, None, None], out=out[..., rows])

    @staticmethod
    def dots(U: Array, W: Array) -> Array:
        """Re zᴴw for each vector z of U and the matching w of W."""
        return np.einsum("jhr,jhr->j", U, W) / 2

    def signed_dots(self, U: Array, W: Array) -> Array:
        """Re zᴴC_n w, likewise."""
        return sum((self.dots(self.signature(U[..., rows]), W[..., rows]) for rows in self.panels(U)), np.zeros(len(U)))

    def from_halves(self, X: Array, Y: Array) -> Array:
        """The block of the vectors [X; Y], each half of shape (pairs, local sites). Split spaces take real ones."""
        if self.split:
            return np.stack([X + Y, X - Y], axis=1)
        block = np.empty((len(X), 2, X.shape[1]), complex)
        block[:, 0], block[:, 1] = X + Y.conj(), 1j * (X - Y.conj())
        return block.view(float)

    def from_any_halves(self, X: Array, Y: Array) -> Array:
        """The same, collectively, where a real problem's vectors may have a phase. The largest real part is kept."""
        if self.split and (np.iscomplexobj(X) or np.iscomplexobj(Y)):
            squares = (X * X).sum(axis=1) + (Y * Y).sum(axis=1)
            real, imaginary = self.comm.sum(squares.real, squares.imag)
            phase = np.exp(-0.5j * np.arctan2(imaginary, real))[:, None]
            X, Y = (X * phase).real, (Y * phase).real
        return self.from_halves(X, Y)

    def halves(self, block: Array) -> tuple[Array, Array]:
        """X and Y of a block."""
        if self.split:
            return (block[:, 0] + block[:, 1]) / 2, (block[:, 0] - block[:, 1]) / 2
        u, iv = block[:, 0].view(complex), 1j * block[:, 1].view(complex)
        return (u - iv) / 2, (u + iv).conj() / 2

    def from_phase_space(self, q: Array, p: Array) -> Array:
        """The block whose u and v have the positions q and momenta p, each of shape (pairs, 2, local sites)."""
        if self.split:
            return np.stack([q[:, 0], p[:, 1]], axis=1)
        return np.stack([q, p], axis=-1).reshape(len(q), 2, self.rows.local)

    def phase_space(self, block: Array) -> tuple[Array, Array]:
        """Positions and momenta: the real and the imaginary parts of u and v."""
        if self.split:
            return block * np.array([[1.0], [0.0]]), block * np.array([[0.0], [1.0]])
        return block[..., 0::2], block[..., 1::2]

    def random(self, pairs: int, *seed: int, gaussian: bool = False) -> Array:
        """Entries of mean 0 and variance 1 that do not depend on the number of ranks."""
        bits = np.random.PCG64(seed)
        generator, block = np.random.Generator(bits), self.empty(pairs)
        bits.advance(self.rows.start)
        for column in block.reshape(2 * pairs, self.rows.local):
            generator.random(out=column)
            bits.advance(self.rows.size - self.rows.local)
        if gaussian:
            return ndtri(np.maximum(block, 2.0**-53))
        block -= 0.5
        block *= 12**0.5
        return block

    def unit_pairs(self, sites: Array) -> Array:
        """X = the unit vectors at these global indices, Y = 0."""
        X = (sites[:, None] == np.arange(self.sites.start, self.sites.stop)).astype(float)
        return self.from_halves(X, np.zeros_like(X))
