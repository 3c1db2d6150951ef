import gc
import platform
import weakref

import numpy as np
import pytest

import bsempi
from tests.support import hosts, matrices, processes, reference
from tests.support.reference import ROOT

A, B = matrices.dominant(60, real=True)


@pytest.mark.mpi
@pytest.mark.parametrize("storage", ["dense", "sparse", "shell"])
@pytest.mark.direct
def test_closing_frees_the_objects_and_leaves_the_numbers(storage):
    with hosts.problem(A, B, storage) as problem:
        omega, result = problem.omega, bsempi.solve(problem, 3)
    assert not omega
    assert (problem.n, repr(problem)) == (60, "<Problem: closed, n = 60>")
    with pytest.raises(bsempi.InputError, match="problem is closed"):
        bsempi.solve(problem, 3)
    with result:
        reference.check(A, B, result, tol=1.1e-14)
    assert not result.X
    assert not result.Y
    np.testing.assert_allclose(result.eigenvalues, reference.eigenvalues(A, B)[:3])
    for use in (result.gather, result.vectors, lambda: bsempi.solve(hosts.problem(A, B, storage), 3, initial=result)):
        with pytest.raises(bsempi.InputError, match="result is closed"):
            use()
    problem.close()
    result.close()


@pytest.mark.mpi
def test_closing_leaves_the_hosts_objects_and_lets_go_of_them():
    mat = hosts.mat(A, "block-shell")
    with bsempi.Problem.from_blocks(mat) as problem, bsempi.solve(problem, 2):
        assert mat.getRefCount() >= 1
    assert mat.getRefCount() == 1
    context = weakref.ref(mat.getPythonContext())
    mat.destroy()
    gc.collect()
    assert context() is None


@pytest.mark.mpi
@pytest.mark.direct
def test_an_exception_on_one_rank_leaves_the_block_without_waiting_for_the_others():
    problem = bsempi.Problem.from_blocks(A, B)
    if hosts.WORLD.rank == 0:
        with pytest.raises(KeyError), problem:
            raise KeyError
    hosts.WORLD.barrier()
    reference.check(A, B, bsempi.solve(bsempi.Problem.from_blocks(A, B), 2))


OUT_OF_STEP = """
import contextlib, gc, sys, numpy as np, bsempi
from tests.support import hosts, matrices, reference

A, B = matrices.dominant(60, real=True)
comm = hosts.WORLD.Dup()

def spoil(value):
    if comm.rank and sys.argv[1] == "exception":
        raise KeyError
    return value * np.nan if comm.rank else value

def leave_something_on_one_rank():
    if sys.argv[1] == "with":
        result = bsempi.solve(bsempi.Problem.from_blocks(A, B, comm=comm), 2)
        if comm.rank:
            with result:
                raise KeyError
    else:
        apply = lambda X, Y: (spoil(2 * X), 2 * Y)
        with bsempi.Problem.from_callback(apply, 60, real=True, comm=comm) as problem:
            bsempi.solve(problem, 2)

with contextlib.suppress(KeyError, bsempi.InputError):
    leave_something_on_one_rank()
for _ in range(3):  # between these nothing is alive, so PETSc would free its communicator
    gc.collect()
    with bsempi.Problem.from_blocks(A, B, comm=comm) as problem, bsempi.solve(problem, 2) as result:
        reference.check(A, B, result)
"""


@pytest.mark.parametrize("cause", ["exception", "nan", "with"])
def test_a_communicator_serves_again_after_an_error_on_one_rank(cause):
    done = processes.python("-c", OUT_OF_STEP, cause, ranks=2, cwd=ROOT, timeout=60)
    assert done.returncode == 0, done.stderr


MANY = """
import ctypes, os, sys, bsempi
from tests.support import hosts, matrices

A, B = matrices.banded(40, real=not hosts.COMPLEX_BUILD, mass=1)
sizes, closing = [], sys.argv[2] == "closed"
for count in range(int(sys.argv[1])):
    comm = hosts.WORLD.Dup()
    problem = hosts.problem(A, B, ("dense", "sparse", "callback")[count % 3], comm)
    result = bsempi.solve(problem, 2, max_iterations=1, raise_unconverged=False)
    if count % 2:
        z, image = problem.omega.createVecs()
        problem.omega.mult(z, image)
        z.destroy(), image.destroy()
    if closing:
        problem.close(), result.close()
    comm.Free()
    if count % 10 == 0:
        ctypes.CDLL(None).malloc_trim(0)
        sizes.append(int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE"))
growth = min(sizes[-5:]) - min(sizes[5:10])
assert growth < (1.5e6 if len(sizes) > 200 else 2e6), growth  # 1e6 of it is taken early, and does not grow
"""


@pytest.mark.case_sweep
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs /proc and malloc_trim")
@pytest.mark.parametrize(
    ("solves", "ranks", "ending"),
    [(200, 2, "closed"), (200, 2, "dropped"), (2500, 2, "closed"), (1200, 2, "dropped"), (1200, 1, "dropped")],
)
def test_a_communicator_for_each_solve(solves, ranks, ending):
    done = processes.python("-c", MANY, solves, ending, ranks=ranks, cwd=ROOT, timeout=550)
    assert done.returncode == 0, done.stderr
