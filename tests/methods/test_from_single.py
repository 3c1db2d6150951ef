"""The dense method without B, from a reduction in single precision."""

import numpy as np
import pytest

import bsempi
from bsempi._direct import all_states, cyclic_eigenvectors
from bsempi._plan import costs
from tests.support import hosts, matrices

from .test_dense import assert_eigenpairs

pytestmark = pytest.mark.mpi

N = 520
SPECTRA = {
    "even": np.linspace(1, 4, N),
    "graded": np.logspace(-3, 0, N),
    "a level of twelve is cut": np.sort(
        np.append(np.linspace(1, 4, N - 11), np.full(11, np.linspace(1, 4, N - 11)[15]))
    ),
    "closer than single precision": np.linspace(1, 4, N // 4).repeat(4) + 1e-9 * np.tile(np.arange(4), N // 4),
}


def with_spectrum(values, real):
    Q = np.linalg.qr(matrices.gaussian(np.random.default_rng(1), (len(values),) * 2, real))[0]
    A = (Q * values) @ Q.conj().T
    return (A + A.conj().T) / 2


@pytest.fixture(autouse=True)
def without_elpa(monkeypatch):
    monkeypatch.setenv("BSEMPI_ELPA", "off")


@pytest.fixture
def single_first(monkeypatch):
    """At this order, a real matrix is otherwise reduced as fast in double precision."""
    for name, kind in costs.DENSE:
        if name.startswith("single"):
            monkeypatch.setitem(costs.DENSE, (name, kind), costs.Dense(0, (0, 0, 0), (1, 1, 1)))


@pytest.fixture
def in_no_other_way(monkeypatch, single_first):
    monkeypatch.delattr(all_states, "in_range")
    monkeypatch.delattr(cyclic_eigenvectors, "ROUTINES")


@hosts.both_fields
@pytest.mark.usefixtures("in_no_other_way")
@pytest.mark.parametrize("name", SPECTRA)
def test_the_refined_pairs_reach_double_precision(real, name):
    A = with_spectrum(SPECTRA[name], real)
    assert_eigenpairs(A, 0 * A, bsempi.solve(bsempi.Problem.from_blocks(A), 22, method="dense"), SPECTRA[name][:22])


@hosts.both_fields
@pytest.mark.usefixtures("in_no_other_way")
@pytest.mark.parametrize(("unit", "order"), [(1e-60, "C"), (1e60, "F"), (1.0, "F")])
def test_in_any_unit_and_memory_order(real, unit, order):
    A = np.array(unit * with_spectrum(SPECTRA["even"], real), order=order)
    result = bsempi.solve(bsempi.Problem.from_blocks(A), 10, method="dense")
    assert_eigenpairs(A, 0 * A, result, unit * SPECTRA["even"][:10])


@pytest.mark.usefixtures("in_no_other_way")
def test_a_diagonal_matrix_whose_shifts_are_exactly_singular():
    A = np.diag(np.arange(1.0, N + 1))
    assert_eigenpairs(A, 0 * A, bsempi.solve(bsempi.Problem.from_blocks(A), 10, method="dense"), A.diagonal()[:10])


@pytest.mark.parametrize("values", [np.repeat([1.0, 2.0], N // 2), np.logspace(-5, 0, N)], ids=["cluster", "stiff"])
def test_what_single_precision_cannot_resolve_is_left_to_double(values, single_first):
    A = with_spectrum(values, True)
    result = bsempi.solve(bsempi.Problem.from_blocks(A), 10, method="dense")
    assert result.counts["single_precision_reductions"] == 1
    assert_eigenpairs(A, 0 * A, result, values[:10])


@pytest.mark.direct
def test_a_large_share_is_reduced_in_double_precision_at_once():
    result = bsempi.solve(bsempi.Problem.from_blocks(with_spectrum(SPECTRA["even"], True)), N // 2)
    assert result.converged and "single_precision_reductions" not in result.counts


@pytest.mark.parametrize("entry", [3.0, 1e30])
def test_an_indefinite_matrix_is_refused(entry, single_first):
    A = np.eye(N)
    A[0, 1] = A[1, 0] = entry
    with pytest.raises(bsempi.NotDefiniteError):
        bsempi.solve(bsempi.Problem.from_blocks(A), 1, method="dense")


@pytest.mark.filterwarnings("ignore::bsempi.InstabilityWarning")
def test_a_negative_root_is_found_where_it_is_allowed(single_first):
    A = with_spectrum(values := np.linspace(-0.02, 4, N), True)
    result = bsempi.solve(bsempi.Problem.from_blocks(A), 10, method="dense", tamm_dancoff=True)
    np.testing.assert_allclose(result.eigenvalues, values[:10], atol=1e-13)
    np.testing.assert_allclose(A @ (X := result.gather()[0]), X * values[:10], atol=1e-13)
