"""Many pairs by a moving window."""

import numpy as np
import pytest
from scipy import sparse

import bsempi
from bsempi._kernels import ritz
from tests.support import hosts, matrices, reference
from tests.support.hosts import both_fields

pytestmark = pytest.mark.mpi
FIELD = {"real": True}  # which takes a sixth of the time
N, NEV = 640, 70  # three windows of LOBPCG, or two of Davidson
storages = pytest.mark.parametrize("storage", ["stored", "shell"])


def solve(A, B, storage, nev=NEV, **options):
    result = bsempi.solve(hosts.problem(A, B, "no copy" if storage == "shell" else "iterated"), nev, **options)
    assert set(result.method.split(", then ")) <= {"gd", "adaptive"}
    return result


@pytest.mark.case_sweep
@both_fields
@storages
def test_pairs_of_all_windows_are_right_and_orthogonal(real, storage):
    A, B = matrices.dominant(N, real=real)
    records = []
    result = solve(A, B, storage, monitor=records.append)
    reference.check(A, B, result)
    assert result.method == ("gd" if storage == "shell" else "adaptive")
    assert [record.iteration for record in records] == list(range(result.iterations + 1))
    assert all(len(record.eigenvalues) == len(record.residuals) == NEV for record in records)
    assert np.isnan(records[0].eigenvalues[-1])
    assert records[-1].converged == NEV
    np.testing.assert_allclose(records[-1].eigenvalues, result.eigenvalues, rtol=1e-12)


def test_the_small_problem_does_not_grow_with_nev(monkeypatch):
    orders, plain = [], ritz.skew_pairs
    monkeypatch.setattr(ritz, "skew_pairs", lambda K: (orders.append(K.shape[1]), plain(K))[1])
    A, B = matrices.dominant(N, real=True)
    reference.check(A, B, solve(A, B, "stored", 128, tol=1e-9), tol=1e-9)
    assert max(orders) <= 3 * 48


@pytest.mark.sweep
@storages
@pytest.mark.parametrize("splitting", [0, 1e-9])
def test_levels_that_straddle_each_edge(storage, splitting):
    levels = np.repeat(np.linspace(1, 4, N // 16), 16)  # the windows end after 24 and 47 pairs, or after 35
    A, B = matrices.with_levels(levels * (1 + splitting * np.arange(N) / N), **FIELD)
    reference.check(A, B, solve(A, B, storage), rtol=1e-12)


@pytest.mark.case_sweep
@storages
@pytest.mark.parametrize("tol", [1e-6, 1e-12])
def test_roots_that_symmetry_hides_in_each_window(storage, tol):
    hidden = [matrices.hidden_level(12, value) for value in (0.9, 1.1, 1.2, 1.3)]
    A, B = matrices.direct_sum(matrices.dominant(N, **FIELD), *hidden)
    result = solve(A, B, storage, tol=tol)
    reference.check(A, B, result, tol=1.3 * tol, rtol=1e-8)
    assert np.isclose(result.eigenvalues, 1.3).any()


@pytest.mark.sweep
@storages
def test_warm_starts_and_deflation(storage):
    A, B = matrices.dominant(N, **FIELD)
    cold = solve(A, B, storage, tol=1e-12)
    warm = solve(A, B, storage, tol=1e-10, initial=cold)
    reference.check(A, B, warm, tol=1.3e-10)
    assert warm.iterations < cold.iterations / 3
    following = solve(A, B, storage, tol=1e-10, deflate=cold)
    reference.check(A, B, following, tol=1.3e-10, skip=NEV)
    (X, Y), (later_X, later_Y) = cold.gather(), following.gather()
    assert np.abs(X.conj().T @ later_X - Y.conj().T @ later_Y).max() < 1e-12


@storages
def test_an_interrupted_solve_returns_nev_honest_pairs(storage):
    A, B = matrices.dominant(N, **FIELD)
    result = solve(A, B, storage, monitor=lambda record: record.converged > 38, raise_unconverged=False)
    assert (result.converged, result.reason) == (False, bsempi.Reason.STOPPED)
    true = reference.residuals(A, B, result.eigenvalues, *result.gather())
    np.testing.assert_allclose(result.residuals, true, rtol=0.3, atol=1e-15)
    assert true[:24].max() < 1.3e-14 < true[-1]


def test_lanczos_moves_a_window_too():
    n = 1400
    A = sparse.diags([-1.0, 2.01, -1.0], [-1, 0, 1], (n, n)).tocsr()
    result = bsempi.solve(bsempi.Problem.from_blocks(A, 0.004 * sparse.identity(n)), 270)
    assert result.method.startswith("lanczos")
    a = 2.01 - 2 * np.cos(np.pi * np.arange(1, 271) / (n + 1))
    np.testing.assert_allclose(result.eigenvalues, np.sqrt(a**2 - 0.004**2), rtol=1e-12)
    reference.check_vectors(A.toarray(), 0.004 * np.eye(n), result.eigenvalues, *result.gather())


@both_fields
def test_a_large_result_holds_its_vectors_once(real, monkeypatch):
    monkeypatch.setattr("bsempi._results.vectors._LEAST_SHARED_BYTES", 0)
    A, B = matrices.dominant(90, real=real)
    problem = bsempi.Problem.from_blocks(A, B)
    result = bsempi.solve(problem, 7)
    reference.check(A, B, result)
    np.testing.assert_array_equal([hosts.whole(result.X), hosts.whole(result.Y)], result.gather())
    reference.check(A, B, bsempi.solve(problem, 3, deflate=result, tol=1e-12), tol=1e-12, skip=7)
    if real != hosts.COMPLEX_BUILD and problem.rows:
        assert np.shares_memory(result.X.getDenseArray(), result._vectors.halves()[0])
