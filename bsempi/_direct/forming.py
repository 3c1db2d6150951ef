"""The entries of a shell, from its products with unit vectors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._assembly.symmetry import Distributed
from .._kernels.stacks import Array
from .._operators.operator import Operator
from .._operators.stored import StoredOperator, stored

# A product takes so many, which keeps a host efficient and the blocks small.
_UNIT_VECTORS, _UNIT_VECTORS_OF_A_CORE = 128, 32


def formed(shell: Operator, interrupted: Callable[[], bool]) -> StoredOperator | None:
    """The matrix is symmetrized, because the products hold rounding errors."""
    space = shell.space
    columns = np.empty((space.form.sectors, space.rows.size, space.rows.local), space.empty(0).local.dtype)
    for start in range(0, space.n, _UNIT_VECTORS):
        if interrupted():
            return None
        sites = np.arange(start, min(start + _UNIT_VECTORS, space.n))
        image = (shell.on_resonant or shell).apply(space.unit_pairs(sites))
        columns[:, start * space.width : (start + len(sites)) * space.width] = image.sectors
        space.comm.sum()  # which raises any error of the host's code
    parts = [part.T for part in columns]
    for part in parts:
        Distributed("Ω", part, space.rows, hermitian=True).symmetrize(0)
    return stored(space, parts)


def submatrix_of_a(operator: Operator, sites: Array) -> Array:
    """This rank's rows of the block on these sites."""
    return operator.submatrix_of_a(sites) if isinstance(operator, StoredOperator) else _probed(operator, sites)


def _probed(shell: Operator, columns: Array) -> Array:
    """Some entries of A, for one product a column."""
    A, step = shell.without_coupling(), _UNIT_VECTORS_OF_A_CORE
    space, local_rows = A.space, A.space.sites.local_among(columns)
    entries: Array = np.empty((len(columns), len(local_rows)), space.scalar)
    units, image = space.empty(step), space.empty(step)
    for start in range(0, len(columns), step):
        count = len(sites := columns[start : start + step])
        units[:count].assign(space.unit_pairs(sites))
        entries[start : start + step] = A.apply(units[:count], image[:count]).halves()[0][:, local_rows]
        space.comm.sum()
    return entries.T
