"""The public matrices and the large model, with default options, against published values."""

import numpy as np
import pytest
from scipy import io

import bsempi
from bsempi._jobfile.inputs import Source
from bsempi._jobfile.schema import ProblemSection
from bsempi._parallel.communicator import Communicator
from tests.support import hosts, reference
from tests.support.hosts import needs_complex
from tests.support.reference import DATA, needs_data

pytestmark = [pytest.mark.mpi, needs_data, pytest.mark.skipif(hosts.WORLD.size > 2, reason="large")]


@pytest.mark.filterwarnings("ignore::bsempi.StructureWarning")
@pytest.mark.parametrize(("name", "nev"), [pytest.param("bsepack_n32", 3, marks=needs_complex), ("bsepack_n128", 12)])
@pytest.mark.direct
def test_bsepack_files(name, nev):
    path = DATA / "bse" / f"{name}.txt"
    result = bsempi.solve(Source(ProblemSection(bsepack=str(path))).load(Communicator()).problem, nev)
    n = result.X.getSize()[0]
    entries = [np.loadtxt(path, skiprows=1 + at * (n * n + 1), max_rows=n * n, ndmin=2) for at in (0, 1)]
    A, B = (np.tril((part @ [1, 1j][: part.shape[1]]).reshape(n, n).T) for part in entries)
    A, B = np.tril(A, -1) + np.tril(A, -1).conj().T + np.diag(A.diagonal().real), B + np.tril(B, -1).T
    reference.check(A, B, result)
    np.testing.assert_allclose(result.eigenvalues, reference.published(name)[:nev], rtol=1e-9)


@pytest.mark.parametrize(("name", "nev"), [("bcsstk21", 18), ("fv1", 48)])
@pytest.mark.parametrize("method", ["auto", pytest.param("adaptive", marks=pytest.mark.sweep)])
def test_suitesparse_matrices(name, nev, method):
    M = io.mmread(DATA / "spd" / f"{name}.mtx").tocsr()
    result = bsempi.williamson(M, nev, method=method)
    reference.check_symplectic(M, result.eigenvalues, result.gather())
    np.testing.assert_allclose(result.eigenvalues, reference.published(name), rtol=1e-9)


@needs_complex
@pytest.mark.parametrize("counts", [[10], pytest.param([23, 50], marks=pytest.mark.sweep)])
def test_hbn48(counts):
    problem = bsempi.models.hbn(48)
    A, B = (np.concatenate(hosts.WORLD.allgather(block)) for block in problem._operator.blocks())
    for nev in counts:
        result = bsempi.solve(problem, nev)
        reference.check_vectors(A, B, result.eigenvalues, *result.gather())
        np.testing.assert_allclose(result.eigenvalues, reference.published("hbn48")[:nev], rtol=1e-9)
        assert result.iterations <= 45 or bsempi.solve(problem, nev, method="adaptive").iterations <= 45  # one window
