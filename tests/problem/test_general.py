"""A definite Ω whose lower half is its own."""

import numpy as np
import pytest
from scipy import sparse

import bsempi
from bsempi._jobs.verification import verify_stored
from bsempi._parallel.communicator import Communicator
from tests.support import hosts, jobs, matrices, reference

pytestmark = pytest.mark.mpi


def signed(Omega):
    return np.repeat([1.0, -1.0], len(Omega) // 2)[:, None] * Omega


def general(n, real, lower=1.05):
    """Where `lower` is small, many states of −k lie below the wanted ones."""
    (A, _), (D, _) = (matrices.dominant(n, real=real, seed=seed) for seed in (0, 1))
    B = np.random.default_rng(2).standard_normal((n, n, 2)) @ ([1, 0] if real else [1, 1j]) * 0.05 / np.sqrt(n)
    return np.block([[A, B], [B.conj().T, lower * D]])


def magnons(ks, dm=0.4, anisotropy=0.1):
    """A two-site antiferromagnetic chain with a Dzyaloshinskii–Moriya term, and its exact energies."""
    even, odd, coupling = 2 + anisotropy + 0 * ks, dm * np.sin(ks), 2 * np.cos(ks / 2)
    Omega = np.block([[np.diag(even + odd), np.diag(coupling)], [np.diag(coupling), np.diag(even - odd)]])
    return Omega, np.sort(odd + np.sqrt(np.abs(even**2 - coupling**2)))


def made(Omega, form):
    n, rows = len(Omega) // 2, hosts.own(hosts.even(len(Omega) // 2))
    if form == "callback":

        def apply(X, Y):
            image = Omega @ np.vstack([np.concatenate(hosts.WORLD.allgather(half)) for half in (X, Y)])
            return image[:n][rows], image[n:][rows]

        diagonal = tuple(np.split(Omega.diagonal(), 2))
        return bsempi.Problem.from_callback(apply, n, real=np.isrealobj(Omega), diagonal=diagonal, general=True)
    if form in ("dense", "no copy"):
        return bsempi.Problem.from_omega(Omega, copy=form == "dense", general=True)
    H = signed(Omega)
    return bsempi.Problem.from_hamiltonian(
        sparse.csr_matrix(H) if form == "sparse" else hosts.mat(H, form), general=True
    )


@hosts.both_fields
@pytest.mark.parametrize("form", ["dense", "sparse", "aij", "block-shell", "no copy", "callback"])
@pytest.mark.iterates
def test_each_form(real, form):
    problem = made(Omega := general(90, real), form)
    reference.check_general(Omega, result := bsempi.solve(problem, 4))
    assert (problem.n, len(result.history[-1].eigenvalues)) == (90, 4)
    verdict = bsempi.verify(problem, result)
    assert (verdict.passed, verdict.proof) == (True, form in ("dense", "sparse", "aij"))
    X, Y = result.gather()
    assert not bsempi.verify(problem, (result.eigenvalues[1:], X[:, 1:], Y[:, 1:])).complete
    right, left = result.vectors(), hosts.whole(result.vectors("left"))
    np.testing.assert_allclose(hosts.whole(problem.omega.matMult(right)), left * result.eigenvalues, atol=1e-11)


@pytest.mark.case_sweep
@hosts.both_fields
@pytest.mark.parametrize("method", ["default", "adaptive", "gd", "lanczos"])
@pytest.mark.parametrize("case", ["both momenta alike", "nearly alike", "the other lower"])
@pytest.mark.iterates
def test_the_states_of_the_other_momentum_are_left_out(real, method, case):
    Omega = general(150, real, 0.8) if "lower" in case else matrices.omega(*matrices.dominant(150, real=real))
    Omega[150:, 150:] *= 1 + 1e-12 * (case == "nearly alike")
    reference.check_general(Omega, bsempi.solve(made(Omega, "dense"), 5, method=method))


@pytest.mark.case_sweep
@pytest.mark.direct
@hosts.both_fields
@pytest.mark.parametrize("method", ["default", "adaptive", "gd", "lanczos"])
def test_so_many_states_of_the_other_momentum_lie_below_that_the_dense_method_may_take_over(real, method):
    Omega = general(150, real, 0.5)
    reference.check_general(Omega, bsempi.solve(made(Omega, "dense"), 5, method=method))


@pytest.mark.direct
def test_magnons_are_refused_without_the_option_which_the_message_names():
    Omega, energies = magnons(np.array([0.7, 2.0]))
    for matrix in (signed(Omega), hosts.mat(signed(Omega), "shell")):
        with pytest.raises(bsempi.InputError, match="general=True") as caught:
            bsempi.solve(bsempi.Problem.from_hamiltonian(matrix), 2)
        assert "repair" not in str(caught.value)
    reference.check_general(Omega, result := bsempi.solve(made(Omega, "sparse"), 2), expected=energies)
    reference.check_general(Omega, bsempi.solve(made(Omega, "dense"), 1, above=energies[0]), skip=1)
    for call, message in (
        (lambda: result.vectors("partner"), "no partners"),
        (lambda: bsempi.solve(made(Omega, "dense"), 3), "more than the 2"),
        (lambda: bsempi.solve(made(Omega, "dense"), 2, above=energies[0]), "fewer than nev = 2"),
        (lambda: bsempi.solve(made(Omega, "dense"), 1, preconditioner=lambda X, Y, theta: (X, Y)), "name"),
    ):
        with pytest.raises(bsempi.InputError, match=message):
            call()


@pytest.mark.iterates
def test_goldstone_modes_and_interior_states():
    Omega, energies = magnons(np.linspace(-np.pi, np.pi, 200, endpoint=False), anisotropy=0)
    for above in (1e-5, 1.5):
        result = bsempi.solve(problem := made(Omega, "sparse"), 3, above=above)
        reference.check_general(Omega, result, expected=energies[energies > above])
        assert bsempi.verify(problem, result)


@hosts.both_fields
def test_starts_deflation_and_tamm_dancoff(real):
    problem = made(Omega := general(120, real), "no copy")
    first = bsempi.solve(problem, 3, preconditioner=made(np.diag(Omega.diagonal().real), "sparse"))
    reference.check_general(Omega, bsempi.solve(problem, 4, initial=first.gather()))
    reference.check_general(Omega, rest := bsempi.solve(problem, 3, deflate=first), skip=3)
    assert bsempi.verify(problem, rest)
    expected = np.linalg.eigvalsh(Omega[:120, :120])[:3]
    np.testing.assert_allclose(bsempi.solve(problem, 3, tamm_dancoff=True).eigenvalues, expected, rtol=1e-12)


@hosts.both_fields
def test_faults_are_told_in_the_users_rows(real):
    Omega = general(20, real)
    Omega[27, 27] = -1
    with pytest.raises(bsempi.NotDefiniteError, match="row 28") as caught:
        bsempi.solve(made(Omega, "dense"), 2)
    assert (caught.value.direction.conj() @ Omega @ caught.value.direction).real < 0
    Omega[3, 31] += 5
    with pytest.raises(bsempi.InputError, match=r"row (4 and column 32|32 and column 4)"):
        made(Omega, "dense")


@hosts.both_fields
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_job_stops_resumes_and_is_verified(real, order, shared_path):
    Omega = general(150, real)
    if hosts.WORLD.rank == 0:
        np.save(shared_path / "h.npy", np.array(signed(Omega), order=order))
    hosts.WORLD.barrier()
    problem = {"hamiltonian": shared_path / "h.npy", "general": True}
    for limit, code in ((2, 3), (200, 0), (200, 0)):
        solver = {"nev": 4, "method": "adaptive", "max_iterations": limit}
        assert jobs.run(problem, 4, shared_path / "o", resume=True, solver=solver)["exit_code"] == code
    reference.check_general(Omega, bsempi.load_result(shared_path / "o"))
    assert verify_stored(Communicator(), shared_path / "o", None).proof
    assert verify_stored(Communicator(), shared_path / "o", None).passed
