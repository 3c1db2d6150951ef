"""Mistakes of layout are named as such, and `repair` never makes another problem."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import sparse

import bsempi
from bsempi import InputError, Problem
from tests.support import hosts, jobs, matrices, reference
from tests.support.reference import DATA, needs_data

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::bsempi.StructureWarning")]
storages = pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix, hosts.mat])
N = 21


def reordered(matrix, order):
    return matrix[np.ix_(order, order)]


@hosts.both_fields
@storages
@pytest.mark.parametrize("size", [3e-3, 3e-2])
@pytest.mark.direct
def test_repair_averages_noise_and_nothing_larger(real, store, size):
    A, B = matrices.dominant(N, real=real)
    noise = np.zeros((N, N))
    noise[3, 7] = size * A.real.max()
    mean = (noise + noise.T) / 2
    H = np.block([[A + mean, B], [-B.conj(), -A.conj() + mean]])
    for make, meant in (
        (lambda: Problem.from_blocks(store(A + noise), store(B), repair=True), (A + mean, B)),
        (lambda: Problem.from_blocks(store(A), store(B + noise), repair=True), (A, B + mean)),
        (lambda: Problem.from_hamiltonian(store(H), repair=True), (A, B)),
    ):
        if size < 1e-2:
            reference.check(*meant, bsempi.solve(make(), 2))
            continue
        with pytest.raises(InputError, match=r"too much to be noise|different problems.*general=True") as caught:
            make()
        assert "repair=True" not in str(caught.value)


def test_an_empty_block_does_not_excuse_halves_that_differ():
    A, B = matrices.dominant(N, real=True)
    with pytest.raises(InputError, match="different problems"):
        Problem.from_omega(np.block([[A, B], [0 * B, 1.5 * A]]), repair=True)


@hosts.both_fields
@storages
@pytest.mark.parametrize("coupling", [1, 1e-5])
def test_h_given_as_a(real, store, coupling):
    A, B = matrices.dominant(N, real=real)
    with pytest.raises(InputError, match=r"whole H given as A.*from_hamiltonian"):
        Problem.from_blocks(store(matrices.hamiltonian(A, coupling * B)), repair=True)


@pytest.mark.direct
def test_a_hermitian_matrix_with_a_mirrored_diagonal_is_solved_with_a_warning():
    A = matrices.hamiltonian(matrices.dominant(N, real=True)[0], np.zeros((N, N)))
    problem = Problem.from_blocks(A)
    assert "may be a whole H" in problem._notes[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bsempi.InstabilityWarning)
        found = bsempi.solve(problem, 2, tamm_dancoff=True).eigenvalues
    np.testing.assert_allclose(found, np.linalg.eigvalsh(A)[:2], rtol=1e-12)


@pytest.mark.parametrize("storage", ["dense", "sparse", "no copy"])
@pytest.mark.parametrize("tamm_dancoff", [False, True])
def test_real_blocks_that_are_swapped(storage, tamm_dancoff):
    A, B = matrices.dominant(N, real=True)
    with pytest.raises(InputError, match="swapped") as caught:
        bsempi.solve(hosts.problem(B, A, storage), 2, tamm_dancoff=tamm_dancoff)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, bsempi.NotDefiniteError)
    assert copy.direction @ matrices.omega(B, A) @ copy.direction == pytest.approx(copy.curvature)


@hosts.both_fields
@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("options", [{"repair": True}, {"copy": False}], ids=str)
def test_rows_of_h_in_the_wrong_places(real, general, options):
    H = matrices.hamiltonian(*matrices.dominant(N, real=real))
    for order, message in (
        (np.arange(2 * N).reshape(2, N).T.ravel(), "interleaved"),
        (np.random.default_rng(0).permutation(2 * N), "interleaved"),
        (np.arange(2 * N - 2), "unequal length.*21 resonant and 19"),
        (np.arange(2 * N - 1), "unequal length"),
    ):
        with pytest.raises(InputError, match=message):
            Problem.from_hamiltonian(reordered(H, order), general=general, **options)


def test_a_negative_diagonal_entry_of_a_is_still_physics():
    A, B = matrices.dominant(N, real=True)
    A[4, 4] = -1
    with pytest.raises(bsempi.NotDefiniteError, match="unstable"):
        bsempi.solve(Problem.from_hamiltonian(matrices.hamiltonian(A, B)), 2)


@pytest.mark.direct
def test_a_job_names_the_b_that_it_leaves_out(shared_path):
    A, B = matrices.dominant(N, real=True)
    if hosts.WORLD.rank == 0:
        np.savez(shared_path / "m.npz", A=A, B=B)
    hosts.WORLD.barrier()
    summary = jobs.run({"a": shared_path / "m.npz"}, 2)
    assert "also holds B" in summary["warnings"][0]
    np.testing.assert_allclose(summary["eigenvalues"], np.linalg.eigvalsh(A)[:2], rtol=1e-12)
    assert not jobs.run({"a": shared_path / "m.npz"}, 2, solver={"nev": 2, "tamm_dancoff": True})["warnings"]


def test_williamson_has_no_tamm_dancoff_form():
    with pytest.raises(InputError, match="no Tamm–Dancoff form"):
        bsempi.williamson(matrices.real_form(*matrices.dominant(N, real=True)), 2, tamm_dancoff=True)


@needs_data
@hosts.needs_complex
@pytest.mark.direct
def test_gpaws_matrices():
    for name, message in (("H_sorted", "general=True"), ("H_kept", "interleaved")):
        with pytest.raises(InputError, match=message):
            Problem.from_file(DATA / "gpaw" / f"{name}.npy", role="hamiltonian", repair=True)
    problem = Problem.from_file(DATA / "gpaw/H_sorted.npy", role="hamiltonian", repair=True, general=True)
    assert bsempi.solve(problem, 1).eigenvalues[0] == pytest.approx(0.09934645, abs=5e-6)


def test_errors_advise_only_what_the_call_can_still_do():
    ring = np.roll(np.eye(60), 1, 0) + np.roll(np.eye(60), -1, 0)
    soft, unstable = Problem.from_blocks((2 - 1e-9) * np.eye(60), ring), Problem.from_blocks(np.eye(60) - ring)
    pair = ([1.0], np.eye(60, 1), np.zeros((60, 1)))
    skewed = Problem.from_omega(hosts.mat(np.eye(120) + np.eye(120, k=1), "shell"), general=True)
    for call, advised, not_advised in (
        (lambda: bsempi.solve(soft, 2, method="dense"), "`above`", "Tamm"),
        (lambda: bsempi.verify(soft, pair), "zero mode", "above"),
        (lambda: bsempi.solve(unstable, 2, method="dense"), "Tamm", "above"),
        (lambda: bsempi.verify(unstable, pair), "unstable", "Tamm"),
        (lambda: bsempi.spectrum(unstable, np.ones(60), [1.0], tamm_dancoff=True), "unstable", "Tamm"),
        (lambda: bsempi.solve(skewed, 2), "Hermitian", "general=True"),
        (lambda: bsempi.solve(Problem.from_callback(lambda X, Y: (X, -Y), 60), 2), "general=True", "ordering"),
    ):
        with pytest.raises((InputError, bsempi.NotDefiniteError), match=advised) as caught:
            call()
        assert not_advised not in str(caught.value)
