"""Generalized Davidson with a locally optimal restart (GD+k).

It is LOBPCG that keeps its old directions until the basis is full, and so needs fewer of them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._pencil.pencil import Pencil
from ..._pencil.residuals import Residuals
from ..._preconditioners.base import Progress
from ..._preconditioners.selection import select_preconditioner
from ..convergence import ConvergenceCurve
from ..locking import SoftLocking
from ..request import Eigenpairs, NotApplicableError, Request
from ..run import Checkpoint, Run
from ..starting_vectors import default_start
from ..tolerance import Tolerance
from .basis import Basis, SharedBasis
from .stopping import DavidsonStopping

_CAPACITY_PER_PAIR, _USUAL_CAPACITY = 8, 160  # pairs in the basis: for each of the block, and at least
_LEAST_CAPACITY = 7  # for each of the block: what a restart keeps, and the next directions
_LOCKED = 0.85  # of the goal; a pair that wakes again costs less than a margin for all would


def wanted_capacity(k: int) -> int:
    return max(_CAPACITY_PER_PAIR * k, _USUAL_CAPACITY)


def capacity(k: int, in_space: int, in_memory: float) -> int | None:
    """The pairs that the basis holds. None where too few fit in the space, or with their products in the memory."""
    pairs = min(wanted_capacity(k), int(in_memory / 2) - 2 * k, in_space - k)
    return pairs if pairs >= _LEAST_CAPACITY * k else None


def davidson(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    run.stages.append("gd")
    k, in_memory = request.block(pencil.remaining), pencil.direct.spare_memory / (16 * pencil.space.rows.counts.max())
    if (pairs := capacity(k, pencil.remaining - len(pencil.deflated), in_memory)) is None:
        raise NotApplicableError
    return Davidson(pencil, request, run, k, pairs).iterate()


class Davidson:
    def iterate(self) -> Eigenpairs:
        basis, stopping = self.basis, self.stopping
        if not basis.rayleigh_ritz():
            raise NotApplicableError
        while not stopping.done(R := self.residuals(), "Omega", self.notes):
            active = self.locking.active(R, waiting=np.zeros(self.nev, bool))
            with self.pencil.comm.profile.phase("preconditioner"):
                self.preconditioner.review(Progress(stopping.iterations_left, self.curve.excess, R))
                self.preconditioner.apply(W := basis.R.keep(active), R.theta, active)
                self.pencil.deflate(W)
            W = basis.directions_from(W, active)
            if basis.size + len(W) > len(basis.V):
                basis.restart()
            basis.remember(active)
            basis.extend(W)
            if not basis.rayleigh_ritz():
                break
        return stopping.eigenpairs(self.preconditioner.name, self.complete)

    def __init__(self, pencil: Pencil, request: Request, run: Run, k: int, pairs: int) -> None:
        self.pencil, self.nev, tolerance = pencil, request.count, Tolerance(pencil, request, request.margin)
        self.complete = request.start is None and k > request.count
        self.basis = (SharedBasis if pencil.omega.on_resonant else Basis)(pencil, tolerance, k, pairs)
        self.preconditioner = select_preconditioner(pencil, request.preconditioner, k, k, request.options_prefix)
        self.curve = ConvergenceCurve(tolerance)
        self.locking = SoftLocking(tolerance, self.curve, _LOCKED)
        self.stopping = DavidsonStopping(self.basis, request, run, tolerance, self.curve)
        if run.checkpoint is None:
            self.start(request, run, k)
        else:
            self.restore(run.resume())

    def start(self, request: Request, run: Run, k: int) -> None:
        """Given vectors are added to the default ones. Then nothing is lost if they are deficient."""
        W = self.basis.R
        default_start(self.pencil, request, self.preconditioner, W, 0)
        self.pencil.deflate(W)
        self.basis.extend(W.resonant() if self.basis.resonant else W)
        if request.start is not None and len(given := request.start[:k].copy()):
            self.pencil.deflate(given)
            if self.basis.resonant:
                X, Y = given.halves()
                given = self.pencil.space.from_resonant(np.concatenate([X, Y.conj()]))
            self.basis.extend(given)

    def residuals(self) -> Residuals:
        """From the carried products. Where those say that the work is done, a fresh product decides."""
        carried = self.basis.residuals()
        if not self.stopping.looks_done(carried):
            return carried
        return self.stopping.confirm() or self.basis.residuals()

    def notes(self) -> dict[str, Any]:
        """What a checkpoint keeps beside V. Stored files fix these keys."""
        notes = {"method": "gd", "guarded": self.complete, "curve": self.curve.state()}
        return notes | {"preconditioner": self.preconditioner.state()}

    def restore(self, checkpoint: Checkpoint) -> None:
        self.complete = checkpoint.notes["guarded"]
        self.curve.restore(checkpoint.notes["curve"])
        self.preconditioner.restore(checkpoint.notes["preconditioner"])
        self.basis.extend(checkpoint.basis[: len(self.basis.V)])
