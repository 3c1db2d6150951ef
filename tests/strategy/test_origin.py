"""The origin of the energies changes neither the answer, nor the route, nor the work."""

import tracemalloc

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import bsempi
from tests.support import hosts, jobs, reference

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::bsempi.InstabilityWarning")]
ORIGINS = (3.0, 530.0, 5e4, 0.0, -530.0)


def kernel(n=400):
    G = np.random.default_rng(0).standard_normal((n, n))
    return np.diag(np.linspace(0, 5, n)) + 0.005 * (G + G.T)


def lattice(length=24):
    hop = sparse.diags([1.0, 1.0], [-1, 1], shape=(length, length))
    return (sparse.kronsum(hop, hop) + sparse.diags(np.random.default_rng(5).uniform(3, 5, length**2))).toarray()


def with_a_collective_state(seed, edge, gap, n=600):
    """It lies `gap` below four transitions that couple to nothing, and no diagonal entry hints at it."""
    rng = np.random.default_rng(seed)
    d = np.append(0.2 * np.arange(4), 1 + np.sort(rng.uniform(0, 5, n - 4)))
    u = rng.choice([-1.0, 1.0], n) * (np.arange(n) >= n // 2)
    return np.diag(edge + d) - np.outer(u, u) / np.sum(1 / (d[n // 2 :] + gap))


@pytest.mark.parametrize(
    ("matrix", "storage", "above", "stage"),
    [
        (kernel, "dense", None, "adaptive"),
        (kernel, "linear operator", None, "gd"),
        (kernel, "dense", 2.0, "shift-invert"),
        (lattice, "sparse", None, "lanczos"),
        (lattice, "sparse", 4.5, "shift-invert"),
    ],
)
@pytest.mark.iterates
def test_the_route_and_the_products_stay_the_same(matrix, storage, above, stage):
    A, methods, products = matrix(), set(), []
    levels = np.linalg.eigvalsh(A)
    for origin in ORIGINS:
        moved = A + origin * np.eye(len(A))
        problem = hosts.problem(moved, None, storage)
        result = bsempi.solve(problem, 5, tol=1e-9, above=above and above + origin, tamm_dancoff=True)
        np.testing.assert_allclose(result.eigenvalues - origin, levels[levels > (above or -9)][:5], rtol=0, atol=1e-10)
        X = result.gather()[0]
        errors = np.linalg.norm(moved @ X - X * result.eigenvalues, axis=0)
        assert (errors <= 1e-9 * (result.norm + abs(result.eigenvalues))).all()
        assert result.norm == pytest.approx(np.linalg.norm(moved) / np.sqrt(len(A)), rel=0.1)
        methods.add(result.method)
        products.append(result.counts["operator_vectors"])
    assert len(methods) == 1
    assert stage in methods.pop()
    assert max(products) <= 1.2 * min(products)


@pytest.mark.iterates
def test_the_origin_does_not_round_the_rough_products_of_an_array_that_may_not_be_copied():
    A, products = kernel(1500), []
    levels = np.linalg.eigvalsh(A)[:12]
    for origin in (1.0, 100.0, -100.0):
        moved = A + origin * np.eye(len(A))
        result = bsempi.solve(bsempi.Problem.from_blocks(moved, copy=False), 12, tol=1e-9, tamm_dancoff=True)
        X = result.gather()[0]
        assert np.linalg.norm(moved @ X - X * result.eigenvalues, axis=0).max() < 1e-7
        np.testing.assert_allclose(result.eigenvalues - origin, levels, rtol=0, atol=1e-10)
        assert result.counts["single_precision_flops"] > 0.7 * result.counts["dense_product_flops"]
        products.append(result.counts["operator_vectors"])
    assert max(products) <= 1.2 * min(products)


@pytest.mark.iterates("shift-invert")
def test_a_dense_matrix_is_not_copied_for_its_origin_and_is_left_as_it_was():
    A, peaks = kernel(700), []
    for origin in (3.0, 3.0, 530.0, -530.0):
        problem = bsempi.Problem.from_blocks(moved := A + origin * np.eye(len(A)))
        tracemalloc.start()
        bsempi.solve(problem, 4, above=origin + 2, tol=1e-8, tamm_dancoff=True)
        peaks.append(hosts.WORLD.allreduce(tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
        np.testing.assert_array_equal(problem._operator.blocks()[0], moved[hosts.own(hosts.even(len(A)))])
    assert max(peaks[1:]) <= 1.2 * min(peaks[1:])


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.iterates("adaptive")
def test_a_collective_state_at_a_core_edge_is_not_missed(coupled):
    for seed in range(8):
        A = with_a_collective_state(seed, 529.0, 0.005)
        result = bsempi.solve(bsempi.Problem.from_blocks(A, 1e-3 * np.eye(len(A)) if coupled else None), 1, tol=1e-6)
        assert result.eigenvalues[0] == pytest.approx(528.995, abs=1e-6)


@pytest.mark.iterates("shift-invert")
def test_interior_states_of_a_coupled_core_edge():
    A = lattice() + 530 * np.eye(576)
    values = reference.eigenvalues(A, B := 0.1 * np.eye(576))
    result = bsempi.solve(hosts.problem(A, B, "sparse"), 5, above=534.5)
    reference.check(A, B, result, skip=int((values <= 534.5).sum()))


@pytest.mark.parametrize("storage", ["dense", "sparse", "callback"])
@pytest.mark.parametrize(("above", "up_to"), [(-0.2, 0.2), (-50.0, -0.8), (0.0, 0.3), (None, 0.0), (None, -7.0)])
@pytest.mark.direct
def test_a_tamm_dancoff_range_may_lie_on_either_side_of_zero(storage, above, up_to):
    A = kernel(90) - np.eye(90)
    levels, problem = np.linalg.eigvalsh(A), hosts.problem(A, 0.01 * np.eye(90), storage)
    result = bsempi.solve(problem, above=above, up_to=up_to, tamm_dancoff=True)
    wanted = levels[(levels > (-9 if above is None else above)) & (levels <= up_to)]
    np.testing.assert_allclose(result.eigenvalues, wanted, rtol=0, atol=1e-12)
    assert bsempi.verify(problem, result)
    with pytest.raises(bsempi.InputError, match="positive"):
        bsempi.solve(problem, above=above, up_to=up_to)


@pytest.mark.direct
def test_a_job_takes_a_negative_range(shared_path):
    A = kernel(60) - np.eye(60)
    if hosts.WORLD.rank == 0:
        np.save(shared_path / "a.npy", A)
    hosts.WORLD.barrier()
    summary = jobs.run({"a": shared_path / "a.npy"}, 0, solver={"above": -0.5, "up_to": 0})
    levels = np.linalg.eigvalsh(A)
    np.testing.assert_allclose(summary["eigenvalues"], levels[(levels > -0.5) & (levels <= 0)], rtol=0, atol=1e-12)


@pytest.mark.direct
def test_a_state_far_below_a_core_edges_diagonal_is_found_and_a_negative_one_refused():
    A = with_a_collective_state(0, 530.0, 100.0, n=120)
    assert bsempi.solve(bsempi.Problem.from_blocks(A), 1).eigenvalues[0] == pytest.approx(430, rel=1e-13)
    with pytest.raises(bsempi.NotDefiniteError, match="unstable"):
        bsempi.solve(bsempi.Problem.from_blocks(with_a_collective_state(0, 530.0, 531.0, n=120)), 1)


@pytest.mark.parametrize("level", [0.0, 530.0, -2.0])
@pytest.mark.parametrize("convert", [np.asarray, aslinearoperator])
@pytest.mark.direct
def test_a_multiple_of_the_identity(level, convert):
    problem = bsempi.Problem.from_blocks(convert(level * np.eye(8)))
    result = bsempi.solve(problem, 3, tamm_dancoff=True)
    np.testing.assert_allclose(result.eigenvalues, level, rtol=1e-15, atol=0)
    assert result.converged
    assert bsempi.verify(problem, result)


@pytest.mark.iterates
def test_a_preconditioning_function_gets_the_users_energies():
    A, seen = kernel(200) + 530 * np.eye(200), []
    d = A.diagonal()[hosts.own(hosts.even(200)), None]

    def davidson(X, Y, theta):
        seen.append(theta.min())
        return X / np.maximum(abs(d - theta), 0.1), Y

    result = bsempi.solve(bsempi.Problem.from_blocks(A), 3, preconditioner=davidson)
    assert seen[-1] == pytest.approx(result.eigenvalues[0], abs=0.2)


@pytest.mark.direct
def test_a_sum_and_a_difference_in_si_units():
    n, spring, mass = 60, 25.0, 4.7e-26
    K, rows = spring * linalg.toeplitz([2.0, -1.0, *[0] * (n - 2)]), hosts.own(hosts.even(n))
    problem = bsempi.Problem.from_sum_difference(
        lambda U: K[rows] @ np.concatenate(hosts.WORLD.allgather(U)), lambda V: V / mass, n, real=True
    )
    exact = 2 * np.sqrt(spring / mass) * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))
    result = bsempi.solve(problem, 4)
    np.testing.assert_allclose(result.eigenvalues, exact[:4], rtol=1e-11)
    assert bsempi.verify(problem, result)
    d, z = np.linspace(1, 2, n), (0.4 + 0.01j) * exact[-1]
    expected = 4 * d @ np.linalg.solve(K - mass * z**2 * np.eye(n), d)
    assert bsempi.polarizability(problem, d, [z])[0, 0, 0] == pytest.approx(expected, rel=1e-7)
    found = bsempi.spectrum(problem, d, exact[:5], broadening=exact[0], shape="gaussian")
    strengths = 4 / 3 / mass * (np.linalg.eigh(K)[1].T @ d) ** 2
    lines = np.exp(-(((exact[:5, None] - exact) / exact[0]) ** 2) / 2) / (exact[0] * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(found.intensity, lines @ strengths, atol=1e-3 * found.intensity.max())


@pytest.mark.parametrize("origin", [0.0, -1.5])
@pytest.mark.iterates("adaptive")
def test_moving_a_low_origin_costs_no_digit(origin):
    u = np.random.default_rng(0).standard_normal(900) / 150
    A = np.outer(u, u) + np.diag(origin + np.sqrt(np.arange(1, 901)))
    result = bsempi.solve(bsempi.Problem.from_blocks(A), 6, tamm_dancoff=True)
    X = result.gather()[0]
    assert result.converged
    assert np.linalg.norm(A @ X - X * result.eigenvalues, axis=0).max() <= 1e-14 * (result.norm + 3)
