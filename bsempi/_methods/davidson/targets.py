"""Which Ritz pairs Davidson works on: the lowest ones, or those just above an energy."""

from __future__ import annotations

import numpy as np

from ..._blocks.block import Block
from ..._kernels import stacks
from ..._kernels.ritz import lowest_hermitian, rayleigh_ritz
from ..._kernels.stacks import Array, Stack, columns_of
from ..._operators.operator import Operator
from ..._pencil.pencil import Pencil
from ..._pencil.residuals import Residuals
from ..._plan.request import Start, Wanted
from ..._preconditioners.base import Preconditioner
from ..convergence import ConvergenceCurve
from ..starting_vectors import default_start
from ..tolerance import Tolerance
from .basis import Basis

_KRYLOV_BLOCKS = 3  # An interior search starts with so many, after which the states near the shift stand out.
_KEPT_BLOCKS = 2  # A restart keeps so many on each side of the energy, so that the neighbours need not be found again.
# A pair with so many times the residual of one that is farther from the shift approximates no eigenvector.
_LEAST_RESIDUAL_OF_A_GHOST = 1e3
# A pair without this residual after so many iterations is too far from the shift.
_MOST_RESIDUAL_NEAR_SHIFT, _TRIAL_ITERATIONS = 1e-4, 8
_MOST_SLOW_ITERATIONS = 12  # After so many iterations without halving the residual, this shift is hopeless.


class Lowest:
    """The bottom of the spectrum."""

    shares_basis = True
    """Whether X and Ȳ may share one basis, where the operator offers cheaper products for that."""

    def __init__(self, pencil: Pencil, wanted: Wanted, start: Start, tolerance: Tolerance, k: int) -> None:
        self._pencil, self._wanted, self._start, self._tolerance = pencil, wanted, start, tolerance
        self.k = self.block_size = k
        self.ghosts = np.zeros(0, int)
        """The pairs of the block whose Ritz values lie among the wanted ones, but which approximate no eigenvector."""

    def start(self, basis: Basis, preconditioner: Preconditioner, omega: Operator) -> None:
        """Given vectors are added to the default ones. Then nothing is lost if they are deficient."""
        default_start(self._pencil, self._wanted, self._start, preconditioner, W := basis.R, 0)
        self._pencil.deflate(W)
        basis.extend(W.resonant() if basis.resonant else W, omega)
        self._add_given(basis)

    def _add_given(self, basis: Basis) -> None:
        if self._start.given and len(given := self._start.given[: self.k].copy()):
            self._pencil.deflate(given)
            if basis.resonant:
                X, Y = given.halves()
                given = given.space.from_resonant(np.concatenate([X, Y.conj()]))
            basis.make_room(len(given))
            basis.extend(given)

    def ritz_pairs(self, G: Stack, K: Stack, refine: bool) -> tuple[Array, Stack] | None:
        """The values of the block, and the coefficients of its vectors and of the next ones that a restart keeps."""
        if self._pencil.space.hermitian and not refine and (found := lowest_hermitian(G, K, 2 * self.k)):
            return found[0][: self.k], found[1]
        ritz = rayleigh_ritz(G, K, self.k, refine=refine)
        return ritz and (ritz.theta, np.concatenate([ritz.Z, ritz.rest[:, :, : self.k * stacks.width(G)]], axis=2))

    def residuals(self, basis: Basis) -> Residuals:
        """Those of the block, with the wanted pairs first."""
        return basis.residuals()

    def prepare(self, basis: Basis, preconditioner: Preconditioner) -> None:
        """A chance to change the basis after each extension."""

    def hopeless(self, curve: ConvergenceCurve) -> bool:
        return False


