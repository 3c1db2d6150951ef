"""A Euclidean-orthonormal basis V that grows, with its products ΩV and its Gram matrices.

It is only ever multiplied by orthogonal matrices, so the carried products hardly drift. The search space is
V − DC, with the deflated vectors D and their coefficients C in V: projecting V itself would give a shared basis a Y.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._blocks.block import Block
from ..._blocks.orthogonalization import Orthogonal, by_svqb
from ..._kernels import resonant, stacks
from ..._kernels.ritz import softest_direction
from ..._kernels.stacks import Array, Stack, columns_of, per_column, tr
from ..._operators.operator import Operator
from ..._pencil.definiteness import refuse_if_soft
from ..._pencil.pencil import Pencil
from ..._pencil.residuals import Residuals, check_curvature, evaluate, evaluate_by_sample, sample_may_suffice
from ..drift import Drift
from ..tolerance import Tolerance

_ORTHOGONAL = 1e-10  # the error that a projection may leave; later ones take V as orthonormal
_SHARE = 0.5  # of a residual's length, from which its half in X or in Y gets a direction
_NEGLIGIBLE = 1e-7  # of a deflated vector in the basis: with less, its error is felt by no residual
_NO_Y = 1e-13  # of X: a Y this small is rounding, as without B
_LARGE_Y = 0.1  # of X: a restart keeps the step of such a Y too
_PLAIN_ERROR = 3e4  # times the noise: below such a goal the small eigenvectors need refining


class Basis:
    """The search space of Davidson, and its block of Ritz vectors Z. Each direction costs a whole product."""

    resonant = False

    def __init__(self, pencil: Pencil, tolerance: Tolerance, block_size: int, capacity: int, definite: bool) -> None:
        """Where Ω need not be `definite`, a vector without curvature is no error."""
        self._definite = definite
        self.pencil, self.space, self.comm, self._tolerance = pencil, pencil.space, pencil.comm, tolerance
        self._omega, self._phase = pencil.omega, pencil.comm.profile.phase
        self.V, self.OV = (self.space.empty(capacity) for _ in range(2))
        self.Z, self.OZ, self.R = (self.space.empty(block_size) for _ in range(3))
        self.size, self.block_size = 0, block_size
        self.theta = np.zeros(0)
        self._refine, self._drift = False, Drift(self.space.form)
        self._G = self._K = self._ritz = self._previous = self.space.form.zeros(0, 0)
        self._C = self.space.form.zeros(len(pencil.deflated), 0)
        self._OD: Block | None = None
        """The products of the deflated vectors, where those are too rough to be taken as eigenvectors."""

    @property
    def span(self) -> Block:
        return self.V[: self.size]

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
            R.assign_residuals(Z, OZ, self.theta)
            self.pencil.project(R)
            squares, lengths, self._signed = self.comm.sum(R.dots(R), Z.dots(Z), R.signed_dots(R))
            self._signed /= np.maximum(squares, np.finfo(float).tiny)
            self._carried = Residuals.from_squares(self.theta, squares, lengths, self.pencil.scale)
            if self._definite:
                check_curvature(self.pencil, Z, self._carried)
        self._refine = bool(self._tolerance.goals(self._carried).min() < _PLAIN_ERROR * self.pencil.scale.noise)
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

    def extend(self, W: Block, omega: Operator | None = None) -> None:
        """`omega` may be a rough Ω."""
        omega = omega if omega and omega.rounding else self._omega
        new, V = self.V[self.size : self.size + len(W)], self.span
        new.assign(W)
        with self._phase("orthogonalization"):
            against = [Orthogonal(V, V, np.ones(len(V)))] if len(V) else []
            by_svqb(new, against, indefinite=False, leave=_ORTHOGONAL, resonant=self.resonant)
        omega.apply(new, self.OV[self.size : self.size + len(W)])
        self._drift.add(self.size, np.full(new.sectors.shape[:2], omega.rounding**2))
        self.size += len(W)
        self._measure(len(V))

    def _measure(self, first: int) -> None:
        """The Gram entries of the pairs from `first` on."""
        new, old, form = self.V[first : self.size], first * self.space.width, self.space.form
        with self._phase("rayleigh_ritz"):
            rows = new.gram(self.OV[: self.size]), new.skew_gram(self.span), self.pencil.deflated.skew_gram(new)
            G, K = form.zeros(self.size, self.size), form.zeros(self.size, self.size)
            G[:, old:], K[:, old:], overlap = self.comm.sum(*rows)
        G[:, :old, :old], K[:, :old, :old] = self._G[:, :old, :old], self._K[:, :old, :old]
        self._G, self._K = stacks.mirror_lower(G, skew=False), stacks.mirror_lower(K, skew=True)
        self._C = np.concatenate([self._C[:, :, :old], stacks.skew_solve(overlap)], axis=2)

    def _projected_energies(self) -> Stack:
        """The Ω Gram matrix of V − DC."""
        G, C, D = self._G, self._C, self.pencil.deflated
        if self._OD is None and self.pencil.projected and np.abs(C).max() > _NEGLIGIBLE:
            self._OD = self.pencil.omega.apply(D)
        if self._OD is None:
            return G - tr(C) @ (self._values()[:, None] * C)
        mixed, own = self.comm.sum(self._OD.gram(self.span), D.gram(self._OD))
        half = tr(C) @ (mixed - own @ C / 2)
        return G - half - tr(half)

    def rayleigh_ritz(self, ritz_pairs: Callable[[Stack, Stack, bool], tuple[Array, Stack] | None]) -> bool:
        """False where the projected Ω is not positive definite, and no vector shows that of Ω itself."""
        G, K, C = self._G, self._K, self._C
        with self._phase("rayleigh_ritz"):
            if C.size:
                G, K = self._projected_energies(), K - tr(C) @ stacks.skew_left(C[::-1])
            found = self.comm.agreed(ritz_pairs, G, K, self._refine)
        if found is None:
            if self._definite:
                refuse_if_soft(self.pencil, self.span.combine(self.comm.agreed(softest_direction, self._G)))
            return False
        self.theta, self._ritz = found
        return True

    def make_room(self, pairs: int) -> None:
        """Restarts if V cannot take so many more. It keeps the Ritz vectors, and those of the step before."""
        if self.size + pairs > len(self.V):
            self._shrink(self._padded(self._ritz), self._padded(self._previous))

    def renew(self, pairs: int) -> None:
        """Restarts, which makes the leading Ritz vectors span the leading part of V, and gives that exact products."""
        self._shrink(self._padded(self._ritz), self._padded(self._previous), renewed=pairs)
        self.comm.profile.counts["renewals"] += 1

    def refresh(self) -> None:
        """Exact products for all of V."""
        self._omega.apply(self.span, self.OV[: self.size])
        self._drift.renew(np.arange(self.size))
        self._measure(0)

    def keep_only(self, pairs: Array) -> None:
        """Restarts on these Ritz vectors of the block."""
        ritz = self._padded(self._ritz[:, :, columns_of(pairs, self.space.form)])
        self._shrink(ritz, ritz[:, :, :0])
        self._previous = self._ritz[:, :, :0]

    def _padded(self, coefficients: Stack) -> Stack:
        """With zeros for the directions that were added since."""
        return np.pad(coefficients, ((0, 0), (0, self.size * self.space.width - coefficients.shape[1]), (0, 0)))

    def _shrink(self, ritz: Stack, previous: Stack, renewed: int = 0) -> None:
        with self._phase("update"):
            T = self.comm.agreed(self._kept, ritz, previous, len(self.Z))
            size, self.size = self.size, T.shape[2] // self.space.width
            for block in (self.V, self.OV):
                block[:size].combine(T, out=block[: self.size])
        self._drift.combine(T)
        # Shift and invert cancels much, and no other method could take over after a drift.
        if renewed := min(renewed, self.size) if self._definite else self.size:
            self._omega.apply(self.V[:renewed], self.OV[:renewed])
            self._drift.renew(np.arange(renewed))
        self._ritz, self._previous = tr(T) @ ritz, tr(T) @ previous
        self._measure(0)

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
        return self.space.from_resonant(np.concatenate([X[in_x > _SHARE**2], Y[1 - in_x > _SHARE**2].conj()]))

    @staticmethod
    def _kept(ritz: Stack, previous: Stack, k: int) -> Stack:
        (x, y), (x_before, y_before) = resonant.halves(ritz), resonant.halves(previous)
        kept = [x, _above(y[:, :k], _NO_Y, x[:, :k]), x_before, _above(y_before, _LARGE_Y, x_before)]
        return resonant.from_halves(np.linalg.qr(np.hstack(kept))[0], 0.0, stacks.form_of(ritz))


def _above(y: Array, share: float, x: Array) -> Array:
    """The columns of y that are longer than this share of those of x."""
    return y[:, np.linalg.norm(y, axis=0) > share * np.linalg.norm(x, axis=0)]
