"""Run by test_grid.py, on the first so many ranks for each argument."""

import sys
import time
from unittest.mock import patch

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import bsempi
from bsempi._blocks.hermitian import without_y
from bsempi._blocks.space import Space
from bsempi._operators import kernels
from bsempi._operators.stored import DenseOperator
from bsempi._parallel.communicator import Communicator
from bsempi._parallel.layout import Layout
from tests.support import block_cyclic, matrices, reference


def multiplies_as(whole, operator):
    """By every kernel, against NumPy, and with the rows taken back in between."""
    space, own = operator.space, operator.space.rows.own
    columns = matrices.gaussian(np.random.default_rng(1), (space.form.sectors, 3, space.n), space.split)
    block, out = space.empty(3), space.empty(3)
    block.sectors[:] = columns[..., own]
    for kernel in (kernel for kernel in kernels.KERNELS if kernel.suits(operator.held, 99)):
        operator.matrix.multiply_sectors(kernel, block, out)
        error = 1e-12 + 10 * operator.matrix.rounding(kernel)
        np.testing.assert_allclose(out.sectors, (columns @ whole.T)[..., own], rtol=0, atol=error)
        np.testing.assert_array_equal(operator.parts[0], whole[own])


def products(comm, counts, order):
    space = Space(Layout(Communicator(comm), counts), split=True)
    whole = matrices.dominant(space.n, real=True)[0]
    rows = np.array(whole[space.rows.own], order=order)
    multiplies_as(whole, DenseOperator.of_rows(space, [rows, rows.copy(order=order)]))


def hermitian_products(comm, counts, order, dtype):
    space = without_y(Space(Layout(Communicator(comm), counts), split=False))
    whole = matrices.dominant(space.n)[0].astype(dtype)
    multiplies_as(whole, DenseOperator.of_rows(space, [np.array(whole[space.rows.own], order=order)]))


def check(comm):
    ranks = np.arange(comm.size)
    products(comm, 70 + (ranks < 3), "C")
    products(comm, 40 - ranks % 3 * 2, "F")
    products(comm, 1 * (ranks < 2), "C")
    products(comm, 9 * ranks, "C")
    hermitian_products(comm, 40 - ranks % 3, "C", np.complex64)
    hermitian_products(comm, 30 - ranks % 2, "F", complex)
    hermitian_products(comm, 1 * (ranks < 2), "C", complex)
    with patch("bsempi._parallel.patches._LEAST_TALL_ROWS", 0):  # as for a large matrix on few ranks
        products(comm, 70 + (ranks < 3), "C")
    if comm.size in (5, 6):  # on five ranks, one lies outside the grid
        host = {"grid": (2, comm.size // 2), "block": (5, 3), "order": "column" if comm.size == 5 else "row"}
        for copy in (True, False):
            block_cyclic.check_products(comm, *matrices.dominant(47, real=True), host, copy=copy)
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
