"""Generalized Davidson with a locally optimal restart (GD+k), for the lowest states and for interior ones.

It is LOBPCG that keeps its old directions until the basis is full, and so needs fewer of them.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._pencil.pencil import Pencil
from ..._pencil.residuals import Residuals
from ..._plan.plan import Settings
from ..._plan.request import Start, Wanted
from ..._preconditioners.base import Preconditioner, Progress
from ..convergence import ConvergenceCurve
from ..eigenpairs import Eigenpairs, NotApplicableError
from ..locking import SoftLocking
from ..precision import Precision
from ..run import Checkpoint, Run
from ..tolerance import Tolerance
from .basis import Basis, SharedBasis
from .stopping import DavidsonStopping
from .targets import Lowest, NearShift

_LOCKED_SHARE_OF_GOAL = 0.85  # It is near 1, because a pair that wakes again costs less than a margin for all would.
_LEVEL_WIDTH = 1e-4  # Values within this share of each other may be copies of one level.


def davidson(
    pencil: Pencil, wanted: Wanted, start: Start, preconditioner: Preconditioner, settings: Settings, run: Run
) -> Eigenpairs:
    """The lowest pairs, or the wanted ones that lie near `above`. Those need a factor at that energy."""
    if settings.capacity > pencil.remaining:
        raise NotApplicableError
    return Davidson(pencil, wanted, start, preconditioner, settings, run).iterate()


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

    def __init__(
        self, pencil: Pencil, wanted: Wanted, start: Start, preconditioner: Preconditioner, settings: Settings, run: Run
    ) -> None:
        self.pencil, self.preconditioner, lowest = pencil, preconditioner, wanted.above is None
        self.tolerance = Tolerance(pencil, wanted, iterating=True, guarded=start.guarded)
        self.target = (Lowest if lowest else NearShift)(pencil, wanted, start, self.tolerance, settings.block_size)
        k, shared = self.target.block_size, self.target.shares_basis and pencil.omega.on_resonant is not None
        shared = shared and not (start.blind and pencil.omega.coupled and len(pencil.deflated))
        self.cold = (start.given is None or not lowest) and k > wanted.count
        self.basis = (SharedBasis if shared else Basis)(pencil, self.tolerance, k, settings.capacity, lowest)
        self.curve = ConvergenceCurve(self.tolerance)
        self.locking = SoftLocking(self.tolerance, self.curve, _LOCKED_SHARE_OF_GOAL)
        self.precision = Precision(pencil, self.tolerance, self.curve, k, settings.kernel)
        hopeless = partial(self.target.hopeless, self.curve)
        self.stopping = DavidsonStopping(self.basis, wanted, start, settings, run, self.tolerance, self.curve, hopeless)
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
        return self.basis.resonant and self.pencil.omega.coupled and bool(np.isclose(known, top, _LEVEL_WIDTH, 0).any())

    def notes(self) -> dict[str, Any]:
        """What a checkpoint keeps beside V. Stored files fix these keys."""
        notes = {"method": "gd", "guarded": self.cold, "curve": self.curve.state()}
        return notes | {"preconditioner": self.preconditioner.state()}

    def restore(self, checkpoint: Checkpoint) -> None:
        self.cold = checkpoint.notes["guarded"]
        self.curve.restore(checkpoint.notes["curve"])
        self.preconditioner.restore(checkpoint.notes["preconditioner"])
        self.basis.extend(checkpoint.basis[: len(self.basis.V)])
