"""Thick-restarted symplectic Lanczos on the inverse.

Ω⁻¹J is real and skew-adjoint in the Ω inner product. So an Ω-orthonormal basis V of its block Krylov space makes
K = VᵀJV skew and block tridiagonal, and the largest pairs σ of K give θ = 1/σ with exactly paired vectors. The restart
is Wu and Simon's: it keeps the leading pairs, and the block that holds their residuals.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._blocks.block import Block
from .._kernels import stacks
from .._kernels.skew import skew_pairs
from .._kernels.stacks import EPS, Array, Stack, per_column, tr
from .._kernels.svqb import Normalization, svqb
from .._pencil.definiteness import refuse_if_soft
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import Residuals, evaluate
from .._plan.request import Start, Wanted
from .._plan.sizes import lanczos_basis, lanczos_block, lanczos_fits
from .._preconditioners.factor import factor_of
from .eigenpairs import Eigenpairs, NotApplicableError, Reason
from .run import Checkpoint, Run
from .tolerance import Tolerance

# A restart keeps this share of the unwanted Ritz pairs, which widens the gap that the wanted ones feel.
_KEPT_SHARE = 0.4
_LEVEL_WIDTH = 1e-6  # A Krylov space cannot be relied on to tell apart eigenvalues within this share of each other.
_SHARE_OF_GOAL = 0.3  # The residuals must fall this far below the goal, because they are only estimates.
# After so many restarts in all, and without halving the residual, LOBPCG does better.
_MOST_RESTARTS, _MOST_SLOW_RESTARTS = 20, 15
_MOST_PASSES = 8  # Two or three passes usually suffice, and this limit keeps a degenerate block from looping.
_MOST_CONDITION_FOR_ONE_PASS = 1e4  # One pass leaves such a block orthonormal enough.
# If a projection leaves less of a column's square, its Gram entries have lost digits and are measured again.
_LEAST_SQUARE_LEFT = 0.1


def lanczos(pencil: Pencil, wanted: Wanted, start: Start, run: Run) -> Eigenpairs:
    """It does not apply where its basis would fill the space.

    A block of b pairs finds up to 2b copies of a multiple eigenvalue, or b without B. Where it finds that many there
    may be more, and the run is repeated with a larger block.
    """
    run.stages.append("lanczos")
    columns = pencil.space.form.columns
    block = run.checkpoint.notes["block"] if run.checkpoint else lanczos_block(pencil.omega.coupled)
    while lanczos_fits(wanted.count, block, pencil.remaining):
        found = Lanczos(pencil, wanted, start, run, block).iterate()
        theta = found.residuals.theta
        starts = np.flatnonzero(np.diff(theta, prepend=0) > _LEVEL_WIDTH * theta)
        copies = int(np.diff(starts).max(initial=0))  # more copies of the top level would not be wanted
        if copies < columns * block or found.interrupted:
            return found
        block = max(2 * block, copies * 2 // columns)
    raise NotApplicableError


class Lanczos:
    """One run with a block of so many pairs. V is its Ω-orthonormal basis, and K the skew matrix VᵀJV."""

    def __init__(self, pencil: Pencil, wanted: Wanted, start: Start, run: Run, block: int) -> None:
        self.pencil, self.wanted, self.start, self.run, self.block = pencil, wanted, start, run, block
        self.space, self.comm, self.tolerance = pencil.space, pencil.comm, Tolerance(pencil, wanted)
        self.factor = factor_of(pencil)
        self.V, self._product = self.space.empty(lanczos_basis(wanted.count, block)), self.space.empty(block)
        self.K = self.space.form.zeros(len(self.V), len(self.V))
        """Its lower triangle."""

    def iterate(self) -> Eigenpairs:
        run, nev, b, w = self.run, self.wanted.count, self.block, self.space.width
        tolerance = Tolerance.aim(self.pencil, self.wanted)
        size, worst = self._start(), []
        while True:
            size = self._extend(size)
            inner = (size - b) * w
            K = stacks.mirror_lower(self.K[:, : size * w, : size * w], skew=True)
            with self.comm.profile.phase("rayleigh_ritz"):
                sigma, Q = self.comm.agreed(skew_pairs, K[:, :inner, :inner])
                coupling = self.comm.agreed(np.matmul, K[:, inner:, :inner], Q[::-1])
            residuals = self._estimate(sigma, coupling)
            worst.append(float(residuals.normalized.max()))
            stalled = (
                len(worst) > _MOST_RESTARTS
                and min(worst[-_MOST_SLOW_RESTARTS:]) > min(worst[:-_MOST_SLOW_RESTARTS]) / 2
            )
            done = (
                tolerance.met(residuals, _SHARE_OF_GOAL * self.wanted.margin)
                or worst[-1] < self.pencil.scale.noise / 4
                or stalled
            )

            keep = nev if done else nev + int(_KEPT_SHARE * (size - b - nev))
            size = self._restart(size, sigma[:keep], Q[:, :, : keep * w])
            if done:
                return replace(self._result(1 / sigma[:nev], None), following=1 / max(sigma[nev], EPS * sigma[0]))
            saved = Checkpoint(self.V[:size], 1 / sigma[:keep], [], {"method": "lanczos", "block": b})
            if run.report(tolerance.record(run.iterations + 1, residuals), partial(replace, saved)):
                return self._result(1 / sigma[:nev], Reason.STOPPED)
            if run.iterations_left <= 0:
                return self._result(1 / sigma[:nev], Reason.ITERATION_LIMIT)

    def _start(self) -> int:
        """The size of the first basis."""
        if self.run.checkpoint is None:
            self.V[: self.block].assign(self.space.random(self.block, *self.start.seeds(self.pencil), 23))
            self._solve(self.V[: self.block])
            self._solve(softest := self.V[:1].scaled(np.array([self.pencil.scale.norm**2])))
            refuse_if_soft(self.pencil, softest)  # rounding can give a singular Ω a factor
            self._orthonormalize(0)
            return self.block
        checkpoint = self.run.resume()
        self.run.report(checkpoint.history[-1])
        V, order = checkpoint.basis, len(checkpoint.basis) * self.space.width
        self.V[: len(V)].assign(V)
        self.K[:, :order, :order] = self.comm.sum(V.skew_gram(V))[0]
        return len(V)

    def _extend(self, size: int) -> int:
        """Lanczos steps until the basis is full. The last block's row of K is measured too."""
        V, b, w = self.V, self.block, self.space.width
        first = 0  # after a restart the newest block couples to all kept pairs, and later only to its neighbour
        while True:
            last = V[size - b : size]
            row = self.comm.sum(last.skew_gram(V[first:size]))[0]
            self.K[:, (size - b) * w : size * w, first * w : size * w] = row
            if size + b > len(V):
                return size
            W = V[size : size + b]
            W.assign(last.signature())
            self._solve(W)
            with self.comm.profile.phase("orthogonalization"):
                # VᵀΩW = VᵀC_n(last) is known from K.
                W.subtract(V[first:size], stacks.skew_right(-tr(row[::-1])))
                self._orthonormalize(size)
            first, size = size - b, size + b

    def _restart(self, size: int, sigma: Array, Q: Stack) -> int:
        V, b, keep, form = self.V, self.block, len(sigma), self.space.form
        with self.comm.profile.phase("update"):
            V[: size - b].combine(Q, out=V[:keep])
        V[keep : keep + b].assign(V[size - b : size].copy())
        self.K[:] = 0
        self.K[:, : Q.shape[2], : Q.shape[2]] = stacks.unit_skew(keep, form) * per_column(sigma, form)
        return keep + b

    def _solve(self, block: Block) -> None:
        with self.comm.profile.phase("preconditioner"):
            self.factor.inverse.solve(block)

    def _orthonormalize(self, size: int) -> None:
        """Full reorthogonalization of the block after V[:size], in the Ω inner product."""
        space, comm, V, W = self.space, self.comm, self.V, self.V[size : size + self.block]
        for _ in range(_MOST_PASSES):
            self.pencil.deflate(W)
            gram = comm.sum(V[: size + self.block].gram(self.pencil.omega.apply(W, self._product)))[0]
            overlap, own = gram[:, : size * space.width], gram[:, size * space.width :]
            W.subtract(V[:size], overlap)
            left = own - tr(overlap) @ overlap
            step, cancelled = comm.agreed(_normalization, own, (left + tr(left)) / 2)
            if cancelled:
                continue
            W.combine(step.transform, out=W)
            if step.lost.any():  # an invariant subspace: go on in a new direction
                fresh = space.random(self.block, self.start.seed, 29, self.comm.fresh_seed())
                W.sectors[step.lost] = fresh.sectors[step.lost]
            elif step.condition < _MOST_CONDITION_FOR_ONE_PASS:
                return

    def _estimate(self, sigma: Array, coupling: Stack) -> Residuals:
        """The residuals that the wanted pairs will have after one more inverse iteration."""
        nev, w = self.wanted.count, self.space.width
        theta = 1 / np.maximum(sigma[:nev], EPS * sigma[0])
        size = np.sqrt(stacks.squares(coupling[:, :, : nev * w]).sum(axis=1).reshape(-1, nev, w).mean(axis=(0, 2)))
        return Residuals(theta, theta**2 * size / (self.pencil.scale.norm + theta), np.ones(nev))

    def _result(self, theta: Array, reason: Reason | None) -> Eigenpairs:
        """One inverse iteration removes the rough part of the error, which the residual weighs most."""
        pencil, nev = self.pencil, self.wanted.count
        U, R = self.V[:nev], self.space.empty(nev)
        R.assign_residuals(U, pencil.omega.apply(U, R), theta)
        self._solve(R)
        U.local -= R.local
        pencil.deflate(U)
        ritz = rayleigh_ritz(U, pencil.omega.apply(U, R), nev)
        Z = U.combine(ritz.Z, out=R) if ritz else U.scaled(np.sqrt(theta))
        residuals = evaluate(pencil, Z, self.V[:nev])
        if reason is None:
            self.run.report(self.tolerance.record(self.run.iterations + 1, residuals))
        return Eigenpairs(Z, residuals, reason or self.tolerance.verdict(residuals), self.factor.name)


def _normalization(before: Stack, after: Stack) -> tuple[Normalization, bool]:
    """SVQB of the projected block, and whether the projection cancelled too much for its Gram matrix to be trusted."""
    return svqb(after), bool((stacks.diagonal(after) < _LEAST_SQUARE_LEFT * stacks.diagonal(before)).any())