class NearShift(Lowest):
    """The pairs just above an energy, for a preconditioner that is the inverse of Ω − σC_n there.

    With that inverse the basis spans a block Krylov space of shift and invert, in which the eigenvalues nearest to σ
    come first. Wanted pairs that turn out to be far from σ are left to another shift. The block also holds pairs below
    the energy, which would otherwise slow the wanted ones.
    """

    shares_basis = False

    def __init__(self, pencil: Pencil, wanted: Wanted, start: Start, tolerance: Tolerance, k: int) -> None:
        super().__init__(pencil, wanted, start, tolerance, k)
        self.block_size, self._energy = self.k + self.k // 2, wanted.threshold(pencil)
        self._iteration, self._lost = 0, False
        self._suspects: Block | None = None

    def start(self, basis: Basis, preconditioner: Preconditioner, omega: Operator) -> None:
        W = self._pencil.space.random(self.k, *self._start.seeds(self._pencil), 41)
        for _ in range(_KRYLOV_BLOCKS):
            self._extend_by_inverse(basis, preconditioner, W)
            W = basis.span[-self.k :]

    def _extend_by_inverse(self, basis: Basis, preconditioner: Preconditioner, Z: Block) -> None:
        with self._pencil.comm.profile.phase("preconditioner"):
            self._pencil.deflate(W := Z.copy())
            preconditioner.apply(W := W.signature().copy(), np.zeros(0), np.zeros(0))
            self._pencil.deflate(W)
        basis.extend(W)

    def ritz_pairs(self, G: Stack, K: Stack, refine: bool) -> tuple[Array, Stack] | None:
        def enough(sigma: Array) -> int:
            finite = int((sigma > 1e-8 * sigma[0]).sum())
            return min(finite, max(int((sigma * self._energy >= 1).sum()) + _KEPT_BLOCKS * self.k, self.block_size))

        ritz = rayleigh_ritz(G, K, enough, refine=refine)
        if ritz is None or len(ritz.theta) < self.block_size:
            return None
        first = int((ritz.theta <= self._energy).sum())
        above, below = np.arange(first, len(ritz.theta)), np.arange(first)[::-1][: _KEPT_BLOCKS * self.k]
        order = np.concatenate([above[: self.k], below[: self.k // 2], above[self.k :], below[self.k // 2 :]])
        return ritz.theta[order[: self.block_size]], ritz.Z[:, :, columns_of(order, stacks.form_of(G))]

    def residuals(self, basis: Basis) -> Residuals:
        residuals = basis.residuals()
        real = self._without_ghosts(residuals)
        if self._iteration >= _TRIAL_ITERATIONS and not self._lost:
            near = (
                np.cumprod(residuals.normalized[real] < _MOST_RESIDUAL_NEAR_SHIFT).sum()
                if self._iteration == _TRIAL_ITERATIONS
                else len(real)
            )
            self._tolerance.nev, self._lost = max(1, min(self._tolerance.nev, int(near))), near == 0
        real = real[: self._tolerance.nev]
        order = np.concatenate([real, np.setdiff1d(np.arange(len(residuals.theta)), real)])
        residuals = basis.reorder(order)
        among = (residuals.theta > self._energy) & (residuals.theta < residuals.theta[: len(real)].max(initial=0.0))
        self.ghosts = np.flatnonzero(
            among & (residuals.normalized > _MOST_RESIDUAL_NEAR_SHIFT) & (np.arange(len(order)) >= len(real))
        )
        if len(real) < self._tolerance.nev:  # the first places hold pairs from below the energy
            self.ghosts = np.arange(len(real), self._tolerance.nev)
        elif len(self.ghosts) and self._tolerance.met(residuals):
            self._suspects = basis.Z.chosen(self.ghosts)
        return residuals

    def _without_ghosts(self, residuals: Residuals) -> Array:
        """The pairs above the energy that approximate eigenvectors, in ascending order.

        A mixture of high and low states can have any Ritz value. It shows by a residual that is wider than the block,
        and far above that of a pair beyond it.
        """
        above = np.flatnonzero(residuals.theta > self._energy)
        theta, errors, _ = residuals.chosen(above := above[np.argsort(residuals.theta[above], kind="stable")])
        beyond = np.minimum.accumulate(errors[::-1])[::-1]
        narrow = errors * (self._pencil.scale.norm + theta) < np.ptp(residuals.theta)
        real = above[narrow | (errors < _LEAST_RESIDUAL_OF_A_GHOST * beyond)]
        return real if len(real) >= self._tolerance.nev else above

    def prepare(self, basis: Basis, preconditioner: Preconditioner) -> None:
        """A given start would converge at once, so it waits until the random one has shown the nearest roots.

        Inverse iteration removes a ghost from among the wanted values, and brings out a root that hides in it.
        """
        self._iteration += 1
        if self._iteration == _TRIAL_ITERATIONS + 1:
            self._add_given(basis)
        if self._suspects is not None:
            basis.keep_only(np.setdiff1d(np.arange(self.block_size), self.ghosts))
            self._extend_by_inverse(basis, preconditioner, self._suspects)
            self._suspects = None

    def hopeless(self, curve: ConvergenceCurve) -> bool:
        since = curve.excess[_TRIAL_ITERATIONS:]
        return self._lost or (
            len(since) > _MOST_SLOW_ITERATIONS
            and min(since[-_MOST_SLOW_ITERATIONS:]) > min(since[:-_MOST_SLOW_ITERATIONS]) / 2
        )
