"""Programs that are built against what `bsempi plugin --prefix` installs, by pkg-config and by CMake."""

import os
import shutil
import sys

import numpy as np
import pytest
from scipy import linalg

from bsempi._hosts.compiled import toolchain
from tests.support import compiled, matrices, processes
from tests.support.compiled import PROGRAMS, succeed

N = 200
LISTS = """
cmake_minimum_required(VERSION 3.18)
project(host C Fortran)
find_package(bsempi 0.1 REQUIRED)
add_executable(in_fortran {0}/mpi_module.f90 {0}/mpi_glue.c {0}/cyclic_host.F90)
set_target_properties(in_fortran PROPERTIES LINKER_LANGUAGE C)
target_link_libraries(in_fortran bsempi::fortran)
add_executable(in_c {0}/cyclic_host.c)
target_link_libraries(in_c bsempi::bsempi m)
"""


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    """The cache that it was built in is gone before any program runs."""
    for program in ("gfortran", "cmake", "pkg-config"):
        if not shutil.which(program):
            (pytest.fail if os.environ.get("BSEMPI_TEST_NEEDS_CHECKERS") else pytest.skip)(f"needs {program}")
    folder = tmp_path_factory.mktemp("installed")
    settings = {"BSEMPI_CACHE": str(folder / "cache"), "BSEMPI_CFLAGS": "-Werror"}
    done = succeed([sys.executable, "-m", "bsempi", "plugin", "--prefix", "here"], cwd=folder, env=settings)
    assert done.stdout.strip() == str((folder / "here").resolve())
    shutil.rmtree(folder / "cache")
    return folder / "here"


def expected():
    """By LAPACK: the values, X² − Y² in the eleventh row, and the spectra of the problem and of A = 2."""
    A, B = np.diag(2 + np.arange(N) / 50) - 1 / N, np.full((N, N), 0.5 / N)
    inverses, Z = linalg.eigh(np.diag(np.repeat([1.0, -1.0], N)), matrices.omega(A, B))
    values, (X, Y) = 1 / inverses[: N - 1 : -1], np.split(Z[:, : N - 1 : -1] / np.sqrt(inverses[: N - 1 : -1]), 2)
    dipoles, energies = np.array([np.ones(N), np.cos(np.arange(1, N + 1))]), np.array([1.5, 2, 2.5, 3, 4])

    def curve(values, vectors, spins):
        lines = 0.1 / np.pi / ((energies - values[:, None]) ** 2 + 0.01)
        return (2 / 3 * spins * values * (dipoles @ vectors) ** 2 @ lines).ravel()

    return values[:4], (X**2 - Y**2)[10, :4], curve(values, X + Y, 2), curve(np.full(N, 2.0), np.eye(N), 1)


def check(reports):
    values, weights, spectrum, flat = expected()
    for report, numbers in zip(reports, (values, weights, spectrum, spectrum, flat), strict=True):
        assert report["code"] == 0, report["message"]
        np.testing.assert_allclose(report["numbers"], numbers, rtol=1e-13 if numbers is values else 1e-6)


def check_fortran(binary):
    reports = compiled.reports(succeed(compiled.launched(binary, ranks=2)))
    in_range, misfit, without_blacs = reports[2:5]
    check(reports[:2] + reports[5:])
    assert (in_range["code"], in_range["found"]) == (0, (expected()[0] < 2.03).sum()) and in_range["found"] < 4
    assert (misfit["code"], "descriptor of x does not fit its array" in misfit["message"]) == (2, True)
    assert (without_blacs["code"], "no blacs_gridinfo" in without_blacs["message"]) == (2, True)


def test_pkg_config_finds_the_compiled_module(prefix, tmp_path):
    found = succeed(["pkg-config", "--cflags", "--libs", "bsempi"], env={"PKG_CONFIG_PATH": f"{prefix}/lib/pkgconfig"})
    flags, sources = found.stdout.split(), [PROGRAMS / "mpi_module.f90", PROGRAMS / "cyclic_host.F90"]
    succeed(["gfortran", *compiled.STRICT, "-fcheck=all", flags[0], "-c", *sources], cwd=tmp_path)
    objects = "mpi_module.o", "cyclic_host.o", PROGRAMS / "mpi_glue.c"
    succeed([*toolchain.compiler(), *objects, *flags, "-lgfortran", "-lm", "-o", "host"], cwd=tmp_path)
    check_fortran(tmp_path / "host")


def test_cmake_builds_c_and_fortran_with_integers_of_8_bytes(prefix, tmp_path):
    (tmp_path / "CMakeLists.txt").write_text(LISTS.format(PROGRAMS))
    settings = {"CC": " ".join(toolchain.compiler()), "FC": "gfortran", "FFLAGS": "-fdefault-integer-8 -fcheck=all"}
    succeed(["cmake", "-B", "build", f"-DCMAKE_PREFIX_PATH={prefix}"], cwd=tmp_path, env=settings)
    succeed(["cmake", "--build", "build"], cwd=tmp_path)
    check_fortran(tmp_path / "build/in_fortran")
    check(compiled.reports(succeed(compiled.launched(tmp_path / "build/in_c", ranks=2))))


def test_a_prefix_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot install into" in processes.cli("plugin", "--prefix", tmp_path / "file/below", code=2)["stderr"]
