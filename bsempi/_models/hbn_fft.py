"""The boron nitride model without a matrix: its sums over k′ are convolutions.

Each rank owns whole lines i of the grid. A convolution transforms along j, transposes so that each rank owns whole
lines q, transforms along i, multiplies by V(R) and goes back.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._operators.operator import Diagonal, Operator
from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from .hbn import EXCHANGE, SUBLATTICES, Bands, potential

_BATCH_POINTS = 2**16  # So many points are transformed at a time, so that they stay in the cache.


class FFTOperator(Operator):
    def __init__(self, comm: Communicator, m: int) -> None:
        self._lines = Layout.even(comm, m)
        sites = self._lines.scaled(m)
        self.bands = bands = Bands(m, sites.own)
        # V₁₀(R) = V₀₁(−R), so in Au + Bū the term (1, 0) is the complex conjugate of (0, 1), and the terms (s, s)
        # convolve real fields with the same real kernel, and so can travel as one complex field.
        self._potentials = np.stack([potential(m, s, r, self._lines.own).T for s, r in ((0, 0), (0, 1))])
        self._across, self._back = bands.amplitude(0, 1), bands.amplitude(1, 0)
        means = {pair: comm.sum(potential(m, *pair, self._lines.own).sum())[0] / m**2 for pair in SUBLATTICES}
        a = 2 * bands.energy + 2 * EXCHANGE / m**2 * (np.abs(bands.rho) ** 2).sum(axis=0)
        b = 2 * EXCHANGE / m**2 * (bands.rho**2).sum(axis=0)
        for (s, r), mean in means.items():
            a -= mean * np.abs(bands.amplitude(s, r)) ** 2
            b -= mean * bands.amplitude(s, r) * bands.amplitude(r, s)
        super().__init__(Space(sites, split=False), Diagonal(a, b))

    def multiply(self, block: Block, out: Block) -> None:
        bands, n = self.bands, self.bands.n
        U, image = (part.local.reshape(2 * len(block), self.space.rows.local).view(complex) for part in (block, out))
        rho = bands.rho.view(float)
        charges = 4 * EXCHANGE / n * self.comm.sum(U.view(float) @ rho.T)[0]
        step = max(1, _BATCH_POINTS // int(self.space.sites.counts.max()))
        for start in range(0, len(U), step):
            u, charge = U[start : start + step], charges[start : start + step]
            fields = np.empty((len(u), 2, u.shape[1]), complex)
            conjugate = u.conj()
            fields[:, 0].real, fields[:, 0].imag = ((bands.rho[s] * conjugate).real for s in (0, 1))
            fields[:, 1] = (self._across * conjugate).conj() + self._back * conjugate
            same, across = self._convolve(fields).swapaxes(0, 1)
            result = 2 * bands.energy * u
            result += bands.rho[0] * (charge[:, :1] - 2 * same.real)
            result += bands.rho[1] * (charge[:, 1:] - 2 * same.imag)
            result -= self._across * across
            np.subtract(result, self._back * across.conj(), out=image[start : start + step])
        # Four transforms of 5 n log₂ n flops for each vector, and the pointwise products.
        self.comm.profile.add_flops(len(U) * n * (20 * np.log2(n) + 60))

    def _convolve(self, fields: Array) -> Array:
        m, lines = self.bands.m, self._lines
        grid = fft.ifft(fields.reshape(len(fields), 2, lines.local, m), overwrite_x=True)
        grid = fft.ifft(self._transpose(grid), overwrite_x=True)
        grid *= self._potentials
        grid = self._transpose(fft.fft(grid, overwrite_x=True))
        return fft.fft(grid, overwrite_x=True).reshape(fields.shape)

    def _transpose(self, grid: Array) -> Array:
        lines = self._lines
        shapes = [(*grid.shape[:2], int(count), lines.local) for count in lines.counts]
        pieces = self.comm.exchange([grid[..., owned] for owned in lines.ranges], shapes)
        return (pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)).swapaxes(2, 3)
