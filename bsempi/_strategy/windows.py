"""Many pairs by a window of bounded size that moves up the spectrum, with hard locking.

Each window is a solve of its own, deflated by all before it. So the small problems stay the same size, however many
pairs are wanted. It inherits the preconditioner and the spare Ritz vectors of the last one. Its other starting vectors
are new and noisy, so that a root which was hidden so far can still show itself.
"""

from __future__ import annotations

from dataclasses import replace

from .._methods.eigenpairs import Eigenpairs
from .._methods.run import Checkpoint, Run
from .._methods.tolerance import Tolerance, just_below
from .._pencil.pencil import Pencil
from .._plan.plan import Plan, Stage
from .._plan.request import Request
from .._plan.sizes import block_size, next_window
from .locked_pairs import LOCK_MARGIN, LockedPairs
from .lowest import FillsSpaceError, begin, by_stage, plan_for
from .missed_roots import with_no_root_missed
from .solver import Solver


def in_windows(chosen: Plan) -> Solver:
    """The plan is that of the first window."""
    method, size = chosen.method, chosen.window or chosen.count

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        locked = LockedPairs(pencil, request.count, block_size(method, size, pencil.remaining) - size)
        checkpoint = _resumed(run, locked) if run.checkpoint else None
        preconditioner = chosen.preconditioner and begin(chosen, locked.rest(), request, run)
        while (left := request.count - locked.count) > 0:
            rest, count = locked.rest(), next_window(left, size)
            k = (
                len(checkpoint.theta)
                if checkpoint and method != "lanczos"
                else block_size(method, count, rest.remaining)
            )
            part = replace(
                request,
                count=count,
                guard=request.guard and count == left,  # a root that an earlier window misses shows in the last
                margin=request.margin * (LOCK_MARGIN if count < left else 1.0),
                start=(request.start and request.start[locked.count :][:k]) or None,
                preconditioner=preconditioner or request.preconditioner,
                hints=locked.spare,
            )
            inner, checkpoint = _window_run(run, locked, size, checkpoint), None
            try:
                found = with_no_root_missed(plan_for(rest, part, Stage(method, k)))(rest, part, inner)
            except FillsSpaceError:
                pencil.comm.profile.learn("a window cannot hold the states that are left")
                found = by_stage(Stage("dense", k), rest, replace(part, count=left, block_size=None, hints=None), inner)
            if found.interrupted:
                return locked.unfinished(request, found)
            locked.lock(found.Z, found.residuals, Tolerance(rest, part).reported(found.residuals), found.spare)
            # Only up to the last window's top is it known that no root is missing.
            if locked.count == request.count:
                locked.unlock(found.residuals.theta.max() < just_below(locked.residuals.theta, pencil.scale))
        reason = Tolerance(pencil, request).verdict(locked.residuals)
        return replace(found, Z=locked.vectors, residuals=locked.residuals, reason=reason)

    return solve


def _window_run(run: Run, locked: LockedPairs, size: int, checkpoint: Checkpoint | None) -> Run:
    """Its iterations are shown among all wanted pairs, and its checkpoints hold the locked ones too."""

    start = checkpoint.notes["window"]["start"] if checkpoint else run.next_iteration

    def saved(own: Checkpoint) -> Checkpoint:
        window = {"size": size, "start": start, "locked": locked.as_table()}
        return replace(own, notes=own.notes | {"window": window}, locked=locked.vectors)

    return run.inner(locked.among_all, saved, checkpoint)


def _resumed(run: Run, locked: LockedPairs) -> Checkpoint:
    """Restores the locked pairs, and returns the checkpoint of the window that was under way, in its own numbering."""
    checkpoint = run.resume()
    window, start = checkpoint.notes["window"], checkpoint.notes["window"]["start"]
    locked.restore(window["locked"], checkpoint.locked)
    history = [record._replace(iteration=record.iteration - start) for record in checkpoint.history]
    notes = checkpoint.notes | {"granted": checkpoint.notes["granted"] - start}
    return Checkpoint(
        checkpoint.basis, checkpoint.theta, [record for record in history if record.iteration >= 0], notes
    )
