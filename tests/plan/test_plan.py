"""The plan is a pure function, and what `bsempi check` says of it is what runs."""

import json
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import bsempi
from bsempi._direct.routines import ELPA, LAPACK, Routine
from bsempi._jobfile import parser
from bsempi._jobs import check
from bsempi._jobs.progress import Progress
from bsempi._jobs.runner import Runner
from bsempi._jobs.signals import Stopper
from bsempi._parallel.communicator import Communicator
from bsempi._plan.memory import memory_of
from bsempi._plan.request import Request
from bsempi._plan.routes import plan
from bsempi._plan.words import method_of, steps_of
from bsempi._strategy.options import Options
from tests.support import hosts, matrices, plans, random_problems
from tests.support.judge import Trial
from tests.support.methods import HAS_SLEPC

pytestmark = pytest.mark.direct


def test_the_same_arguments_give_the_same_plan_whatever_the_options_database_holds(petsc_options):
    facts, options = plans.facts(3000), Options(nev=1500, tol=1e-10)
    request = options.request()
    before = plan(facts, request)
    petsc_options(bse_pc_type="jacobi")
    assert plan(facts, request) == before and before.method == "dense"
    assert plan(facts, options.request()).preconditioner.name == "from options"


def test_the_plan_holds_every_choice_for_a_large_kernel():
    chosen = plan(plans.facts(40_000, ranks=16, elpa=True), Request(500, 1e-10))
    assert (chosen.method, chosen.window, chosen.fallback.stalled.method) == ("gd", 48, "adaptive")
    assert chosen.settings.kernel.is_packed
    assert (chosen.preconditioner.name, chosen.preconditioner.shares_core) == ("shifted-core", True)
    assert memory_of(chosen)["single_precision_copy"] == pytest.approx(2 * 4 * 40_000**2 / 16, rel=0.05)


def test_a_copy_that_does_not_fit_changes_the_kernel_and_the_steps_say_why():
    facts = plans.facts(10_000, has_room=lambda kernel, pairs, reserved: not kernel.copy_bytes)
    chosen = plan(facts, Request(20, 1e-10))
    assert chosen.settings.kernel.copy_bytes == 0 and "a copy does not fit in memory" in " ".join(steps_of(chosen))


@pytest.mark.parametrize(
    ("given", "count", "library", "routine"),
    [
        ({"coupled": False}, 150, LAPACK, Routine.FROM_SINGLE),
        ({"coupled": False}, 3000, LAPACK, Routine.HERMITIAN),
        ({"coupled": False, "ranks": 4, "elpa": True}, 150, ELPA, Routine.HERMITIAN),
        ({"real": True}, 300, LAPACK, Routine.PRODUCT_FORM),
        ({"real": True}, 3000, LAPACK, Routine.SINGULAR_VALUES),
        ({"ranks": 4}, 3000, LAPACK, Routine.FACTOR_FORM),
        ({"ranks": 4, "elpa": True}, 3000, ELPA, Routine.FACTOR_FORM),
    ],
)
def test_the_dense_routine(given, count, library, routine):
    chosen = plan(plans.facts(3000, **given), Request(count, 1e-14, method="dense")).dense
    assert (chosen.library, chosen.first.routine) == (library, routine)


def test_a_basis_that_cannot_fit_is_foreseen():
    A, B = matrices.dominant(60, real=True)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 6, method="gd")
    assert method_of(plan(plans.facts(60, real=True), Request(6, 1e-14, method="gd"))) == result.method
    assert result.method.startswith("gd, then adaptive")


def test_the_result_says_what_was_learned():
    assert bsempi.solve(bsempi.Problem.from_blocks(*matrices.dominant(200, real=True)), 4, method="gd").learned == []
    A = np.diag(1 + np.logspace(-12, 0, 600))
    result = bsempi.solve(bsempi.Problem.from_blocks(A, 0.1 * np.eye(600)), 3, method="adaptive")
    assert result.method == "adaptive, then dense"
    assert "a cluster of states crosses the edge of the block" in result.learned


def checked_and_run(folder, problem, solver):
    settings = {"problem": problem, "solver": solver, "output": {"directory": str(folder / "out"), "overwrite": True}}
    comm, job = Communicator(hosts.WORLD), folder / "job.yaml"
    comm.on_root(lambda: job.write_text(json.dumps(settings)))
    (planned,) = comm.on_root(lambda: check.estimates(parser.load(job, []), comm.size))
    return planned, Runner(comm, Stopper(), Progress("none", comm.rank)).run(parser.load(job, []))


def saved(folder, name, matrix, as_sparse):
    path = folder / f"{name}.{'npz' if as_sparse else 'npy'}"
    if hosts.WORLD.rank == 0:
        sparse.save_npz(path, sparse.csr_matrix(matrix)) if as_sparse else np.save(path, matrix)
    hosts.WORLD.barrier()
    return str(path)


def as_job(seed, folder):
    """A random problem in files, with those of its options that a job can hold. None if it has no matrix."""
    case = random_problems.draw(seed)
    if case.method == "spectrum" or case.n >= 1000:
        return None
    trial, as_sparse = Trial(replace(case, storage="dense")), case.storage in ("sparse", "shell", "callback")
    options = {key: way for key, way in trial._options()[0].items() if isinstance(way, (str, int, float))}
    if options.get("preconditioner") == "multigrid" or (options["method"] == "slepc" and not HAS_SLEPC):
        return None
    if trial.given.D is not None:
        problem = {"omega": saved(folder, "omega", trial.given.omega, as_sparse), "general": True}
    else:
        problem = {name.lower(): saved(folder, name, getattr(trial.given, name), as_sparse) for name in "AB"}
    return problem, options | {"nev": min(case.nev, len(trial.values) - trial._options()[1]) or 1}


@pytest.mark.mpi
def test_check_names_the_method_that_runs_unless_the_result_says_what_was_learned(shared_path):
    tally = Counter()
    for seed in range(40) if hosts.WORLD.size == 1 else range(100 * hosts.WORLD.size, 100 * hosts.WORLD.size + 12):
        if (job := as_job(seed, shared_path)) is None:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bsempi.InstabilityWarning)
            planned, report = checked_and_run(shared_path, *job)
        assert planned["method"] == report["method"] or report["learned"], (seed, planned["method"], report["method"])
        tally[planned["method"] == report["method"]] += 1
    assert tally[True] > 2 * tally[False]


@pytest.mark.mpi
@pytest.mark.parametrize(("diagonal", "method"), [(2.1, "lanczos"), (50.0, "adaptive")])
def test_check_reads_what_the_headers_cannot_tell(shared_path, monkeypatch, diagonal, method):
    A = sparse.diags([-1.0, diagonal * np.linspace(1, 2, 900) ** (method == "adaptive"), -1.0], [-1, 0, 1], (900, 900))
    job = {"a": saved(shared_path, "a", A, as_sparse=True)}, {"nev": 3}
    planned, report = checked_and_run(shared_path, *job)
    assert (planned["method"], planned["from_headers"], report["method"]) == (method, False, method)
    monkeypatch.setattr(check, "_MOST_BYTES_TO_READ", 0)
    planned = checked_and_run(shared_path, *job)[0]
    assert (planned["method"], planned["from_headers"]) == ("lanczos", True)
