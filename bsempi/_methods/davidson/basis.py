"""The subspace of Davidson's method, with its block of Ritz vectors.

The search space is V − DC, with the deflated vectors D and their coefficients C in V: projecting V itself would give a
shared basis a Y.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._blocks.block import Block
from ..._kernels import resonant, stacks
from ..._kernels.ritz import softest_direction
from ..._kernels.stacks import Array, Stack, columns_of, per_column, tr
from ..._pencil.definiteness import refuse_if_soft
from ..._pencil.pencil import Pencil
from ..._pencil.residuals import Residuals, check_curvature, evaluate, evaluate_by_sample, sample_may_suffice
from ..subspace import Subspace
from ..tolerance import Tolerance

# The X or the Y of a residual gets a direction from this share of its length on, since each costs a product.
_LEAST_SHARE_FOR_DIRECTION = 0.5
_MOST_DEFLATED_PART = 1e-7  # If the basis holds less of a deflated vector, no residual feels the error of that vector.
_LEAST_Y = 1e-13  # A Y below this share of X is rounding, as without B.
_LEAST_Y_TO_KEEP = 0.1  # From this share of X on, the step of Y matters too, and a restart keeps it.
_PLAIN_ERROR_IN_NOISES = 3e4  # For a goal below so many times the noise, the small eigenvectors need refining.


class Basis(Subspace):
    """A subspace with its block of Ritz vectors Z."""

    def __init__(self, pencil: Pencil, tolerance: Tolerance, block_size: int, capacity: int, definite: bool) -> None:
        """Where Ω need not be `definite`, a vector without curvature is no error."""
        super().__init__(pencil, capacity)
        self._definite, self._tolerance, self.block_size = definite, tolerance, block_size
        self.Z, self.OZ, self.R = (self.space.empty(block_size) for _ in range(3))
        self.theta, self._refine, self._carried = np.zeros(0), False, Residuals.none()
        self._ritz = self._previous = self.space.form.zeros(0, 0)
        self._OD: Block | None = None
        """The products of the deflated vectors, where those are too rough to be taken as eigenvectors."""

    @property
    def wanted(self) -> Block:
        return self.Z[: self._tolerance.nev]

    @property
    def drift(self) -> Array:
        """How wrong rough products may have made the normalized residual of each wanted pair."""
        nev = self._tolerance.nev
        return self._carried.first(nev).normalize(self._drift.of(nev, self._ritz), self.pencil.scale)

    def residuals(self) -> Residuals:
        Z, OZ, R, D = self.Z, self.OZ, self.R, self.pencil.deflated
        with self._phase("residual"):
            y = self._ritz[:, :, : len(Z) * self.space.width]
            self.span.combine(y, out=Z)
            self.OV[: self.size].combine(y, out=OZ)
            if len(D):
                Z.subtract(D, along := self._C @ y)
                OZ.local -= (self._OD.combine(along) if self._OD else self.pencil.image_of_deflated(along)).local
            self.pencil.residuals(Z, OZ, self.theta, R, self._tolerance.on_masks(self._carried))
            squares, lengths, self._signed = self.comm.sum(R.dots(R), Z.dots(Z), R.signed_dots(R))
            self._signed /= np.maximum(squares, np.finfo(float).tiny)
            self._carried = Residuals.from_squares(self.theta, squares, lengths, self.pencil.scale)
            if self._definite:
                check_curvature(self.pencil, Z, self._carried)
        self._refine = bool(
            self._tolerance.goals(self._carried).min() < _PLAIN_ERROR_IN_NOISES * self.pencil.scale.noise
        )
        return self._carried

    def reorder(self, order: Array) -> Residuals:
        """Puts the pairs of the block in this order, and returns their residuals."""
        for block in (self.Z, self.OZ, self.R):
            block.local[:] = block.local[order]
        columns = columns_of(order, self.space.form)
        self._ritz[:, :, : len(columns)] = self._ritz[:, :, columns]
        self.theta, self._carried = self.theta[order], self._carried.chosen(order)
        return self._carried

    def _values(self) -> Array:
        return per_column(self.pencil.deflated_values, self.space.form)

    def confirm(self, *, last: bool = False) -> Residuals:
        """The wanted pairs, checked by one fresh product if that settles it. The `last` word needs one for each."""
        nev, goals = self._tolerance.nev, self._tolerance.goals(self._carried)[: self._tolerance.nev]
        if last or not sample_may_suffice(self.drift, goals):
            return evaluate(self.pencil, self.wanted)
        return evaluate_by_sample(self.pencil, self.wanted, self.OZ[:nev], goals)

    def directions_from(self, W: Block, active: Array) -> Block:
        """What the basis takes of the preconditioned residuals of these pairs."""
        return W

    def remember(self, active: Array) -> None:
        """The next restart keeps these Ritz vectors beside their successors, as LOBPCG's P does."""
        self._previous = self._ritz[:, :, columns_of(active, self.space.form)]

    def _projected_energies(self) -> Stack:
        """The Ω Gram matrix of V − DC."""
        G, C, D = self.G, self._C, self.pencil.deflated
        if self._OD is None and self.pencil.projected and np.abs(C).max() > _MOST_DEFLATED_PART:
            self._OD = self.pencil.omega.apply(D)
        if self._OD is None:
            return G - tr(C) @ (self._values()[:, None] * C)
        mixed, own = self.comm.sum(self._OD.gram(self.span), D.gram(self._OD))
        half = tr(C) @ (mixed - own @ C / 2)
        return G - half - tr(half)

    def rayleigh_ritz(self, ritz_pairs: Callable[[Stack, Stack, bool], tuple[Array, Stack] | None]) -> bool:
        """False where the projected Ω is not positive definite, and no vector shows that of Ω itself."""
        G, K, C = self.G, self.K, self._C
        with self._phase("rayleigh_ritz"):
            if C.size:
                G, K = self._projected_energies(), K - tr(C) @ stacks.skew_left(C[::-1])
            found = self.comm.agreed(ritz_pairs, G, K, self._refine)
        if found is None:
            if self._definite:
                refuse_if_soft(self.pencil, self.span.combine(self.comm.agreed(softest_direction, self.G)))
            return False
        self.theta, self._ritz = found
        return True

    def make_room(self, pairs: int) -> None:
        """Restarts if V cannot take so many more. It keeps the Ritz vectors, and those of the step before."""
        if self.size + pairs > len(self.V):
            self._shrink(self.padded(self._ritz), self.padded(self._previous))

    def renew(self, pairs: int) -> None:
        """Restarts, which makes the leading Ritz vectors span the leading part of V, and gives that exact products."""
        self._shrink(self.padded(self._ritz), self.padded(self._previous), renewed=pairs)
        self.comm.profile.counts["renewals"] += 1

    def keep_only(self, pairs: Array) -> None:
        """Restarts on these Ritz vectors of the block."""
        ritz = self.padded(self._ritz[:, :, columns_of(pairs, self.space.form)])
        self._shrink(ritz, ritz[:, :, :0])
        self._previous = self._ritz[:, :, :0]

    def _shrink(self, ritz: Stack, previous: Stack, renewed: int = 0) -> None:
        with self._phase("update"):
            T = self.comm.agreed(self._kept, ritz, previous, len(self.Z))
        # Shift and invert cancels much, and no other method could take over after a drift.
        self.restrict(T, renewed if self._definite else self.size)
        self._ritz, self._previous = tr(T) @ ritz, tr(T) @ previous

    @staticmethod
    def _kept(ritz: Stack, previous: Stack, k: int) -> Stack:
        return np.linalg.qr(np.concatenate([ritz, previous], axis=2))[0]


