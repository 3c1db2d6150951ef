import numpy as np
import pytest
from petsc4py import PETSc

import bsempi
from bsempi import Problem
from tests.support import hosts, matrices, reference
from tests.support.hosts import both_fields, mat
from tests.support.methods import all_methods

pytestmark = pytest.mark.mpi


@pytest.mark.case_sweep
@both_fields
@all_methods
@pytest.mark.iterates
def test_deflation_gives_the_next_pairs(real, method):
    A, B = matrices.with_spectrum(np.concatenate([[1, 2, 3, 3, 3], np.linspace(4, 20, 110)]), real=real)
    problem = Problem.from_blocks(A, B)
    first = bsempi.solve(problem, 4)
    second = bsempi.solve(problem, 4, method=method, deflate=first)
    third = bsempi.solve(problem, 2, method=method, deflate=[first.gather(), second])
    reference.check(A, B, second, skip=4)
    reference.check(A, B, third, skip=8)
    X, Y = np.concatenate([result.gather() for result in (first, second, third)], axis=2)
    np.testing.assert_allclose(X.conj().T @ X - Y.conj().T @ Y, np.eye(10), atol=1e-12)
    assert bsempi.verify(problem, third)


@pytest.mark.parametrize("criterion", ["absolute", "relative"])
def test_stopping_criteria(criterion):
    A, B = (1000 * block for block in matrices.banded(80, real=True, mass=0.01))
    result = bsempi.solve(Problem.from_blocks(A, B), 3, tol=1e-8, criterion=criterion, preconditioner="cholesky")
    Z = np.vstack(result.gather())
    absolute = np.linalg.norm(matrices.hamiltonian(A, B) @ Z - Z * result.eigenvalues, axis=0) / np.linalg.norm(
        Z, axis=0
    )
    np.testing.assert_allclose(
        result.residuals, absolute / (result.eigenvalues if criterion == "relative" else 1), rtol=0.1, atol=1e-12
    )
    assert 1e-11 < result.residuals.max() <= 1e-8


def test_the_iteration_limit_keeps_the_iterate():
    A, B = matrices.dominant(80, real=True)
    with pytest.raises(bsempi.NotConvergedError, match="limit of 3 iterations") as caught:
        bsempi.solve(Problem.from_blocks(A, B), 3, max_iterations=3)
    result = caught.value.result
    assert [record.iteration for record in result.history] == [0, 1, 2, 3]
    np.testing.assert_allclose(
        result.residuals, reference.residuals(A, B, result.eigenvalues, *result.gather()), rtol=1e-6
    )


def test_the_seed_decides_the_run():
    problem = Problem.from_blocks(*matrices.dominant(80, real=True))
    first, again, other = (bsempi.solve(problem, 3, seed=seed).history[0].residual for seed in (1, 1, 2))
    assert first == again != other


@both_fields
@pytest.mark.parametrize("kind", ["pc of A", "ksp of A", "pc of omega", "callable"])
def test_the_hosts_preconditioner_is_used(real, kind):
    A, B = matrices.banded(90, real=real, mass=0.01)
    problem = (
        Problem.from_omega(mat(matrices.omega(A, B))) if kind == "pc of omega" else Problem.from_blocks(mat(A), mat(B))
    )
    ksp = PETSc.KSP().create()
    ksp.setOperators(mat(matrices.omega(A, B) if kind == "pc of omega" else A))
    ksp.getPC().setType("redundant" if hosts.WORLD.size > 1 else "lu")
    inverse = np.linalg.inv(A)[problem.rows]

    def function(X, Y, theta):
        return inverse @ np.concatenate(hosts.WORLD.allgather(X)), inverse.conj() @ np.concatenate(
            hosts.WORLD.allgather(Y)
        )

    result = bsempi.solve(problem, 3, preconditioner={"ksp of A": ksp, "callable": function}.get(kind, ksp.getPC()))
    reference.check(A, B, result)
    assert result.iterations < 0.6 * bsempi.solve(problem, 3, preconditioner="none", raise_unconverged=False).iterations


