"""Debian's own PETSc, SLEPc, Open MPI and Python. `.ci/debian` installs them, and names their PETSc in DEBIAN_PETSC."""

import os
from pathlib import Path

import numpy as np
import pytest

from tests.compiled import test_examples
from tests.support import compiled, matrices, processes, reference
from tests.support.reference import ROOT

pytestmark = pytest.mark.skipif("DEBIAN_PETSC" not in os.environ, reason="run these through .ci/debian")
PETSC = Path(os.environ.get("DEBIAN_PETSC", ""))
SLEPC = Path(str(PETSC).replace("petsc", "slepc"))
FLAGS = [f"-I{PETSC}/include", f"-I{SLEPC}/include", "-lslepc_complex", "-lpetsc_complex", "-lm"]
MPIEXEC = ["mpiexec.openmpi", "--allow-run-as-root", "--oversubscribe", "-n"]
A, B = matrices.dominant(200)


def debian(*words, **settings):
    """The command, outside the launcher's own environment."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "BSEMPI_P", "_BSEMPI"))}
    settings = kept | {"PATH": "/usr/bin:/bin:/usr/sbin:/sbin"} | settings
    return ["env", "-i", *(f"{name}={value}" for name, value in settings.items()), *map(str, words)]


def plugin(*flag):
    settings = {"BSEMPI_PYTHON": "/usr/bin/python3", "PYTHONPATH": PETSC / "lib/python3/dist-packages"}
    words = debian(ROOT / "launch/exec", "bsempi", "plugin", *flag, BSEMPI_CFLAGS="-Werror", **settings)
    return compiled.succeed(words).stdout.strip()


@pytest.fixture(scope="module")
def fortran_host(tmp_path_factory):
    folder = tmp_path_factory.mktemp("debian")
    words = "mpif90", "-ffree-line-length-none", compiled.PROGRAMS / "bindings.F90", "-o", "host", *FLAGS
    compiled.succeed(debian(*words), cwd=folder)
    return folder / "host"


def pairs(host, matrix, form, *words, ranks=1):
    path = compiled.save(host.with_name("matrix"), matrix, complex)
    done = compiled.succeed(debian(*MPIEXEC, ranks, host, path, form, 4, "-eps_ncv", 80, *words))
    return np.array([line.split()[1:] for line in done.stdout.splitlines() if line.startswith("pair")], float).T, done


@pytest.mark.parametrize("form", ["two-sided", "hermitian"])
@pytest.mark.parametrize(
    ("route", "ranks"), [("-eps_type bsempi", 1), ("-bsempi_intercept", 2), ("-bsempi_intercept", 3)]
)
def test_a_host_on_the_fortran_bindings(fortran_host, form, route, ranks):
    H = A if form == "hermitian" else matrices.hamiltonian(A, B)
    exact = np.linalg.eigvalsh(A) if form == "hermitian" else reference.eigenvalues(A, B).repeat(2)
    (values, errors), done = pairs(
        fortran_host, H, form, "-dll_append", plugin(), *route.split(), "-eps_view", ranks=ranks
    )
    left_to_slepc = form == "hermitian" and "intercept" in route  # because this shell's products are cheap
    assert ("solved by bsempi" in done.stdout) != left_to_slepc
    said = "take so little time" if left_to_slepc else "bsempi: found"
    assert [said in line for line in done.stderr.splitlines()] == [True] * ("intercept" in route)
    np.testing.assert_allclose(abs(values), exact[:4], rtol=1e-12)
    np.testing.assert_allclose(np.sort(values), np.sort(pairs(fortran_host, H, form)[0][0]), rtol=1e-8)
    assert errors.max() < 1e-8


def test_a_plugin_for_another_petsc_says_so_and_stays_out(fortran_host):
    (values, _), done = pairs(
        fortran_host, A, "hermitian", "-dll_append", compiled.plugin(), "-bsempi_intercept", ranks=2
    )
    (line,) = done.stderr.splitlines()
    assert "the plug-in is off: this program has another PETSc" in line
    np.testing.assert_allclose(values, np.linalg.eigvalsh(A)[:4], rtol=1e-8)


@pytest.mark.parametrize("ours", [False, True])
def test_the_library_with_a_real_mpi_module_or_another_mpi(tmp_path, ours):
    (tmp_path / "host.f90").write_text(*compiled.examples("library.md", "fortran"))
    tool = compiled.plugin if ours else plugin
    compiled.succeed(
        debian("mpif90", tool("--fortran"), "host.f90", "-o", "host", *tool("--libs").split()), cwd=tmp_path
    )
    done = processes.run(debian(*MPIEXEC, 2, tmp_path / "host"))
    if ours:
        assert "this program has another MPI" in done.stdout + done.stderr
    else:
        assert float(done.stdout.split()[0]) == pytest.approx(test_examples.LOWEST, abs=1e-9), done.stderr


@pytest.mark.parametrize(("scalar", "package"), [("complex", "superlu_dist"), ("real", "mumps")])
def test_parallel_factors_and_parallel_hdf5(tmp_path, scalar, package):
    petsc = Path(str(PETSC).replace("complex", scalar))
    settings = {"BSEMPI_PYTHON": "/usr/bin/python3", "PYTHONPATH": petsc / "lib/python3/dist-packages"}
    words = *MPIEXEC, 2, "python", compiled.PROGRAMS / "debian_features.py", package, tmp_path
    done = compiled.succeed(debian(ROOT / "launch/exec", *words, BSEMPI_SCALAR=scalar, **settings))
    assert "resuming from" in done.stderr
