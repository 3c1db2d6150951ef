import sys

import numpy as np
import pytest
from scipy import linalg, sparse

from bsempi._kernels import stacks
from bsempi._kernels.cholesky import cholesky, softest_vector
from bsempi._kernels.inertia import negative_eigenvalues
from bsempi._kernels.ritz import ihl_directions, rayleigh_ritz
from bsempi._kernels.skew import gram_schmidt, skew_pairs
from bsempi._kernels.stacks import tr
from tests.support import matrices

sectors = pytest.mark.parametrize(
    "s", [stacks.GENERAL, stacks.SPLIT, stacks.HERMITIAN], ids=["general", "split", "hermitian"]
)


def orthogonal(rng, s, pairs):
    real, imaginary = rng.standard_normal((2, *s.zeros(pairs, pairs).shape))
    return np.linalg.qr(real + 1j * imaginary if s is stacks.HERMITIAN else real)[0]


def pencil(s, theta, seed=0):
    """(G, K) with these Ritz values, in a random basis."""
    rng = np.random.default_rng(seed)
    T = orthogonal(rng, s, len(theta)) * rng.uniform(0.5, 2, s.width * len(theta)) @ orthogonal(rng, s, len(theta))
    G = stacks.identity(len(theta), s) * stacks.per_column(theta, s)
    return stacks.congruence(G, T), stacks.skew_congruence(stacks.unit_skew(len(theta), s), T)


@sectors
def test_pairs_stay_exact_in_clusters_and_at_zero(s):
    sigma = np.array([3, 2, 2, 2, 1, 1e-13, 0, 0])
    normal = stacks.unit_skew(8, s) * stacks.per_column(sigma, s)
    K = stacks.skew_congruence(normal, orthogonal(np.random.default_rng(0), s, 8))
    found, Q = skew_pairs(K)
    np.testing.assert_allclose(found, sigma, atol=1e-14)
    np.testing.assert_allclose(tr(Q) @ Q, stacks.identity(8, s), atol=1e-14)
    # LAPACK's SVD drops entries below about 100 ε of their neighbours, and libraries differ in which they drop.
    np.testing.assert_allclose(tr(Q) @ K @ Q[::-1], normal, atol=1e-14 * sigma[0])


@sectors
def test_gram_schmidt_moves_no_pair_more_than_it_was_off(s):
    J = stacks.unit_skew(6, s)
    K = stacks.skew_congruence(J, stacks.identity(6, s) + 1e-4 * np.random.default_rng(0).standard_normal(J.shape))
    T = gram_schmidt(K)
    np.testing.assert_allclose(stacks.skew_congruence(K, T), J, atol=2e-15)
    assert abs(T - stacks.identity(6, s)).max() < 1e-3
    assert not np.tril(T, -s.width).any()


@sectors
@pytest.mark.parametrize("refine", [False, True])
def test_ritz_pairs_are_the_lowest_and_orthonormal(s, refine):
    theta = np.array([1, 2, 2, 2, 3, 4, 5, 6, 7.0])
    G, K = pencil(s, theta)
    ritz = rayleigh_ritz(G, K, 5, refine=refine)
    np.testing.assert_allclose(ritz.theta, theta[:5], rtol=1e-13)
    np.testing.assert_allclose(stacks.skew_congruence(K, ritz.Z), stacks.unit_skew(5, s), atol=1e-13)
    np.testing.assert_allclose(
        stacks.congruence(G, ritz.Z), stacks.identity(5, s) * stacks.per_column(theta[:5], s), atol=1e-13
    )


@sectors
def test_refinement_recovers_the_pairs_far_above_a_soft_one(s):
    G, K = pencil(s, np.array([1e-7, 1, 1, 1.5, 2, 3]))
    theta, Z, *_ = rayleigh_ritz(G, K, 6, refine=True)
    assert abs(G @ Z - stacks.skew_right(K @ Z[::-1]) * stacks.per_column(theta, s)).max() < 2e-14


