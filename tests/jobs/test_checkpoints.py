"""Real processes, stopped in real ways."""

import glob
import random
import resource
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import bsempi
from tests.support import hosts, matrices, processes, reference
from tests.support.processes import cli

A, B = matrices.dominant(300, real=not hosts.COMPLEX_BUILD)
RUN = ("run", "job.yaml")
# A job that cannot end by itself before a test has stopped it.
SLOW = """
import sys, time
from bsempi._cli.main import main
from bsempi._jobs.progress import Progress

show = Progress.show
Progress.show = lambda *args: (show(*args), time.sleep({}))
sys.exit(main())
"""
STOP_AT = """
import signal, sys
from bsempi._cli.main import main
from bsempi._jobs.progress import Progress

Progress.show = lambda self, record, tol: record.iteration == {} and signal.raise_signal(signal.SIGUSR1)
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("m.npz", A=A, B=B)
    Path("job.yaml").write_text(
        "problem: {a: m.npz, b: m.npz}\nsolver: {nev: 6}\noutput: {directory: o}\ncheckpoint: {every: 2}\n"
    )
    return tmp_path


def wait_for(process, words):
    if not any(words in line for line in process.stderr):
        pytest.fail(f"the job ended without saying {words!r}")


def saved_iteration(name="o/checkpoint.h5"):
    with h5py.File(name) as file:
        assert np.isfinite(file["basis"][:]).all()
        return file["history/iteration"][-1]


@pytest.mark.case_sweep
@pytest.mark.parametrize(("before", "after"), [(3, None), (2, 3)])
@pytest.mark.parametrize("method", ["adaptive", "c", "lanczos"])
def test_resuming_on_other_ranks_costs_at_most_five_iterations(before, after, method):
    job = (*RUN, f"solver.method={method}")
    unbroken = cli(*job, "output.directory=unbroken")["iterations"]
    cli(*job, f"solver.max_iterations={unbroken // 2}", code=3, ranks=before)
    report = cli(*job, "--resume", ranks=after)
    assert f"at iteration {unbroken // 2}" in report["stderr"]
    assert abs(report["iterations"] - unbroken) <= 5
    stored = bsempi.load_result("o")
    reference.check(A, B, stored)
    assert (np.diff([record.iteration for record in stored.history]) == 1).all()
    assert stored.history[0].iteration <= 1
    assert not Path("o/checkpoint.h5").exists()


@pytest.mark.case_sweep
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
@pytest.mark.parametrize("ranks", [None, 2])
def test_a_signal_saves_and_exits_with_3(number, ranks):
    if ranks and number == signal.SIGTERM and MPI.get_vendor()[0] == "Open MPI":
        pytest.skip("Open MPI's mpiexec takes SIGTERM as an order to abort, with an exit code of its own")
    with processes.started(
        processes.command("-c", SLOW.format(0.3), *RUN, "checkpoint.every=0", ranks=ranks)
    ) as process:
        wait_for(process, "iteration    2")
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 3, errors
    assert f"stopped by {number.name}" in errors
    assert saved_iteration() == bsempi.load_result("o").iterations >= 2
    assert cli(*RUN, "--resume")["converged"]


def test_the_wall_time_limit():
    report = cli(*RUN, "checkpoint.wall_time=0.01", code=3, ranks=2)
    assert "wall-time limit" in report["message"]
    assert "resuming" in cli(*RUN, "--resume")["stderr"]


def test_a_lanczos_checkpoint_is_continued_whatever_the_job_now_says():
    cli(*RUN, "solver.method=lanczos", "solver.max_iterations=2", code=3)
    assert cli(*RUN, "--resume")["method"].startswith("lanczos")


def test_resume_without_a_checkpoint_says_so():
    assert "starting afresh" in cli(*RUN, "--resume")["stderr"]


def test_a_checkpoint_of_another_problem_is_refused():
    cli(*RUN, "solver.max_iterations=4", code=3)
    assert "nev = 6" in cli(*RUN, "--resume", "solver.nev=5", code=2)["error"]
    changed = A.copy()
    changed[7, 7] += 1e-6
    np.savez("m.npz", A=changed, B=B)
    assert "another problem" in cli(*RUN, "--resume", code=2, ranks=2)["error"]
    assert saved_iteration() == 4


@pytest.mark.case_sweep
@pytest.mark.parametrize("damage", ["truncated", "empty", "one bit"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage):
    cli(*RUN, "solver.max_iterations=6", code=3)
    data = bytearray(Path("o/checkpoint.h5").read_bytes())
    data[len(data) // 2] ^= 1
    Path("o/checkpoint.h5").write_bytes(data[: {"truncated": len(data) // 2, "empty": 0, "one bit": None}[damage]])
    errors = cli(*RUN, "--resume", ranks=2)["stderr"]
    assert "is damaged" in errors
    assert "checkpoint.previous.h5, at iteration 4" in errors
    reference.check(A, B, bsempi.load_result("o"))


@pytest.mark.sweep
def test_sigkill_at_random_moments_and_during_a_write():
    chance, reached, caught_writing = random.Random(0), 0, 0
    job = (*RUN, "checkpoint.every=1", "solver.preconditioner=none", "solver.max_iterations=900", "--resume")
    for attempt in range(8):
        with processes.started(processes.command("-c", SLOW.format(0.01), *job)) as process:
            wait_for(process, f"iteration {reached + 2:4d}")
            deadline = time.monotonic() + (5 if attempt % 2 else 0.04 * chance.random())
            while time.monotonic() < deadline and not (attempt % 2 and glob.glob("o/.checkpoint.h5.*.partial")):
                pass
            process.kill()
        caught_writing += bool(glob.glob("o/.checkpoint.h5.*.partial"))
        saved = [saved_iteration(path) for path in Path("o").glob("checkpoint*.h5")]
        assert max(saved) > reached
        reached = max(saved)
    assert caught_writing
    assert f"at iteration {reached}" in cli(*job, ranks=2)["stderr"]
    reference.check(A, B, bsempi.load_result("o"))


def test_a_quota_leaves_the_last_checkpoint():
    cli(*RUN, "solver.max_iterations=4", code=3)
    limit = f"import resource; from mpi4py import MPI; resource.setrlimit({resource.RLIMIT_FSIZE}, (20000, 20000))"
    done = processes.python("-c", limit + SLOW.format(0), *RUN, "--resume")
    assert done.returncode == 1, done.stderr
    assert "no checkpoint was written" in done.stderr
    assert "Traceback" not in done.stderr
    assert f"{reference.eigenvalues(A, B)[0]:.12f}"[:-2] in done.stdout
    assert saved_iteration() == bsempi.load_result("o").iterations == 4
    assert not list(Path("o").glob(".*"))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("method", "nev"),
    [
        ("gd", 6),
        pytest.param("default", 70, marks=hosts.needs_complex),
        pytest.param("gd", 70, marks=pytest.mark.sweep),
    ],
)
def test_davidson_and_later_windows_resume(method, nev):
    # The dense method would be faster for 70 pairs of the real problem.
    A, B = matrices.dominant(1300, real=False) if method == "default" else matrices.dominant(1000, real=True)
    np.savez("m.npz", A=A, B=B)
    job = (*RUN, f"solver.method={method}", f"solver.nev={nev}", "checkpoint.every=0")
    unbroken = cli(*job, "output.directory=unbroken")["iterations"]
    stop = STOP_AT.format(2 * unbroken // 3)
    assert processes.python("-c", stop, *job, ranks=2).returncode == 3
    with h5py.File("o/checkpoint.h5") as file:
        assert ("locked" in file) == (nev > 6)
    report = cli(*job, "--resume")
    assert f"at iteration {2 * unbroken // 3}" in report["stderr"]
    assert abs(report["iterations"] - unbroken) <= 5
    reference.check(A, B, bsempi.load_result("o"))
