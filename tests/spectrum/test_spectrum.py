"""The whole spectrum, against a sum over all of LAPACK's states."""

import numpy as np
import pytest
from scipy import linalg

import bsempi
from bsempi._jobs.verification import verify_stored
from bsempi._output import plot
from bsempi._parallel.communicator import Communicator
from tests.support import hosts, jobs, matrices
from tests.support.hosts import WORLD
from tests.support.reference import DATA, needs_data

pytestmark = pytest.mark.mpi
N = 150


def dipoles(real=False, n=N):
    return matrices.gaussian(np.random.default_rng(1), (n, 3), real)


def by_states(A, B, d, energies, width, shape="lorentzian"):
    """For each polarization."""
    n = len(A)
    inverse, Z = linalg.eigh(np.diag(np.repeat([1.0, -1.0], n)), matrices.omega(A, B))
    values, Z = 1 / inverse[n:], Z[:, n:] / np.sqrt(inverse[n:])
    strengths = 4 / 3 * values[:, None] * np.abs(Z[:n].T @ d.conj() + Z[n:].T @ d) ** 2
    x = (np.asarray(energies)[:, None] - values) / width
    lines = 1 / (np.pi * (1 + x**2)) if shape == "lorentzian" else np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    return lines @ strengths / width


@hosts.both_fields
@pytest.mark.parametrize("storage", ["dense", "sparse", "shell", "callback"])
@pytest.mark.parametrize(("shape", "tamm_dancoff"), [("lorentzian", False), ("gaussian", False), ("lorentzian", True)])
def test_it_is_the_sum_over_all_states(real, storage, shape, tamm_dancoff):
    A, B = matrices.dominant(N, real=real)
    energies, options = np.linspace(0, 1.1 * A.real.max(), 300), {"shape": shape, "tamm_dancoff": tamm_dancoff}
    found = bsempi.spectrum(hosts.problem(A, B, storage), dipoles(), energies, broadening=0.3, tol=1e-5, **options)
    expected = by_states(A, B * (not tamm_dancoff), dipoles(), energies, 0.3, shape)
    assert found.converged
    assert found.iterations < 2 * N
    assert np.abs(found.components - expected).max() <= found.error * expected.max() + 1e-10 <= 1.1e-5 * expected.max()
    np.testing.assert_allclose(found.intensity, found.components.sum(axis=1))


def test_a_small_space_dark_dipoles_and_a_gaussian_window_far_from_the_first_nodes():
    A, B = matrices.dominant(4, real=True)
    d = dipoles(n=4) * [1, 0, 1e-9]
    found = bsempi.spectrum(bsempi.Problem.from_blocks(A, B), d, energies := np.linspace(0, 5, 50), broadening=1e-3)
    np.testing.assert_allclose(found.components, by_states(A, B, d, energies, 1e-3), rtol=1e-6)
    assert not bsempi.spectrum(bsempi.Problem.from_blocks(A, B), 0 * d, energies).intensity.any()
    A, B = np.diag(np.append(1.0, np.linspace(20, 30, 99))), np.zeros((100, 100))
    d, energies = np.append(1e-3, np.ones(99))[:, None], np.linspace(0.8, 1.2, 9)
    found = bsempi.spectrum(bsempi.Problem.from_blocks(A), d, energies, broadening=0.05, shape="gaussian")
    expected = by_states(A, B, d, energies, 0.05, "gaussian")
    np.testing.assert_allclose(found.components, expected, atol=1e-3 * expected.max())


def test_errors():
    A, B = matrices.dominant(N, real=True)
    problem = bsempi.Problem.from_blocks(A, B)
    with pytest.raises(bsempi.NotConvergedError, match="limit of 20 steps") as caught:
        bsempi.spectrum(problem, dipoles(), [1.0, 2.0], broadening=0.01, max_iterations=20)
    assert caught.value.result.error > 1e-3
    for arguments, message in (
        ((dipoles()[1:], [1.0]), "149 rows"),
        ((np.ones((N, 0)), [1.0]), "a column for each operator"),
        ((dipoles(), [np.nan]), "finite"),
    ):
        with pytest.raises(bsempi.InputError, match=message):
            bsempi.spectrum(problem, *arguments)
    with pytest.raises(bsempi.NotDefiniteError):
        bsempi.spectrum(bsempi.Problem.from_blocks(A, B + 0.05), dipoles(), [1.0], broadening=0.01)


def files(folder, scale=1.0):
    A, B = matrices.dominant(N, real=not hosts.COMPLEX_BUILD)
    WORLD.barrier()
    if WORLD.rank == 0:
        np.savez(folder / "m.npz", A=A, B=B, dipoles=scale * dipoles())
    WORLD.barrier()
    return A, B, dict.fromkeys(("a", "b", "dipoles"), folder / "m.npz")


def check_stored(folder, A, B, width, scale=1.0):
    energies, intensity = (stored := bsempi.load_result(folder)).spectrum
    expected = by_states(A, B, scale * dipoles(), energies, width).sum(axis=1)
    assert np.abs(intensity - expected).max() < 1e-3 * expected.max()
    assert stored.summary["spectrum_valid_below"] == energies[-1] > A.real.max()
    assert verify_stored(Communicator(), folder, None).passed
    return stored


@pytest.mark.parametrize("nev", [None, 3])
def test_a_job_stops_resumes_and_follows_its_settings(shared_path, nev):
    (A, B, problem), folder = files(shared_path), shared_path / "o"

    def run(**spectrum):
        return jobs.run(problem, nev, folder, resume=True, spectrum={"whole": True, "broadening": 0.3} | spectrum)

    assert run(max_iterations=10)["exit_code"] == 3
    assert (folder / "checkpoint.spectrum.h5").exists()
    assert not verify_stored(Communicator(), folder, None).passed
    steps = run()["whole_spectrum"]["steps"]
    stored = check_stored(folder, A, B, 0.3)
    assert (len(stored.eigenvalues), list(folder.glob("checkpoint*"))) == (nev or 0, [])
    assert plot.draw(stored).axes[-1].get_title() == "Absorption"
    assert run(broadening=0.5)["whole_spectrum"]["steps"] == steps
    check_stored(folder, A, B, 0.5)
    files(shared_path, 2.0)
    assert not verify_stored(Communicator(), folder, None).passed
    assert run(broadening=0.1)["whole_spectrum"]["steps"] > steps
    check_stored(folder, A, B, 0.1, 2.0)


@needs_data
@hosts.needs_complex
@pytest.mark.parametrize("name", ["si128", pytest.param("si2000", marks=pytest.mark.sweep)])
def test_it_is_abinits_dielectric_function(shared_path, name):
    """That of si2000 is Abinit's own Haydock spectrum, in Tamm–Dancoff."""
    folder = DATA / "abinit" / name
    table = np.loadtxt(next(folder.glob("*EXC_MDF")))
    spectrum = {"whole": True, "broadening": "0.15 eV", "range": [0, f"{table[-1, 0]} eV"], "points": len(table)}
    problem = {"abinit": next(folder.glob("*BSR")), "dipoles": folder / "dipoles.npy"}
    jobs.run(problem, None, shared_path, spectrum=spectrum, solver={"tamm_dancoff": name == "si2000"})
    theirs = table[:, 1:13:2] + 1j * table[:, 2:13:2]
    assert np.abs(bsempi.load_result(shared_path).dielectric_function - theirs).max() < 1e-3 * np.abs(theirs).max()
