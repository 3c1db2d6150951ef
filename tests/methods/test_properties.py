"""Properties of random problems. `python -m benchmarks.robustness` runs many more."""

import inspect
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import bsempi
from tests.support import hosts, matrices, random_problems
from tests.support.judge import judge
from tests.support.methods import HAS_SLEPC

pytestmark = pytest.mark.mpi


@st.composite
def cases(draw, decades=10):
    n = draw(st.integers(1, 90))
    return random_problems.Case(
        family=draw(st.sampled_from(random_problems.UNSTRUCTURED)),
        n=n,
        nev=draw(st.integers(1, min(n, 9))),
        real=draw(st.booleans()) or not hosts.COMPLEX_BUILD,
        coupling=draw(st.integers(0, 100)) / 100,
        decades=draw(st.integers(0, 10 * decades)) / 10,
        storage=draw(st.sampled_from([storage for storage in random_problems.STORAGES if storage != "no copy"])),
        method=draw(st.sampled_from([method for method in random_problems.METHODS if HAS_SLEPC or method != "slepc"])),
        seed=draw(st.integers(0, 2**20)),
    )


@pytest.mark.sweep
@settings(max_examples=60)
@given(cases())
@pytest.mark.direct
def test_structure_orthonormality_and_agreement_with_lapack(case):
    outcome = judge(case)
    assert outcome.verdict == "right" or (outcome.verdict == "refused" and outcome.condition >= 1e8), outcome.details


@settings(max_examples=15)
@given(cases(decades=4))
@pytest.mark.direct
def test_tamm_dancoff_values_are_those_of_a_and_upper_bounds(case):
    A, B = case.blocks()
    problem = hosts.problem(A, B, case.storage)
    full, dropped = (bsempi.solve(problem, case.nev, method=case.method, tamm_dancoff=flag) for flag in (False, True))
    np.testing.assert_allclose(dropped.eigenvalues, np.linalg.eigvalsh(A)[: case.nev], rtol=1e-10)
    assert (full.eigenvalues <= dropped.eigenvalues * (1 + 1e-10)).all()
    assert not dropped.gather()[1].any()


@settings(max_examples=15)
@given(cases(decades=4))
@pytest.mark.direct
def test_symplectic_congruence_leaves_the_values(case):
    M = matrices.real_form(*case.blocks())
    generator = np.random.default_rng(case.seed).standard_normal(M.shape) / np.sqrt(8 * len(M))
    S = linalg.expm(matrices.symplectic_form(case.n) @ (generator + generator.T))
    method = case.method if hosts.COMPLEX_BUILD or case.method != "slepc" else "auto"
    before, after = (bsempi.williamson(matrix, case.nev, method=method).eigenvalues for matrix in (M, S.T @ M @ S))
    np.testing.assert_allclose(after, before, rtol=1e-10)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.iterates
def test_large_problems_lose_no_root(seed):
    outcome = judge(random_problems.draw_large(seed + 10 * hosts.WORLD.size))
    assert outcome.verdict == "right", outcome.details


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.direct
def test_a_seeded_sample_of_all_options(seed):
    outcome = judge(random_problems.draw(seed + 100 * hosts.WORLD.size))
    assert outcome.verdict != "wrong", outcome.details


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.direct
def test_a_seeded_sample_with_each_kernel(seed):
    outcome = judge(random_problems.draw_dense(seed + 100 * hosts.WORLD.size))
    assert outcome.verdict != "wrong", outcome.details


@pytest.mark.parametrize(
    "seed",
    [572, 1807, 4001, 4127, 7487],
    ids=["above at a core level", "mostly masks", "a stalled search", "a Gaussian's wing", "a response on a ring"],
)
@pytest.mark.direct
def test_draws_that_few_others_resemble(seed):
    outcome = judge(random_problems.draw(seed))
    assert outcome.verdict != "wrong", outcome.details


def test_every_two_options_meet():
    drawn = [set(random_problems.draw(seed).options) for seed in range(2000)]
    names = [*random_problems.OPTIONS, *random_problems.SCALES, "kernel"]
    assert all(any({*pair} <= options for options in drawn) for pair in combinations(names, 2))
    chosen = {"problem", "nev", "tol", "method", "max_iterations", "raise_unconverged", "options_prefix"}
    assert set(inspect.signature(bsempi.solve).parameters) - chosen <= set(random_problems.OPTIONS)
