"""`up_to`, and the states that are hard to reach by iterating: wide levels, flat bands and the top of a band."""

import pickle
import re

import numpy as np
import pytest

import bsempi
from bsempi._jobs.verification import verify_stored
from bsempi._parallel.communicator import Communicator
from tests.support import families, hosts, jobs, matrices, reference, routes
from tests.support.judge import problem_of

pytestmark = pytest.mark.mpi
storages = pytest.mark.parametrize("storage", ["dense", "sparse", "callback", "no copy"])


def assert_eigenpairs(system, result, expected):
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-10)
    X, Y = result.gather()
    Z = np.vstack([X, Y])
    np.testing.assert_allclose(system.omega @ Z, np.vstack([X, -Y]) * result.eigenvalues, atol=1e-11)
    np.testing.assert_allclose(X.conj().T @ X - Y.conj().T @ Y, np.eye(len(expected)), atol=1e-10)


@storages
@pytest.mark.parametrize(("anisotropy", "above", "up_to"), [(0.2, None, 2.5), (0.2, 1.5, 2.5), (0.0, 1e-4, 1.5)])
@pytest.mark.iterates
def test_every_state_in_a_range(storage, anisotropy, above, up_to):
    system = families.magnet(14, 2, anisotropy)
    if above and storage in ("callback", "no copy"):  # a shell finds the states below too, which would fill the space
        system = families.System(
            *matrices.direct_sum((system.A, system.B), (np.diag(np.linspace(5, 9, 300)), np.zeros((300, 300)))),
            known=np.append(system.values, np.linspace(5, 9, 300)),
            zero_modes=system.zero_modes,
        )
    problem = problem_of(system, storage)
    result = bsempi.solve(problem, above=above, up_to=up_to)
    assert_eigenpairs(system, result, system.values[(system.values > (above or 0)) & (system.values <= up_to)])
    assert bsempi.verify(problem, result)
    result.options["up_to"] = system.values[system.values > up_to][0] + 1e-3
    assert not bsempi.verify(problem, result).complete


@storages
@pytest.mark.iterates
def test_a_range_may_be_empty(storage):
    system = families.magnet(10, 2, 0.5)
    problem = problem_of(system, storage)
    result = bsempi.solve(problem, up_to=system.values[0] / 2)
    assert (result.converged, len(result.eigenvalues), result.gather()[0].shape) == (True, 0, (100, 0))
    assert bsempi.verify(problem, result)


@pytest.mark.iterates
def test_a_range_of_symplectic_eigenvalues():
    np.testing.assert_allclose(
        bsempi.williamson(bsempi.models.gauss(60), above=2.5, up_to=6.5).eigenvalues, [3, 4, 5, 6]
    )


def test_a_range_that_runs_backwards_is_refused():
    with pytest.raises(bsempi.InputError, match="must be higher than above"):
        bsempi.solve(bsempi.Problem.from_blocks(np.eye(3)), above=2, up_to=1)


def test_too_few_states_give_an_error_that_can_be_pickled():
    with pytest.raises(bsempi.InputError, match="there are 1") as caught:
        bsempi.solve(bsempi.Problem.from_blocks(np.diag([1.0, 2.0, 3.0])), 2, above=2.5)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("states", [0, 7])
def test_a_job_for_a_range_stops_resumes_and_is_verified(shared_path, states):
    A, B = matrices.dominant(200, real=True)
    values, out = reference.eigenvalues(A, B), shared_path / "o"
    if hosts.WORLD.rank == 0:
        np.savez(shared_path / "m.npz", A=A, B=B, d=np.ones((200, 3)))
    hosts.WORLD.barrier()
    problem = {key: f"{shared_path}/m.npz:{name}" for key, name in (("a", "A"), ("b", "B"), ("dipoles", "d"))}
    top = values[states] - 1e-4
    for limit, code in ((1, 3), (200, 0), (200, 0)):
        solver = {"up_to": f"{top * 13.605693122994} eV", "method": "adaptive", "max_iterations": limit}
        assert jobs.run(problem | {"units": "rydberg"}, None, out, resume=True, solver=solver)["exit_code"] == code
    np.testing.assert_allclose(bsempi.load_result(out).eigenvalues, values[:states], rtol=1e-12)
    assert verify_stored(Communicator(), out, None).passed


