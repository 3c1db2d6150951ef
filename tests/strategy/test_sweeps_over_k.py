"""Many small solves in a row: when the default is direct, and what a start from the last one is used for."""

import numpy as np
import pytest

import bsempi
from tests.support import matrices, reference

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("asked", [{"monitor": lambda record: None}, {"max_iterations": 150}, {"block_size": 6}, {}])
@pytest.mark.direct
def test_the_default_is_direct_unless_something_asks_for_iterations(asked):
    A, B = matrices.dominant(80, real=True)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 2, **asked)
    reference.check(A, B, result)
    assert (result.method == "dense") == (not asked)


@pytest.mark.direct
def test_a_start_does_not_keep_a_small_problem_from_the_direct_method():
    problem = bsempi.Problem.from_blocks(*matrices.dominant(80, real=True))
    assert bsempi.solve(problem, 2, initial=bsempi.solve(problem, 2)).method == "dense"


@pytest.fixture
def iterated(monkeypatch):
    monkeypatch.setattr("bsempi._plan.lowest.prefers_dense", lambda facts, request: False)


def test_a_rough_start_takes_no_search_and_no_more_iterations(iterated):
    A, B = matrices.dominant(300, real=True)
    before = bsempi.solve(bsempi.Problem.from_blocks(1.01 * A, B), 4)
    cold, warm = (bsempi.solve(bsempi.Problem.from_blocks(A, B), 4, initial=start) for start in (None, before))
    reference.check(A, B, warm)
    assert warm.iterations <= cold.iterations and "search_iterations" not in warm.counts


@pytest.mark.parametrize("error", [0, 1e-9, 1e-4])
def test_a_start_that_lacks_the_lowest_root_does_not_hide_it(iterated, error):
    rng = np.random.default_rng(0)
    hidden = np.append(np.zeros(100), np.full(200, 200**-0.5))
    A = np.diag(np.append(np.linspace(1, 2, 100), np.full(200, 3.0))) - 2.1 * np.outer(hidden, hidden)
    X = np.eye(300, 3) + error * np.vstack([rng.standard_normal((100, 3)), np.zeros((200, 3))])
    reference.check(A, 0 * A, bsempi.solve(bsempi.Problem.from_blocks(A), 3, initial=(X, None), tol=1e-8), tol=1e-8)
