"""A result that says it has converged has no root missing, at any tolerance and from any start."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import bsempi
from bsempi._strategy.dispatch import find
from tests.support import families, hosts, matrices
from tests.support.judge import judge, problem_of
from tests.support.random_problems import Case

pytestmark = pytest.mark.mpi


def aggregate(n, seed, coupling=0.0):
    return families.Collective.draw(np.random.default_rng(seed), n, coupling, gap=0.01)


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
@pytest.mark.parametrize(("n", "method"), [(1000, "default"), (1000, "adaptive"), (20000, "default")])
def test_a_collective_state_below_local_ones_is_found(n, method, tol):
    for seed in range(4):
        system = aggregate(n, seed, coupling=0.3 * (seed % 2))
        result = bsempi.solve(problem_of(system, "callback"), 4, tol=tol, method=method, seed=seed)
        np.testing.assert_allclose(result.eigenvalues, system.values[:4], atol=1e-3)


def traps(system, count):
    """The exact eigenvectors of the lowest traps, which leave the collective state out."""
    sites = np.flatnonzero(system.u == 0)
    sites = sites[np.argsort(system.d[sites])][:count]
    X = np.zeros((system.n, count))
    X[sites, np.arange(count)] = 1
    return system.d[sites], X, 0 * X


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_without_the_lowest_root_gains_it(seed):
    system = aggregate(1000, seed)
    result = bsempi.solve(problem_of(system, "callback"), 5, tol=1e-5, seed=seed, initial=traps(system, 5)[1:])
    np.testing.assert_allclose(result.eigenvalues, system.values[:5], atol=1e-6)


@pytest.mark.parametrize("n", [1000, 20000])
def test_verify_behind_a_shell_finds_the_missing_root(n):
    for seed in range(4):
        system = aggregate(n, seed)
        found = bsempi.verify(problem_of(system, "callback"), traps(system, 5), tol=1e-5)
        assert not found.complete, found.message


@pytest.mark.parametrize("storage", ["sparse", "callback"])
@pytest.mark.parametrize("tol", [1e-3, 1e-6, None])
def test_a_chain_of_deflations_takes_every_copy_of_a_level(storage, tol):
    system = families.magnet(7, 3, 0.3)
    problem, pages = problem_of(system, storage), []
    for _ in range(3):
        pages.append(bsempi.solve(problem, 4, tol=tol, deflate=list(pages) or None))
    values = np.concatenate([page.eigenvalues for page in pages])
    np.testing.assert_allclose(values, system.values[:12], atol=1e-4)


def test_rough_deflated_vectors_do_not_limit_the_next_pairs():
    system = families.magnet(60, 1, 0.5, antiferromagnet=False)
    problem = problem_of(system, "dense")
    rough = bsempi.solve(problem, 3, tol=1e-7, method="adaptive")
    result = bsempi.solve(problem, 2, tol=1e-10, method="adaptive", deflate=rough)
    np.testing.assert_allclose(result.eigenvalues, system.values[3:5], rtol=1e-12)
    X = result.gather()[0]
    assert np.abs(system.A @ X - X * result.eigenvalues).max() < 1e-9


@pytest.mark.parametrize("storage", ["dense", "sparse", "callback"])
@pytest.mark.iterates
def test_pages_above_an_energy_lose_no_state(storage):
    system = families.magnet(16, 2, 0.2)
    problem, above, pages = problem_of(system, storage), 2.0, []
    for _ in range(4):
        pages.append(bsempi.solve(problem, 5, above=above, deflate=list(pages) or None))
        assert bsempi.verify(problem, pages[-1])
    values = np.concatenate([page.eigenvalues for page in pages])
    np.testing.assert_allclose(values, system.values[system.values > above][:20], rtol=1e-11)
    X, Y = map(np.hstack, zip(*(page.gather() for page in pages), strict=True))
    np.testing.assert_allclose(X.T @ X - Y.T @ Y, np.eye(20), atol=1e-10)


@pytest.mark.parametrize("method", ["adaptive", "dense"])
def test_the_message_says_when_nev_cuts_a_level(method):
    system = families.magnet(100, 1, 0.5, antiferromagnet=False)  # one level, and then pairs
    problem = hosts.problem(system.A, system.B, "dense")
    assert "more copies" in bsempi.solve(problem, 2, method=method).message
    assert "more copies" not in bsempi.solve(problem, 3, method=method).message


@pytest.mark.parametrize("n", [1000, 20000])
def test_products_in_single_precision_miss_no_root(n):
    for seed in range(4):
        system, rows = aggregate(n, seed), hosts.own(hosts.even(n))

        def apply(*halves, system=system, rows=rows):
            images = system.times(*(np.concatenate(hosts.WORLD.allgather(half)) for half in halves))
            return [image[rows].astype(np.float32).astype(float) for image in images]

        result = bsempi.solve(bsempi.Problem.from_callback(apply, n, real=True, diagonal=system.diagonal), 4, seed=seed)
        np.testing.assert_allclose(result.eigenvalues, system.values[:4], atol=1e-4)


@hosts.needs_complex
def test_a_time_reversed_copy_of_a_deflated_state_hides_no_lower_root():
    system = families.with_phases(families.magnet(11, 2, 2.0), np.random.default_rng(0), real=False)
    problem = problem_of(system, "shell")
    for seed in range(6):
        X, Y = (
            half[:, 1:]
            for half in bsempi.solve(problem, 2, method="dense" if seed == 0 else "omega-ihl", seed=seed).gather()
        )
        assert not bsempi.verify(problem, (system.values[1:2], X, Y), tol=1e-12).complete
        rest = bsempi.solve(problem, 1, tol=1e-8, method="gd", deflate=(X, Y), seed=seed)
        np.testing.assert_allclose(rest.eigenvalues, system.values[:1], rtol=1e-10)


@pytest.mark.parametrize("storage", ["dense", "callback"])
@pytest.mark.parametrize("tol", [1e-6, None])
@pytest.mark.iterates
def test_a_start_just_above_the_lowest_root_of_a_cluster(storage, tol):
    values = np.concatenate([1 + 1e-8 * np.array([0, 2, 5, 6, 7, 8, 9]), np.linspace(1.3, 3, 143)])
    Q = linalg.expm(0.02 * (np.triu(G := np.random.default_rng(0).standard_normal((150, 150))) - np.triu(G).T))
    problem, X = hosts.problem(Q * values @ Q.T, 0 * Q, storage), Q[:, 1:2]
    result = bsempi.solve(problem, 1, tol=tol, initial=(X, 0 * X))
    np.testing.assert_allclose(result.eigenvalues, 1, atol=tol or 1e-13, rtol=0)
    assert bsempi.verify(problem, result)


@pytest.mark.parametrize("method", ["adaptive", "cihl", "omega-ihl"])
@pytest.mark.iterates
def test_a_level_with_the_opposite_coupling_keeps_all_its_copies(method):
    """Its Y has the other sign than that of the next level, with which the rest of the block can be filled."""
    system = families.magnet(5, 3, 0.3)
    for seed in range(3):
        options = {"method": method, "preconditioner": "diagonal", "tol": 1e-8, "seed": seed}
        result = bsempi.solve(problem_of(system, "dense"), 8, **options)
        np.testing.assert_allclose(result.eigenvalues, system.values[:8], rtol=1e-10)


def test_small_coupling_needs_no_search():
    A, B = matrices.dominant(200, coupling=0.01, real=True)
    assert "search_iterations" not in bsempi.solve(hosts.problem(A, B, "dense"), 5, method="adaptive").counts


@pytest.mark.direct
def test_verify_finds_a_root_under_a_high_diagonal_and_many_known_states():
    """The judge also gives `verify` the result without its lowest pair, which lies in a sector with a high diagonal."""
    case = Case(
        "hidden", 548, 74, True, 0.4921866384212277, 1.0, "shell", "default", 21248, 1e-8, {"python host": True}
    )
    outcome = judge(case)
    assert outcome.verdict == "right", outcome.details


def test_a_long_loose_run_stays_orthogonal_to_the_deflated_vectors():
    options = {"up_to": "between levels", "preconditioner": "block-diagonal"}
    blocks = "conditioned", 99, 8, True, 0.5, 1.6507683974250518
    outcome = judge(Case(*blocks, "no copy", "default", 2821, 1e-3, options))
    assert outcome.verdict == "right", outcome.details


def test_verify_finishes_its_search_on_an_ill_conditioned_shell():
    outcome = judge(Case("clustered", 144, 1, True, 0.5341427039353885, 4.939758868149504, "no copy", "gd", 1294, 1e-6))
    assert outcome.verdict == "right", outcome.details


@pytest.mark.skipif(hosts.WORLD.size > 1, reason="it takes a thousand iterations")
@pytest.mark.direct
def test_an_unfinished_search_takes_no_zero_mode_for_a_missing_root():
    options = {"general": True, "criterion": "relative", "seed": 2, "max_iterations": 201}
    outcome = judge(Case("zero modes", 107, 62, True, 0.0, 1.0, "no copy", "default", 4063, 1e-5, options))
    assert outcome.verdict == "right", outcome.details


@pytest.mark.iterates
def test_small_residuals_that_no_search_has_vouched_for_are_not_called_converged(monkeypatch):
    monkeypatch.setattr("bsempi._solver.call.find", lambda *arguments: replace(find(*arguments), complete=False))
    with pytest.raises(bsempi.NotConvergedError, match=r"^stagnated .* not yet certain that no root is missing"):
        bsempi.solve(hosts.problem(*matrices.dominant(60, real=True), "dense"), 3)
