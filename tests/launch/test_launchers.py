import json
import os
import shutil
import sys
import uuid
from pathlib import Path

import pytest

import bsempi
from bsempi._kernels import native
from tests.support import hosts, processes
from tests.support.kernels import needs_compiled
from tests.support.reference import ROOT

JOB = "problem: {model: {name: gauss, n: 40}}\nsolver: {nev: 2}\n"
pytestmark = pytest.mark.skipif("_BSEMPI_BASE_PYTHON" not in os.environ, reason="run these through launch/test")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.yaml").write_text(JOB)


def test_exec_keeps_the_folder_the_output_and_the_exit_code(tmp_path):
    done = processes.run([ROOT / "launch/exec", "sh", "-c", "pwd; exit 7"])
    assert (done.stdout, done.returncode) == (f"{tmp_path}\n", 7)


def test_run_takes_a_job_ranks_and_overrides():
    done = processes.run([ROOT / "launch/run", "-n", "1", "job.yaml", "solver.nev=3", "--json"])
    report = json.loads(done.stdout)
    assert report["eigenvalues"] == pytest.approx([1, 2, 3])
    assert report["versions"]["ranks"] == 1


@hosts.needs_complex
def test_run_alone_solves_the_embedded_job():
    done = processes.run([ROOT / "launch/run"])
    assert done.returncode == 0, done.stderr
    stored = bsempi.load_result("out/hbn")
    assert stored.eigenvalues[:2] == pytest.approx([5.234523355] * 2, abs=1e-9)
    assert stored.versions["ranks"] == 2


@pytest.mark.sweep
def test_a_users_own_petsc4py_is_used_without_a_build(tmp_path):
    settings = {"BSEMPI_PYTHON": sys.executable, "BSEMPI_PETSC": "auto", "BSEMPI_CACHE": str(tmp_path / "cache")}
    code = "import bsempi, petsc4py; bsempi.williamson([[2, 0], [0, 1]], 1); print(petsc4py.__file__)"
    done = processes.run([ROOT / "launch/exec", "python", "-c", code], env=settings)
    assert done.stdout.strip() == sys.modules["petsc4py"].__file__, done.stderr
    assert "building" not in done.stderr


def test_where_conda_fails_petsc_is_built(tmp_path):
    (tmp_path / "bin").mkdir()
    for name, script in (("id", "echo 1000"), ("gcc", "exit 1"), ("micromamba", "echo no network; exit 1")):
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    (tmp_path / "petsc4py.py").write_text("raise ImportError")
    settings = {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}", "BSEMPI_PETSC": "auto", "PYTHONPATH": str(tmp_path)}
    done = processes.run([ROOT / "launch/exec", "true"], env=settings | {"BSEMPI_CACHE": str(tmp_path / "cache")})
    assert all(words in done.stderr for words in ("no network", "so PETSc will be built", "apt-get install gcc"))


def test_without_root_the_missing_packages_are_named(tmp_path):
    (tmp_path / "bin").mkdir()
    for name, script in (("id", "echo 1000"), ("gcc", "exit 1")):
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    settings = {
        "PATH": f"{tmp_path}/bin:{os.environ['PATH']}",
        "BSEMPI_PETSC": "build",
        "BSEMPI_CACHE": str(tmp_path / "cache"),
    }
    done = processes.run([ROOT / "launch/exec", "true"], env=settings)
    assert done.returncode == 1
    assert "sudo apt-get install gcc libc6-dev" in done.stderr
    assert "libopenblas-dev" in done.stderr


@pytest.mark.sweep
@pytest.mark.parametrize("compiler", [pytest.param("cc", marks=needs_compiled), "false"])
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_package_is_enough_to_start(tmp_path, route, compiler):
    source, site, folder = with_other_sources(tmp_path / "source"), tmp_path / "site", tmp_path / "elsewhere"
    if route == "git":
        commit = "git init -q && git add -A && git -c user.name=test -c user.email=test@example.org commit -qm test"
        assert processes.run(["sh", "-c", commit], cwd=source).returncode == 0
        requirement = f"git+{source.as_uri()}"
    else:  # by way of a source distribution
        assert processes.python("-m", "build", "--no-isolation", source, env={"CC": compiler}).returncode == 0
        (requirement,) = source.glob("dist/*.whl")
    words = "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, requirement
    assert (done := processes.python(*words, env={"CC": compiler})).returncode == 0, done.stderr
    shutil.rmtree(source)
    folder.mkdir()
    outside = {"env": {"PYTHONPATH": str(site), "BSEMPI_CACHE": str(tmp_path)}, "cwd": folder}
    assert processes.python("-c", "import bsempi; print(bsempi.__file__)", **outside).stdout.startswith(str(site))

    def bsempi(*words, ranks=None):
        done = processes.python(site / "bin/bsempi", *words, "--json", ranks=ranks, **outside)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert len(bsempi("example")["examples"]) == len(list((ROOT / "configs").rglob("*.yaml")))
    assert bsempi("run", bsempi("example", "blocks")["job"], "output.directory=out", ranks=2)["converged"]
    assert bsempi("verify", "out")["proof"]
    report = bsempi("solve", "--model", "gauss:n=800", "--nev", 2, "--tol", 1e-10)
    assert report["eigenvalues"] == pytest.approx([1, 2])
    assert report["versions"]["kernel"] == (native.chosen() if compiler == "cc" else "blas")
    for part in ("libs", "fortran") if (route, compiler) == ("wheel", "cc") else ():
        assert str(tmp_path) in bsempi("plugin", f"--{part}")[part]


def with_other_sources(folder):
    """A checkout whose kernel no launcher has built."""
    for name in ("bsempi", "configs", "launch"):
        shutil.copytree(ROOT / name, folder / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for name in ("pyproject.toml", "README.md", "environment.yml"):
        shutil.copy(ROOT / name, folder)
    with (folder / "bsempi/_kernels/native/packed.c").open("a") as source:
        source.write(f"/* {uuid.uuid4()} */\n")
    return folder


@needs_compiled
@pytest.mark.sweep
def test_a_launcher_builds_the_kernel_but_not_under_mpiexec_or_without_a_compiler(tmp_path):
    info = [with_other_sources(tmp_path / "clone") / "launch/exec", "bsempi", "info", "--json"]
    before = set((built := Path(sys.prefix, "lib", "bsempi")).iterdir())
    try:
        for words, settings, expected in (
            ([*processes.command(ranks=2)[:-1], *info], {}, "blas"),
            (info, {"CC": "false"}, "blas"),
            (info, {}, native.chosen()),
        ):
            done = processes.run(words, env=settings)
            assert json.loads(done.stdout)["kernel"] == expected
            assert ("needs a C compiler" in done.stderr) == bool(settings)
    finally:
        for path in set(built.iterdir()) - before:
            path.unlink()
