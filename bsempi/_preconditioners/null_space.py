"""Preconditioners that keep an iteration out of the zero modes, however many there are.

They are functions of H = C_nΩ that behave like its inverse above an energy τ, and have a double zero at the origin.
That removes both a zero mode and its Jordan partner. They also make the start, so the basis never holds either.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .._blocks.block import Block
from .._direct.inverse import Inverse
from .._kernels.stacks import Array
from .._pencil.pencil import Pencil
from .base import Preconditioner, Progress
from .chebyshev import highest_eigenvalue, inverse_on

_CUT_BELOW_LOWEST = 0.2  # A new τ is this share of the lowest Ritz value, so that the filter lets that state through.
# The degree starts low, because each costs a product, and the limit bounds the work of an iteration.
_FIRST_DEGREE, _MOST_DEGREE = 10, 600
# τ starts at this share of the norm, or its root with B. With a lower τ, rounding lets more of the zero modes through.
_FIRST_CUT = 1e-3


class PastZeroModes(Preconditioner, ABC):
    noise = 0.0

    def __init__(self, pencil: Pencil, seed: int) -> None:
        self._pencil, self._seed = pencil, seed

    @abstractmethod
    def filtered(self, Z: Block) -> Block:
        """About H²/(H² + τ²) times the vectors, or H/(H + τ) without B, up to a function that falls with the energy."""

    def start(self, count: int, known: list[Block]) -> Block:
        space = self._pencil.space
        Z = space.random(count, self._seed, space.comm.fresh_seed())
        Z.local += Z.resonant().local  # with no Y at all, some directions would cancel down to their rounding
        for _ in range(2):
            Z = self.filtered(Z)
            Z = Z.scaled(space.comm.sum(Z.dots(Z))[0] ** -0.5)
        return Z


class ByFactor(PastZeroModes):
    """The real and the imaginary part of (H − iτ)⁻¹ are H/(H² + τ²) and τ/(H² + τ²)."""

    name = "factor"

    def __init__(self, pencil: Pencil, seed: int) -> None:
        super().__init__(pencil, seed)
        self._factorize(pencil.scale.norm * _FIRST_CUT ** (1 if pencil.space.hermitian else 0.5))

    def _factorize(self, cut: float) -> None:
        self._cut = cut
        self._inverse: Inverse = self._pencil.direct.factorize_at(1j * cut, self._pencil.scale.norm)

    def _parts(self, R: Block) -> tuple[Block, Block]:
        self._inverse.solve(both := R.space.join(R, R.space.zeros(len(R))))
        return both[: len(R)], both[len(R) :]

    def filtered(self, Z: Block) -> Block:
        return Z.space.block(Z.local - self._cut * self._parts(Z.signature())[1].local)

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        R.assign(self.filtered(self._parts(R)[0]))

    def review(self, progress: Progress) -> None:
        if (lowest := float(progress.residuals.theta[0])) < self._cut:
            self._inverse.close()
            self._factorize(_CUT_BELOW_LOWEST * lowest)


class ByPolynomial(PastZeroModes):
    """It is M/(M + τ)² for M = H without B, and for M = H² with it, by Chebyshev polynomials."""

    name = "polynomial"

    def __init__(self, pencil: Pencil, seed: int) -> None:
        super().__init__(pencil, seed)
        self._power = 1 if pencil.space.hermitian else 2
        self._high = highest_eigenvalue(pencil.space, self._times)
        self._low = self._high / _FIRST_DEGREE**2

    def _times_h(self, Z: Block) -> Block:
        return self._pencil.omega.apply(Z).signature().copy()

    def _times(self, Z: Block) -> Block:
        return self._times_h(Z if self._power == 1 else self._times_h(Z))

    def filtered(self, Z: Block) -> Block:
        for _ in range(2):
            Z = inverse_on(self._times, self._low, self._high, Z)
        return self._times(Z)

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        """With B, a factor H + θ makes the residual that of H²."""
        W = R.signature().copy()
        if self._power == 2:
            W.local[:] = self._times_h(W).local + W.scaled(theta[active]).local
        R.assign(self.filtered(W))

    def review(self, progress: Progress) -> None:
        lowest = float(progress.residuals.theta[0]) ** self._power
        self._low = float(np.clip(lowest, self._high / _MOST_DEGREE**2, self._low))
