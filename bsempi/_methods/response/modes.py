"""The eigenvectors of the projected pencil, in which (Ω − zC_n)⁻¹ is diagonal.

A solution x(z) is held as its two parts that are even and odd under z ↦ z̄, so that x(z) = x′ + ix″ and
x(z̄) = x′ − ix″. Each part is an ordinary pair of a block. All real parts come first, and then all imaginary parts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._kernels import resonant, stacks
from ..._kernels.skew import skew_pairs
from ..._kernels.stacks import EPS, Array, Stack, tr


class Modes(NamedTuple):
    """Their 1/λ, their Ω-orthonormal coefficients, and their squared lengths."""

    sigma: Array
    vectors: Stack
    lengths: Array

    @classmethod
    def of(cls, G: Stack, K: Stack) -> Modes | None:
        """From the Gram matrices of an orthonormal basis. None unless G is positive definite."""
        if (inverse := stacks.inverse_factor(G)) is None:
            return None
        sigma, Q = skew_pairs(stacks.skew_congruence(K, inverse))
        vectors = inverse @ Q
        squares = stacks.squares(vectors).sum(axis=1)
        return cls(sigma, vectors, squares.reshape(len(G), len(sigma), -1).max(axis=(0, 2)))

    def _weights(self, z: Array) -> Array:
        """Of each mode and of its partner, with a row for each frequency."""
        denominators = 1 - np.multiply.outer([1, -1], np.multiply.outer(z, self.sigma))
        return 1 / np.where(denominators == 0, EPS, denominators)

    def tensors(self, overlaps: Stack, z: Array) -> Array:
        """For each frequency, sᴴ(Ω − zC_n)⁻¹s′ of all sources that have these overlaps with the basis."""
        (x, y), (ours, partners) = resonant.halves(tr(self.vectors) @ overlaps), self._weights(z)
        return (x.conj().T * ours[:, None]) @ x + (y.T * partners[:, None]) @ y.conj()

    def solutions(self, overlaps: Stack, sources: Array, z: Array) -> Stack:
        """The coefficients of both parts of the solution for each of these sources, at its frequency."""
        (x, y), (ours, partners) = resonant.halves(tr(self.vectors) @ overlaps), self._weights(z)
        x, y = (
            np.hstack([half[:, sources] * weights.real.T, half[:, sources] * weights.imag.T])
            for half, weights in ((x, ours), (y, partners))
        )
        return self.vectors @ resonant.from_halves(x, y, stacks.form_of(self.vectors))

    def norm_of_inverse(self, z: Array) -> Array:
        """About ‖(Ω − zC_n)⁻¹‖, if no mode that is nearer to z is lacking."""
        weights = np.abs(self._weights(z))
        return (weights[: stacks.form_of(self.vectors).columns].sum(axis=0) * self.lengths).max(axis=1)
