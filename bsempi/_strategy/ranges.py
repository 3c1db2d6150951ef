"""All states up to an energy. They are found in batches, each deflated by those before, until one lies beyond it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._methods.eigenpairs import Eigenpairs
from .._methods.run import Checkpoint, Iteration, Run
from .._methods.tolerance import Tolerance
from .._pencil.pencil import Pencil
from .._plan import sizes
from .._plan.plan import Plan
from .._plan.request import Request
from .locked_pairs import LOCK_MARGIN
from .solver import Solver

_LEAST_BATCH = 4  # So many states are added to every batch, so that one of them is likely to lie beyond the range.
# A batch has so many times the states that their density so far lets one expect, since that usually grows.
_BATCH_MARGIN = 1.25
_MOST_DOUBT = 1e-7  # A Ritz value that was resolved as any pair must be is right to this share of the unit of energy.


def up_to_an_energy(chosen: Plan, find: Solver) -> Solver:
    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        ceiling, found = request.ceiling(pencil), Eigenpairs.none(pencil)
        masks = pencil.masks // (1 + pencil.one_momentum)  # which lie far beyond the range
        count = chosen.count
        while True:
            rest = pencil.deflating(found.Z, found.residuals) if len(found.Z) else pencil
            if chosen.counts_first or len(found.Z):
                pencil.comm.profile.learn("the diagonal does not tell how many states lie in the range")
                count = _counted(rest, request) or _extrapolated(found, ceiling) or count
            count = sizes.batch(count, rest.wanted_states - masks, request.block_size)
            if count == 0:
                break
            part = replace(
                request, count=count, up_to=None, margin=LOCK_MARGIN, start=None if found.Z else request.start
            )
            batch = find(rest, part, _run_after(found, pencil, request, run))
            theta, doubt = batch.residuals.theta, batch.residuals.error_bounds(pencil.scale)
            inside = theta <= ceiling + np.minimum(doubt, _MOST_DOUBT * pencil.scale.unit(theta))
            found = found.extended(batch, inside)
            if batch.interrupted or not batch.complete or not inside.all() or len(batch.Z) < count:
                break
        verdict = Tolerance(pencil, replace(request, count=len(found.Z))).verdict(found.residuals)
        return replace(found, reason=found.reason if found.interrupted else verdict, following=np.inf)

    return solve


def _counted(pencil: Pencil, request: Request) -> int | None:
    """One more than the unknown states in the range, by inertia. It only sizes the batch, so an error does no harm."""
    if not pencil.omega.storage.has_entries or not pencil.direct.fits(shifted=True):
        return None
    ends = np.array([request.threshold(pencil), request.ceiling(pencil)])
    norm, paired = pencil.scale.norm, pencil.one_momentum
    low, high = (end and pencil.direct.count_roughly(end, norm, np.float64, paired=paired) for end in ends)
    if low is None or high is None:
        return None
    known = np.diff(np.searchsorted(np.sort(pencil.deflated_values), ends, side="right"))[0]
    return max(0, int(high - low - known)) + 1


def _extrapolated(found: Eigenpairs, ceiling: float) -> int:
    if not len(theta := found.residuals.theta):
        return 0
    expected = len(theta) * (ceiling - theta.max()) / max(float(np.ptp(theta)), _MOST_DOUBT * theta.max())
    return int(min(_BATCH_MARGIN * max(expected, 0.0), max(sizes.FIRST_BATCH, len(theta)))) + _LEAST_BATCH


def _run_after(found: Eigenpairs, pencil: Pencil, request: Request, run: Run) -> Run:
    """A batch is shown, and is saved, after the pairs that are already found."""
    earlier = Tolerance(pencil, replace(request, count=len(found.Z))).record(0, found.residuals)

    def shown(record: Iteration) -> Iteration:
        return record._replace(
            converged=len(found.Z) + record.converged,
            eigenvalues=np.append(earlier.eigenvalues, record.eigenvalues),
            residuals=np.append(earlier.residuals, record.residuals),
        )

    return run.inner(shown, lambda own: Checkpoint.restart(pencil.space.join(found.Z, own.vectors)))