def test_williamson_takes_preconditioners_of_m():
    M = matrices.real_form(*matrices.banded(90, mass=0.01))
    inverse = np.linalg.inv(M)[hosts.own(hosts.even(180))]
    pc = PETSc.PC().create()
    pc.setOperators(mat(M))
    pc.setType("redundant" if hosts.WORLD.size > 1 else "lu")
    expected = bsempi.williamson(M, 3, preconditioner="factor").iterations
    for preconditioner in (pc, lambda R, theta: inverse @ np.concatenate(hosts.WORLD.allgather(R))):
        assert abs(bsempi.williamson(M, 3, preconditioner=preconditioner).iterations - expected) <= 2


@pytest.mark.parametrize("storage", ["dense", "sparse", "shell"])
@pytest.mark.direct
def test_options_come_from_petscs_database(petsc_options, capfd, storage):
    petsc_options(
        bse_nev=4, bse_tol=1e-9, bse_method="omega-ihl", bse_monitor=None, bse_view=None, bse_pc_type="jacobi"
    )
    A, B = matrices.banded(60, real=True, mass=1)
    problem = hosts.problem(A, B, storage)
    result = bsempi.solve(problem)
    reference.check(A, B, result, tol=1.1e-9)
    assert (len(result.eigenvalues), result.method, result.preconditioner) == (4, "omega-ihl", "pc:jacobi")
    printed = capfd.readouterr().out
    assert ("iteration    1" in printed and "tol = 1e-09" in printed) == (hosts.WORLD.rank == 0)
    assert len(bsempi.solve(problem, 2, options_prefix="other_").eigenvalues) == 2


def test_a_bad_database_option_is_named(petsc_options):
    petsc_options(bse_nev="many")
    with pytest.raises(bsempi.InputError, match="-bse_nev needs a number"):
        bsempi.solve(Problem.from_blocks(np.eye(3)))


@pytest.mark.direct
def test_each_ending_has_its_reason():
    A, B = matrices.dominant(80, real=True)
    problem = Problem.from_blocks(A, B)
    rough = tuple(half + 1e-4 * np.sin(np.arange(80))[:, None] for half in bsempi.solve(problem, 3).gather())
    endings = {
        bsempi.Reason.CONVERGED: {},
        bsempi.Reason.FLOOR: {"tol": 1e-17},
        bsempi.Reason.STAGNATED: {"deflate": rough},
        bsempi.Reason.ITERATION_LIMIT: {"max_iterations": 2},
        bsempi.Reason.STOPPED: {"monitor": lambda record: True},
    }
    assert set(endings) == set(bsempi.Reason)
    for reason, options in endings.items():
        result = bsempi.solve(problem, 3, method="adaptive", raise_unconverged=False, **options)
        assert (result.reason, result.converged) == (reason, reason is bsempi.Reason.CONVERGED)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "value"), [("eps_ncv", 1), ("eps_ncv", "many"), ("eps_type", "none"), ("eps_type", "gd"), ("eps_nvc", 30)]
)
def test_a_bad_option_for_slepc_is_refused(petsc_options, name, value):
    pytest.importorskip("slepc4py", minversion="3.22")
    petsc_options(**{f"bse_{name}": value})
    with pytest.raises(bsempi.InputError, match=f"-bse_{name}"):
        bsempi.solve(bsempi.Problem.from_blocks(*matrices.dominant(90, real=True)), 3, method="slepc")


@pytest.mark.direct
def test_options_for_slepc_with_another_method_are_reported(petsc_options, recwarn):
    petsc_options(bse_eps_ncv=30)
    bsempi.solve(bsempi.Problem.from_blocks(*matrices.dominant(90, real=True)), 3)
    assert sum("-bse_eps_ncv" in str(warning.message) for warning in recwarn) == (hosts.WORLD.rank == 0)
