"""The width of a distributed sparse matrix's graph, by breadth-first search, without gathering the matrix.

Ordered by levels, as Cuthill and McKee order it, the matrix has a band as wide as its levels.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._kernels.stacks import Array
from .._parallel.layout import Layout

_LEAST_DENSE_ROW = 10  # Orderings put a row of so many times √n entries last, where it fills nothing.
_MOST_DEPTH = 3  # A graph of more than so many times √n levels is thin, and has shown its width by then.
_MOST_COMPONENTS = 4  # Only so many are searched, since each takes messages. The rest are taken to be like the widest.


def profile_widths(rows: Layout, local: Any) -> tuple[Array, int]:
    """An estimate of each row's distance from its first entry after ordering, and the number of dense rows."""
    comm, degrees = rows.comm, np.diff(local.indptr)
    dense = degrees > max(16, _LEAST_DENSE_ROW * math.sqrt(rows.size))
    left = ~dense & (degrees > 1)
    levels: list[int] = []
    for _ in range(_MOST_COMPONENTS):
        row = int((degrees * left).argmax()) if left.any() else None
        if (seed := max(comm.collect((0, -1) if row is None else (int(degrees[row]), rows.start + row)))[1]) < 0:
            break
        far = _search(rows, local, seed, left.copy())[1]  # the levels from an end are the narrowest
        levels += _search(rows, local, far, left)[0]
    unseen, dense_rows = (int(total) for total in comm.sum(left.sum(), dense.sum()))
    widths = np.repeat(levels, levels)
    widths = np.concatenate([widths, np.full(unseen, max(levels, default=1))])
    return np.concatenate([widths, np.ones(rows.size - len(widths))]), dense_rows


def _search(rows: Layout, local: Any, seed: int, unseen: Array) -> tuple[list[int], int]:
    """The sizes of the levels from `seed`, and a row of the last. It clears in `unseen` what it has reached."""
    reached, sizes, last = np.array([seed]), [], seed
    for _ in range(int(_MOST_DEPTH * math.sqrt(rows.size)) + 2):
        own = rows.local_among(reached)
        own = np.unique(own[unseen[own]])
        unseen[own] = False
        starts, lengths = local.indptr[own], local.indptr[own + 1] - local.indptr[own]
        entries = np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        counts, firsts, neighbours = zip(
            *rows.comm.collect((len(own), (own[:1] + rows.start).tolist(), np.unique(local.indices[entries]))),
            strict=True,
        )
        if not sum(counts):
            break
        sizes.append(sum(counts))
        reached, last = np.concatenate(neighbours), max(firsts)[0]
    return sizes, last
