"""The structure-preserving LOBPCG algorithm.

X. Shan and M. Shao, A Structure-Preserving LOBPCG Algorithm for the Bethe–Salpeter Eigenvalue Problem, Algorithms 1
and 2. docs/method.md lists each departure from the paper, with its reason.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.stacks import Array
from .._preconditioners.base import Progress
from .._steps.evaluate import Residuals
from . import convergence
from .precision import Precision
from .start import default_start
from .subspace import Breakdown, Subspace
from .task import Iteration, Outcome, State, Task


class Variant(NamedTuple):
    indefinite: bool
    """Starts in the C_n inner product."""
    ihl: bool
    adaptive: bool = False
    """Changes to the Ω inner product for good at the first sign of trouble."""


VARIANTS = {
    "adaptive": Variant(indefinite=True, ihl=True, adaptive=True),
    "cihl": Variant(indefinite=True, ihl=True),
    "omega-ihl": Variant(indefinite=False, ihl=True),
    "c": Variant(indefinite=True, ihl=False),
}
# The iterations after which P is dropped, as in nonlinear conjugate gradients. Each loses the Krylov space, so few do.
_RESTARTS = frozenset(20 * 3**j for j in range(8))


def lobpcg(task: Task, method: str) -> Outcome:
    space, capacity = task.operator.space, 3 * task.block_size + 1
    with space.workspace(capacity) as S, space.workspace(capacity) as OS:
        run = _Run(task, method, Subspace(task, S, OS))
        run.start()
        while True:
            residuals = run.residuals()
            if run.finished(residuals):
                return run.outcome()
            run.step(residuals)


@dataclass
class _Run:
    task: Task
    method: str
    basis: Subspace

    def __post_init__(self) -> None:
        self.variant = VARIANTS[self.method]
        self.ledger = self.task.operator.comm.ledger
        self.preconditioner = self.task.make_preconditioner(self.task)
        self.precision = Precision(self.task, allowed=self.variant.adaptive or not self.variant.indefinite)
        self.judge = convergence.Judge(self.task)
        self.history: list[Iteration] = list(self.task.prior)
        self.iteration = self.history[-1].iteration + 1 if self.history else 0
        self.refreshes = self.breakdowns = 0
        self.moving = self.task.nev
        """The wanted pairs, and the spare ones that may still mix with them."""
        self.guarded = self.task.initial is None and self.task.block_size > self.task.nev
        self.indefinite = self.variant.indefinite
        self.stopped: str | None = None
        self.confirmed: Residuals | None = None
        self.best: Array | None = None

    def step(self, residuals: Residuals) -> None:
        """One pass of the paper's Algorithm 1, from the residuals in W."""
        task, basis, variant = self.task, self.basis, self.variant
        goals = convergence.goals(task, residuals)
        active = self.judge.active(residuals, self.precision.waiting(residuals, goals))
        self.moving = max(task.nev, int(active[-1]) + 1)
        precise = self._precise(residuals)
        with self.ledger.phase("preconditioner"):
            left = task.max_iterations - self.iteration
            self.preconditioner.review(Progress(left, self.judge.excess, residuals, task.nev))
            self.preconditioner.apply(basis.keep_residuals(active), residuals.theta, active)
        with self.ledger.phase("orthogonalization"):
            if not variant.ihl:
                basis.absorb_directions()
            if precise and len(task.deflated):
                basis.deflate()
            if basis.needs_reorthogonalization(residuals):
                basis.reorthogonalize()
            algorithm = "cgs2" if not variant.ihl and task.orthogonalization == "svqb" else task.orthogonalization
            indefinite = basis.orthonormalize(algorithm, indefinite=self.indefinite)
        if self.precision.allow(residuals):
            basis.multiply(single=True)
        else:
            basis.multiply_with_probe(residuals, goals)
        G, K = basis.project(precise=precise)
        if self.indefinite and not indefinite:
            self.ledger.counts["neutral_remedies"] += 1
        if not indefinite or self.judge.off_course():
            self._trouble()
        try:
            basis.advance(G, K, active, indefinite=self.indefinite, ihl=variant.ihl, precise=precise)
            self.breakdowns = 0
            if self.precision.spoiled_by(basis.growth):
                self._trouble()
        except Breakdown:
            self.breakdowns += 1
            self.precision.single = False
            self._trouble()
            basis.drop_directions()
            basis.refresh()
        self.iteration += 1
        if self.iteration in _RESTARTS:
            basis.drop_directions()

    def _trouble(self) -> None:
        """Algorithm 2."""
        if self.variant.adaptive:
            self.indefinite = False

    def _precise(self, residuals: Residuals) -> bool:
        """Whether a residual is near the error that a plain Rayleigh–Ritz step leaves, and its goal is too.

        One ill-conditioned step can leave far more in the Gram entries that are taken as known. That shows as a stall.
        """
        if self.judge.struggling():
            return True
        theta, normalized, lengths = wanted = residuals.first(self.task.nev)
        error = self.task.scale.noise * theta[-1] / theta[0] * lengths.max()
        return bool((np.maximum(normalized / 100, convergence.goals(self.task, wanted)) < 300 * error).any())

    def start(self) -> None:
        task, basis = self.task, self.basis
        if task.resume is not None:
            self._restore(task.resume)
            return
        # A given start is added to the default one. Then nothing is lost if it is deficient or neutral.
        given = basis.S[:0] if task.initial is None else task.initial[: 2 * task.block_size]
        for attempt in range(3):
            W = basis.new_directions(len(given) + task.block_size)
            W[: len(given)] = given
            default_start(task, self.preconditioner, W[len(given) :], attempt)
            basis.orthonormalize("svqb", indefinite=False)
            basis.multiply(single=self.precision.allow_start(task))
            G, K = basis.project(precise=False)
            try:
                basis.advance(G, K, np.zeros(0, int), indefinite=self.indefinite, ihl=True, precise=len(given) > 0)
                return
            except Breakdown:
                continue
        raise ArithmeticError("three random starts gave a singular projection of Ω")

    def residuals(self) -> Residuals:
        """The residuals of Z. Where the carried products say that the work is done, fresh ones decide."""
        basis = self.basis
        with self.ledger.phase("residual"):
            if basis.drifted:
                basis.refresh()
                self.refreshes += 1
                if self.refreshes > 1:
                    self._trouble()
            residuals = basis.residuals()
            if self.judge.looks_converged(residuals):
                self.confirmed = basis.confirm()
                if convergence.meets_goals(self.task, self.confirmed, 0.95):
                    return self.confirmed
                self.confirmed = None
            elif self.precision.renewal_due(residuals, convergence.goals(self.task, residuals)):
                basis.renew(self.moving)
            else:
                return residuals
            carried, residuals = residuals, basis.residuals()
            self.precision.renewed(carried, residuals)
        return residuals

    def finished(self, residuals: Residuals) -> bool:
        task, judge = self.task, self.judge
        judge.note(residuals)
        self.history.append(convergence.record(task, self.iteration, residuals, "C" if self.indefinite else "Omega"))
        if judge.near_rounding and judge.at_best and not self.confirmed:
            # From here on the iterates may get worse again.
            self.best = np.empty_like(self.basis.S[: task.nev]) if self.best is None else self.best
            self.best[:] = self.basis.S[: task.nev]
        request = task.observer(self.history[-1], self._state()) if task.observer else None
        if self.confirmed:
            return True
        if self.precision.single and judge.struggling():  # perhaps on more drift than was allowed for
            self.precision.single, self.basis.drifted = False, True
        if task.may_grow and judge.crowded(residuals, task.max_iterations - self.iteration):
            self.stopped = "crowded"
        elif judge.stalled() or self.breakdowns > 3:
            self.stopped = "stagnated"
        elif self.iteration >= task.max_iterations:
            self.stopped = "iteration limit"
        self.stopped = request or self.stopped
        return self.stopped is not None

    def outcome(self) -> Outcome:
        nev, basis = self.task.nev, self.basis
        if self.confirmed is None and self.best is not None and not self.judge.at_best:
            basis.S[:nev] = self.best
        self.best = None
        residuals = self.confirmed or basis.confirm()
        name = self.preconditioner.name
        return Outcome(basis.S[:nev].copy(), residuals, self.method, name, self.stopped, self.history, self.guarded)

    def _state(self) -> State:
        basis, judge = self.basis, self.judge
        notes = {
            "method": "lobpcg",
            "guarded": self.guarded,
            "indefinite": self.indefinite,
            "normalized": basis.indefinite,
            "judge": [judge.excess[:-1], judge.largest[:-1], judge.traces[:-1]],
            "preconditioner": self.preconditioner.state(),
        }
        return State(basis.S[: basis.size], basis.theta, self.history, notes)

    def _restore(self, state: State) -> None:
        notes = state.notes
        self.history, self.iteration = state.history[:-1], state.history[-1].iteration
        self.indefinite = self.variant.indefinite and (notes["indefinite"] or not self.variant.adaptive)
        self.guarded = notes["guarded"]
        self.judge.excess, self.judge.largest, self.judge.traces = notes["judge"]
        self.preconditioner.restore(notes["preconditioner"])
        self.basis.load(state.basis, state.theta, notes["normalized"])
        state.basis = np.zeros(0)  # two blocks that the caller would hold for the whole run
