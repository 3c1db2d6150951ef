"""Spectra and responses at core edges, inside bands, beside masks, and near weak or soft lines."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import bsempi
from bsempi._jobs import response
from tests.support import hosts, jobs, matrices, scales
from tests.support.families import System
from tests.support.judge_response import exact_response

pytestmark = pytest.mark.mpi


def check(found, system, d, frequencies, tol):
    for z, tensor, error in zip(frequencies, found, found.error, strict=True):
        exact = 2 * exact_response(system.omega, np.vstack([d, d.conj()]), z)
        assert np.abs(tensor - exact).max() <= error + 1e-14 * np.abs(exact).max()
        assert error <= 1.01 * tol * np.abs(exact).max()


def products(problem):
    return problem._operator.comm.profile.counts["operator_vectors"]


def singlets_and_triplets(binding, m=150):
    """With the dipoles of the singlets, and of the triplets."""
    rng = np.random.default_rng(0)
    e, G, u = np.linspace(5, 10, m), rng.normal(size=(m, m)), rng.choice([-1.0, 1.0], m)
    K = linalg.block_diag(0 * G, binding / 2 * np.outer(u, u) / np.sum(1 / e))
    system = System(linalg.block_diag(np.diag(e) + 0.003 * (G + G.T), np.diag(e)) - K, -K)
    return system, *(rng.normal(size=(2 * m, 1)) * np.repeat(part, m)[:, None] for part in ([1, 0], [0, 1]))


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
@pytest.mark.parametrize(("share", "distance"), [(1e-2, 2e-3), (1e-3, 1e-5), (1e-4, -1e-6)])
def test_a_weak_line_near_a_real_frequency(tol, share, distance):
    system, bright, weak = singlets_and_triplets(0.9)
    z, d = [system.values[0] - distance], bright + share * weak
    check(bsempi.polarizability(bsempi.Problem.from_blocks(system.A, system.B), d, z, tol=tol), system, d, z, tol)


@pytest.mark.parametrize("scale", [1.0, 1e-100, 1e100])
def test_a_weakly_allowed_soft_mode_at_any_scale_of_the_dipoles(scale):
    system, bright, weak = singlets_and_triplets(1 - 1e-7)
    problem, d, energies = (
        bsempi.Problem.from_blocks(system.A, system.B),
        scale * (bright + 1e-3 * weak),
        np.linspace(0, 12, 50),
    )
    check(bsempi.polarizability(problem, d, [0.0], tol=1e-4), system, d, [0.0], 1e-4)
    found = bsempi.spectrum(problem, d, energies, broadening=0.2, shape="gaussian")
    exact = system.absorption(d, energies, 0.2, "gaussian")
    assert np.abs(found.intensity - exact).max() <= found.error * exact.max()


def test_an_instability_that_the_dipoles_do_not_reach_is_no_error():
    system, bright, _ = singlets_and_triplets(1.2)
    check(
        bsempi.polarizability(bsempi.Problem.from_blocks(system.A, system.B), bright, [0.0]),
        system,
        bright,
        [0.0],
        1e-8,
    )


@pytest.mark.parametrize("coupled", [False, True])
def test_the_work_does_not_depend_on_the_origin(coupled):
    (A, B), d, work = matrices.dominant(300, real=True), np.random.default_rng(0).normal(size=(300, 3)), []
    for origin in (2.0, 530.0, *[-530.0, -1.1] * (not coupled)):
        system, z = System(A + origin * np.eye(300), B * coupled), [origin + 1.05 + 0.05j]
        problem = bsempi.Problem.from_blocks(aslinearoperator(system.A), aslinearoperator(B), diagonal=system.diagonal)
        found = bsempi.polarizability(problem, d, z, tamm_dancoff=not coupled, antiresonant=coupled)
        exact = exact_response(system.omega, np.vstack([d, d * coupled]), z[0])
        np.testing.assert_allclose(found[0], 2 * exact, rtol=0, atol=2e-8 * np.abs(exact).max())
        work.append(products(problem))
    assert max(work) <= 1.2 * min(work)


@pytest.mark.parametrize("copy", [True, False])
def test_a_frequency_inside_the_band_of_a_chain(copy):
    n, z = 300, [2.0 + (0.01j if copy else 0.08j)]
    A = sparse.diags([-0.5, 2 + np.random.default_rng(7).uniform(-0.05, 0.05, n), -0.5], [-1, 0, 1], shape=(n, n))
    B, d = 0.1 * sparse.identity(n), np.eye(n)[:, [n // 2]]
    problem = bsempi.Problem.from_blocks(A.tocsr(), B.tocsr(), copy=copy)
    check(bsempi.polarizability(problem, d, z), System(A.toarray(), B.toarray()), d, z, 1e-8)
    assert bool(problem._operator.comm.profile.counts["factorizations"]) == copy


@hosts.both_fields
def test_any_number_of_operators(real):
    system, d = System(*matrices.dominant(80, real=real)), np.random.default_rng(1).normal(size=(80, 9))
    problem, energies = bsempi.Problem.from_blocks(system.A, system.B), np.linspace(0, 4, 20)
    check(bsempi.polarizability(problem, d, [0.0, 1 + 0.1j]), system, d, [0.0, 1 + 0.1j], 1e-8)
    found = bsempi.spectrum(problem, d, energies, broadening=0.1)
    exact = system.absorption(d, energies, 0.1, "lorentzian")
    assert found.components.shape == (20, 9)
    assert np.abs(found.intensity - exact).max() <= 1e-3 * exact.max()
    X, Y = (result := bsempi.solve(problem, 4)).gather()
    np.testing.assert_allclose(bsempi.transition_dipoles(result, d), np.sqrt(2) * (X + Y).T @ d, atol=1e-12)


@pytest.mark.parametrize("size", [1e6, 1e8, 1e14])
@pytest.mark.parametrize("above", [None, 1e-3])
def test_masks_take_no_line_and_no_digit_away(size, above):
    rng = np.random.default_rng(3)
    system = scales.masked(System(*matrices.dominant(100, real=True)), rng, size)
    problem, d = bsempi.Problem.from_blocks(system.A, system.B), rng.normal(size=(system.n, 2))
    found = bsempi.spectrum(problem, d, energies := np.linspace(0.5, 4, 50), broadening=0.1, above=above, tol=1e-5)
    exact = system.absorption(d, energies, 0.1, "lorentzian")
    assert np.abs(found.intensity - exact).max() <= found.error * exact.max()
    check(bsempi.polarizability(problem, d, [0.0, 2 + 0.1j]), system, d, [0.0, 2 + 0.1j], 1e-8)


@pytest.mark.parametrize("above", [None, 1e-3])
def test_a_spectrum_that_a_stiff_bond_drowns_is_not_called_converged(above):
    A, B = matrices.dominant(100, real=True)
    A[10:12, 10:12] += 1e9 * np.array([[1, -1], [-1, 1]])
    with pytest.raises(bsempi.NotConvergedError, match="rounding"):
        bsempi.spectrum(bsempi.Problem.from_blocks(A, B), np.arange(100.0), [1.0, 2.0], broadening=0.1, above=above)


def test_a_resumed_job_does_not_compute_it_again(shared_path, monkeypatch):
    (A, B), d = matrices.dominant(60, real=True), np.random.default_rng(0).normal(size=(60, 3))
    calls, plain = [], response.response
    monkeypatch.setattr(response, "response", lambda *args: calls.append(args) or plain(*args))
    files, folder = dict.fromkeys(("a", "b", "dipoles"), shared_path / "p.npz"), shared_path / "o"
    for resume, iterations, factor, code, computed in (
        (0, 1, 1, 3, 1),
        (1, 99, 1, 0, 1),
        (1, 99, 1, 0, 1),
        (1, 99, 2, 0, 2),
    ):
        if hosts.WORLD.rank == 0:
            np.savez(shared_path / "p.npz", A=A, B=B, dipoles=factor * d)
            if iterations > 1 and len(calls) == 1 and (folder / "checkpoint.polarizability.h5").exists():
                (folder / "result.h5").unlink()  # as if the job had been killed
        hosts.WORLD.barrier()
        sections = {
            "solver": {"nev": 2, "method": "adaptive", "max_iterations": iterations},
            "spectrum": {"polarizability": [0]},
        }
        assert jobs.run(files, 2, folder, resume=bool(resume), **sections)["exit_code"] == code
        assert len(calls) == computed
        exact = 4 * factor**2 * d.T @ np.linalg.solve(A + B, d)
        np.testing.assert_allclose(bsempi.load_result(folder).polarizability[1][0], exact, atol=1e-7 * abs(exact).max())
        hosts.WORLD.barrier()
    assert not list(folder.glob("checkpoint*"))


def test_dipoles_on_a_mask_alone():
    A, d = np.diag(np.append(np.linspace(1, 2, 30), 1e12)), np.eye(31)[30]
    assert bsempi.polarizability(bsempi.Problem.from_blocks(A), d, [0.0])[0, 0, 0] == pytest.approx(
        4e-12, rel=1e-9, abs=0
    )
