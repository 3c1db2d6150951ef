"""The one thing that changes during a solve: its history, its budget of iterations, its observer and its checkpoint."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array

RESTART = "restart"
"""The method of a checkpoint that holds only vectors to start from again."""


class Iteration(NamedTuple):
    """The state of a solve after one iteration. A result's history is a list of these, and a monitor gets each one.

    Attributes
    ----------
    iteration : int
        Its number. The starting vectors are iteration 0.
    residual : float
        The largest residual of the wanted states.
    converged : int
        How many of the wanted states meet the tolerance.
    inner_product : str
        "C" or "Omega": the inner product in which the basis is orthogonal.
    eigenvalues, residuals : ndarray
        Those of the wanted states. Both are NaN for states that the solver has not reached yet.
    """

    iteration: int
    residual: float
    converged: int
    inner_product: str
    eigenvalues: Array
    residuals: Array


@dataclass
class Checkpoint:
    """Enough to continue a solve."""

    basis: Block
    theta: Array
    history: list[Iteration]
    notes: dict[str, Any]
    """The rest, as JSON data. Stored files fix its keys."""
    locked: Block | None = None
    """The eigenvectors of earlier windows."""

    @classmethod
    def restart(cls, vectors: Block) -> Checkpoint:
        return cls(vectors, np.zeros(len(vectors)), [], {"method": RESTART})

    @property
    def vectors(self) -> Block:
        """Its approximate eigenvectors, without the search directions."""
        ritz = self.basis[: len(self.theta)]
        return ritz.space.join(self.locked, ritz) if self.locked else ritz


Snapshot = Callable[[], Checkpoint]
"""Makes a checkpoint of the present moment. It is only called when one is to be saved."""

Observer = Callable[["Run", Iteration | None, Snapshot | None], str | None]
"""It is called on every rank with each new iteration, and with None during work that has no iterations to show.

It returns who asks the solve to stop, the same on all ranks, or None.
"""
Goal = Callable[[Iteration], bool]
"""Whether an inner run has shown what it was started for."""
_GOAL = "its goal"


class Run:
    """A solver reports each iteration to its run, which keeps the history and says when to stop.

    A strategy gives the solvers inside it a run of their own, from `inner`. That passes their reports on, in the terms
    of the strategy's request.
    """

    def __init__(
        self,
        limit: int,
        observer: Observer | None = None,
        checkpoint: Checkpoint | None = None,
        stages: list[str] | None = None,
    ) -> None:
        self.limit, self._observer, self.checkpoint = limit, observer, checkpoint
        self.stages = [] if stages is None else stages
        """The names of the methods that have run, in order."""
        self.history: list[Iteration] = []
        self.stopped_by: str | None = None
        self._budget_start = 0

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration if self.history else 0

    @property
    def next_iteration(self) -> int:
        return self.iterations + bool(self.history)

    @property
    def iterations_left(self) -> int:
        return self._budget_start + self.limit - self.iterations

    def renew_budget(self) -> None:
        """A method that takes over gets the whole limit again."""
        self._budget_start = self.iterations

    def report(self, record: Iteration, snapshot: Snapshot | None = None) -> bool:
        """Adds an iteration to the history. Returns whether the solve must stop."""
        self.history.append(record)
        return self._observe(record, snapshot)

    def poll(self, snapshot: Snapshot | None = None) -> bool:
        """Returns whether the solve must stop, during work that is no iteration."""
        return self._observe(None, snapshot)

    def _observe(self, record: Iteration | None, snapshot: Snapshot | None) -> bool:
        def completed() -> Checkpoint:
            assert snapshot is not None
            checkpoint = snapshot()
            return replace(checkpoint, history=self.history, notes=checkpoint.notes | {"granted": self._budget_start})

        if self._observer is not None:
            self.stopped_by = self._observer(self, record, snapshot and completed) or self.stopped_by
        return self.stopped_by is not None

    def resume(self) -> Checkpoint:
        """Takes the checkpoint. Its last iteration will be reported again."""
        checkpoint, self.checkpoint = self.checkpoint, None
        assert checkpoint is not None
        self.history, self._budget_start = checkpoint.history[:-1], checkpoint.notes.get("granted", 0)
        return checkpoint

    def start_from(self, given: Block | None) -> Block | None:
        """For a solver that cannot continue from a checkpoint: its vectors if there is one, or else the given ones."""
        return given if self.checkpoint is None else self.resume().vectors

    def inner(
        self,
        shown: Callable[[Iteration], Iteration],
        saved: Callable[[Checkpoint], Checkpoint],
        checkpoint: Checkpoint | None = None,
        until: Goal | None = None,
    ) -> Run:
        """A run with a budget of its own. `shown` and `saved` translate its iterations and checkpoints for this one.

        It ends with this run, or when `until` holds.
        """

        def forward(inner: Run, record: Iteration | None, snapshot: Snapshot | None) -> str | None:
            translated = snapshot and (lambda: saved(snapshot()))
            if record is None:
                self.poll(translated)
            else:
                number = self.next_iteration if self.history else record.iteration
                self._budget_start = number + inner.iterations_left - self.limit
                self.report(shown(record)._replace(iteration=number), translated)
            return self.stopped_by or (_GOAL if record and until and until(record) else None)

        return Run(self.limit, forward, checkpoint, self.stages)

    def showing_last(self, count: int, until: Goal | None = None) -> Run:
        """An inner run for a solve of more pairs, of which the last `count` stand for the wanted ones."""

        def shown(record: Iteration) -> Iteration:
            values, residuals = record.eigenvalues[-count:], record.residuals[-count:]
            done = max(0, record.converged - len(record.eigenvalues) + count)
            worst = float(np.fmax.reduce(residuals, initial=record.residual))
            return record._replace(residual=worst, converged=done, eigenvalues=values, residuals=residuals)

        return self.inner(shown, lambda checkpoint: Checkpoint.restart(checkpoint.vectors), until=until)

    def aside(self, limit: int, snapshot: Snapshot | None = None, until: Goal | None = None) -> Run:
        """A run for a side calculation. It stays out of the history, and ends with this run or when `until` holds."""

        def observe(inner: Run, record: Iteration | None, _: Snapshot | None) -> str | None:
            if self.poll(snapshot):
                return self.stopped_by
            return _GOAL if record and until and until(record) else None

        return Run(limit, observe)
