"""An allocation that fails is a clear error on every rank."""

from tests.support import processes

PROGRAM = """
import sys
import numpy as np
import bsempi
from bsempi._methods.lobpcg.basis import Basis
from mpi4py import MPI

update = Basis.update
Basis.update = lambda *args: np.empty(2**57) if str(MPI.COMM_WORLD.rank) in sys.argv else update(*args)
problem = bsempi.Problem.from_blocks(np.diag(np.linspace(1, 2, 100)))
try:
    bsempi.solve(problem, 2, method="adaptive")
except bsempi.InputError as error:
    Basis.update = update
    sys.stdout.write(f"{isinstance(error, MemoryError)} {bsempi.solve(problem, 1).converged} {error}")
"""


def test_every_rank_gets_the_error_and_can_go_on():
    lines = processes.python("-c", PROGRAM, 0, 1, ranks=2).stdout
    assert lines.count("True True the memory has run out") == 2
    assert lines.count("fewer states") == 2


def test_a_rank_that_runs_out_alone_ends_the_job_with_the_cause():
    done = processes.python("-c", PROGRAM, 1, ranks=2, env={"BSEMPI_ABORT_AFTER": "1"})
    assert done.returncode
    assert "the memory has run out" in done.stderr