@pytest.mark.parametrize("length", [16, pytest.param(32, marks=pytest.mark.sweep)])
@pytest.mark.iterates("shift-invert")
def test_an_interior_level_with_many_copies(length):
    system = families.magnet(length, 2, 0.0)
    above = 3.752882358934263
    result = bsempi.solve(problem_of(system, "sparse"), 10, above=above)
    assert_eigenpairs(system, result, system.values[system.values > above * (1 + 1e-9)][:10])
    assert result.counts["operator_vectors"] < 3000


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.direct
def test_an_iteration_hands_a_flat_band_of_zero_modes_to_the_dense_method_soon(storage):
    system = families.kagome(6, 0.0)
    with routes.as_if_large():
        result = bsempi.solve(problem_of(system, storage), 4, above=1e-4)
    assert_eigenpairs(system, result, system.values[38:42])
    assert re.fullmatch(r"(adaptive|lanczos).*, then dense.*", result.method)
    assert (result.below, result.counts["operator_vectors"] < 3 * system.n) == (system.zero_modes, True)


@pytest.mark.iterates("shift-invert")
def test_the_top_of_a_general_band():
    A, B = matrices.banded(150, real=True)
    system = families.System(A, B, A + np.diag(np.linspace(0, 1, 150)))
    result = bsempi.solve(problem_of(system, "sparse"), 3, above=system.values[-4] + 1e-6)
    assert_eigenpairs(system, result, system.values[-3:])
    assert result.counts["operator_vectors"] < 400


@pytest.mark.direct
@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_at_this_size_the_plan_takes_both_to_the_dense_method_at_once(storage):
    A, B = matrices.banded(150, real=True)
    flat, band = families.kagome(6, 0.0), families.System(A, B, A + np.diag(np.linspace(0, 1, 150)))
    for system, above, wanted in ((flat, 1e-4, slice(38, 42)), (band, band.values[-4] + 1e-6, slice(-3, None))):
        result = bsempi.solve(problem_of(system, storage), len(system.values[wanted]), above=above)
        assert_eigenpairs(system, result, system.values[wanted])
        assert (result.method.startswith("dense"), result.counts["operator_vectors"] < 100) == (True, True)
        assert system is band or result.below == system.zero_modes


@pytest.mark.parametrize("preconditioner", ["multigrid", "factor"])
def test_a_sparse_problem_with_a_zero_mode_stays_sparse(preconditioner):
    system = families.magnet(20, 2, 0.0, antiferromagnet=False)
    options = {"method": "adaptive", "preconditioner": preconditioner, "tol": 1e-12}
    result = bsempi.solve(problem_of(system, "sparse"), 4, above=1e-4, **options)
    np.testing.assert_allclose(result.eigenvalues, system.values[1:5], rtol=1e-10)
    assert (result.preconditioner, "forming" in result.method) == (preconditioner, False)


def test_a_shell_with_a_few_states_below_is_not_formed_and_keeps_its_preconditioner():
    n, calls = 1500, []
    u = np.random.default_rng(0).standard_normal(n) * 0.1 / np.sqrt(n)
    system = families.Collective(np.linspace(1, 30, n), u, 1.0, None)
    above, rows = system.d[29:31].mean(), hosts.own(hosts.even(n))
    result = bsempi.solve(problem_of(system, "callback"), 2, above=above, tol=1e-6)
    np.testing.assert_allclose(result.eigenvalues, system.d[30:32], atol=1e-3)
    assert result.counts["operator_vectors"] < 400

    def divide(X, Y, theta):
        calls.append(len(theta))
        return X / system.d[rows, None], Y / system.d[rows, None]

    own = bsempi.solve(problem_of(system, "callback"), 2, above=above, tol=1e-6, preconditioner=divide)
    np.testing.assert_allclose(own.eigenvalues, result.eigenvalues, rtol=1e-9)
    assert calls
