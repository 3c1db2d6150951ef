"""Starting vectors."""

from __future__ import annotations

import numpy as np

from .._kernels.stacks import Array
from .._preconditioners.base import Preconditioner
from .task import Task

_NOISE = 0.1  # beside a unit vector


def default_start(task: Task, preconditioner: Preconditioner, out: Array, attempt: int) -> None:
    """The preconditioner's guess, or unit vectors at the sites of least frequency, plus noise.

    Y is zero, so that no vector is neutral. Without the noise, symmetry hides every root whose sector has no such site.
    """
    space = task.operator.space
    guess = preconditioner.start(len(out), task.deflated)
    covered = np.einsum("jhr,jhr->r", task.deflated, task.deflated).reshape(-1, space.width).sum(axis=1) > 1
    sites = task.sites.lowest(len(out), avoid=covered)[1]
    for first in range(0, len(out), 4):  # a few at a time, so that the temporaries stay small
        some = slice(first, first + 4)
        noise = space.random(len(sites[some]), task.seed, attempt, first)
        out[some] = _NOISE / np.sqrt(2 * space.rows.size) * (noise + space.signature(noise))
        out[some] += space.unit_pairs(sites[some]) if guess is None else guess[some]
