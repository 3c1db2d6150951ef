"""Thick-restarted symplectic Lanczos on the inverse.

Ω⁻¹J is real and skew-adjoint in the Ω inner product. So an Ω-orthonormal basis V of its block Krylov space makes
K = VᵀJV skew and block tridiagonal, and the largest pairs σ of K give θ = 1/σ with exactly paired vectors. The restart
is Wu and Simon's: it keeps the leading pairs, and the block that holds their residuals.
"""

from __future__ import annotations

import numpy as np

from .._kernels import stacks
from .._kernels.ritz import rayleigh_ritz
from .._kernels.skew import skew_pairs
from .._kernels.stacks import EPS, Array, per_column, tr
from .._kernels.svqb import svqb
from .._preconditioners.factor import factor_of
from .._steps.evaluate import Residuals, evaluate
from .._steps.orthogonalize import Basis, project
from . import convergence
from .task import Iteration, Outcome, State, Task

_FIRST_BLOCK = 2  # pairs
_SAME_LEVEL = 1e-6  # relative; a Krylov space cannot be relied on to tell closer eigenvalues apart


def basis_size(nev: int, block: int = _FIRST_BLOCK) -> int:
    return nev + max(nev, 12 * block) + block


def lanczos(task: Task) -> Outcome | None:
    """None where the basis would fill the space.

    A block of b pairs finds up to 2b copies of a multiple eigenvalue. Where it finds that many there may be more, and
    the run is repeated with a larger block.
    """
    block = task.resume.notes["block"] if task.resume else _FIRST_BLOCK
    history = task.resume.history if task.resume else []
    while basis_size(task.nev, block) + 2 * block <= task.room:
        outcome = _Run(task, block, history).solve()
        theta = outcome.residuals.theta
        starts = np.flatnonzero(np.diff(theta, prepend=0) > _SAME_LEVEL * theta)
        copies = int(np.diff(starts).max(initial=0))  # more copies of the top level would not be wanted
        if copies < 2 * block or outcome.stopped not in (None, "stagnated"):
            return outcome
        block, history, task.resume = max(2 * block, copies), outcome.history, None
    return None


