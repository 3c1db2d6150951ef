"""The eigenpairs of the block of A on some sites, for the preconditioner. They have single precision."""

from __future__ import annotations

from contextlib import closing

import numpy as np
from scipy import linalg

from .._kernels.stacks import Array
from .._kernels.subnormal import in_precision
from .._parallel.communicator import Communicator
from .._parallel.cyclic import CyclicGrid
from .._parallel.layout import Layout
from .._parallel.libraries import Library


def eigenpairs(comm: Communicator, library: Library | None, rows: Array, unit: float) -> tuple[Array, Array]:
    """From this rank's rows of the block, whose entries are at most about `unit`. It gets the same rows of the vectors.

    Without a library, every rank diagonalizes the whole block.
    """
    layout, single = Layout(comm, comm.collect(len(rows))), in_precision(rows, np.float32, unit)
    if library:
        with closing(CyclicGrid(library, layout)) as grid:
            if found := grid.eigenpairs(grid.from_rows(single, np.result_type(rows, float)), layout.size):
                comm.profile.counts["shared_cores"] += 1
                return unit * found[0], in_precision(found[1][0].to_rows(), np.float32, 1.0, "C")
    values, vectors = comm.agreed(linalg.eigh, np.vstack(comm.collect(single)), driver="evd", check_finite=False)
    return unit * values.astype(float), vectors[layout.own].copy()
