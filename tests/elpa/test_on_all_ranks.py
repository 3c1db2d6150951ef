"""The dense method and dense factors where ELPA is installed. Nothing may be gathered."""

import os

import numpy as np
import pytest

import bsempi
from bsempi._parallel import elpa
from tests.support import hosts, matrices, reference

needed = os.environ.get("BSEMPI_TEST_NEEDS_ELPA")
pytestmark = [pytest.mark.mpi, pytest.mark.skipif(not (needed or elpa.find().library), reason="there is no ELPA")]
kinds = pytest.mark.parametrize("real", [True, False][: 1 + hosts.COMPLEX_BUILD])


@pytest.fixture(autouse=True)
def also_on_one_rank(monkeypatch):
    monkeypatch.setattr("bsempi._direct.dense_cost.Size.by_elpa", property(lambda size: not size.deflated))


def solved(A, B, *arguments, **options):
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B if B.any() else None), *arguments, **options)
    assert "gathered_bytes" not in result.counts
    return result


@kinds
@pytest.mark.parametrize("coupled", [True, False])
def test_every_share_meets_the_default_tolerance(real, coupled):
    A, B = matrices.dominant(77, real=real)
    for nev in (1, 30, 77):
        result = solved(A, B * coupled, nev, method="dense")
        reference.check(A, B * coupled, result)
        assert result.counts["elpa_solves"] == 1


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
