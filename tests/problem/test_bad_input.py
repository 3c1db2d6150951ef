import warnings

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

import bsempi
from bsempi import InputError, Problem
from tests.support import hosts, matrices, reference
from tests.support.hosts import both_fields, mat, needs_complex
from tests.support.methods import all_methods

pytestmark = pytest.mark.mpi
A, B = matrices.dominant(40, real=True)
storages = pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix, mat])


def spoiled(matrix, value, at=(39, 2)):
    matrix = matrix.copy()
    matrix[at] += value
    return matrix


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Problem.from_blocks(A[:, :5], B), "square"),
        (lambda: Problem.from_blocks(A, B[:5, :5]), "A is 40×40 and B is 5×5"),
        (lambda: Problem.from_blocks(mat(A), mat(B[:5, :5])), "A is 40×40 and B is 5×5"),
        (lambda: Problem.from_blocks("A.mtx", B), "must hold numbers"),
        (lambda: Problem.from_blocks(None, B), "must hold numbers"),
        (lambda: Problem.from_blocks(PETSc.Mat(), B), "never created"),
        (lambda: Problem.from_blocks(A[:0, :0]), "at least one row"),
        (lambda: Problem.from_omega(np.eye(5)), "even order"),
        (lambda: Problem.from_omega(matrices.hamiltonian(A, B)), "looks like H given as Ω"),
        (lambda: Problem.from_hamiltonian(matrices.omega(A, B)), "looks like Ω given as H"),
        (lambda: Problem.from_omega(np.kron(np.diag([1, 2]), A)), "not of the form"),
        (lambda: Problem.from_omega(spoiled(matrices.omega(A, B), np.nan)), "NaN"),
        (lambda: Problem.from_callback(print, 10, local_rows=11), "local_rows and n disagree"),
        (lambda: hosts.callback(A, B, diagonal=np.ones(77)), "77 rows, but A has 40"),
        (lambda: bsempi.williamson(A + 1e-3j, 1), "must be real"),
        (lambda: bsempi.williamson(spoiled(A, np.inf), 1), "row 40, column 3"),
        (lambda: bsempi.solve(A, 1), "takes a Problem"),
        (lambda: bsempi.solve(Problem.from_callback(lambda X, Y: (X[:, :1], Y), 40), 1), "returned shape"),
    ],
)
def test_a_bad_problem_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@storages
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nan_is_found_where_it_is(store, value):
    with pytest.raises(InputError, match="B holds NaN or infinity at row 40, column 3"):
        Problem.from_blocks(store(A), store(spoiled(B, value)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nev": None}, "nev.*missing"),
        ({"nev": 0}, "nev must be an integer"),
        ({"nev": 2.5}, "nev must be an integer"),
        ({"nev": 41}, "more than the 40"),
        ({"tol": np.nan}, "tol must be a positive"),
        ({"method": "davidson"}, "method must be one of adaptive"),
        ({"preconditioner": 3}, "preconditioner must be one of"),
        ({"block_size": 1}, "block_size = 1 is less than nev = 2"),
        ({"initial": (np.ones((77, 2)), None)}, "77 rows, but A has 40"),
        ({"initial": (np.full((40, 2), np.nan), None)}, "NaN"),
        ({"deflate": (np.ones((40, 2)), None)}, "deflate must hold eigenvectors"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        bsempi.solve(Problem.from_blocks(A, B), **{"nev": 2} | options)


@pytest.mark.mpi(min_size=2)
def test_a_mismatch_names_both_sides():
    with pytest.raises(InputError, match="rows of B and those of A have different layouts"):
        Problem.from_blocks(mat(A), mat(B, counts=hosts.uneven(40)))
    with pytest.raises(InputError, match="B and A are on different communicators"):
        Problem.from_blocks(mat(A), mat(B, comm=MPI.COMM_SELF))
    pc = PETSc.PC().create()
    pc.setType("jacobi")
    pc.setOperators(mat(A, counts=hosts.uneven(40)))
    with pytest.raises(InputError, match="preconditioner and those of the problem have different layouts"):
        bsempi.solve(Problem.from_blocks(A, B), 2, preconditioner=pc)


@both_fields
@storages
@pytest.mark.direct
def test_slight_asymmetry_is_repaired_with_a_warning(real, store, recwarn):
    A, B = matrices.banded(400, real=real, mass=1)
    problem = Problem.from_blocks(store(spoiled(A, 2e-6, (399, 2))), store(B))
    assert [str(warning.message).count("off by 2.00e-06") for warning in recwarn] == [1] * (hosts.WORLD.rank == 0)
    reference.check(spoiled(spoiled(A, 1e-6, (399, 2)), 1e-6, (2, 399)), B, bsempi.solve(problem, 2))


@both_fields
@storages
@pytest.mark.parametrize("triangle", [np.tril, np.triu])
@pytest.mark.filterwarnings("ignore::bsempi.StructureWarning")
@pytest.mark.direct
def test_one_triangle_is_refused_unless_it_is_to_be_mirrored(real, store, triangle):
    A, B = matrices.dominant(40, real=real)
    M = matrices.real_form(A, B)
    for make in (
        lambda **repair: bsempi.solve(Problem.from_blocks(store(A), store(triangle(B)), **repair), 2),
        lambda **repair: bsempi.solve(Problem.from_omega(store(triangle(matrices.omega(A, B))), **repair), 2),
        lambda **repair: bsempi.williamson(store(triangle(M)), 2, **repair),
    ):
        with pytest.raises(InputError, match=r"worst entry.*triangle is stored"):
            make()
        np.testing.assert_allclose(make(repair=True).eigenvalues, reference.eigenvalues(A, B)[:2], rtol=1e-12)


@needs_complex
@pytest.mark.parametrize("storage", ["dense", "sparse", "shell", "callback"])
def test_a_hermitian_b_is_caught_before_the_iteration(storage):
    A = matrices.dominant(40)[0]
    with pytest.raises(InputError, match="rather than"):
        bsempi.solve(hosts.problem(A, 0.1 * A, storage), 2, monitor=pytest.fail)


@all_methods
def test_a_shell_that_is_not_hermitian_is_caught_before_the_iteration(method):
    with pytest.raises(InputError, match="not Hermitian"):
        bsempi.solve(hosts.problem(spoiled(A, 1e-3), B, "shell"), 2, method=method, monitor=pytest.fail)


def test_a_shell_of_h_given_as_omega_is_caught():
    with pytest.raises(InputError, match="H given as Ω"):
        bsempi.solve(Problem.from_omega(mat(matrices.hamiltonian(A, B), "shell")), 2)


@pytest.mark.direct
@pytest.mark.skipif(hosts.COMPLEX_BUILD, reason="needs a real PETSc")
def test_a_real_build_refuses_complex_input_and_names_the_fix():
    for make in (
        lambda: Problem.from_blocks(*matrices.dominant(40)),
        lambda: Problem.from_blocks(*matrices.dominant(40), copy=False),
        lambda: Problem.from_omega(matrices.omega(*matrices.dominant(40))),
        lambda: bsempi.solve(Problem.from_callback(lambda X, Y: (1j * X, Y), 40), 1),
        lambda: bsempi.models.hbn(4),
        lambda: bsempi.models.gauss(40).omega,
    ):
        with pytest.raises(InputError, match="--with-scalar-type=complex"):
            make()
    reference.check(A, B, bsempi.solve(Problem.from_blocks(A + 0j, B + 0j), 2))


@pytest.mark.mpi
@hosts.both_fields
@pytest.mark.parametrize("empty", [np.s_[20:], np.s_[:20], np.s_[:, 20:]], ids=["lower", "upper", "right"])
@pytest.mark.direct
def test_a_half_filled_hamiltonian_is_completed_and_not_halved(real, empty):
    A, B = matrices.dominant(20, real=real)
    H = matrices.hamiltonian(A, B)
    H[empty] = 0
    with pytest.raises(InputError, match=r"Only half of the matrix is filled.*repair=True"):
        Problem.from_hamiltonian(H)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bsempi.StructureWarning)
        reference.check(A, B, bsempi.solve(Problem.from_hamiltonian(H, repair=True), 2))


@pytest.mark.mpi
@hosts.needs_complex
@pytest.mark.parametrize("repair", [False, True])
def test_repair_is_neither_advised_nor_done_where_a_mean_loses_a_part(repair):
    A, B = matrices.dominant(20)
    for make, cause in (
        (lambda: Problem.from_hamiltonian(np.block([[A, B], [B.conj(), -A.conj()]]), repair=repair), "wrong sign"),
        (lambda: Problem.from_hamiltonian(np.block([[A, B], [-B, -A]]), repair=repair), "not conjugated"),
        (lambda: Problem.from_blocks(B, A, repair=repair), "swapped"),
    ):
        with pytest.raises(InputError, match=cause) as caught:
            make()
        assert "repair" not in str(caught.value)
    with pytest.raises(InputError, match=r"describe different problems\. .*general=True") as caught:
        Problem.from_omega(np.block([[A, B], [B.conj(), 1.2 * A.conj()]]))
    assert "repair" not in str(caught.value)
