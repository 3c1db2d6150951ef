"""`above`: past zero modes, and in the interior."""

import numpy as np
import pytest
from scipy import linalg, sparse

import bsempi
from bsempi._direct.interface import Direct
from bsempi._jobs.verification import verify_stored
from bsempi._methods.davidson import targets
from bsempi._parallel.communicator import Communicator
from bsempi._plan import routes
from tests.support import hosts, jobs, matrices, reference

pytestmark = pytest.mark.mpi
storages = pytest.mark.parametrize("storage", ["dense", "sparse", "callback"])


@pytest.fixture(autouse=True)
def no_direct_route(monkeypatch):
    """LAPACK would be chosen for problems this small. `test_ranges.py` covers that route."""
    monkeypatch.setattr(routes, "_direct_is_best", lambda facts, request: False)


def check(A, B, result, expected, tol=1.2e-14):
    """Values, residuals and orthogonality, none of which needs a definite Ω."""
    X, Y = result.gather()
    Z, omega, values = np.vstack([X, Y]), matrices.omega(A, B), result.eigenvalues
    np.testing.assert_allclose(values, expected, rtol=1e-9)
    residuals = np.linalg.norm(omega @ Z - np.vstack([X, -Y]) * values, axis=0) / np.linalg.norm(Z, axis=0)
    assert (residuals / (np.linalg.norm(omega) / np.sqrt(len(omega)) + values)).max() < 2 * tol
    np.testing.assert_allclose(X.conj().T @ X - Y.conj().T @ Y, np.eye(len(values)), atol=1e-11)


def ring(kind, n=200):
    S, cosines = np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0), 2 * np.cos(2 * np.pi * np.arange(n) / n)
    if kind == "ferromagnet":
        return 2 * np.eye(n) - S, 0 * S, np.sort(2 - cosines)[1:], 1
    return 2 * np.eye(n), S, np.sqrt(np.sort(4 - cosines**2)[2:]), 2


@storages
@pytest.mark.parametrize("kind", ["ferromagnet", "antiferromagnet"])
def test_goldstone_modes_of_a_ring(kind, storage):
    A, B, values, zeros = ring(kind)
    problem = hosts.problem(A, B, storage)
    with pytest.raises(bsempi.NotDefiniteError, match=r"looks like a zero mode.*above"):
        bsempi.solve(problem, 4, max_iterations=2000)
    result = bsempi.solve(problem, 4, above=1e-6)
    check(A, B, result, values[:4])
    assert (result.below, f"{zeros} mode(s)" in result.message) == (zeros, True)
    assert bsempi.verify(problem, result).proof
    assert bsempi.verify(problem, result)


def with_modes(squares, real, n=120):
    """A random problem with these λ², whose first may be zero or negative, each beside a partner of unit stiffness."""
    squares = np.concatenate([squares, np.linspace(0.3, 3, n - len(squares)) ** 2])
    random = np.random.default_rng(0)
    T = linalg.expm(0.3 * random.standard_normal((n, n)) / np.sqrt(n))
    plus, minus = T.T @ np.diag(squares) @ T, np.linalg.inv(T.T @ T)
    U = np.diag(np.exp(1j * random.random(n))) if not real else np.eye(n)
    return U @ (plus + minus) / 2 @ U.conj().T, U @ (plus - minus) / 2 @ U.T, np.sqrt(np.sort(squares).clip(0))


@pytest.mark.case_sweep
@hosts.both_fields
@pytest.mark.parametrize("storage", ["dense", "callback"])
@pytest.mark.parametrize(
    ("squares", "above"),
    [([0.0], 1e-5), ([-1e-7, 0.0, 1e-8], 1e-3), ([-1e-4, 1e-2], 0.05), ([0.0, 1e-8], 1e-5)],
    ids=str,
)
def test_spurious_modes_that_rounding_has_moved(real, storage, squares, above):
    A, B, values = with_modes(np.array(squares), real)
    result = bsempi.solve(hosts.problem(A, B, storage), 3, above=above)
    wanted = values[values > above][:3]
    np.testing.assert_allclose(result.eigenvalues**2, wanted**2, atol=1e-13)
    assert result.below == (values <= above).sum()
    if wanted[0] > 1e-3:
        check(A, B, result, wanted)


@hosts.both_fields
@pytest.mark.parametrize(("square", "above"), [(-1e-4, 1e-3), (-0.5, 1e-3), (-9.0, 1.5)])
def test_a_larger_instability_is_still_an_error(real, square, above):
    A, B, _ = with_modes(np.array([square]), real, 220)
    with pytest.raises(bsempi.NotDefiniteError, match="no zero mode") as caught:
        bsempi.solve(bsempi.Problem.from_blocks(A, B), 3, above=above)
    assert (caught.value.direction.conj() @ matrices.omega(A, B) @ caught.value.direction).real < 0


@hosts.both_fields
@storages
def test_interior_states_from_an_eigenvalue_on(real, storage):
    A, B = matrices.banded(260, real=real) if storage == "sparse" else matrices.dominant(260, real=real)
    values, problem = reference.eigenvalues(A, B), hosts.problem(A, B, storage)
    result = bsempi.solve(problem, 5, above=values[130])
    check(A, B, result, values[131:136])
    assert "shift-invert" in result.method
    assert bsempi.verify(problem, result)
    result.options["above"] = values[129]
    assert "missing" in bsempi.verify(problem, result).message


