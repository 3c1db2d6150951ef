"""Squeezed states, very wide levels, mixed units and negative roots, with default options."""

import numpy as np
import pytest
from scipy import sparse

import bsempi
from bsempi._methods.lobpcg.algorithm import Lobpcg
from tests.support import hosts, matrices, random_problems, reference
from tests.support.hosts import both_fields
from tests.support.judge import judge

pytestmark = pytest.mark.mpi
VALUES = np.linspace(1, 3, 10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("decibels", [25, 40])
@pytest.mark.direct
def test_a_squeezed_thermal_state_reaches_the_tolerance(decibels, seed):
    M = matrices.gaussian_state(VALUES, decibels, seed)
    result = bsempi.williamson(M, 10)
    assert result.converged
    np.testing.assert_allclose(result.eigenvalues, VALUES, rtol=1e-15 * np.linalg.cond(M))
    reference.check_symplectic(M, result.eigenvalues, result.gather())


@pytest.fixture
def blocks_used(monkeypatch):
    sizes, plain = [], Lobpcg.__init__
    monkeypatch.setattr(
        Lobpcg, "__init__", lambda self, *args: (sizes.append(args[4].block_size), plain(self, *args))[1]
    )
    return sizes


@pytest.mark.parametrize("convert", [np.diag, sparse.diags])
@pytest.mark.direct
def test_a_cluster_far_wider_than_the_block_goes_to_the_dense_method_soon(convert, blocks_used):
    values = 1 + np.logspace(-12, 0, 1000)
    result = bsempi.solve(bsempi.Problem.from_blocks(convert(values)), 10)
    np.testing.assert_allclose(result.eigenvalues, values[:10], rtol=0, atol=2e-14)
    reference.check_vectors(np.diag(values), np.zeros((1000, 1000)), result.eigenvalues, *result.gather())
    assert result.iterations <= 30
    assert max(blocks_used, default=0) <= 30


def test_where_the_dense_method_is_ruled_out_the_block_stays_bounded(blocks_used):
    rotations = sparse.kron([[0.8, 0.6], [-0.6, 0.8]], sparse.identity(500))  # so that the diagonal is no guide
    A = (rotations @ sparse.diags(1 + np.logspace(-12, 0, 1000)) @ rotations.T).tocsr()
    A = (A + A.T) / 2
    result = bsempi.solve(bsempi.Problem.from_blocks(A, copy=False), 10, max_iterations=80, raise_unconverged=False)
    assert max(blocks_used) <= 128
    assert "dense" not in result.method
    true = reference.residuals(A.toarray(), np.zeros(A.shape), result.eigenvalues, *result.gather())
    assert result.converged == (true.max() < 1.3e-14)


def test_a_pure_state():
    M = matrices.gaussian_state(np.ones(200), 10)
    result = bsempi.williamson(M, 10)
    np.testing.assert_allclose(result.eigenvalues, 1, rtol=1e-13)
    reference.check_symplectic(M, result.eigenvalues, result.gather())


@pytest.mark.parametrize("storage", ["dense", "sparse", "shell"])
@pytest.mark.parametrize("ordering", ["xxpp", "xpxp"])
@pytest.mark.parametrize("uniform", [True, False])
def test_positions_and_momenta_in_very_different_units(storage, ordering, uniform):
    n = 40
    values, d = np.linspace(1, 3, n), np.full(n, 1e-4) if uniform else np.geomspace(1e-5, 1e3, n)
    plain, F = matrices.gaussian_state(values, 6), np.concatenate([d, 1 / d])
    order = np.arange(2 * n).reshape(2, n).T.ravel() if ordering == "xpxp" else np.arange(2 * n)
    M = (F[:, None] * plain * F)[np.ix_(order, order)]
    given = hosts.mat(M, "shell") if storage == "shell" else hosts.mat(M) if storage == "sparse" else M
    result = bsempi.williamson(given, 4, ordering=ordering, diagonal=None if uniform else M.diagonal())
    np.testing.assert_allclose(result.eigenvalues, values[:4], rtol=1e-12)
    reference.check_symplectic(plain, result.eigenvalues, F[:, None] * result.gather()[np.argsort(order)], 1e-13)


@both_fields
@pytest.mark.parametrize("storage", ["dense", "sparse", "shell", "callback"])
@pytest.mark.parametrize("shift", [1.05, 30])
@pytest.mark.filterwarnings("ignore::bsempi.InstabilityWarning")
def test_negative_tamm_dancoff_roots_are_returned(real, storage, shift, recwarn):
    A, B = matrices.dominant(150, real=real)
    A -= shift * np.eye(150)
    result = bsempi.solve(hosts.problem(A, B, storage), 5, tamm_dancoff=True, tol=1e-12)
    X, Y = result.gather()
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(A)[:5], rtol=0, atol=1e-13 * shift)
    assert result.eigenvalues[0] < 0
    assert not Y.any()
    assert np.linalg.norm(A @ X - X * result.eigenvalues, 2) < 1e-11 * shift
    assert [warning.category for warning in recwarn] == [bsempi.InstabilityWarning] * (hosts.WORLD.rank == 0)


def test_the_fall_after_a_late_level_crossing_is_no_floor():
    case = random_problems.Case(
        "levels", 500, 2, True, 0.7238160636607388, 7.470571062780605, "no copy", "default", 828
    )
    outcome = judge(case)
    assert outcome.verdict == "right", outcome.details
