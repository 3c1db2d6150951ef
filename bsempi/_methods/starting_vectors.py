"""Starting vectors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blocks.block import Block
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import evaluate
from .._preconditioners.base import Preconditioner
from .request import Eigenpairs, Reason, Request
from .run import Run
from .tolerance import Tolerance, guard_for

_LEAST_NOISE = 0.05  # of the preconditioner's
_FULL_NOISE_FROM = 1e-9  # the tolerance, relative to the unit of energy
_AT_ONCE = 4  # pairs, so that the temporaries stay small


def default_start(pencil: Pencil, request: Request, preconditioner: Preconditioner, out: Block, attempt: int) -> None:
    """The request's hints, and then its guess, the preconditioner's guess or unit vectors at the lowest sites, plus
    noise.

    The noise has Y = 0, so that no vector is neutral. Without it, symmetry hides every root whose sector has no guess.
    """
    space, hints, seeds = pencil.space, request.hints or out[:0], request.seeds(pencil)
    if request.blind:
        return out.assign(space.random(len(out), *seeds, attempt, 53).resonant())
    carried = hints[: len(out) // 2]
    out[: len(carried)].assign(carried)
    out, given = out[len(carried) :], request.guess or out[:0]
    known, count = [pencil.deflated, hints, given], len(out) - len(given)
    out[: len(given)].assign(given)
    covered = sum(block.site_weights() for block in known) > 0.5
    guess, sites = preconditioner.start(count, known), pencil.diagonal.lowest(count, avoid=covered)[1]
    for some in _in_groups(count):
        out[len(given) :][some].assign(
            space.unit_pairs(sites[some]) if guess is None or len(guess) < count else guess[some]
        )
    size = preconditioner.noise * _noise_share(pencil, request)
    for some in _in_groups(len(out)):
        out.local[some] += size * space.noise(len(out[some]), *seeds, attempt, some.start).local


def _in_groups(count: int) -> list[slice]:
    return [slice(first, first + _AT_ONCE) for first in range(0, count, _AT_ONCE)]


def _noise_share(pencil: Pencil, request: Request) -> float:
    """A hidden root is passed over if its trace in the start is below the tolerance. So a tight one needs less."""
    if not request.automatic:
        return 1.0
    lowest, scale = float(pencil.diagonal.lowest(1)[0][0]), pencil.scale
    unit = {"absolute": 1.0, "relative": abs(lowest - pencil.shift)}.get(request.criterion, scale.norm + lowest)
    relative = max(request.tol * unit, scale.noise * scale.norm) / scale.unit(lowest)
    return float(np.clip(relative / min(_FULL_NOISE_FROM, guard_for(pencil.space.n)), _LEAST_NOISE, 1.0))


def unstarted(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """The answer of a solve that is stopped before its first iteration: random vectors, with their true residuals."""
    if request.up_to is not None:
        return replace(Eigenpairs.none(pencil), reason=Reason.STOPPED, complete=False)
    W = pencil.space.random(request.count, request.seed).resonant()
    pencil.deflate(W)
    ritz = rayleigh_ritz(W, pencil.omega.plus(pencil.scale.norm).apply(W), len(W), refine=False)
    residuals = evaluate(pencil, Z := W.combine(ritz.Z) if ritz else W)
    run.report(Tolerance(pencil, request).record(run.next_iteration, residuals))
    return Eigenpairs(Z, residuals, Reason.STOPPED, complete=False)
