"""The dense method: its quick way for well-conditioned problems, and its slower way for the others."""

import numpy as np
import pytest

import bsempi
from bsempi._direct import all_states, on_root
from bsempi._direct.interface import Direct
from tests.support import families, hosts, matrices, reference

pytestmark = pytest.mark.mpi


def assert_eigenpairs(A, B, result, expected):
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-11)
    X, Y = result.gather()
    Z, omega = np.vstack([X, Y]), matrices.omega(A, B)
    residuals = np.linalg.norm(omega @ Z - np.vstack([X, -Y]) * result.eigenvalues, axis=0) / np.linalg.norm(Z, axis=0)
    assert (residuals / (result.norm + result.eigenvalues)).max() < 1.1e-14
    size = np.linalg.norm(Z, axis=0).max() ** 2
    np.testing.assert_allclose(X.conj().T @ X - Y.conj().T @ Y, np.eye(len(expected)), atol=1e-13 * size)
    np.testing.assert_allclose(X.T @ Y, Y.T @ X, atol=1e-13 * size)


@pytest.fixture
def only_the_quick_way(monkeypatch):
    monkeypatch.delattr(on_root, "by_rayleigh_ritz")
    monkeypatch.delattr(all_states, "in_range")


@hosts.both_fields
@pytest.mark.usefixtures("only_the_quick_way")
@pytest.mark.parametrize("storage", ["dense", "sparse", "shell"])
@pytest.mark.parametrize("tamm_dancoff", [False, True])
@pytest.mark.parametrize(("n", "nev"), [(1, 1), (2, 1), (150, 37), (150, 150)])
def test_any_share_of_a_well_conditioned_problem(real, storage, tamm_dancoff, n, nev):
    A, B = matrices.dominant(n, real=real)
    result = bsempi.solve(hosts.problem(A, B, storage), nev, method="dense", tamm_dancoff=tamm_dancoff)
    B = B * (not tamm_dancoff)
    assert_eigenpairs(A, B, result, reference.eigenvalues(A, B)[:nev])


@hosts.both_fields
@pytest.mark.usefixtures("only_the_quick_way")
@pytest.mark.parametrize("nev", [30, 144])
def test_vectors_are_paired_within_wide_levels(real, nev):
    system = families.with_phases(families.magnet(12, 2, 2.0), np.random.default_rng(0), real)
    result = bsempi.solve(bsempi.Problem.from_blocks(system.A, system.B), nev, method="dense")
    assert_eigenpairs(system.A, system.B, result, system.values[:nev])


@hosts.both_fields
@pytest.mark.parametrize("coupling", [0.0, 0.9])
def test_a_graded_problem_keeps_the_digits_of_its_lowest_states(real, coupling):
    values, random = np.logspace(-7, 0, 60), np.random.default_rng(0)
    system = families.with_phases(families.System(np.diag(values), coupling * np.diag(values)), random, real)
    result = bsempi.solve(bsempi.Problem.from_blocks(system.A, system.B if coupling else None), 60, method="dense")
    assert_eigenpairs(system.A, system.B, result, values * np.sqrt(1 - coupling**2))


@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.parametrize("real", [True, False][: 1 + hosts.COMPLEX_BUILD])
@pytest.mark.direct
def test_the_estimated_residuals_of_many_vectors_are_near_the_true_ones(real, coupled, monkeypatch):
    """The decomposition is spoiled, so that the residuals lie well above rounding."""
    A, B = matrices.dominant(150, real=real)
    exact, error = Direct.decomposition, 1e-12 * matrices.gaussian(np.random.default_rng(0), (150, 150), True)
    nearby = bsempi.Problem.from_blocks(A + error + error.T, B if coupled else None)._operator

    def spoiled(direct, *arguments):
        with nearby.comm.working():
            return exact(Direct(nearby), *arguments)

    monkeypatch.setattr(Direct, "decomposition", spoiled)
    monkeypatch.setenv("BSEMPI_ELPA", "off")
    problem = bsempi.Problem.from_blocks(A, B if coupled else None)
    result = bsempi.solve(problem, 150, tol=1e-9)
    ratios = result.residuals / reference.residuals(A, B * coupled, result.eigenvalues, *result.gather())
    assert result.counts["operator_vectors"] <= 64 and 0.6 < ratios.min() <= ratios.max() < 1.5
    result = bsempi.solve(problem, 150, tol=result.residuals.max() / 3)
    reference.check(A, B * coupled, result, tol=result.options["tol"], rtol=1e-9)


@pytest.mark.parametrize("real", [True, False][: 1 + hosts.COMPLEX_BUILD])
def test_only_the_vectors_that_miss_the_tolerance_are_multiplied_and_corrected(real, monkeypatch):
    """Two of the vectors are turned into each other, which keeps all of them orthonormal."""
    A, exact = matrices.dominant(400, real=real)[0], Direct.decomposition

    def spoiled(*arguments):
        made = exact(*arguments)
        made.vectors.local[[7, 390]] += 1e-9 * np.array([1, -1])[:, None, None] * made.vectors.local[[390, 7]]
        return made

    monkeypatch.setattr(Direct, "decomposition", spoiled)
    result = bsempi.solve(bsempi.Problem.from_blocks(A), 400, method="dense", tol=1e-13)
    reference.check(A, 0 * A, result, tol=1e-13)
    assert result.counts["operator_vectors"] < 150 and "refined_solves" not in result.counts
