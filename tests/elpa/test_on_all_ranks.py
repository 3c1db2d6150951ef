"""The dense method and dense factors by ELPA, and by ScaLAPACK alone. Nothing may be gathered."""

import os

import numpy as np
import pytest
from scipy import linalg

import bsempi
from bsempi._direct.interface import Direct
from bsempi._kernels import stacks
from bsempi._parallel import libraries
from tests.support import hosts, matrices, reference

needed = os.environ.get("BSEMPI_TEST_NEEDS_ELPA")
pytestmark = [
    pytest.mark.mpi,
    pytest.mark.skipif(not (needed or libraries.find_elpa().library), reason="there is no ELPA"),
]
kinds = pytest.mark.parametrize("real", [True, False][: 1 + hosts.COMPLEX_BUILD])


@pytest.fixture(autouse=True, params=["elpa", "scalapack"])
def library(request, monkeypatch):
    """It serves on one rank too. The ScaLAPACK without ELPA is PETSc's."""
    monkeypatch.setattr("bsempi._plan.dense._is_shared", lambda facts: True)
    if request.param == "scalapack":
        monkeypatch.setattr(libraries, "find_elpa", lambda: libraries.Finding(None, "not found"))
    return request.param


def solved(A, B, *arguments, **options):
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B if B.any() else None), *arguments, **options)
    assert result.counts["gathered_bytes"] == 0
    return result


@kinds
@pytest.mark.parametrize("coupled", [True, False])
def test_every_share_meets_the_default_tolerance(real, coupled, library):
    A, B = matrices.dominant(77, real=real)
    for nev in (1, 30, 77):
        result = solved(A, B * coupled, nev, method="dense")
        reference.check(A, B * coupled, result)
        assert result.counts[f"{library}_solves"] == 1


@kinds
def test_clusters_stay_paired_and_orthonormal(real):
    A, B = (np.kron(np.eye(8), block) for block in matrices.dominant(9, real=real))
    Q = np.linalg.qr(matrices.gaussian(np.random.default_rng(0), (72, 72), real))[0]
    A, B = Q @ A @ Q.conj().T, Q @ B @ Q.T
    for nev in (12, 72):
        reference.check(A, B, solved(A, B, nev, method="dense"))


@kinds
def test_a_spectrum_as_wide_as_a_molecules_is_corrected_without_gathering(real):
    A, B = matrices.dominant(90, real=real)
    A = A + np.diag(np.geomspace(0.1, 500, 90))
    for nev in (40, 89):
        reference.check(A, B, solved(A, B, nev, method="dense"))


@kinds
def test_a_range_of_states(real):
    A, B = matrices.dominant(70, real=real)
    values = reference.eigenvalues(A, B)
    result = solved(A, B, above=values[9:11].mean(), up_to=values[49:51].mean(), method="dense")
    np.testing.assert_allclose(result.eigenvalues, values[10:50], rtol=1e-13)
    assert result.below == 10


def test_a_strongly_squeezed_state_is_as_accurate_as_without_elpa():
    M = matrices.real_form(*matrices.dominant(66, real=True))
    S = np.diag(np.concatenate([d := np.geomspace(1e-2, 1e2, 66), 1 / d]))
    result = bsempi.williamson(S @ M @ S, 66, method="dense")
    np.testing.assert_allclose(result.eigenvalues, reference.eigenvalues(*matrices.dominant(66, real=True)), rtol=1e-10)


@kinds
@pytest.mark.parametrize("coupled", [True, False])
def test_factors_are_shared(real, coupled):
    A, B = matrices.dominant(70, real=real)
    for preconditioner in ("factor", "shifted-factor", "cholesky"):
        reference.check(A, B * coupled, solved(A, B * coupled, 2, preconditioner=preconditioner, tol=1e-9), tol=1e-9)


@kinds
@pytest.mark.parametrize("options", [{"method": "dense"}, {"preconditioner": "factor"}])
def test_an_indefinite_matrix_is_refused_with_a_direction(real, options):
    A, B = matrices.dominant(70, real=real)
    A = A - 1.5 * A.diagonal().real.mean() * np.ones((70, 70)) / 70 * 3
    with pytest.raises(bsempi.NotDefiniteError) as caught:
        solved(A, B, 2, **options)
    z = caught.value.direction
    assert (z.conj() @ np.block([[A, B], [B.conj(), A.conj()]]) @ z).real < 0


