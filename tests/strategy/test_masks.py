"""Transitions that a huge diagonal entry pushes out of the way cost the other states no digit."""

import numpy as np
import pytest
from scipy import sparse

import bsempi
from tests.support import hosts, matrices, reference

from .test_origin import with_a_collective_state

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::bsempi.InstabilityWarning")]


@pytest.mark.parametrize("storage", ["dense", "linear operator"])
@pytest.mark.iterates
def test_one_mask_hides_no_collective_state(storage):
    for seed in range(4):
        A = with_a_collective_state(seed, 3.0, 0.1)
        A[100, 100] = 1e12
        assert bsempi.solve(hosts.problem(A, None, storage), 1).eigenvalues[0] == pytest.approx(2.9, abs=1e-12)


@pytest.mark.parametrize("size", [1e14, 1e30])
@pytest.mark.parametrize("method", ["default", "adaptive", "gd", "lanczos", "dense"])
@pytest.mark.parametrize("kind", ["coupled", "negative roots"])
@pytest.mark.direct
def test_a_third_of_the_rows_masked(size, method, kind):
    (A, B), kept = matrices.dominant(150, real=not hosts.COMPLEX_BUILD), np.arange(150) % 3 > 0
    A, B = (A, B) if kind == "coupled" else (A - 1.5 * np.eye(150), 0 * B)
    low = np.ix_(kept, kept)
    exact = reference.eigenvalues(A[low], B[low]) if kind == "coupled" else np.linalg.eigvalsh(A[low])
    problem = bsempi.Problem.from_blocks(A + np.diag(size * ~kept), B)
    result = bsempi.solve(problem, 4, method=method, tamm_dancoff=kind != "coupled")
    np.testing.assert_allclose(result.eigenvalues, exact[:4], rtol=1e-12)
    X, Y = (half[kept] for half in result.gather())
    assert np.abs(A[low] @ X + B[low] @ Y - X * result.eigenvalues).max() < 1e-12
    found = bsempi.verify(problem, result)
    assert found.passed
    assert found.proof


@pytest.mark.iterates
def test_states_above_an_energy_beside_a_mask_that_may_not_be_copied():
    n = 500
    d, e = np.random.default_rng(0).uniform(3, 8, n), np.append(np.full(n - 2, 0.2), 0)
    exact, d[-1] = np.linalg.eigvalsh(sparse.diags([e, d, e], [-1, 0, 1]).toarray()[:-1, :-1]), 1e10
    problem = bsempi.Problem.from_blocks(sparse.diags([e, d, e], [-1, 0, 1], format="csr"), copy=False)
    result = bsempi.solve(problem, 4, above=exact[3:5].mean())
    np.testing.assert_allclose(result.eigenvalues, exact[4:8], rtol=1e-12)
    assert result.below == 4
    assert result.counts["operator_vectors"] < 2 * n


@pytest.mark.direct
def test_the_masks_themselves_are_states_too():
    problem = bsempi.Problem.from_blocks(np.diag(np.append(np.linspace(1, 2, 30), [1e8, 2e8])))
    np.testing.assert_allclose(bsempi.solve(problem, 3, above=1.99).eigenvalues, [2, 1e8, 2e8], rtol=1e-12)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize(("above", "method"), [(None, "default"), (1e-3, "default"), (1e-3, "adaptive")])
@pytest.mark.direct
def test_a_stiff_bond_is_no_mask_and_its_rounding_is_admitted(coupled, above, method):
    """The low states lie on both of its sites, so every product is rounded as coarsely as it is stiff."""
    A = with_a_collective_state(0, 3.0, 0.1, n=100)
    A[10:12, 10:12] += 2e12 * np.array([[1, -1], [-1, 1]])
    problem = bsempi.Problem.from_blocks(A, 1e-9 * np.eye(100) if coupled else None)
    try:
        result = bsempi.solve(problem, 2, above=above, method=method, raise_unconverged=False)
    except bsempi.NotDefiniteError as error:
        message = str(error)
    else:
        message = result.message if result.converged else "working precision"
        assert not result.converged or result.eigenvalues == pytest.approx([2.9, 3.0], abs=0.01)
    assert "rounding leaves the eigenvalues uncertain" in message or "working precision" in message
