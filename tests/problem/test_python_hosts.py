"""Rows that each rank holds, SciPy's operators, and results that Python saves."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import bsempi
from bsempi import Problem
from tests.support import hosts, matrices, reference
from tests.support.hosts import WORLD

pytestmark = pytest.mark.mpi
kinds = pytest.mark.parametrize("real", [True, pytest.param(False, marks=hosts.needs_complex)])


def own(matrix):
    """Unevenly, and with none on the second of three or more ranks."""
    ends = [0, *sorted([7, 7, 20, 25][: WORLD.size - 1]), len(matrix)]
    return matrix[ends[WORLD.rank] : ends[WORLD.rank + 1]]


@kinds
@pytest.mark.parametrize("storage", [np.array, np.asfortranarray, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.direct
def test_local_rows(real, storage, coupled):
    A, B = matrices.dominant(60, real=real)
    problem = Problem.from_local_rows(storage(own(A)), storage(own(B)) if coupled else None, comm=WORLD)
    assert len(problem.rows) == len(own(A))
    reference.check(A, B * coupled, bsempi.solve(problem, 4))


def test_local_rows_that_do_not_fit():
    A, B = matrices.dominant(60, real=True)
    for rows in ((own(A)[:, 1:],), (own(A), own(B)[WORLD.rank == 0 :])):
        with pytest.raises(bsempi.InputError, match="add up to square"):
            Problem.from_local_rows(*rows)
    with pytest.raises(bsempi.InputError, match="must be a matrix"):
        Problem.from_local_rows(own(A) if WORLD.rank else np.ones(3))
    with pytest.raises(bsempi.InputError, match="symmetric"):
        Problem.from_local_rows(own(A), own(np.triu(B) + B))


@kinds
@pytest.mark.parametrize("given", ["both", "A", "B", "Omega"])
def test_linear_operators(real, given):
    A, B = matrices.dominant(200, real=real)
    by_vector = LinearOperator(A.shape, matvec=A.dot, dtype=A.dtype)
    problem = {
        "both": lambda: Problem.from_blocks(by_vector, aslinearoperator(B), diagonal=A.diagonal()),
        "A": lambda: Problem.from_blocks(by_vector),
        "B": lambda: Problem.from_blocks(A, aslinearoperator(B)),
        "Omega": lambda: Problem.from_omega(aslinearoperator(matrices.omega(A, B))),
    }[given]()
    reference.check(A, B * (given != "A"), bsempi.solve(problem, 3))


def test_the_constructor_points_to_from_blocks():
    for matrices_given in ([np.eye(2)], [np.eye(2), np.eye(2)]):
        with pytest.raises(bsempi.InputError, match="from_blocks"):
            Problem(*matrices_given)


@pytest.mark.direct
def test_a_saved_result_and_its_table(shared_path):
    A, B = matrices.dominant(60, real=True)
    result = bsempi.solve(Problem.from_blocks(A, B), 50)
    result.save(shared_path / "saved.h5")
    reference.check(A, B, stored := bsempi.load_result(shared_path / "saved.h5"))
    assert (stored.format_version, stored.summary["message"]) == (1, result.message)
    assert result._repr_html_().count("<tr>") == 42
    assert f"{result.eigenvalues[-1]:.15g}" in result._repr_html_()

    (modes := bsempi.williamson(np.diag([1.0, 4.0]), 1)).save(shared_path)
    np.testing.assert_array_equal(bsempi.load_result(shared_path).S, modes.gather())
    for path, words in ((shared_path, "already"), (shared_path / "no/r.h5", "no folder")):
        with pytest.raises(bsempi.InputError, match=words):
            result.save(path)


def test_a_mat_on_a_device_is_refused_by_name():
    class OnDevice(PETSc.Mat):
        """No device is at hand, so a Mat in host memory gives the name of one."""

        def getType(self):
            return "seqdensecuda"

    with pytest.raises(bsempi.InputError, match="seqdensecuda, which lives on a device"):
        Problem.from_blocks(OnDevice().createDense((2, 2), comm=PETSc.COMM_SELF).setUp())
