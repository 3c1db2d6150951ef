"""Against a sum over all of LAPACK's states."""

import numpy as np
import pytest
from scipy import linalg
from scipy.sparse.linalg import aslinearoperator

import bsempi
from tests.support import hosts, jobs, matrices

pytestmark = pytest.mark.mpi
N = 150
FREQUENCIES = np.array([0, 0.4, 0.7j, -3j, 1.3 + 0.02j, 1.6 - 0.05j, -1.2 + 0.1j, 40])
kinds = pytest.mark.parametrize("real", [True, pytest.param(False, marks=hosts.needs_complex)])


def dipoles(n=N, real=False):
    parts = np.random.default_rng(1).standard_normal((2, n, 3))
    return parts[0] + (0 if real else 1j * parts[1])


def sum_over_states(omega, d, frequencies, antiresonant=True):
    inverses, Z = linalg.eigh(np.diag(np.repeat([1.0, -1.0], len(d))), omega)
    kept = inverses > (-np.inf if antiresonant else 0)
    moments = np.vstack([d, d.conj()]).conj().T @ Z[:, kept]
    return 2 * np.array([moments / (1 - z * inverses[kept]) @ moments.conj().T for z in frequencies])


def check(found, exact, tol):
    errors = np.abs(found - exact).max(axis=(1, 2))
    assert (errors <= found.error + 1e-13 * np.abs(exact).max()).all()
    assert (found.error <= 1.01 * tol * np.abs(exact).max(axis=(1, 2))).all()


@kinds
@pytest.mark.parametrize("tol", [1e-2, 1e-5, None])
@pytest.mark.parametrize("coupled", [True, False])
def test_the_error_estimate_holds(real, coupled, tol):
    A, B = matrices.dominant(N, real=real)
    found = bsempi.polarizability(
        bsempi.Problem.from_blocks(A, B), dipoles(), FREQUENCIES, tol=tol, tamm_dancoff=not coupled
    )
    check(found, sum_over_states(matrices.omega(A, B * coupled), dipoles(), FREQUENCIES), tol or 1e-8)


@kinds
def test_a_curve_from_a_shell_without_a_diagonal(real):
    A, B = matrices.dominant(N, real=real)
    z = np.linspace(0, 3, 200) + 0.03j
    problem = bsempi.Problem.from_blocks(aslinearoperator(A), aslinearoperator(B))
    check(bsempi.polarizability(problem, dipoles(), z), sum_over_states(matrices.omega(A, B), dipoles(), z), 1e-8)


@kinds
def test_a_general_problem_and_the_resonant_terms_alone(real):
    (A, B), D = matrices.dominant(N, real=real), matrices.dominant(N, real=real, seed=2)[0]
    omega = np.block([[A, np.triu(B)], [np.triu(B).conj().T, D]])
    found = bsempi.polarizability(bsempi.Problem.from_omega(omega, general=True), dipoles(), FREQUENCIES)
    check(found, sum_over_states(omega, dipoles(), FREQUENCIES), 1e-8)
    found = bsempi.polarizability(bsempi.Problem.from_blocks(A), dipoles(), FREQUENCIES, antiresonant=False)
    check(found, sum_over_states(matrices.omega(A, 0 * B), dipoles(), FREQUENCIES, antiresonant=False), 1e-8)


def test_what_has_no_answer_is_an_error():
    A, B = matrices.dominant(N, real=True)
    problem = bsempi.Problem.from_blocks(A, B)
    with pytest.raises(bsempi.NotConvergedError, match="max_iterations") as caught:
        bsempi.polarizability(problem, dipoles(), [1.5 + 1e-3j], max_iterations=2)
    assert caught.value.result.shape == (1, 3, 3)
    with pytest.raises(bsempi.NotConvergedError, match="imaginary part"):
        bsempi.polarizability(bsempi.Problem.from_blocks(np.diag([1.0, 2.0])), [1.0, 1.0], [2.0])
    with pytest.raises(bsempi.NotDefiniteError):
        bsempi.polarizability(bsempi.Problem.from_blocks(np.eye(4), np.ones((4, 4)) / 2), np.ones(4), [0.3j])
    with pytest.raises(bsempi.InputError, match="finite"):
        bsempi.polarizability(problem, dipoles(), [np.nan])
    assert not bsempi.polarizability(problem, np.zeros(N), 0.3j).any()


def test_a_job_writes_it_and_python_has_the_jobs_optics(shared_path):
    (A, B), d = matrices.dominant(40, real=True), dipoles(40, real=True)
    if hosts.WORLD.rank == 0:
        np.savez(shared_path / "p.npz", A=A, B=B, dipoles=d)
    hosts.WORLD.barrier()
    files = dict.fromkeys(("a", "b", "dipoles"), shared_path / "p.npz") | {"units": "hartree"}
    curve = {"broadening": 0.05, "volume": 70.0, "range": [0, 3], "points": 31}
    for nev in (0, 40):
        spectrum = curve | {"polarizability": [0, "0.5i", "27.211386245988+1i eV"]}
        assert jobs.run(files, nev, shared_path / "o", spectrum=spectrum)["exit_code"] == 0
        z, tensors, _ = (stored := bsempi.load_result(shared_path / "o")).polarizability
        np.testing.assert_allclose(z, [0, 0.5j, 1 + 1j / 27.211386245988])
        np.testing.assert_allclose(tensors, sum_over_states(matrices.omega(A, B), d, z), atol=1e-5)
        table = np.genfromtxt(shared_path / "o/polarizability.csv", delimiter=",", names=True)
        np.testing.assert_array_equal(table["alpha_xy_re"], tensors[:, 0, 1].real)

    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 40)
    np.testing.assert_allclose(abs(bsempi.transition_dipoles(result, d)), abs(stored.transition_dipoles), atol=1e-9)
    np.testing.assert_allclose(bsempi.oscillator_strengths(result, d), stored.oscillator_strengths, atol=1e-9)
    epsilon = bsempi.dielectric_function(result, d, stored.spectrum[0], volume=70.0, broadening=0.05)
    exact = sum_over_states(matrices.omega(A, B), d, stored.spectrum[0] + 0.05j).diagonal(axis1=1, axis2=2)
    np.testing.assert_allclose(epsilon, 1 + 4 * np.pi / 70 * exact, atol=1e-9)
    np.testing.assert_allclose(epsilon, stored.dielectric_function, atol=1e-9)


def test_a_resumed_job_notices_new_frequencies_and_only_those(shared_path, capfd):
    if hosts.WORLD.rank == 0:
        np.savez(shared_path / "p.npz", A=matrices.dominant(40, real=True)[0], dipoles=dipoles(40, real=True))
    hosts.WORLD.barrier()
    files = dict.fromkeys(("a", "dipoles"), shared_path / "p.npz")
    for resume, z, changed in ((False, 0.1, False), (True, 0.1, False), (True, 0.2, True)):
        jobs.run(files, 2, shared_path / "o", resume=resume, spectrum={"polarizability": [z]})
        assert hosts.WORLD.bcast("have changed" in capfd.readouterr().err) == changed
        assert bsempi.load_result(shared_path / "o").polarizability[0] == [z]
