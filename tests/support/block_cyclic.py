"""ScaLAPACK's layout, written out an index at a time, so that it shares no code with the package."""

import numpy as np

import bsempi
from bsempi._operators import export


def held(comm, shape, grid, block, order="row"):
    """The index of this rank's entries."""
    place = divmod(comm.rank, grid[1]) if order == "row" else divmod(comm.rank, grid[0])[::-1]
    inside = comm.rank < grid[0] * grid[1]
    return np.ix_(
        *(
            np.array([i for i in range(size) if inside and i // width % count == at], int)
            for size, count, width, at in zip(shape, grid, block, place, strict=True)
        )
    )


def share(comm, matrix, layout, padding=0, memory="F"):
    """The padding holds NaN, so that it shows if it is read."""
    local = matrix[held(comm, matrix.shape, **layout)]
    return np.array(np.pad(local, ((0, padding), (0, 0)), constant_values=np.nan), order=memory)


def problem(comm, A, B, layout, padding=0, memory="F", **keywords):
    arrays = (None if matrix is None else share(comm, matrix, layout, padding, memory) for matrix in (A, B))
    return bsempi.Problem.from_block_cyclic(*arrays, n=len(A), comm=comm, **layout, **keywords)


def check_products(comm, A, B, layout, **keywords):
    given = problem(comm, A, B, layout, 2, **keywords)
    X, Y = np.random.default_rng(0).standard_normal((2, len(A), 3))
    top, _ = export.apply_to_halves(given._operator, X[given.rows].T, Y[given.rows].T)
    np.testing.assert_allclose(top.T, (A @ X + B @ Y)[given.rows], rtol=0, atol=1e-12)
