"""The error estimate holds for the curve that is returned, also with zero modes and for general problems."""

import numpy as np
import pytest

import bsempi
from bsempi._jobs.verification import verify_stored
from bsempi._parallel.communicator import Communicator
from tests.support import families, hosts, jobs, judge, matrices

pytestmark = pytest.mark.mpi
shapes = pytest.mark.parametrize("shape", ["lorentzian", "gaussian"])


def check(system, dipoles, energies, width, shape="lorentzian", storage="dense", above=None):
    problem = judge.problem_of(system, storage)
    found = bsempi.spectrum(problem, dipoles, energies, broadening=width, shape=shape, above=above)
    exact = system.absorption(dipoles, energies, width, shape, above or 0.0)
    assert np.abs(found.intensity - exact).max() <= (found.error + 1e-9) * exact.max()
    assert found.error <= 1e-3


@shapes
def test_a_plasmon_outside_the_range_does_not_set_the_scale(shape):
    kernel = np.full((200, 200), 4 / 200)
    system = families.System(np.diag(np.linspace(0.2, 2, 200)) + kernel, kernel)
    check(system, np.ones((200, 1)), np.linspace(0.2, 2, 401), 0.02, shape)


@shapes
@pytest.mark.parametrize("ends", [(0, 0.2), (3, 3.5), (50, 60)], ids=["below", "in a gap", "above"])
def test_a_range_without_lines_ends_soon(shape, ends):
    system = families.System(np.diag(np.r_[np.linspace(1, 2, 200), np.linspace(5, 6, 200)]), np.zeros((400, 400)))
    energies, dipoles = np.linspace(*ends, 20), np.ones((400, 1))
    found = bsempi.spectrum(judge.problem_of(system, "sparse"), dipoles, energies, broadening=0.01, shape=shape)
    assert found.iterations < 200
    np.testing.assert_allclose(found.intensity, system.absorption(dipoles, energies, 0.01, shape), 1e-3, 1e-12)


@hosts.both_fields
@pytest.mark.parametrize("storage", ["sparse", "callback"])
@pytest.mark.parametrize("kind", ["general", "zero modes", "flat band", "general with zero modes"])
def test_magnets(real, storage, kind):
    rng = np.random.default_rng(0)
    system = families.kagome(5, 0) if kind == "flat band" else families.magnet(10, 2, 0.3 * (kind == "general"))
    system = families.with_phases(system, rng, real)
    system = system.general(rng) if "general" in kind else system
    above = 1e-4 if system.zero_modes else None
    check(
        system, matrices.gaussian(rng, (system.n, 2), False), np.linspace(0, 5, 200), 0.05, "lorentzian", storage, above
    )


def test_above_inside_the_spectrum_leaves_out_the_lines_below_it():
    system = families.System(*matrices.dominant(40, real=True))
    check(system, np.ones((40, 1)), np.linspace(0, 5, 200), 0.2, above=system.values[9:11].mean())


def test_a_job_with_zero_modes_of_a_general_problem(shared_path):
    rng = np.random.default_rng(0)
    system, dipoles = families.magnet(10, 2, 0.0).general(rng), rng.standard_normal((100, 3))
    if hosts.WORLD.rank == 0:
        np.savez(shared_path / "m.npz", Omega=system.omega, dipoles=dipoles)
    hosts.WORLD.barrier()
    problem = {"omega": shared_path / "m.npz", "dipoles": shared_path / "m.npz", "general": True}
    for limit, code in ((6, 3), (1000, 0)):
        settings = {"solver": {"nev": 2, "above": 1e-4}, "spectrum": {"whole": True, "broadening": 0.1}}
        settings["spectrum"]["max_iterations"] = limit
        assert jobs.run(problem, 2, shared_path / "o", resume=True, **settings)["exit_code"] == code
    energies, intensity = bsempi.load_result(shared_path / "o").spectrum
    exact = system.absorption(dipoles, energies, 0.1, "lorentzian")
    assert np.abs(intensity - exact).max() < 1e-3 * exact.max()
    assert verify_stored(Communicator(), shared_path / "o", None).passed
