"""An imitation of Yambo's development branch, of which there is no package. tests/programs runs its release."""

import numpy as np
import pytest
from scipy import linalg

from tests.support import compiled, hosts, matrices

pytestmark = hosts.needs_complex
N = 500
A, B = matrices.dominant(N, coupling=0.1)
ENERGIES = 0.95 + 0.02 * np.arange(12) + 0.02j
DIPOLES = np.cos(0.7 * np.arange(N)) + 1j * np.sin(1.3 * np.arange(N) ** 2)
sweep = pytest.mark.sweep


def spectrum(nev):
    signs, d = np.repeat([1.0, -1.0], N), np.concatenate([DIPOLES, DIPOLES.conj()])
    inverse, Z = linalg.eigh(np.diag(signs), matrices.omega(A, B))
    values, weights = 1 / inverse, abs(d.conj() @ Z) ** 2 / inverse
    kept = np.argsort(abs(values))[:nev]
    return values[kept], (weights[kept] / (values[kept] - ENERGIES[:, None])).sum(axis=1).imag


def run(binary, *words, ranks=1, intercept=True):
    options = "-eps_ncv 80" + (f" -dll_append {compiled.plugin()} -bsempi_intercept" if intercept else "")
    done = compiled.succeed(compiled.launched(binary, *words, ranks=ranks), env={"PETSC_OPTIONS": options})
    return compiled.reports(done), done.stderr.splitlines()


def check(report, expected):
    np.testing.assert_allclose(np.sort(report["values"]), np.sort(expected[0]), atol=2e-5)
    np.testing.assert_allclose(report["spectrum"], expected[1], atol=3e-4 * abs(expected[1]).max())


@pytest.mark.parametrize(("storage", "ranks"), [("shell", 2), pytest.param("stored", 3, marks=sweep)])
def test_the_development_branch(build, tmp_path, storage, ranks):
    words = storage, 10, compiled.save(tmp_path / "r", A), compiled.save(tmp_path / "c", B)
    ((ours,), lines), ((theirs,), _) = (
        run(build("yambo_develop"), *words, ranks=ranks, intercept=on) for on in (True, False)
    )
    check(ours, spectrum(10))
    check(theirs, spectrum(10))
    assert [line.startswith("bsempi: found 10 eigenvalues") for line in lines] == [True]
    assert ours["products"] <= theirs["products"] / 2
