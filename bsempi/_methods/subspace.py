"""A Euclidean-orthonormal basis V that grows and restarts, with its products ΩV and its Gram matrices.

It is only ever multiplied by orthogonal matrices, so the carried products hardly drift.
"""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import Orthogonal, by_svqb
from .._kernels import stacks
from .._kernels.stacks import Stack
from .._operators.operator import Operator
from .._pencil.pencil import Pencil
from .drift import Drift

_MOST_LOSS_OF_ORTHOGONALITY = 1e-10  # A projection may leave only this, because later ones take V as orthonormal.


class Subspace:
    """The search space of Davidson's method, and of the response. Each direction costs a whole product."""

    resonant = False
    """Whether all its vectors have Y = 0."""

    def __init__(self, pencil: Pencil, capacity: int) -> None:
        self.pencil, self.space, self.comm = pencil, pencil.space, pencil.comm
        self._omega, self._phase = pencil.omega, pencil.comm.profile.phase
        self.V, self.OV = (self.space.empty(capacity) for _ in range(2))
        self.size, self._drift = 0, Drift(self.space.form)
        self.G = self.K = self.space.form.zeros(0, 0)
        """VᵀΩV and VᵀJV."""
        self._C = self.space.form.zeros(len(pencil.deflated), 0)
        """The coefficients of the deflated vectors in V."""

    @property
    def span(self) -> Block:
        return self.V[: self.size]

    @property
    def orthonormal(self) -> list[Orthogonal]:
        """V, as something to project on."""
        return [Orthogonal(self.span, self.span, np.ones(self.size))] if self.size else []

    def extend(self, W: Block, omega: Operator | None = None) -> None:
        """`omega` may be a rough Ω."""
        omega = omega if omega and omega.rounding else self._omega
        new, before = self.V[self.size : self.size + len(W)], self.size
        new.assign(W)
        with self._phase("orthogonalization"):
            by_svqb(new, self.orthonormal, indefinite=False, leave=_MOST_LOSS_OF_ORTHOGONALITY, resonant=self.resonant)
        omega.apply(new, self.OV[self.size : self.size + len(W)])
        self._drift.add(self.size, np.full(new.sectors.shape[:2], omega.rounding**2))
        self.size += len(W)
        self._measure(before)

    def restrict(self, T: Stack, renewed: int = 0) -> None:
        """Keeps these orthonormal combinations, and gives so many of the leading ones exact products."""
        with self._phase("update"):
            size, self.size = self.size, T.shape[2] // self.space.width
            for block in (self.V, self.OV):
                block[:size].combine(T, out=block[: self.size])
        self._drift.combine(T)
        self.refresh(renewed)

    def refresh(self, pairs: int | None = None) -> None:
        """Exact products for all of V, or for so many leading pairs."""
        if pairs := self.size if pairs is None else min(pairs, self.size):
            self._omega.apply(self.V[:pairs], self.OV[:pairs])
            self._drift.renew(np.arange(pairs))
        self._measure(0)

    def padded(self, coefficients: Stack) -> Stack:
        """With zeros for the directions that were added since."""
        return np.pad(coefficients, ((0, 0), (0, self.size * self.space.width - coefficients.shape[1]), (0, 0)))

    def _measure(self, first: int) -> None:
        """The Gram entries of the pairs from `first` on."""
        new, old, form = self.V[first : self.size], first * self.space.width, self.space.form
        with self._phase("rayleigh_ritz"):
            rows = new.gram(self.OV[: self.size]), new.skew_gram(self.span), self.pencil.deflated.skew_gram(new)
            G, K = form.zeros(self.size, self.size), form.zeros(self.size, self.size)
            G[:, old:], K[:, old:], overlap = self.comm.sum(*rows)
        G[:, :old, :old], K[:, :old, :old] = self.G[:, :old, :old], self.K[:, :old, :old]
        self.G, self.K = stacks.mirror_lower(G, skew=False), stacks.mirror_lower(K, skew=True)
        self._C = np.concatenate([self._C[:, :, :old], stacks.skew_solve(overlap)], axis=2)
