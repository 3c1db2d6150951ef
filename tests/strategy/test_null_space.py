"""Zero modes, however many, make neither a sparse matrix nor a shell dense."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import bsempi
from bsempi._parallel import machine
from tests.support import hosts

pytestmark = pytest.mark.mpi


def curl_curl(length):
    """Over half of its states are zero modes. It returns the other eigenvalues too."""
    step, one = sparse.diags([-1.0, 1.0], [0, 1], shape=(length, length + 1)), sparse.identity(length)
    curl = sparse.hstack([sparse.kron(one, step), -sparse.kron(step, one)])
    line = 4 * np.sin(np.pi * np.arange(1, length + 1) / (2 * length + 2)) ** 2
    return (curl.T @ curl).tocsr(), np.sort(np.add.outer(line, line).ravel())


def solved_and_peak(problem, *args, **options):
    """The peak is in dense real matrices of order n."""
    tracemalloc.start()
    result = bsempi.solve(problem, *args, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak / (8 * problem.n**2)


@pytest.mark.parametrize(
    ("convert", "preconditioner"), [(sparse.csr_matrix, "factor"), (aslinearoperator, "polynomial")]
)
@pytest.mark.parametrize(("coupled", "passed"), [(False, 0), (True, 0), (False, 3)])
@pytest.mark.iterates("omega-ihl")
def test_a_curl_curl_operator(convert, preconditioner, coupled, passed):
    K, exact = curl_curl(24)
    one = sparse.identity(K.shape[0])
    A, B, exact = ((K + one) / 2, (K - one) / 2, np.sqrt(exact)) if coupled else (K, 0 * K, exact)
    problem = bsempi.Problem.from_blocks(convert(A), convert(B) if coupled else None)
    result, peak = solved_and_peak(problem, 4, above=exact[passed - 1 : passed + 1].mean() if passed else 1e-4)
    np.testing.assert_allclose(result.eigenvalues, exact[passed : passed + 4], rtol=1e-12)
    X, Y = result.gather()
    assert np.abs(A @ X + B @ Y - X * result.eigenvalues).max() < 1e-13
    assert result.preconditioner == preconditioner
    assert "forming" not in result.method
    assert peak < 1


@pytest.mark.iterates("gd")
def test_a_condensate_by_fourier_transforms():
    m, g, rows = 32, 1.5, hosts.own(hosts.even(32 * 32))
    kx, ky = np.meshgrid(np.fft.fftfreq(m, 1 / m) * 0.40, np.fft.fftfreq(m, 1 / m) * 0.53, indexing="ij")
    e = (kx**2 + ky**2) / 2

    def kinetic(U):
        whole = np.concatenate(hosts.WORLD.allgather(U)).T.reshape(-1, m, m)
        return np.fft.ifft2(e * np.fft.fft2(whole)).real.reshape(-1, m * m).T[rows]

    problem = bsempi.Problem.from_sum_difference(lambda U: kinetic(U) + 2 * g * U, kinetic, m * m, real=True)
    result, peak = solved_and_peak(problem, 4, above=1e-4, tol=1e-9)
    np.testing.assert_allclose(result.eigenvalues, np.sort(np.sqrt(e * (e + 2 * g)).ravel())[1:5], rtol=1e-9)
    assert "forming" not in result.method
    assert peak < 2


@pytest.mark.direct
def test_zero_modes_that_must_be_found_and_do_not_fit_are_refused_early(monkeypatch):
    problem, seen = bsempi.Problem.from_blocks(curl_curl(24)[0]), []
    monkeypatch.setattr(machine, "available_memory", lambda *_: 3e7 / hosts.WORLD.size)
    with pytest.raises(
        bsempi.InputError, match=r"about 624 states lie at or below above = 0.0001.* needs .*(Use more|Raise)"
    ):
        bsempi.solve(problem, 4, above=1e-4, method="lanczos", monitor=seen.append)
    assert len(seen) < 20