@pytest.mark.case_sweep
@hosts.both_fields
@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("before_the_gap", [0, 2])
def test_the_wanted_states_lie_beyond_a_gap(real, storage, before_the_gap):
    """Here the states below the energy are far nearer to it, and a start that lacks the first root looks converged."""
    A, B = matrices.banded(240, real=real) if storage == "sparse" else matrices.dominant(240, real=real)
    A = A + np.diag(30.0 * (np.arange(240) >= 120))
    values, problem, first = reference.eigenvalues(A, B), hosts.problem(A, B, storage), 120 - before_the_gap
    above = values[first - 1] + (1e-6 if before_the_gap else 1)
    result = bsempi.solve(problem, 5, above=above)
    check(A, B, result, values[first : first + 5])
    assert result.method == "shift-invert"
    start = bsempi.solve(problem, 5, above=values[first])
    check(A, B, bsempi.solve(problem, 5, above=above, initial=start), values[first : first + 5])


@pytest.mark.case_sweep
@pytest.mark.parametrize("copies", [1, 4])
def test_wanted_states_that_are_too_far_for_one_shift(copies, monkeypatch):
    monkeypatch.setattr(targets, "_MOST_RESIDUAL_NEAR_SHIFT", 1e-12)  # which only the nearest pairs meet
    shifts, make = [], Direct.factorize_inside
    monkeypatch.setattr(Direct, "factorize_inside", lambda *args, **more: shifts.append(args[1]) or make(*args, **more))
    values = np.concatenate([np.linspace(1, 2, 240), (2 + np.linspace(0.01, 2, 200 // copies) ** 2).repeat(copies)])
    Q, angles = np.linalg.qr(np.random.default_rng(0).standard_normal((440, 440)))[0], np.linspace(0, 1, 440)
    A, B = ((Q * values * function(angles)) @ Q.T for function in (np.cosh, np.sinh))
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 22, above=2.00001)
    check(A, B, result, values[240:262])
    assert result.method.endswith("shift-invert")
    assert len(set(shifts)) > 1


@hosts.needs_complex
def test_degenerate_interior_levels_of_a_crystal():
    problem = bsempi.models.hbn(16)
    values = bsempi.solve(problem, 256, method="dense").eigenvalues
    for model in (problem, bsempi.models.hbn(16, matrix_free=True)):
        np.testing.assert_allclose(bsempi.solve(model, 10, above=12).eigenvalues, values[values > 12][:10], rtol=1e-12)


@pytest.mark.parametrize("options", [{"method": "adaptive"}, {"tamm_dancoff": True}, {"method": "dense"}], ids=str)
def test_named_methods_and_tamm_dancoff_climb_from_below(options):
    A, B = matrices.dominant(150, real=True)
    values = reference.eigenvalues(A, B := B * ("method" in options))
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B, copy="method" not in options), 3, above=values[7], **options)
    check(A, B, result, values[8:11])
    assert result.below == 8


def test_bad_requests():
    A, B = matrices.dominant(30, real=True)
    problem = bsempi.Problem.from_blocks(A, B)
    for options, message in (
        ({"above": -1}, "positive number"),
        ({"above": reference.eigenvalues(A, B)[-3]}, "fewer than nev"),
        ({"up_to": 2.0}, "either nev or up_to"),
    ):
        with pytest.raises(bsempi.InputError, match=message):
            bsempi.solve(problem, 3, **options)


@pytest.mark.parametrize(
    "above", [pytest.param(1e-6, marks=pytest.mark.iterates), pytest.param(1.0, marks=pytest.mark.direct)]
)
def test_a_job_stops_and_resumes(shared_path, above):
    A, B, values, _ = ring("antiferromagnet", 240)
    for name, matrix in (("a", A), ("b", B)) if hosts.WORLD.rank == 0 else ():
        sparse.save_npz(shared_path / name, sparse.csr_matrix(matrix))
    hosts.WORLD.barrier()
    problem = {name: shared_path / f"{name}.npz" for name in "ab"}
    for limit, code in ((1, 3), (200, 0)):
        solver = {"nev": 4, "above": above, "max_iterations": limit}
        assert jobs.run(problem, 4, shared_path / "o", resume=True, solver=solver)["exit_code"] == code
        assert (shared_path / "o/checkpoint.h5").exists() == bool(code)
    check(A, B, bsempi.load_result(shared_path / "o"), values[values > above * (1 + 1e-9)][:4])
    assert verify_stored(Communicator(), shared_path / "o", None).passed


@pytest.mark.filterwarnings("ignore::bsempi.InstabilityWarning")
def test_wanted_states_are_not_lost_with_negative_roots_that_above_allows():
    values = np.concatenate([[-0.2, -0.1], np.linspace(0.22, 0.6, 10), np.linspace(0.9, 1.3, 88)])
    problem = bsempi.Problem.from_blocks(np.diag(values))
    result = bsempi.solve(problem, 2, above=0.25, tamm_dancoff=True, method="adaptive")
    np.testing.assert_allclose(result.eigenvalues, values[3:5], rtol=1e-12)
