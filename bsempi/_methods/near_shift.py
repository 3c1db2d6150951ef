"""The eigenpairs just above an energy: block Davidson, preconditioned by the inverse of Ω − σC_n there.

With that inverse the space is a block Krylov space of shift and invert, in which the eigenvalues nearest to σ come
first. Because it only makes directions, it may be in single precision.
"""

from __future__ import annotations

from itertools import count

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import Orthogonal, by_svqb
from .._direct.inverse import Inverse
from .._kernels import ritz
from .._kernels.stacks import Array, Stack, columns_of, mirror_lower
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals, evaluate
from .request import Eigenpairs, Reason, Request
from .run import Checkpoint, Run
from .tolerance import Tolerance

CAPACITY = 10  # blocks that the space holds
_KEPT = 2  # blocks that a restart keeps on each side of the energy
LEAST_BLOCK = 16  # pairs, which outnumber a crystal's degenerate levels
_GHOSTLY = 1e3  # times the residual of a pair that is farther from the shift
_PATIENCE = 12  # iterations without halving the residual
_NEAR, _TRIAL = 1e-4, 8  # a pair is near the shift if it has this residual after so many iterations
_MARGIN, _ROUGH = 0.5, 1e-6  # of the goal for the wanted pairs, and the residual at which their neighbours rest


def block_size(pencil: Pencil, request: Request) -> int:
    return max(request.block(pencil.remaining), LEAST_BLOCK)


