"""The paper's two dense positive definite matrices, by quarters (see `_assembly.real_form`)."""

from __future__ import annotations

import numpy as np
from scipy import fft

from .._assembly.real_form import Quarters
from .._kernels.stacks import Array


def gauss(n: int, seed: int) -> Quarters:
    """M = Q diag(D, D) Qᵀ with Q = KL symplectic, so that the symplectic eigenvalues are D = 1…n.

    K is the real form of a random unitary matrix U. Orthogonalizing a random matrix would need all of it on each
    rank, so U is a product of Fourier transforms, random phases and random permutations, of which any row is cheap.
    """
    generator = np.random.default_rng(seed)
    rounds = [(np.exp(2j * np.pi * generator.random(n)), generator.permutation(n)) for _ in range(3)]
    k, d = n // 5, np.arange(1.0, n + 1)
    # L differs from the identity only in positions and momenta k − 1 and k (from 1).
    L = np.diag([1.2, 1.2, 1 / 1.2, 1 / 1.2])
    L[0, 3] = L[1, 2] = -np.sqrt(k)
    moved = [k - 2, k - 1]
    core = L @ np.diag(np.tile(d[moved], 2)) @ L.T

    def rows_of_m(x: Array) -> Array:
        """Rows q − ip of M, from the same rows of the identity. A row vector q + ip times K is (q + ip)U."""
        for phases, order in rounds:
            x = fft.fft(x * phases, norm="ortho")[:, order]
        mixed = np.hstack([x[:, moved].real, x[:, moved].imag]) @ core
        x = x * d
        x[:, moved] = mixed[:, :2] + 1j * mixed[:, 2:]
        for phases, order in reversed(rounds):
            x = fft.ifft(x[:, np.argsort(order)], norm="ortho") * phases.conj()
        return x

    def quarters(start: int, stop: int) -> tuple[Array, Array, Array, Array]:
        unit = np.eye(stop - start, n, start)
        top, bottom = rows_of_m(unit + 0j), rows_of_m(1j * unit)
        return top.real, top.imag, bottom.real, bottom.imag

    return quarters


def wiresaw(n: int, speed: float) -> Quarters:
    """M = [[N⁻¹, −N⁻¹G/2], [GN⁻¹/2, K − GN⁻¹G/4]] with N = I/2."""

    def gyroscopic(start: int, stop: int) -> Array:
        j, k = np.arange(start + 1, stop + 1)[:, None], np.arange(1, n + 1)
        return np.divide(4 * speed * j * k, j**2 - k**2, out=np.zeros((stop - start, n)), where=(j + k) % 2 == 1)

    # With t_j = Σ_l l²/(j² − l²) over l + j odd, partial fractions give (GᵀG)_jk = 16v²jk(t_j − t_k)/(k² − j²) for
    # j ≠ k of equal parity, so that no rank needs all of G.
    index = np.arange(1.0, n + 1)
    t = np.array([np.sum((others := index[j % 2 :: 2] ** 2) / (j**2 - others)) for j in range(1, n + 1)])

    def quarters(start: int, stop: int) -> tuple[Array, Array, Array, Array]:
        G, j, unit = gyroscopic(start, stop), index[start:stop, None], np.eye(stop - start, n, start)
        same_parity = ((j + index) % 2 == 0) & (j != index)
        numerator = 16 * speed**2 * j * index * (t[start:stop, None] - t)
        square = np.divide(numerator, index**2 - j**2, out=np.zeros_like(G), where=same_parity)
        stiffness = j**2 * np.pi**2 * (1 - speed**2) / 2
        return 2 * unit, -G, G, square / 2 + unit * (stiffness + np.square(G).sum(axis=1, keepdims=True) / 2)

    return quarters
