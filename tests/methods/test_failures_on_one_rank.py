"""What goes wrong on one rank reaches all, and nothing hangs."""

import gc

import numpy as np
import pytest

import bsempi
from tests.support import hosts, matrices, processes, reference
from tests.support.hosts import WORLD
from tests.support.methods import all_methods, lobpcg_methods

A, B = matrices.dominant(70, real=True)
LAST = WORLD.rank == WORLD.size - 1


def saboteur(fault, at):
    """Passes values through, until its call number `at` on the last rank."""
    calls = []

    def tamper(value):
        calls.append(0)
        if LAST and len(calls) >= at:
            if fault == "exception":
                raise KeyError("sabotage")
            return value * np.nan
        return value

    return tamper


def expect(fault):
    return (
        pytest.raises(KeyError, match="sabotage")
        if fault == "exception"
        else pytest.raises(bsempi.InputError, match="NaN")
    )


faults = pytest.mark.parametrize("fault", ["exception", "nan"])


@pytest.mark.mpi
@faults
@all_methods
@pytest.mark.parametrize("at", [1, 5])
def test_in_a_callback(fault, method, at):
    with expect(fault):
        bsempi.solve(hosts.callback(A, B, after=saboteur(fault, at)), 3, method=method)


@pytest.mark.mpi
@faults
@pytest.mark.parametrize("kind", ["shell", "block-shell"])
@pytest.mark.parametrize("method", ["adaptive", "gd"])
def test_in_a_shell(fault, kind, method):
    # After an exception in the middle of a block, the other ranks would wait in the next column's product.
    last_of_first_block = 1 if hosts.COMPLEX_BUILD else 6
    at = last_of_first_block if (fault, kind) == ("exception", "shell") else 5
    H = hosts.mat(matrices.hamiltonian(A, B), kind, after=saboteur(fault, at))
    with expect(fault):
        bsempi.solve(bsempi.Problem.from_hamiltonian(H), 3, method=method)


@pytest.mark.mpi
@pytest.mark.parametrize(("method", "at"), [("adaptive", 60), ("gd", 60), ("default", 20)])
def test_a_nan_from_a_does_not_keep_a_rank_from_b(method, at):
    with expect("nan"):
        mats = hosts.mat(A, "shell", after=saboteur("nan", at)), hosts.mat(B, "shell")
        bsempi.solve(bsempi.Problem.from_blocks(*mats), 3, method=method)


@pytest.mark.mpi
@faults
@lobpcg_methods
def test_in_the_preconditioner(fault, method):
    tamper = saboteur(fault, 3)
    with expect(fault):
        bsempi.solve(
            bsempi.Problem.from_blocks(A, B), 3, method=method, preconditioner=lambda X, Y, theta: (tamper(X), Y)
        )


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["adaptive", "cihl", "omega-ihl", "c", "gd", "lanczos"])
def test_in_the_monitor_and_the_problem_is_still_usable(method):
    problem = bsempi.Problem.from_blocks(A, B)
    with expect("exception"):
        bsempi.solve(problem, 3, method=method, monitor=saboteur("exception", 1))
    reference.check(A, B, bsempi.solve(problem, 3, method=method))


@pytest.mark.mpi
def test_a_monitor_on_one_rank_can_stop_all():
    monitor = (lambda record: record.iteration == 2) if LAST else None
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 3, monitor=monitor, raise_unconverged=False)
    assert (result.iterations, result.converged) == (2, False)


@pytest.mark.mpi
@all_methods
def test_garbage_collection_on_one_rank(method):
    gc.disable()
    try:
        for _ in range(2):
            cycle = [hosts.problem(A, B, "omega")]
            cycle += [bsempi.solve(cycle[0], 2, method=method, monitor=lambda _: LAST and gc.collect(0) < 0), cycle]
            reference.check(A, B, cycle[1])
            del cycle
            if LAST:
                gc.collect()
    finally:
        gc.enable()


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("method", ["adaptive", "cihl", "omega-ihl", "c", "gd", "lanczos"])
@pytest.mark.parametrize("at", [1, 4])
def test_small_results_that_differ_between_ranks(method, at, monkeypatch):
    from bsempi._kernels import lapack

    svd, calls = lapack.svd, []

    def other_signs(matrix):
        left, sigma, right = svd(matrix)
        calls.append(0)
        return (
            (-left, sigma, -right)
            if LAST and len(calls) >= min(at, 1 + 9 * (method != "lanczos"))
            else (left, sigma, right)
        )

    monkeypatch.setattr(lapack, "svd", other_signs)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 3, method=method)
    reference.check(A, B, result)
    assert result.counts["rank_disagreements"] == 1


@pytest.mark.mpi(min_size=2)
def test_options_or_arrays_that_differ_between_ranks():
    with pytest.raises(bsempi.InputError, match="nev must be the same"):
        bsempi.solve(bsempi.Problem.from_blocks(A, B), 2 + LAST)
    with pytest.raises(bsempi.InputError, match="A differs between the ranks"):
        bsempi.Problem.from_blocks(A * (1 + LAST), B)


STUCK = """
import bsempi
from mpi4py import MPI

def apply(X, Y):
    if MPI.COMM_WORLD.rank == 1:
        raise KeyError("the cause")
    MPI.COMM_WORLD.barrier()

bsempi.solve(bsempi.Problem.from_callback(apply, 50), 1)
"""


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.sweep)])
def test_ranks_stuck_in_the_hosts_code_are_aborted_with_the_cause(ranks):
    done = processes.python("-c", STUCK, ranks=ranks, env={"BSEMPI_ABORT_AFTER": "2"})
    assert done.returncode != 0
    assert "KeyError: 'the cause'" in done.stderr


def test_the_watchdog_calls_no_mpi_where_its_thread_may_not():
    level = "import mpi4py; mpi4py.rc.thread_level = 'single'"
    done = processes.python("-c", level + STUCK, ranks=2, env={"BSEMPI_ABORT_AFTER": "2"})
    assert (done.returncode != 0, "KeyError: 'the cause'" in done.stderr) == (True, True)
    assert " MPI_ABORT" not in done.stderr.upper().replace("\n", " ")


SLOW = """
import time, bsempi
from mpi4py import MPI

def apply(X, Y):
    if MPI.COMM_WORLD.rank == 1:
        raise KeyError("the cause")
    time.sleep(10)
    return X, Y

try:
    bsempi.solve(bsempi.Problem.from_callback(apply, 50, real=True), 1)
except KeyError:
    print("caught")
"""


@pytest.mark.sweep
def test_ranks_that_are_only_slow_get_the_exception():
    done = processes.python("-c", SLOW, ranks=2)
    assert (done.returncode, done.stdout.count("caught")) == (0, 2), done.stderr
    assert "KeyError: 'the cause'" in done.stderr
