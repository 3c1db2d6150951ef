"""Without B the problem is Hermitian of order n, in every form that it may come in."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import bsempi
from tests.support import hosts, matrices, random_problems, reference

pytestmark = pytest.mark.mpi
kinds = pytest.mark.parametrize("real", [True, False][: 1 + hosts.COMPLEX_BUILD])
FORMS = {
    "array": lambda A: bsempi.Problem.from_blocks(A),
    "columns": lambda A: bsempi.Problem.from_blocks(np.asfortranarray(A)),
    "sparse": lambda A: bsempi.Problem.from_blocks(sparse.csr_matrix(np.triu(np.tril(A, 3), -3))),
    "dense Mat": lambda A: bsempi.Problem.from_blocks(hosts.mat(A, "dense")),
    "shell": lambda A: bsempi.Problem.from_blocks(hosts.mat(A, "block-shell"), diagonal=A.diagonal()),
    "no copy": lambda A: bsempi.Problem.from_blocks(A, copy=False),
    "no copy of a Mat": lambda A: bsempi.Problem.from_blocks(hosts.mat(A, "dense"), copy=False),
}


def given(form, real, n=121):
    A = matrices.dominant(n, real=real)[0]
    return np.triu(np.tril(A, 3), -3) if form == "sparse" else A, FORMS[form](A)


@kinds
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", [method for method in random_problems.METHODS if method != "auto"])
@pytest.mark.iterates
def test_every_method_on_every_form(real, form, method):
    A, problem = given(form, real)
    result = bsempi.solve(problem, 4, method=method)
    reference.check(A, 0 * A, result, tol=1.3e-14)  # the norm of a shell is an estimate
    assert not result.gather()[1].any()


@kinds
@pytest.mark.parametrize("form", ["array", "sparse", "shell"])
@pytest.mark.iterates
def test_ranges_windows_and_deflation(real, form):
    A, problem = given(form, real, 301)
    values, watched = np.linalg.eigvalsh(A), {"monitor": lambda record: None, "tol": 1e-11}
    first = bsempi.solve(problem, 3, above=values[149:151].mean(), **watched)
    reference.check(A, 0 * A, first, tol=1.3e-11, skip=150)
    reference.check(A, 0 * A, bsempi.solve(problem, up_to=values[6:8].mean(), **watched), tol=1.3e-11)
    lowest = bsempi.solve(problem, 45, preconditioner="shifted-diagonal", **watched)
    reference.check(A, 0 * A, lowest, tol=1.3e-11)
    reference.check(A, 0 * A, bsempi.solve(problem, 2, deflate=lowest, **watched), tol=1.3e-11, skip=45)
    assert bsempi.verify(problem, first)


@kinds
def test_it_takes_half_the_flops_of_the_coupled_problem(real):
    A, B = matrices.dominant(200, real=real)
    flops = [
        (counts := bsempi.solve(bsempi.Problem.from_blocks(A, block), 5, method="adaptive").counts)["flops"]
        / counts["operator_vectors"]
        for block in (None, 1e-9 * B)
    ]
    assert flops[0] < 0.55 * flops[1]


@kinds
def test_verify_sees_a_y_that_should_not_be_there(real):
    A, problem = given("array", real, 30)
    values, X = np.linalg.eigh(A)
    assert bsempi.verify(problem, (values[:2], X[:, :2], 0 * X[:, :2]), tol=1e-13)
    found = bsempi.verify(problem, (values[:2], X[:, :2], 1e-8 * X[:, :2]), tol=1e-13)
    expected = reference.residuals(A, 0 * A, values[:2], X[:, :2], 1e-8 * X[:, :2])
    np.testing.assert_allclose(found.residuals, expected, rtol=1e-4)


@kinds
def test_the_spectrum_takes_fewer_steps_than_on_both_halves(real):
    A, problem = given("array", real, 400)
    dipoles, energies = matrices.gaussian(np.random.default_rng(0), (400, 2), False), np.linspace(0, A.max().real, 90)
    options = {"broadening": 0.03 * energies[-1], "tol": 1e-6}
    found = bsempi.spectrum(problem, dipoles, energies, **options)
    both = bsempi.spectrum(bsempi.Problem.from_blocks(A, 0 * A), dipoles, energies, **options)
    np.testing.assert_allclose(found.intensity, both.intensity, atol=2e-6 * both.intensity.max())
    assert found.iterations < 0.7 * both.iterations


def test_changes_of_a_matrix_that_is_not_copied_are_seen():
    A = matrices.dominant(90, real=True)[0]
    problem = bsempi.Problem.from_blocks(A, copy=False)
    bsempi.solve(problem, 2)
    A *= 3
    before = A.copy()
    reference.check(A, 0 * A, result := bsempi.solve(problem, 2))
    assert np.array_equal(A, before) and result.preconditioner == "shifted-core"


def peak_of(task):
    tracemalloc.start()
    try:
        return task(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@kinds
@pytest.mark.case_sweep
@pytest.mark.filterwarnings("ignore::bsempi.StructureWarning")
@pytest.mark.parametrize("exact", [True, False])
def test_a_single_precision_kernel_stays_one_and_gives_the_answers_of_double_precision(real, exact):
    """The transition energies are added in double precision. The mean of an asymmetric kernel is rounded."""
    n, rng = 1500 if real else 1100, np.random.default_rng(0)
    kernel = matrices.gaussian(rng, (n, n), real) * 0.02 / np.sqrt(n)
    kernel = (kernel + kernel.conj().T).astype(np.float32 if real else np.complex64)
    kernel *= 1 + 2e-7 * (not exact) * matrices.gaussian(rng, (n, n), real)
    A = kernel + np.diag(np.linspace(1, 20, n))
    problem = bsempi.Problem.from_blocks(A)
    assert problem._operator.held.in_single
    mean = ((kernel.astype(A.dtype) + kernel.conj().T) / 2).astype(kernel.dtype)
    diagonal = np.diag(A.diagonal().real)
    result, A = bsempi.solve(problem, 3, method="adaptive"), mean - np.diag(mean.diagonal()) + diagonal
    reference.check_vectors(A, 0 * A, result.eigenvalues, *result.gather())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_matrix_that_is_not_copied_takes_little_memory(dtype):
    A = (np.diag(np.linspace(1, 20, 3000)) + 1e-4).astype(dtype)
    result, peak = peak_of(lambda: bsempi.solve(bsempi.Problem.from_blocks(A, copy=False), 2))
    reference.check_vectors(A.astype(float), sparse.csr_matrix(A.shape), result.eigenvalues, *result.gather())
    assert peak < 0.25 * 8 * A.size