class SharedBasis(Basis):
    """X and Ȳ both lie in the span of one Q, and the pairs of V are [q; 0].

    A direction then costs Aq and Bq̄, which is half of a general pair's products, and no pair is neutral. In crystals Y
    is small, so its half of a residual seldom needs a direction.
    """

    resonant = True

    def __init__(self, pencil: Pencil, tolerance: Tolerance, block_size: int, capacity: int, definite: bool) -> None:
        super().__init__(pencil, tolerance, block_size, capacity, definite)
        self._omega = pencil.omega.on_resonant or pencil.omega

    def directions_from(self, W: Block, active: Array) -> Block:
        (X, Y), in_x = W.halves(), (1 + self._signed[active]) / 2
        return self.space.from_resonant(
            np.concatenate(
                [X[in_x > _LEAST_SHARE_FOR_DIRECTION**2], Y[1 - in_x > _LEAST_SHARE_FOR_DIRECTION**2].conj()]
            )
        )

    @staticmethod
    def _kept(ritz: Stack, previous: Stack, k: int) -> Stack:
        (x, y), (x_before, y_before) = resonant.halves(ritz), resonant.halves(previous)
        kept = [x, _above(y[:, :k], _LEAST_Y, x[:, :k]), x_before, _above(y_before, _LEAST_Y_TO_KEEP, x_before)]
        return resonant.from_halves(np.linalg.qr(np.hstack(kept))[0], 0.0, stacks.form_of(ritz))


def _above(y: Array, share: float, x: Array) -> Array:
    """The columns of y that are longer than this share of those of x."""
    return y[:, np.linalg.norm(y, axis=0) > share * np.linalg.norm(x, axis=0)]