class NearShift:
    def __init__(
        self,
        pencil: Pencil,
        request: Request,
        run: Run,
        energy: float,
        factor: Inverse,
        known: Residuals | None,
    ) -> None:
        """`known` are the wanted pairs below this energy."""
        self.pencil, self.request, self._run, self.energy, self.factor = pencil, request, run, energy, factor
        self.known = known or Residuals(*np.zeros((3, 0)))
        self.left = self.near = request.count - len(self.known.theta)
        self.k, self.tolerance, space = block_size(pencil, request), Tolerance(pencil, request), pencil.space
        self.V, self.OV = (space.empty((CAPACITY + 1) * self.k) for _ in range(2))
        self.G, self.K = np.zeros((2, space.sector_count, *(space.width * len(self.V),) * 2))
        self.size, self.excesses = 0, np.zeros(0)

    def run(self) -> Eigenpairs:
        """The pairs that are near, which may be none. An interrupted run gives all that are wanted."""
        k = self.k
        self._start()
        for iteration in count(1):
            if (step := self._rayleigh_ritz()) is None:
                break
            theta, coefficients, first = step
            window = np.arange(max(0, first - k // 2), min(len(theta), first + k))
            Z, R = (self._combine(block, coefficients, window) for block in (self.V, self.OV))
            R.assign_residuals(Z, R, theta[window])
            squares, lengths = self.pencil.comm.sum(R.dots(R), Z.dots(Z))
            residuals = Residuals.from_squares(theta[window], squares, lengths, self.pencil.scale)
            wanted, ghosts = _wanted(residuals, first - window[0], self.near, self.pencil.scale.norm)
            if iteration == _TRIAL:
                self.near = int(np.cumprod(residuals.normalized[wanted] < _NEAR).sum())
                wanted, ghosts = _wanted(residuals, first - window[0], self.near, self.pencil.scale.norm)
            if iteration >= _TRIAL and not 0 < self.near == len(wanted):
                break
            ours = Residuals(*(values[wanted] for values in residuals))
            if len(wanted) == self.near and len(window) >= self.left:
                shown = np.concatenate([wanted, np.setdiff1d(np.arange(len(Z)), wanted)[::-1]])[: self.left]
                finished = self._record(ours, Residuals(*(values[shown] for values in residuals)))
                reason = self._interruption(Z.chosen(shown))
                if finished and not len(ghosts):
                    return self._finish(Z.chosen(wanted))
                if reason:
                    return self._finish(Z.chosen(shown), reason)
                if finished:
                    self._test_ghosts(Z, ghosts)
                    continue
            goals = np.full(len(window), _ROUGH)
            goals[wanted] = _MARGIN * self.tolerance.goals(ours)
            W = R.keep(np.flatnonzero(residuals.normalized > goals))
            # A given start would converge at once, so it waits until the random one has shown the nearest roots.
            given = self.request.start[:k].copy() if self.request.start and iteration == _TRIAL else W[:0]
            if self.size + len(W) + len(given) > CAPACITY * k:
                kept = np.arange(max(0, first - _KEPT * k), min(len(theta), first + _KEPT * k))
                self._restart(self._combine(self.V, coefficients, kept))
            self._extend(W if len(W) else self.pencil.space.random(k, self.request.seed, self.size))
            if len(given):
                self._append(given)
        return Eigenpairs(self.V[:0], Residuals(*np.zeros((3, 0))), Reason.CONVERGED)

    def _record(self, near: Residuals, shown: Residuals) -> bool:
        """Whether the near pairs have converged or stalled."""
        everything = Residuals(*map(np.concatenate, zip(self.known, shown, strict=True)))
        self._record_to_show = self.tolerance.record(self._run.next_iteration, everything)
        self.excesses = np.append(self.excesses, self.tolerance.excess(near))
        recent, earlier = self.excesses[-_PATIENCE:], self.excesses[:-_PATIENCE]
        return self.tolerance.met(near, _MARGIN) or recent.min() > earlier.min(initial=np.inf) / 2

    def _interruption(self, Z: Block) -> Reason | None:
        if self._run.report(self._record_to_show, lambda: Checkpoint.restart(Z)):
            return Reason.STOPPED
        return Reason.ITERATION_LIMIT if self._run.iterations_left < 0 else None

    def _test_ghosts(self, Z: Block, ghosts: Array) -> None:
        """Inverse iteration removes a ghost from among the wanted values, and brings out a root that hides in it."""
        self._restart(Z.chosen(np.setdiff1d(np.arange(len(Z)), ghosts)))
        self._extend(Z.chosen(ghosts).signature().copy())

    def _start(self) -> None:
        W = self.pencil.space.random(self.k, self.request.seed, 41)
        for _ in range(3):
            self._extend(W)
            W = self.V[self.size - self.k : self.size].signature().copy()

    def _extend(self, R: Block) -> None:
        with self.pencil.comm.profile.phase("preconditioner"):
            self.factor.solve(R)
        self._append(R)

    def _append(self, W: Block) -> None:
        known, new = self.V[: self.size], slice(self.size, self.size + len(W))
        with self.pencil.comm.profile.phase("orthogonalization"):
            by_svqb(W, [Orthogonal(known, known, np.ones(self.size))], indefinite=False, leave=1e-10)
        self.V[new].assign(W)
        self.pencil.omega.apply(self.V[new], self.OV[new])
        self.size = new.stop
        self._measure(new)

    def _measure(self, new: slice) -> None:
        """The new rows of the Gram matrices. `mirror_lower` gives the rest."""
        comm, V, width = self.pencil.comm, self.V[: self.size], self.pencil.space.width
        rows, columns = slice(width * new.start, width * new.stop), slice(width * new.stop)
        with comm.profile.phase("rayleigh_ritz"):
            self.G[:, rows, columns], self.K[:, rows, columns] = comm.sum(self.OV[new].gram(V), V[new].skew_gram(V))

    def _restart(self, Z: Block) -> None:
        self.size = 0
        self._append(Z)

    def _combine(self, block: Block, coefficients: Stack, pairs: Array) -> Block:
        return block[: self.size].combine(coefficients[:, :, columns_of(pairs, len(coefficients))])

    def _rayleigh_ritz(self) -> tuple[Array, Stack, int] | None:
        comm, used = self.pencil.comm, slice(self.pencil.space.width * self.size)
        with comm.profile.phase("rayleigh_ritz"):
            G, K = mirror_lower(self.G[:, used, used], skew=False), mirror_lower(self.K[:, used, used], skew=True)
            return comm.agreed(_around, G, K, self.energy, _KEPT * self.k)

    def _finish(self, Z: Block, interruption: Reason | None = None) -> Eigenpairs:
        residuals = evaluate(self.pencil, Z)
        reason = interruption or self.tolerance.verdict(residuals)
        return Eigenpairs(Z, residuals, reason, "shifted-factor", complete=interruption is None)


def _wanted(residuals: Residuals, first: int, nev: int, norm: float) -> tuple[Array, Array]:
    """The wanted pairs, and the ghosts among them.

    A mixture of high and low states can have any Ritz value. It shows by a residual that is wider than the window, and
    far above that of a pair beyond it.
    """
    above, (theta, errors, _) = np.arange(first, len(residuals.theta)), residuals
    beyond = np.minimum.accumulate(errors[::-1])[::-1]
    real = above[((errors * (norm + theta) < np.ptp(theta)) | (errors < _GHOSTLY * beyond))[first:]][:nev]
    return (real, np.setdiff1d(above[above < real[-1]], real)) if 0 < len(real) == nev else (above[:nev], above[:0])


def _around(G: Stack, K: Stack, energy: float, more: int) -> tuple[Array, Stack, int] | None:
    """The Ritz pairs up to so many above the energy, and the index of the first of those."""

    def enough(sigma: Array) -> int:
        return min(int((sigma * energy >= 1).sum()) + more, int((sigma > 1e-8 * sigma[0]).sum()))

    found = ritz.rayleigh_ritz(G, K, enough, refine=True)
    return found and (found.theta, found.Z, int((found.theta <= energy).sum()))
