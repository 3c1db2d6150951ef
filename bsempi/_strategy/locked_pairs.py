"""The pairs that a moving window has finished, and what it hands on to the next window."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._methods.eigenpairs import Eigenpairs
from .._methods.run import Iteration, Run
from .._methods.starting_vectors import unstarted
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals
from .._plan.request import Request

LOCK_MARGIN = 0.25  # Pairs are locked at this share of the tolerance, because their errors add up in later residuals.


class LockedPairs:
    """One block holds the user's deflated vectors, the locked ones, and the spare vectors of the last window."""

    def __init__(self, pencil: Pencil, wanted: int, most_spare: int) -> None:
        self._pencil, self._wanted, self._given = pencil, wanted, len(pencil.deflated)
        self._block = pencil.space.empty(self._given + wanted + most_spare)
        self._block[: self._given].assign(pencil.deflated)
        self.residuals = Residuals.none()
        self._reported, self._spare = np.zeros(0), 0

    @property
    def count(self) -> int:
        return len(self._reported)

    @property
    def vectors(self) -> Block:
        return self._block[self._given : self._given + self.count]

    @property
    def spare(self) -> Block:
        return self._block[self._given + self.count :][: self._spare]

    def rest(self) -> Pencil:
        """The pencil without the locked pairs."""
        values = np.concatenate([self._pencil.deflated_values, self.residuals.theta])
        error = float(self.residuals.normalized.max(initial=self._pencil.deflated_error))
        return replace(self._pencil, deflated=self._block[: len(values)], deflated_values=values, deflated_error=error)

    def lock(self, Z: Block, residuals: Residuals, reported: Array, spare: Block | None = None) -> None:
        free = self._block[self._given + self.count :]
        free[: len(Z)].assign(Z)
        self._spare = 0 if spare is None else min(len(spare), len(free) - len(Z))
        if spare is not None:
            free[len(Z) : len(Z) + self._spare].assign(spare[: self._spare])
        self.residuals = self.residuals.joined(residuals)
        self._reported = np.concatenate([self._reported, reported])

    def unlock(self, mask: Array) -> None:
        kept = np.flatnonzero(~mask)
        self.vectors.keep(kept)
        self.residuals, self._reported, self._spare = self.residuals.chosen(kept), self._reported[kept], 0

    def unfinished(self, request: Request, found: Eigenpairs) -> Eigenpairs:
        """The answer after an interruption. Random vectors stand for the pairs that were not reached."""
        self.lock(found.Z, found.residuals, found.residuals.normalized)
        if left := self._wanted - self.count:
            rest = unstarted(self.rest(), replace(request, count=left), Run(0))
            self.lock(rest.Z, rest.residuals, rest.residuals.normalized)
        return replace(found, Z=self.vectors, residuals=self.residuals, complete=False)

    def among_all(self, record: Iteration) -> Iteration:
        """A window's iteration, after the locked pairs and before NaN for those that are not yet reached."""
        blank = np.full(self._wanted - self.count - len(record.eigenvalues), np.nan)
        return record._replace(
            converged=self.count + record.converged,
            eigenvalues=np.concatenate([self.residuals.theta - self._pencil.shift, record.eigenvalues, blank]),
            residuals=np.concatenate([self._reported, record.residuals, blank]),
        )

    def as_table(self) -> list[list[float]]:
        """What a checkpoint keeps beside the locked vectors."""
        return np.vstack([*self.residuals, self._reported]).tolist()

    def restore(self, table: list[list[float]], vectors: Block | None) -> None:
        *residuals, reported = np.array(table)
        if vectors is not None:
            self.lock(vectors, Residuals(*residuals), reported)
