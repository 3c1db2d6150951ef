import numpy as np
import pytest

import bsempi
from tests.support import hosts, matrices, reference
from tests.support.hosts import both_fields

pytestmark = pytest.mark.mpi
storages = pytest.mark.parametrize("storage", ["dense", "sparse", "callback"])


def solved(real, storage, nev=5, **options):
    """Every level is double."""
    A, B = matrices.direct_sum(*[matrices.banded(35, real=real, mass=0.3)] * 2)
    problem = hosts.problem(A, B, storage)
    return A, B, problem, bsempi.solve(problem, nev, **options)


@both_fields
@storages
@pytest.mark.parametrize("nev", [4, 5], ids=["whole levels", "a level cut"])
@pytest.mark.direct
def test_a_right_result_passes(real, storage, nev):
    *_, problem, result = solved(real, storage, nev)
    found = bsempi.verify(problem, result)
    assert found.passed
    assert found.proof == (storage != "callback")
    assert ("proved by inertia" if found.proof else "evidence rather than proof") in found.message


@both_fields
@storages
@pytest.mark.parametrize("missing", [0, 3])
@pytest.mark.direct
def test_a_missing_root_fails(real, storage, missing):
    *_, problem, result = solved(real, storage)
    found = bsempi.verify(
        problem, tuple(np.delete(part, missing, axis=-1) for part in (result.eigenvalues, *result.gather()))
    )
    assert not found
    assert not found.complete
    assert found.residuals.max() <= 1e-14


@storages
@pytest.mark.direct
def test_wrong_values_and_repeated_vectors_fail(storage):
    *_, problem, result = solved(True, storage)
    values, (X, Y) = result.eigenvalues, result.gather()
    assert "residual" in bsempi.verify(problem, (values * (1 + 1e-9), X, Y)).message.split("FAILED")[1]
    repeated = [0, 0, 2, 3, 4]
    assert "not C_n-orthonormal" in bsempi.verify(problem, (values, X[:, repeated], Y[:, repeated])).message


@storages
@pytest.mark.direct
def test_error_bounds_hold_and_are_not_far_off(storage):
    A, B, problem, result = solved(True, storage)
    values = result.eigenvalues * (1 + 1e-7)
    bounds = bsempi.verify(problem, (values, *result.gather()), tol=1e-6).error_bounds
    error = abs(values - reference.eigenvalues(A, B)[:5])
    assert (error <= bounds).all()
    assert (bounds <= 10 * error).all()


@pytest.mark.parametrize("ordering", ["xxpp", "xpxp"])
def test_williamson_and_a_large_sparse_matrix(ordering):
    from scipy import sparse

    M = sparse.diags([-1, 2.001, -1], [-1, 0, 1], (4000, 4000)) + sparse.diags(np.linspace(0, 1, 4000))
    found = bsempi.verify(M, bsempi.williamson(M, 3, ordering=ordering))
    assert found.passed
    assert found.proof


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::bsempi.InstabilityWarning")
@pytest.mark.parametrize("storage", ["dense", "callback"])
@pytest.mark.direct
def test_states_above_a_negative_root_pass(storage):
    A = np.diag(np.linspace(1, 3, 200)) - 0.012
    problem, values = hosts.problem(A, 0 * A, storage), np.linalg.eigvalsh(A)
    result = bsempi.solve(problem, 4, tamm_dancoff=True, above=1e-3)
    np.testing.assert_allclose(result.eigenvalues, values[1:5], rtol=1e-12)
    assert values[0] < 0
    assert bsempi.verify(problem, result)


@pytest.mark.mpi
@pytest.mark.parametrize("storage", ["dense", "callback"])
def test_a_further_copy_of_the_top_level_is_not_missing(storage):
    A = 2.5 * np.eye(200) - np.roll(np.eye(200), 1, 0) - np.roll(np.eye(200), -1, 0)
    values, X = np.linalg.eigh(A)  # one level, and then pairs
    X = X + 5e-5 * np.random.default_rng(0).normal(size=X.shape) / np.sqrt(200)
    problem = hosts.problem(A, 0 * A, storage)
    assert bsempi.verify(problem, (values[:4], X[:, :4], 0 * X[:, :4]), tol=1e-4)
    assert not bsempi.verify(problem, (values[1:5], X[:, 1:5], 0 * X[:, :4]), tol=1e-4).complete


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore::bsempi.StructureWarning")
@pytest.mark.direct
def test_a_result_of_a_repaired_matrix_passes():
    triangle = np.tril(matrices.real_form(*matrices.dominant(40, real=True)))
    assert bsempi.verify(triangle, bsempi.williamson(triangle, 3, repair=True))


def blurred_copies(copies, noise, edge=530.0):
    """The lowest 30 levels of a core edge whose levels are all double, with so many copies of each."""
    m, rng = 200, np.random.default_rng(0)
    G = rng.normal(size=(m, m))
    a = np.diag(edge + np.linspace(0, 2, m)) + 0.003 * (G + G.T)
    A, V = np.kron(np.eye(2), a), np.kron(np.eye(2)[:, :copies], np.linalg.eigh(a)[1][:, :30])
    X = np.linalg.qr(V + noise * rng.normal(size=V.shape))[0]
    values, mixing = np.linalg.eigh(X.T @ A @ X)
    return A, (values, X @ mixing, 0 * X)


@storages
@pytest.mark.parametrize("noise", [1e-9, 2e-4, 2e-3])
@pytest.mark.direct
def test_half_of_the_states_is_never_complete_however_the_errors_overlap(storage, noise):
    A, states = blurred_copies(1, noise)
    found = bsempi.verify(hosts.problem(A, 0 * A, storage), states, tol=1e-3)
    assert not found.complete
    assert not found.passed


@pytest.mark.direct
def test_overlapping_errors_are_proved_complete_where_they_are():
    A, states = blurred_copies(2, 2e-5)
    found = bsempi.verify(bsempi.Problem.from_blocks(A), states, tol=1e-5)
    assert found.passed
    assert found.proof


@pytest.mark.direct
def test_a_tolerance_that_is_too_loose_to_tell_is_named():
    A, states = blurred_copies(2, 1e-2)
    found = bsempi.verify(bsempi.Problem.from_blocks(A), states, tol=1e-3)
    assert found.residuals.max() < 1e-3
    assert (found.passed, found.complete, found.proof) == (False, False, False)
    assert "too loose to tell" in found.message


@pytest.mark.direct
def test_wrong_values_beside_a_mask_do_not_pass_by_their_residuals():
    A, X = np.diag(np.append(np.linspace(1, 2, 30), 1e30)), np.eye(31)[:, :2]
    found = bsempi.verify(bsempi.Problem.from_blocks(A), ([4e9, 5e9], X, 0 * X))
    assert found.residuals.max() < 1e-14
    assert not found.passed


@pytest.mark.direct
def test_one_state_given_twice_is_not_complete():
    X = np.eye(4)[:, [1, 1, 2]]
    assert not bsempi.verify(bsempi.Problem.from_blocks(np.diag([1.0, 2, 3, 4])), ([2.0, 2, 3], X, 0 * X)).complete
