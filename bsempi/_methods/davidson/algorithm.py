"""Generalized Davidson with a locally optimal restart (GD+k), for the lowest states and for interior ones.

It is LOBPCG that keeps its old directions until the basis is full, and so needs fewer of them.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._pencil.pencil import Pencil
from ..._pencil.residuals import Residuals
from ..._preconditioners.base import Progress
from ..._preconditioners.selection import select_preconditioner
from ..convergence import ConvergenceCurve
from ..locking import SoftLocking
from ..precision import Precision
from ..request import Eigenpairs, NotApplicableError, Request
from ..run import Checkpoint, Run
from ..tolerance import Tolerance
from .basis import Basis, SharedBasis
from .stopping import DavidsonStopping
from .targets import Lowest, NearShift

_CAPACITY_PER_PAIR, _USUAL_CAPACITY = 8, 160  # pairs in the basis: for each of the block, and at least
_LEAST_CAPACITY = 7  # for each of the block: what a restart keeps, and the next directions
INTERIOR_CAPACITY = 10  # the same where pairs on both sides of an energy are kept
_LOCKED = 0.85  # of the goal; a pair that wakes again costs less than a margin for all would
_SAME = 1e-4  # relative, for one level


def wanted_capacity(k: int) -> int:
    return max(_CAPACITY_PER_PAIR * k, _USUAL_CAPACITY)


def capacity(k: int, in_space: int, in_memory: float) -> int | None:
    """The pairs that the basis holds. None where too few fit in the space, or with their products in the memory."""
    pairs = min(wanted_capacity(k), int(in_memory / 2) - 2 * k, in_space - k)
    return pairs if pairs >= _LEAST_CAPACITY * k else None


def davidson(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """The lowest pairs."""
    run.stages.append("gd")
    k, in_memory = (
        request.block(pencil.remaining),
        pencil.direct.spare_memory / (pencil.space.pair_bytes * pencil.space.sites.counts.max()),
    )
    if (pairs := capacity(k, pencil.remaining - len(pencil.deflated), in_memory)) is None:
        raise NotApplicableError
    return Davidson(pencil, request, run, Lowest, pairs).iterate()


def davidson_near_shift(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """Those of the wanted pairs that lie near `request.above`. The preconditioner must be a factor at that energy."""
    if (pairs := INTERIOR_CAPACITY * request.block(pencil.remaining)) > pencil.remaining:
        raise NotApplicableError
    return Davidson(pencil, request, run, NearShift, pairs).iterate()


class Davidson:
    """One run. `iterate` is the algorithm, and its target says which Ritz pairs make up the block."""

    def iterate(self) -> Eigenpairs:
        basis, target, stopping = self.basis, self.target, self.stopping
        if not self.rayleigh_ritz():
            raise NotApplicableError
        while not stopping.done(R := self.residuals(), "Omega", self.notes):
            active = self.locking.active(R, basis.drift)
            with self.pencil.comm.profile.phase("preconditioner"):
                self.preconditioner.review(Progress(stopping.iterations_left, self.curve.excess, R))
                self.preconditioner.apply(W := basis.R.keep(active), R.theta, active)
                self.pencil.deflate(W)
            W = basis.directions_from(W, active)
            basis.make_room(len(W))
            basis.remember(active)
            basis.extend(W, self.precision.omega)
            target.prepare(basis, self.preconditioner)
            if not self.rayleigh_ritz():
                break
        return stopping.eigenpairs(
            self.preconditioner.name, self.cold and not self.may_end_at_a_copy() and not len(target.ghosts)
        )

    def __init__(self, pencil: Pencil, request: Request, run: Run, target: type[Lowest], pairs: int) -> None:
        self.pencil, self.tolerance = pencil, Tolerance(pencil, request, iterating=True)
        self.target = target(pencil, request, self.tolerance)
        k, shared = self.target.block_size, target.shares_basis and pencil.omega.on_resonant is not None
        shared = shared and not (request.blind and pencil.omega.coupled and len(pencil.deflated))
        self.cold = (request.start is None or target is NearShift) and k > request.count
        self.basis = (SharedBasis if shared else Basis)(pencil, self.tolerance, k, pairs, request.above is None)
        self.preconditioner = select_preconditioner(pencil, request.preconditioner, k, k, request.options_prefix)
        self.curve = ConvergenceCurve(self.tolerance)
        self.locking = SoftLocking(self.tolerance, self.curve, _LOCKED)
        self.precision = Precision(pencil, self.tolerance, self.curve, k, rough=target is Lowest)
        hopeless = partial(self.target.hopeless, self.curve)
        self.stopping = DavidsonStopping(self.basis, request, run, self.tolerance, self.curve, hopeless)
        if run.checkpoint is None:
            self.target.start(self.basis, self.preconditioner, self.precision.omega)
        else:
            self.restore(run.resume())

    def residuals(self) -> Residuals:
        """From the carried products. Where those say that the work is done, a fresh product decides."""
        carried, drift, omega = self.target.residuals(self.basis), self.basis.drift, self.precision.omega
        if self.stopping.looks_done(expected := carried.with_errors(drift)) and not len(self.target.ghosts):
            if (confirmed := self.stopping.confirm()) is not None:
                return confirmed
            if not drift.any():
                return self.basis.residuals()
        elif not (self.precision.check_due() or self.locking.renewal_due(carried, drift)):
            self.precision.review(carried)
            return carried if self.precision.omega is omega else self.renewed(len(self.basis.V))
        self.precision.renewed(expected, fresh := self.renewed(self.locking.moving), self.locking.moving)
        return fresh if self.precision.omega is omega else self.renewed(len(self.basis.V))

    def renewed(self, pairs: int) -> Residuals:
        """After exact products of so many leading vectors. V keeps its old ones, so a finer product renews them all."""
        self.basis.renew(pairs)
        self.rayleigh_ritz()
        return self.basis.residuals()

    def rayleigh_ritz(self) -> bool:
        """False after a breakdown. If rough products may have caused it, it is tried again with exact ones."""
        while not self.basis.rayleigh_ritz(self.target.ritz_pairs):
            if not self.precision.omega.rounding:
                return False
            self.precision.move_up(0.0)
            self.basis.refresh()
        return True

    def may_end_at_a_copy(self) -> bool:
        """A shared basis holds Ȳ of the deflated vectors, which by time reversal can be a further copy of their level.

        That converges at once, before a lower root has shown itself. So a blind search takes no shared basis.
        """
        known, top = self.pencil.deflated_values, self.basis.theta[self.tolerance.nev - 1]
        return self.basis.resonant and self.pencil.omega.coupled and bool(np.isclose(known, top, _SAME, 0).any())

    def notes(self) -> dict[str, Any]:
        """What a checkpoint keeps beside V. Stored files fix these keys."""
        notes = {"method": "gd", "guarded": self.cold, "curve": self.curve.state()}
        return notes | {"preconditioner": self.preconditioner.state()}

    def restore(self, checkpoint: Checkpoint) -> None:
        self.cold = checkpoint.notes["guarded"]
        self.curve.restore(checkpoint.notes["curve"])
        self.preconditioner.restore(checkpoint.notes["preconditioner"])
        self.basis.extend(checkpoint.basis[: len(self.basis.V)])