def test_a_rank_may_have_no_rows():
    A, B = matrices.dominant(70, real=True)
    counts = [0 if rank == 0 and hosts.WORLD.size > 1 else 1 for rank in range(hosts.WORLD.size)]
    rows = np.diff(np.round(np.cumsum([0, *counts]) * 70 / sum(counts)).astype(int))
    own = slice(rows[: hosts.WORLD.rank].sum(), rows[: hosts.WORLD.rank + 1].sum())

    def apply(X, Y):
        X, Y = (np.concatenate(hosts.WORLD.allgather(half)) for half in (X, Y))
        return (A @ X + B @ Y)[own], (B @ X + A @ Y)[own]

    problem = bsempi.Problem.from_callback(apply, 70, local_rows=int(rows[hosts.WORLD.rank]), real=True)
    reference.check(A, B, bsempi.solve(problem, 70, method="dense"))


def assert_refined(result):
    assert result.counts["gathered_bytes"] == 0 and "gather" not in result.method
    assert result.counts["refined_solves"] == 1


@kinds
@pytest.mark.parametrize("coupled", [True, False])
def test_deflated_vectors_that_cut_through_a_level(real, coupled):
    A, B = (np.kron(np.eye(4), block) for block in matrices.dominant(18, real=real))
    Q = matrices.unitary(np.random.default_rng(0), 72, real)
    A, B = Q @ A @ Q.conj().T, coupled * Q @ B @ Q.T
    problem = bsempi.Problem.from_blocks(A, B if coupled else None)
    first = bsempi.solve(problem, 6, method="adaptive")
    for nev in (1, 66):
        rest = bsempi.solve(problem, nev, deflate=first, method="dense")
        assert rest.counts["gathered_bytes"] == 0
        reference.check(A, B, rest, skip=6)
        (X, Y), (x, y) = first.gather(), rest.gather()
        assert np.abs(X.conj().T @ x - Y.conj().T @ y).max() < 1e-13


@kinds
@pytest.mark.parametrize("coupling", [0.0, 0.9])
def test_an_ill_conditioned_problem_is_refined_with_its_clusters(real, coupling):
    """One level has more copies than a block of the grid has rows."""
    values = np.sort(np.append(np.logspace(-7, 0, 40), np.repeat([1e-3, 0.5], [3, 70])))
    Q = matrices.unitary(np.random.default_rng(0), len(values), real)
    A, B = (Q * values) @ Q.conj().T, coupling * (Q * values) @ Q.T
    for nev in (5, len(values)):
        assert_refined(result := solved((A + A.conj().T) / 2, (B + B.T) / 2, nev, method="dense"))
        reference.check_vectors(A, B, result.eigenvalues, *result.gather())
        np.testing.assert_allclose(result.eigenvalues, values[:nev] * np.sqrt(1 - coupling**2), rtol=1e-12, atol=2e-15)


@kinds
def test_zero_modes_are_set_aside(real):
    A, B = matrices.dominant(68, real=real)
    values, Q = reference.eigenvalues(A, B), matrices.unitary(np.random.default_rng(0), 70, real)
    A, B = Q @ linalg.block_diag(np.eye(2), A) @ Q.conj().T, Q @ linalg.block_diag(np.eye(2), B) @ Q.T
    assert_refined(result := solved(A, B, 30, above=1e-3, method="dense"))
    reference.check_vectors(A, B, result.eigenvalues, *result.gather())
    np.testing.assert_allclose(result.eigenvalues, values[:30], rtol=1e-12)
    assert result.below == 2


@kinds
def test_a_general_problem_is_solved_and_proved(real, never_gathers):
    (A, B), (D, C) = matrices.dominant(45, real=real), matrices.dominant(45, real=real, seed=1)
    Omega = np.block([[A, np.triu(B) + np.tril(C, -1)], [(np.triu(B) + np.tril(C, -1)).conj().T, 1.5 * D]])
    problem = bsempi.Problem.from_omega(Omega, general=True)
    assert_refined(result := bsempi.solve(problem, 20, method="dense"))
    reference.check_general(Omega, result)
    assert_counts_prove(problem, result)


@pytest.fixture
def never_gathers(monkeypatch):
    """For the calls that return no counts."""
    monkeypatch.delattr(Direct, "_note_gathering")
    monkeypatch.setattr(Direct, "cyclic", True)


def assert_counts_prove(problem, result):
    found, (X, Y) = bsempi.verify(problem, result), result.gather()
    assert (found.passed, found.proof) == (True, True), found.message
    kept = np.arange(len(result.eigenvalues)) != 1
    found = bsempi.verify(problem, (result.eigenvalues[kept], X[:, kept], Y[:, kept]))
    assert (found.complete, found.proof) == (False, True), found.message


