"""What only Debian's builds have: parallel direct solvers and parallel HDF5. Run by test_debian.py on several ranks."""

import sys
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI
from scipy import sparse

import bsempi
from bsempi._cli.main import main
from bsempi._direct import distributed, parallel_ldl
from bsempi._direct.interface import Direct
from bsempi._formats import hdf5_writer
from bsempi._parallel import messages
from bsempi._parallel.layout import Layout
from bsempi._parallel.runtime import complex_build
from tests.support import matrices, reference


def factors(real):
    A, B = matrices.banded(150, real=real)
    problem = bsempi.Problem.from_blocks(sparse.csr_matrix(A), sparse.csr_matrix(B))
    for options in ({"method": "lanczos"}, {"preconditioner": "shifted-factor"}, {"preconditioner": "cholesky"}):
        reference.check(A, B, result := bsempi.solve(problem, 5, **options))
    found = bsempi.verify(problem, result)
    assert (found.passed, found.proof) == (True, True), found.message
    X, Y = result.gather()
    found = bsempi.verify(problem, (result.eigenvalues[1:], X[:, 1:], Y[:, 1:]))
    assert (found.complete, found.proof) == (False, True), found.message

    indefinite = A - 1.5 * np.linalg.eigvalsh(matrices.omega(A, B))[0] * np.eye(len(A))
    singular = np.kron(np.eye(75), np.ones((2, 2)))  # which gives a pivot of exactly zero
    for a, b in ((indefinite, B), (singular, 0 * singular)):
        try:
            bsempi.solve(bsempi.Problem.from_blocks(sparse.csr_matrix(a), sparse.csr_matrix(b)), 2, method="lanczos")
        except bsempi.NotDefiniteError as error:
            assert (error.direction.conj() @ matrices.omega(a, b) @ error.direction).real < 1e-12
        else:
            raise AssertionError("a problem that is not definite was solved")


def a_shift_that_cancels_whole_rows():
    levels = np.repeat([1.0, 2.0, 3.0], 4)
    problem = bsempi.Problem.from_blocks(sparse.diags(levels).tocsr())
    direct = Direct(problem._operator)
    assert direct.distributed
    with problem._operator.comm.working():
        assert distributed.count_below(direct.matrix(), 2.0, 1e-12) is None
        assert distributed.count_below(direct.matrix(), 2.5, 1e-12) == 8


def job(folder, n):
    A, B = matrices.dominant(n, real=not complex_build())
    if MPI.COMM_WORLD.rank == 0:
        np.savez(folder / "m.npz", A=A, B=B)
        (folder / "job.yaml").write_text("problem: {a: m.npz, b: m.npz}\nsolver: {nev: 1}\n")
    MPI.COMM_WORLD.barrier()
    words = ["run", str(folder / "job.yaml"), f"output.directory={folder / str(n)}", "--resume"]
    assert n < 9 or main([*words, "solver.max_iterations=3"]) == 3
    assert main(words) == 0
    reference.check(A, B, bsempi.load_result(folder / str(n)))


try:
    assert (parallel_ldl.package(), h5py.get_config().mpi) == (sys.argv[1], True)
    gather, Layout.gather_matrix = Layout.gather_matrix, None
    for real in (True, False)[: 1 + complex_build()]:
        factors(real)
    a_shift_that_cancels_whole_rows()
    Layout.gather_matrix, hdf5_writer._by_root = gather, None
    job(Path(sys.argv[2]), 200)
    messages.PIECE_BYTES = 2**9  # as if a rank's rows were too many for one write
    job(Path(sys.argv[2]), 120)
    job(Path(sys.argv[2]), 1)  # a rank without rows
except BaseException:
    sys.excepthook(*sys.exc_info())
    MPI.COMM_WORLD.Abort(1)
