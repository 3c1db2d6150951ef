"""Imitations of Yambo, whose spectra must not change."""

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


def momentum(folder, A=A, B=B, lower=0.0):
    """The lower blocks are computed apart, and miss the form by 3e-6."""
    H = matrices.hamiltonian(A, B)
    H[N:] += 3e-6 * np.sqrt(2) * H[N:] * np.random.default_rng(0).standard_normal((N, 2 * N))
    H[N:, N:] -= lower * np.eye(N)
    folder.mkdir()
    for name, block in {"h": H, "r": A, "c": B, "lower_c": H[N:, :N], "lower_r": H[N:, N:]}.items():
        compiled.save(folder / name, block)
    return folder


def spectrum(coupled, nev, target=0.0):
    signs, d = np.repeat([1.0, -1.0], N), np.concatenate([DIPOLES, DIPOLES.conj()])
    if coupled:
        inverse, Z = linalg.eigh(np.diag(signs), matrices.omega(A, B))
        values, weights = 1 / inverse, abs(d.conj() @ Z) ** 2 / inverse
    else:
        values, Z = linalg.eigh(A)
        weights = abs(DIPOLES.conj() @ Z) ** 2
    kept = np.argsort(abs(values - target))[:nev]
    return values[kept], (weights[kept] / (values[kept] - ENERGIES[:, None])).sum(axis=1).imag


def run(binary, *words, ranks=1, intercept=True):
    options = "-eps_ncv 80" + (f" -dll_append {compiled.plugin()} -bsempi_intercept" if intercept else "")
    done = compiled.succeed(compiled.launched(binary, *words, ranks=ranks), env={"PETSC_OPTIONS": options})
    return compiled.reports(done), done.stderr.splitlines()


def check(report, expected):
    np.testing.assert_allclose(np.sort(report["values"]), np.sort(expected[0]), atol=2e-5)
    np.testing.assert_allclose(report["spectrum"], expected[1], atol=3e-4 * abs(expected[1]).max())


@pytest.mark.parametrize(
    ("storage", "kind", "target", "ranks"),
    [
        ("shell", "coupled", "0", 2),
        ("stored", "coupled", "none", 3),
        ("shell", "resonant", "0", 1),
        pytest.param("shell", "coupled", "0.5", 1, marks=sweep),
        pytest.param("stored", "resonant", "none", 2, marks=sweep),
    ],
)
def test_the_release(build, tmp_path, storage, kind, target, ranks):
    coupled, folder = kind == "coupled", momentum(tmp_path / "q1")
    (ours,), lines = run(build("yambo_release"), storage, kind, 0, target, folder, ranks=ranks)
    expected = spectrum(coupled, N * (1 + coupled) // 100, 0 if target == "none" else float(target))
    check(ours, expected)
    said = (
        "as accurately as it allows, and the residuals are up to" if coupled else "faster on a small Hermitian matrix"
    )
    assert [said in line for line in lines] == [True] * (coupled or storage == "stored")
    if storage == "shell" and target == "0":
        (theirs,), _ = run(build("yambo_release"), storage, kind, 0, target, folder, intercept=False)
        check(theirs, expected)
        assert ours["products"] < theirs["products"] / (10 if coupled else 1)


@pytest.mark.sweep
def test_each_momentum_is_judged_anew(build, tmp_path):
    folders = [
        momentum(tmp_path / "finite", lower=0.01),
        momentum(tmp_path / "zero"),
        momentum(tmp_path / "lifetimes", A - 0.01j * np.eye(N)),
    ]
    reports, lines = run(build("yambo_release"), "stored", "coupled", 2, "0.9", *folders)
    assert ["left to krylovschur" in line for line in lines] == [True, False, True]
    check(reports[1], spectrum(True, 2, 0.9))
    assert all(len(report["values"]) == 2 for report in reports)


def test_a_shell_that_is_not_linear_is_left_alone(build, tmp_path):
    _, (line, *_) = run(build("yambo_release"), "shell", "nonlinear", 2, "0.9", momentum(tmp_path / "q1"))
    assert "left to krylovschur: the operator is not linear" in line


@pytest.mark.parametrize(("storage", "ranks"), [("shell", 2), pytest.param("stored", 3, marks=sweep)])
def test_the_development_branch(build, tmp_path, storage, ranks):
    words = storage, 10, compiled.save(tmp_path / "r", A), compiled.save(tmp_path / "c", B)
    ((ours,), lines), ((theirs,), _) = (
        run(build("yambo_develop"), *words, ranks=ranks, intercept=on) for on in (True, False)
    )
    check(ours, spectrum(True, 10))
    check(theirs, spectrum(True, 10))
    assert lines == []
    assert ours["products"] <= theirs["products"] / 2