@kinds
@pytest.mark.parametrize("coupled", [True, False])
def test_interior_states_and_ranges_and_their_proofs(real, coupled, never_gathers):
    A, B = matrices.dominant(300, real=real)
    A[7, 7] = 1e12
    values = reference.eigenvalues(*(np.delete(np.delete(M, 7, 0), 7, 1) for M in (A, B * coupled)))
    problem = bsempi.Problem.from_blocks(A, B if coupled else None)
    inside = bsempi.solve(problem, 3, above=values[149:151].mean(), tol=1e-12)
    assert "shift-invert" in inside.method
    np.testing.assert_allclose(inside.eigenvalues, values[150:153], rtol=1e-11)
    low = bsempi.solve(problem, up_to=values[35:37].mean(), tol=1e-12, max_iterations=500)
    np.testing.assert_allclose(low.eigenvalues, values[:36], rtol=1e-11)
    assert low.counts["factorizations"] >= 1
    assert_counts_prove(problem, low)


@kinds
def test_a_count_whose_elimination_grows_is_taken_from_the_eigenvalues(real, never_gathers):
    """The shift is an eigenvalue of the first block that is eliminated, and far from those of the whole."""
    A = matrices.dominant(200, real=real, coupling=1.0)[0]
    leading, values = np.linalg.eigvalsh(A[:128, :128]), np.linalg.eigvalsh(A)
    shift = leading[np.abs(leading[:, None] - values).min(axis=1).argmax()]
    operator = bsempi.Problem.from_blocks(A)._operator
    for energy, by_eigenvalues in ((shift + 1e-4, 0), (shift, 1)):
        assert Direct(operator).count_below(energy, operator.norm, 1e-10) == (values < energy).sum()
        assert operator.comm.profile.counts["counts_by_eigenvalues"] == by_eigenvalues
    assert Direct(operator).count_below(values[50], operator.norm, 1e-20) is None


@kinds
@pytest.mark.parametrize("coupled", [True, False])
def test_a_complex_shift(real, coupled, never_gathers):
    A, B = matrices.dominant(70, real=real)
    operator, z = bsempi.Problem.from_blocks(A, B if coupled else None)._operator, 2.5 + 0.01j
    with operator.comm.working(), (direct := Direct(operator)).stage():
        direct.factorize_at(z, operator.norm).solve(solved := (given := operator.space.random(4, 0)).copy())
        image = operator.apply(solved).local - stacks.times_complex(np.array(z), solved.signature().local)
    np.testing.assert_allclose(image, given.local, rtol=0, atol=1e-11)


@kinds
def test_the_core_of_the_preconditioner_is_shared(real, monkeypatch):
    A, B = matrices.dominant(400, real=real)
    alone = solved(A, B, 20, method="adaptive", tol=1e-8)
    for least in ("_LEAST_RANKS_TO_SHARE_CORE", "_LEAST_SHARED_CORE"):
        monkeypatch.setattr(f"bsempi._plan.preconditioner.{least}", 1)
    reference.check(A, B, result := solved(A, B, 20, method="adaptive", tol=1e-8), tol=1e-8)
    assert result.counts["shared_cores"] == 1 and abs(result.iterations - alone.iterations) <= 1


@pytest.mark.skipif(hosts.WORLD.size == 1, reason="one rank calls LAPACK, which only counts the order")
def test_what_their_integers_cannot_count_is_avoided_or_refused_before_any_product(monkeypatch):
    """The order 256 has 4×4 blocks of 64, and a 2×4 grid is the first that leaves no rank four of them."""
    A, B = matrices.dominant(256, real=True)
    monkeypatch.setattr("bsempi._kernels.lapack.LARGEST_INTEGER", 128 * 128 - 1)
    problem = bsempi.Problem.from_blocks(A, B)
    result = bsempi.solve(problem, 130, tol=1e-8)
    reference.check(A, B, result, tol=1e-8)
    assert "dense" not in result.method and "factorizations" not in result.counts
    found = bsempi.verify(problem, result)
    assert (found.passed, found.proof) == (True, False)
    shell = hosts.callback(A, B, diagonal=A.diagonal())
    for options, words in (({"method": "dense"}, r"\d+ ranks"), ({"preconditioner": "factor"}, "8 ranks")):
        with pytest.raises(bsempi.InputError, match=f"32-bit integers.*Run it on {words}"):
            bsempi.solve(shell, 2, **options)
        assert shell._operator.comm.profile.counts["operator_vectors"] < 10