@sectors
def test_refinement_does_not_blow_up_at_a_mode_that_is_zero_but_for_rounding(s):
    problems = (
        pencil(s, np.array([softest, 1e-3, 1.001e-3, 4e-3, 1, 2, 3]), seed)
        for seed in range(300)
        for softest in (1e-16, 1e-17)
    )
    solved = [ritz for G, K in problems if (ritz := rayleigh_ritz(G, K, 4, refine=True))]
    assert len(solved) > 50  # the others have no Cholesky factor
    for ritz in solved:
        assert 0 < ritz.theta[0] < 1e-14
        np.testing.assert_allclose(ritz.theta[1:], [1e-3, 1.001e-3, 4e-3], rtol=0.5)


@sectors
def test_refinement_keeps_the_rest_of_a_cut_cluster_orthogonal(s):
    G, K = pencil(s, np.array([1, 2, 2, 2, 2, 2, 3, 4.0]))
    ritz = rayleigh_ritz(G, K, 3, refine=True)
    V = np.concatenate([ritz.Z / np.sqrt(stacks.per_column(ritz.theta, s)), ritz.rest], axis=2)
    sigma = stacks.per_column(np.concatenate([1 / ritz.theta, ritz.rest_sigma]), s)
    np.testing.assert_allclose(stacks.congruence(G, V), stacks.identity(8, s), atol=1e-12)
    np.testing.assert_allclose(stacks.skew_congruence(K, V), stacks.unit_skew(8, s) * sigma, atol=1e-12)


def test_an_indefinite_projection_has_no_ritz_pairs():
    assert rayleigh_ritz(*pencil(stacks.GENERAL, np.array([1, -2.0, 3])), 1) is None


@sectors
@pytest.mark.parametrize("indefinite", [True, False])
def test_ihl_directions_complete_the_old_vectors(s, indefinite):
    G, K = pencil(s, np.arange(1.0, 10))
    ritz = rayleigh_ritz(G, K, 3)
    directions = ihl_directions(G, ritz, np.arange(3), indefinite=indefinite)
    basis = np.concatenate([ritz.Z, directions.P], axis=2)
    energies = stacks.per_column(np.concatenate([ritz.theta, directions.energies]), s)
    expected = stacks.block_diagonal(stacks.unit_skew(3, s), stacks.unit_skew(3, s) if indefinite else directions.K)
    np.testing.assert_allclose(stacks.congruence(G, basis), stacks.identity(6, s) * energies, atol=1e-11)
    np.testing.assert_allclose(stacks.skew_congruence(K, basis), expected, atol=1e-11)
    for sector in basis:
        assert linalg.subspace_angles(sector, np.eye(len(sector), 3 * s.width)).max() < 1e-12


@pytest.fixture(params=["dense", "cholmod", "superlu"])
def stored(request, monkeypatch):
    if request.param == "cholmod":
        pytest.importorskip("sksparse")
    if request.param == "superlu":
        monkeypatch.setitem(sys.modules, "sksparse", None)
    return np.asarray if request.param == "dense" else sparse.csr_matrix


@pytest.mark.parametrize("real", [True, False])
def test_cholesky_solves_and_refuses(stored, real):
    A = matrices.banded(40, real=real)[0]
    rows = matrices.gaussian(np.random.default_rng(0), (3, 40), real)
    np.testing.assert_allclose(cholesky(stored(A))(rows), np.linalg.solve(A, rows.T).T, rtol=1e-10)
    assert cholesky(stored(A - 0.2 * np.eye(40))) is None


def test_the_softest_vector_has_negative_curvature(stored):
    A = matrices.banded(40, real=True)[0]
    A -= 1.001 * np.linalg.eigvalsh(A)[0] * np.eye(40)
    x = softest_vector(stored(A))
    assert x @ A @ x < 0


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("real", [True, False])
def test_inertia_counts_negative_eigenvalues(convert, real):
    A = matrices.banded(50, real=real)[0] - 1.7 * np.eye(50)
    assert negative_eigenvalues(convert(A), 1e-9) == (np.linalg.eigvalsh(A) < 0).sum()