class _Run:
    def __init__(self, task: Task, block: int, history: list[Iteration]) -> None:
        self.task, self.block, self.history = task, block, history
        self.space, self.comm = task.operator.space, task.operator.comm
        self.factor = factor_of(task.replica)
        self.capacity = basis_size(task.nev, block)
        self.V = self.space.empty(self.capacity)
        order = self.capacity * self.space.width
        self.K = np.zeros((self.space.sector_count, order, order))
        """Its lower triangle."""

    def solve(self) -> Outcome:
        task, b, w = self.task, self.block, self.space.width
        if task.resume:
            size = len(task.resume.basis)
            self.V[:size] = task.resume.basis
        else:
            size, self.V[:b] = b, self.space.random(b, task.seed, 23)
            self._solve(self.V[:b])
            self._orthonormalize(0)
        worst: list[float] = []
        while True:
            size = self._extend(size)
            inner = (size - b) * w
            K = stacks.mirror_lower(self.K[:, : size * w, : size * w], skew=True)
            with self.comm.ledger.phase("rayleigh_ritz"):
                sigma, Q = self.comm.agreed(skew_pairs, K[:, :inner, :inner])
                coupling = self.comm.agreed(np.matmul, K[:, inner:, :inner], Q[::-1])
            residuals = self._estimate(sigma, coupling)
            iteration = self.history[-1].iteration + 1 if self.history else 1
            self.history.append(convergence.record(task, iteration, residuals, "Omega"))
            done = convergence.meets_goals(task, residuals, 0.3) or residuals.normalized.max() < task.scale.noise / 4
            worst.append(float(residuals.normalized.max()))
            done = done or (len(worst) > 20 and min(worst[-15:]) > 0.5 * min(worst[:-15]))  # LOBPCG will take over

            keep = task.nev if done else task.nev + 2 * (size - b - task.nev) // 5
            with self.comm.ledger.phase("update"):
                self.space.combine(self.V[: size - b], Q[:, :, : keep * w], out=self.V[:keep])
            self.V[keep : keep + b] = self.V[size - b : size].copy()
            size = keep + b
            self.K[:] = 0
            self.K[:, : keep * w, : keep * w] = stacks.unit_skew(keep, len(K)) * per_column(sigma[:keep], len(K))

            state = State(self.V[:size], 1 / sigma[:keep], self.history, {"method": "lanczos", "block": b})
            stopped = task.observer(self.history[-1], state) if task.observer else None
            stopped = stopped or ("iteration limit" if iteration >= task.max_iterations else None)
            if done or stopped:
                return self._finish(1 / sigma[: task.nev], None if done else stopped)

    def _extend(self, size: int) -> int:
        """Lanczos steps until the basis is full. The last block's row of K is measured too."""
        space, V, b, w = self.space, self.V, self.block, self.space.width
        if self.task.resume:
            self.K[:, : size * w, : size * w] = self.comm.sum(space.skew_gram(V[:size], V[:size]))[0]
            self.task.resume = None
        first = 0  # after a restart the newest block couples to all kept pairs, and later only to its neighbour
        while True:
            last = V[size - b : size]
            row = self.comm.sum(space.skew_gram(last, V[first:size]))[0]
            self.K[:, (size - b) * w : size * w, first * w : size * w] = row
            if size + b > self.capacity:
                return size
            W = V[size : size + b]
            W[:] = space.signature(last)
            self._solve(W)
            with self.comm.ledger.phase("orthogonalization"):
                # VᵀΩW = VᵀC_n(last) is known from K.
                space.subtract(W, V[first:size], stacks.skew_right(-tr(row[::-1])))
                self._orthonormalize(size)
            first, size = size - b, size + b

    def _solve(self, block: Array) -> None:
        with self.comm.ledger.phase("preconditioner"):
            self.factor.solve(block)

    def _orthonormalize(self, size: int) -> None:
        """Full reorthogonalization of the block after V[:size], in the Ω inner product."""
        space, comm, V, W = self.space, self.comm, self.V, self.V[size : size + self.block]
        for _ in range(8):
            if len(self.task.deflated):
                project(space, W, [Basis(self.task.deflated)])
            gram = comm.sum(space.gram(V[: size + self.block], self.task.operator.apply(W)))[0]
            overlap, own = gram[:, : size * space.width], gram[:, size * space.width :]
            space.subtract(W, V[:size], overlap)
            left = own - tr(overlap) @ overlap
            step, cancelled = comm.agreed(_normalization, own, (left + tr(left)) / 2)
            if cancelled:
                continue
            space.combine(W, step.transform, out=W)
            if step.lost.any():  # an invariant subspace: go on in a new direction
                fresh = space.sectors(space.random(self.block, self.task.seed, 29, size, len(self.history)))
                space.sectors(W)[step.lost] = fresh[step.lost]
            elif step.condition < 1e4:
                return

    def _estimate(self, sigma: Array, coupling: Array) -> Residuals:
        """The residuals that the wanted pairs will have after one more inverse iteration."""
        nev, w = self.task.nev, self.space.width
        theta = 1 / np.maximum(sigma[:nev], EPS * sigma[0])
        size = np.sqrt(np.square(coupling[:, :, : nev * w]).sum(axis=(0, 1)).reshape(nev, w).sum(axis=1) / 2)
        return Residuals(theta, theta**2 * size / (self.task.scale.norm + theta), np.ones(nev))

    def _finish(self, theta: Array, stopped: str | None) -> Outcome:
        """One inverse iteration removes the rough part of the error, which the residual weighs most."""
        task, space, comm, nev = self.task, self.space, self.comm, self.task.nev
        Z, OZ, R = self.V[:nev], self.V[nev : 2 * nev], space.empty(nev)
        space.residual(Z, task.operator.apply(Z, OZ), theta, out=R)
        self._solve(R)
        Z -= R
        if len(task.deflated):
            project(space, Z, [Basis(task.deflated)])
        G, K = comm.sum(space.gram(Z, task.operator.apply(Z, OZ)), space.skew_gram(Z, Z))
        with comm.ledger.phase("rayleigh_ritz"):
            ritz = comm.agreed(rayleigh_ritz, stacks.mirror_lower(G, skew=False), K, nev, refine=True)
        Z = space.combine(Z, ritz.Z, out=R) if ritz else np.multiply(Z, np.sqrt(theta)[:, None, None], out=R)
        residuals = evaluate(task.operator, task.scale, Z, OZ, self.V[:nev])
        self.history[-1] = convergence.record(task, self.history[-1].iteration, residuals, "Omega")
        if not stopped and not convergence.meets_goals(task, residuals):
            stopped = "stagnated"
        return Outcome(Z, residuals, "lanczos", self.factor.name, stopped, self.history)


def _normalization(before: Array, after: Array) -> tuple:
    """SVQB of the projected block, and whether the projection cancelled too much for its Gram matrix to be trusted."""
    return svqb(after), bool((stacks.diagonal(after) < 0.1 * stacks.diagonal(before)).any())
