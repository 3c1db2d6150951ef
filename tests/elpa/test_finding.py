import json
import os

import pytest

from bsempi._parallel import libraries
from tests.support import processes

SOLVE = """
import numpy as np, bsempi
problem = bsempi.Problem.from_blocks(np.diag(np.arange(1.0, 101)))
for _ in range(2):
    result = bsempi.solve(problem, 50, method="dense")
assert np.allclose(result.eigenvalues, np.arange(1, 51)) and "elpa_solves" not in result.counts
"""
SHARE = """
import json, tracemalloc, bsempi
from mpi4py import MPI
from tests.support import matrices

problem = bsempi.Problem.from_blocks(*matrices.dominant(520, real=True))
tracemalloc.start()
counts = bsempi.solve(problem, 100, method="dense", tol=1e-10).counts
assert counts["elpa_solves"] == 1 and "gathered_bytes" not in counts
figures = MPI.COMM_WORLD.gather([tracemalloc.get_traced_memory()[1], counts.get("exchanged_bytes", 0)])
figures and print(json.dumps([max(column) for column in zip(*figures)]))
"""
with_elpa = pytest.mark.skipif(libraries.find_elpa().library is None, reason="there is no ELPA")


@pytest.mark.skipif("BSEMPI_TEST_FOREIGN_ELPA" not in os.environ, reason="no ELPA of another MPI is named")
def test_one_that_is_built_on_another_mpi_gets_one_line():
    done = processes.python("-c", SOLVE, ranks=2, env={"BSEMPI_ELPA": os.environ["BSEMPI_TEST_FOREIGN_ELPA"]})
    assert done.returncode == 0, done.stderr
    assert len(lines := done.stderr.splitlines()) == 1
    assert "ELPA is not used" in lines[0] and "another MPI" in lines[0]


def test_it_can_be_turned_off_and_a_missing_file_is_named(tmp_path):
    assert "turned off" in processes.cli("info", env={"BSEMPI_ELPA": "off"})["elpa"]
    done = processes.python("-c", SOLVE, ranks=2, env={"BSEMPI_ELPA": str(tmp_path / "libelpa.so")})
    assert done.returncode == 0 and "libelpa.so cannot be loaded" in done.stderr


@with_elpa
def test_info_names_the_library():
    assert "libelpa" in processes.cli("info")["elpa"]


@with_elpa
def test_a_ranks_memory_and_messages_fall_as_ranks_are_added():
    (one, _), (two, sent_by_two), (four, sent_by_four) = (
        json.loads(processes.python("-c", SHARE, ranks=ranks).stdout) for ranks in (1, 2, 4)
    )
    assert two < 0.75 * one and four < 0.7 * two
    assert sent_by_four < 0.9 * sent_by_two
