"""Starting vectors."""

from __future__ import annotations

import numpy as np

from .._kernels.stacks import Array
from .task import Task

_NOISE = 0.1  # beside a unit vector


def default_start(task: Task, out: Array, attempt: int = 0) -> None:
    """Unit vectors at the sites of least frequency, plus noise, with Y = 0 so that none is neutral.

    Without the noise, symmetry hides every root whose sector has no such site. Sites that the deflated vectors
    mostly cover come last.
    """
    space = task.operator.space
    weight = np.square(task.deflated).sum(axis=(0, 1)).reshape(-1, space.width).sum(axis=1) / 2
    sites = task.sites.lowest(len(out), avoid=weight > 0.5)[1]
    for start in range(0, len(out), 4):
        chunk = sites[start : start + 4]
        noise = space.random(len(chunk), task.seed, attempt, start)
        noise += space.signature(noise)
        out[start : start + 4] = space.unit_pairs(chunk) + _NOISE / np.sqrt(2 * space.rows.size) * noise
