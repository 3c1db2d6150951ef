import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from benchmarks import in_a_host
from bsempi._hosts.compiled import toolchain
from bsempi._parallel import libraries
from tests.support import compiled, hosts, processes

SOLVE = """
import numpy as np, bsempi
problem = bsempi.Problem.from_blocks(np.diag(np.arange(1.0, 101)))
for _ in range(2):
    result = bsempi.solve(problem, 50, method="dense")
assert np.allclose(result.eigenvalues, np.arange(1, 51)) and "elpa_solves" not in result.counts
"""
SHARE = """
import json, tracemalloc, numpy as np, bsempi
from mpi4py import MPI
from tests.support import matrices

A, B = matrices.dominant(520, real=True)
plain, general = bsempi.Problem.from_blocks(A, B), bsempi.Problem.from_omega(matrices.omega(A, B), general=True)
first, figures = bsempi.solve(plain, 2, method="adaptive"), []
tracemalloc.start()
for task in (
    lambda: bsempi.solve(plain, 100, method="dense", tol=1e-10, deflate=first).counts["elpa_solves"],
    lambda: bsempi.solve(general, 20, method="dense").counts["refined_solves"],
    lambda: bsempi.verify(plain, first).proof,
):
    tracemalloc.reset_peak()
    assert task() == 1
    sent = sum(problem._operator.comm.profile.counts["exchanged_bytes"] for problem in (plain, general))
    figures.append(np.max(MPI.COMM_WORLD.allgather([tracemalloc.get_traced_memory()[1], sent]), axis=0).tolist())
MPI.COMM_WORLD.rank or print(json.dumps(figures))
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
    """For a deflated solve, a refined one of a general problem, and a count."""
    runs = [json.loads(processes.python("-c", SHARE, ranks=ranks).stdout) for ranks in (1, 2, 4)]
    for (one, _), (two, _), (four, _) in zip(*runs, strict=True):
        assert two < 0.75 * one and four < 0.7 * two
    assert runs[2][0][1] < 0.9 * runs[1][0][1]


def test_the_base_of_the_environment_is_searched_and_a_forbidden_folder_is_passed_over(tmp_path, monkeypatch):
    for name in ("base/lib", "named"):
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "libelpa.so.19").touch()
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "small"))
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path / "base"))
    assert libraries._installed() == str(tmp_path / "base/lib/libelpa.so.19")

    def forbidding(function):
        def call(path, *more, **keywords):
            if "forbidden" in str(path):
                raise PermissionError(13, "Permission denied", path)
            return function(path, *more, **keywords)

        return call

    for name in ("stat", "scandir"):  # root is not stopped by a folder's mode
        monkeypatch.setattr(os, name, forbidding(getattr(os, name)))
    monkeypatch.setattr(sys, "base_prefix", sys.prefix)
    monkeypatch.setenv("LD_LIBRARY_PATH", f"{tmp_path}/forbidden/lib:{tmp_path}/named")
    assert libraries._installed() == str(tmp_path / "named/libelpa.so.19")


def test_intels_folders_are_one_mpi_and_two_installations_are_not():
    fortran = Path("/opt/mpi/2021.11/lib/libmpifort.so.12")
    assert libraries._belong_together(Path("/opt/mpi/2021.11/lib/release/libmpi.so.12"), fortran)
    assert not libraries._belong_together(Path("/opt/mpi/2021.12/lib/release/libmpi.so.12"), fortran)
    assert not libraries._belong_together(Path("/opt/mpi/2021.11/lib/mpich/libmpi.so.12"), fortran)


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs a C compiler")
@pytest.mark.parametrize(("integer", "finding"), [("long", "64-bit integers"), ("int", "older than 2022")])
def test_a_build_with_64_bit_integers_is_noticed(tmp_path, monkeypatch, integer, finding):
    """No package has such a build. This library has the few names that are looked at before ELPA is started."""
    (tmp_path / "wide.c").write_text(
        f"#include <mpi.h>\ntypedef {integer} I;\nvoid pzpotrf_(void) {{}}\nvoid Csys2blacs_handle(void) {{}}\n"
        "int elpa_init(int *done) { return MPI_Finalized(done); }\n"
        "I numroc_(I *n, I *block, I *rank, I *first, I *ranks) { return (*n + *ranks - 1) / *ranks; }\n"
    )
    compiled.succeed([*toolchain.compiler(), "-shared", "-fPIC", "wide.c", "-o", "libelpa.so"], cwd=tmp_path)
    monkeypatch.setattr(libraries, "_reduces_in_place", lambda library: True)
    monkeypatch.setenv("BSEMPI_ELPA", str(tmp_path / "libelpa.so"))
    found = libraries.find_elpa()
    assert found.library is None and finding in found.description


@with_elpa
def test_a_fortran_program_gets_from_bsempi_what_it_got_from_elpa(tmp_path):
    """It passes the descriptors of a real BLACS grid, whose ranks are numbered by columns."""
    (tmp_path / "probe.f90").write_text("use mpi\nend\n")
    words = ["gfortran", "-fsyntax-only", f"-I{sys.prefix}/include", "probe.f90"]
    is_readable = shutil.which("gfortran") and processes.run(words, cwd=tmp_path).returncode == 0
    if not (is_readable or os.environ.get("BSEMPI_TEST_NEEDS_ELPA")):
        pytest.skip("needs a gfortran that reads the modules of this environment")
    programs = in_a_host.build(tmp_path)
    for kind, ranks in [("real A", 1), ("real A, B", 4)] + [("complex A, B", 2)] * hosts.COMPLEX_BUILD:
        found = in_a_host.compare(programs, kind, 300, 70, ranks, timeout=200)
        assert found["values"] < 1e-13 and found["vectors"] < 1e-11, found
