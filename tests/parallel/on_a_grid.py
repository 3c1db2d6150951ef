"""Run by test_grid.py, on the first so many ranks for each argument."""

import sys
import time

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import bsempi
from bsempi._blocks.hermitian import without_y
from bsempi._blocks.space import Space
from bsempi._operators.single_precision import SingleOperator
from bsempi._operators.stored import DenseOperator
from bsempi._parallel.communicator import Communicator
from bsempi._parallel.layout import Layout
from tests.support import matrices, reference


def products(comm, counts, order):
    """Against NumPy, with the rows taken back in between."""
    space = Space(Layout(Communicator(comm), counts), split=True)
    whole = np.random.default_rng(0).standard_normal((space.n, space.n))
    own, columns = space.rows.own, np.random.default_rng(1).standard_normal((3, 2, space.n))
    rows = np.array(whole[own], order=order)
    operator = DenseOperator(space, [rows, rows.copy(order=order)])
    block, out = space.empty(3), space.empty(3)
    block.local[:] = columns[..., own]
    for product, error in ((operator, 1e-12), (SingleOperator(operator), 1e-4), (operator, 1e-12)):
        product.multiply(block, out)
        np.testing.assert_allclose(out.local, (columns @ whole.T)[..., own], atol=error)
        np.testing.assert_array_equal(operator.parts[0], whole[own])


def hermitian_products(comm, counts, order, dtype):
    space = without_y(Space(Layout(Communicator(comm), counts), split=False))
    rng, own = np.random.default_rng(0), space.rows.own
    whole = rng.standard_normal((space.n, 2 * space.n)).view(complex).astype(dtype)
    X = rng.standard_normal((3, 2 * space.n)).view(complex)
    operator = DenseOperator(space, [np.array(whole[own], order=order)]).shifted(0.1)
    for product, error in ((operator, 1e-12), (SingleOperator(operator), 1e-4)):
        product.multiply(space.from_resonant(X[:, own]), out := space.empty(3))
        np.testing.assert_allclose(out.columns, (X @ whole.T + 0.1 * X)[:, own], atol=error)
        np.testing.assert_array_equal(operator.parts[0], (whole + 0.1 * np.eye(space.n))[own])


def check(comm):
    ranks = np.arange(comm.size)
    products(comm, 70 + (ranks < 3), "C")
    products(comm, 40 - ranks % 3 * 2, "F")
    products(comm, 1 * (ranks < 2), "C")
    products(comm, 9 * ranks, "C")
    hermitian_products(comm, 40 - ranks % 3, "C", np.complex64)
    hermitian_products(comm, 30 - ranks % 2, "F", complex)
    hermitian_products(comm, 1 * (ranks < 2), "C", complex)
    if comm.size < 6:
        A, B = matrices.dominant(83, real=True)
        result = bsempi.solve(bsempi.Problem.from_blocks(A, B, comm=comm), 2, preconditioner="factor", tol=1e-6)
        np.testing.assert_allclose(result.eigenvalues, reference.eigenvalues(A, B)[:2], rtol=1e-8)


if __name__ == "__main__":
    world = PETSc.COMM_WORLD.tompi4py()  # all ranks start PETSc together
    for size in map(int, sys.argv[1:]):
        comm = world.Split(0 if world.rank < size else MPI.UNDEFINED)
        try:
            if comm != MPI.COMM_NULL:
                check(comm)
        except Exception:
            sys.excepthook(*sys.exc_info())
            world.Abort(1)
        barrier = world.Ibarrier()
        while not barrier.Test():  # without spinning on the few cores
            time.sleep(0.01)
        if world.rank == 0:
            print(size)
