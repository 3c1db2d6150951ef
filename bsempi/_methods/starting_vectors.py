"""Starting vectors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blocks.block import Block
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import evaluate
from .._plan.request import Start, Wanted
from .._preconditioners.base import Preconditioner
from .eigenpairs import Eigenpairs, Reason
from .run import Run
from .tolerance import Tolerance, guard_for

# The start keeps this share of the preconditioner's noise at any tolerance, so that it touches every root.
_LEAST_NOISE = 0.05
_LEAST_TOLERANCE_FOR_FULL_NOISE = 1e-9  # From this share of the unit on, a hidden root only shows with all the noise.
_PAIRS_AT_ONCE = 4  # So few are made at a time that the temporaries stay small.


def default_start(
    pencil: Pencil, wanted: Wanted, start: Start, preconditioner: Preconditioner, out: Block, attempt: int
) -> None:
    """The hints, and then the given guess, the preconditioner's guess or unit vectors at the lowest sites, plus noise.

    The noise has Y = 0, so that no vector is neutral. Without it, symmetry hides every root whose sector has no guess.
    """
    space, hints, seeds = pencil.space, start.hints or out[:0], start.seeds(pencil)
    if start.blind:
        return out.assign(space.random(len(out), *seeds, attempt, 53).resonant())
    carried = hints[: len(out) // 2]
    out[: len(carried)].assign(carried)
    out, given = out[len(carried) :], start.guess or out[:0]
    known, count = [pencil.deflated, hints, given], len(out) - len(given)
    out[: len(given)].assign(given)
    covered = sum(block.site_weights() for block in known) > 0.5
    guess, sites = preconditioner.start(count, known), pencil.diagonal.lowest(count, avoid=covered)[1]
    for some in _in_groups(count):
        out[len(given) :][some].assign(
            space.unit_pairs(sites[some]) if guess is None or len(guess) < count else guess[some]
        )
    size = preconditioner.noise * (1.0 if start.full_noise else _noise_share(pencil, wanted))
    for some in _in_groups(len(out)):
        out.local[some] += size * space.noise(len(out[some]), *seeds, attempt, some.start).local


def _in_groups(count: int) -> list[slice]:
    return [slice(first, first + _PAIRS_AT_ONCE) for first in range(0, count, _PAIRS_AT_ONCE)]


def _noise_share(pencil: Pencil, wanted: Wanted) -> float:
    """A hidden root is passed over if its trace in the start is below the tolerance. So a tight one needs less."""
    lowest, scale = float(pencil.diagonal.lowest(1)[0][0]), pencil.scale
    unit = {"absolute": 1.0, "relative": abs(lowest - pencil.shift)}.get(wanted.criterion, scale.norm + lowest)
    relative = max(wanted.tol * unit, scale.noise * scale.norm) / scale.unit(lowest)
    return float(np.clip(relative / min(_LEAST_TOLERANCE_FOR_FULL_NOISE, guard_for(pencil.space.n)), _LEAST_NOISE, 1.0))


def unstarted(pencil: Pencil, wanted: Wanted, run: Run) -> Eigenpairs:
    """The answer of a solve that is stopped before its first iteration: random vectors, with their true residuals."""
    if wanted.up_to is not None:
        return replace(Eigenpairs.none(pencil), reason=Reason.STOPPED, complete=False)
    W = pencil.space.random(wanted.count, 0).resonant()
    pencil.deflate(W)
    ritz = rayleigh_ritz(W, pencil.omega.plus(pencil.scale.norm).apply(W), len(W), refine=False)
    residuals = evaluate(pencil, Z := W.combine(ritz.Z) if ritz else W)
    run.report(Tolerance(pencil, wanted).record(run.next_iteration, residuals))
    return Eigenpairs(Z, residuals, Reason.STOPPED, complete=False)
