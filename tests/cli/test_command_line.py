"""The command line, as real processes."""

import csv
import json
import os
import pty
import shutil

import h5py
import numpy as np
import pytest

import bsempi
from tests.support import files, hosts, matrices, processes, reference
from tests.support.processes import cli

A, B = matrices.dominant(60, real=not hosts.COMPLEX_BUILD)
BLOCKS = ("solve", "--a", "A.npy", "--b", "B.npy", "--nev", 4)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("B.npy", B)
    return tmp_path


@pytest.mark.case_sweep
@pytest.mark.parametrize("ranks", [None, 3])
def test_solve_writes_what_it_prints(folder, ranks):
    report = cli(*BLOCKS, "--out", "o", ranks=ranks, env={"PETSC_OPTIONS": "-bse_view"})
    assert report.pop("stderr").count("iteration    1 ") == 1
    assert report == json.loads((folder / "o/summary.json").read_text())
    stored = bsempi.load_result("o")
    reference.check(A, B, stored)
    assert report["eigenvalues"] == stored.eigenvalues.tolist()
    assert (report["converged"], report["iterations"]) == (True, stored.history[-1].iteration)
    assert (stored.format_version, stored.job["solver"]["tol"], stored.versions["bsempi"]) == (
        1,
        1e-14,
        bsempi.__version__,
    )
    with (folder / "o/eigenvalues.csv").open() as table:
        assert [float(row["eigenvalue"]) for row in csv.DictReader(table)] == report["eigenvalues"]
    assert sorted(os.listdir("o")) == ["eigenvalues.csv", "job.yaml", "result.h5", "summary.json"]
    assert cli("verify", "o", ranks=2)["proof"]


def test_a_symplectic_result_and_a_root_taken_out():
    M = matrices.real_form(*matrices.dominant(40))
    np.save("M.npy", M)
    cli("solve", "--spd", "M.npy", "--nev", 3, "--out", "o", ranks=2)
    stored = bsempi.load_result("o/result.h5")
    reference.check_symplectic(M, stored.eigenvalues, stored.gather())
    assert cli("verify", "o")["passed"]
    with h5py.File("o/result.h5", "r+") as file:
        for name, kept in (("eigenvalues", [1, 2]), ("S", [1, 2, 4, 5])):
            file[name] = file.pop(name)[..., kept]
    assert "roots are missing" in cli("verify", "o", code=1)["message"]


def test_exit_codes_and_one_message_from_two_ranks(folder):
    np.save("unstable.npy", 30 * B)
    np.save("nan.npy", np.where(np.arange(60) == 59, np.nan, A).T)
    for words, code, message in [
        ((*BLOCKS, "--a", "absent.npy"), 2, "cannot read"),
        ((*BLOCKS, "--a", "nan.npy"), 2, "NaN"),
        ((*BLOCKS, "--nev", 61), 2, "more than the 60"),
        ((*BLOCKS, "--out", "A.npy/o"), 2, "cannot write to the output folder"),
        ((*BLOCKS, "--b", "unstable.npy"), 4, "not positive definite"),
        ((*BLOCKS, "--max-iterations", 2, "--out", "o"), 3, "limit of 2"),
    ]:
        report = cli(*words, code=code, ranks=2)
        assert report["stderr"].count(message) == 1
        assert not report["converged"]
    assert bsempi.load_result("o").iterations == 2
    usage = processes.python("-m", "bsempi", "solve", "--what", ranks=2)
    assert (usage.returncode, usage.stderr.count("usage:")) == (2, 1)


def test_earlier_results_are_kept_unless_asked(folder):
    cli(*BLOCKS, "--out", "o")
    before = (folder / "o/result.h5").read_bytes()
    assert "--overwrite" in cli(*BLOCKS, "--nev", 2, "--out", "o", code=2)["error"]
    assert (folder / "o/result.h5").read_bytes() == before
    assert len(cli(*BLOCKS, "--nev", 2, "--out", "o", "--overwrite")["eigenvalues"]) == 2


@pytest.mark.sweep
def test_a_list_warm_starts_and_outlives_a_failure(folder):
    np.save("near.npy", A * (1 + 1e-9))
    cases = (
        "[{a: A.npy, b: B.npy}, {a: near.npy, b: B.npy}, {a: absent.npy, b: B.npy}, {model: {name: wiresaw, n: 30}}]"
    )
    (folder / "job.yaml").write_text(f"problem: {cases}\nsolver: {{nev: 3}}\n")
    first, second, lost, last = cli("run", "job.yaml", code=2, ranks=2)["cases"]
    assert second["warm_start"]
    assert second["iterations"] < first["iterations"]
    assert "absent.npy" in lost["error"]
    assert last["converged"]
    reference.check(A * (1 + 1e-9), B, bsempi.load_result("out/job/002"))
    assert [case["passed"] for case in cli("verify", "out/job", code=1, ranks=2)["cases"]] == [True, True, False, True]
    shutil.copy("A.npy", "absent.npy")
    assert cli("run", "job.yaml", "--resume")["stderr"].count("already holds the converged result") == 3
    assert len(cli("plot", "out/job")["files"]) == 4
    assert cli("verify", "out/job")["passed"]
    os.remove("near.npy")
    assert "near.npy" in cli("verify", "out/job", code=1)["cases"][1]["message"]


@pytest.mark.sweep
def test_results_left_by_an_earlier_job_are_not_taken_for_this_one(folder):
    job = "problem: {}\nsolver: {{nev: 2}}\noutput: {{overwrite: true}}\n"
    good, lost = "{a: A.npy, b: B.npy}", "{a: absent.npy, b: B.npy}"
    for problem, code in ((good, 0), (f"[{good}, {good}, {good}]", 0), (f"[{good}, {lost}]", 2)):
        (folder / "job.yaml").write_text(job.format(problem))
        cli("run", "job.yaml", code=code)
    assert cli("plot", "out/job")["files"] == ["out/job/001/plot.png"]
    assert [case["passed"] for case in cli("verify", "out/job", code=1)["cases"]] == [True, False]


def test_oscillator_strengths_meet_the_sum_rule_and_are_drawn(folder):
    """Σf = (4/3)(dᴴAd − Re dᴴBd̄) over all states, whatever the eigenvectors."""
    d = matrices.gaussian(np.random.default_rng(0), (60, 3), not hosts.COMPLEX_BUILD)
    np.save("d.npy", d)
    strengths = cli(*BLOCKS, "--nev", 60, "--dipoles", "d.npy", "--out", "o", ranks=2)["oscillator_strengths"]
    assert sum(strengths) == pytest.approx(4 / 3 * np.trace(d.conj().T @ (A @ d - B @ d.conj())).real, rel=1e-12)
    energy, intensity = np.loadtxt("o/spectrum.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    assert intensity.sum() * (energy[1] - energy[0]) == pytest.approx(sum(strengths), rel=0.02)
    (picture,) = cli("plot", "o")["files"]
    assert (folder / picture).read_bytes().startswith(b"\x89PNG")


def test_the_picture_marks_the_switch_of_inner_product():
    from bsempi._output.plot import draw

    cli(*BLOCKS, "--out", "o")
    stored = bsempi.load_result("o")
    stored.history = [
        record._replace(inner_product="C" if record.iteration < 7 else "Omega") for record in stored.history
    ]
    assert [line.get_xdata()[0] for line in draw(stored).axes[0].lines if "switch" in line.get_label()] == [7]


def test_bsepack_reads_lower_triangles_and_warns(folder):
    files.bsepack(
        folder / "in.txt", A + 1e-6 * np.triu(A, 1) / abs(np.triu(A, 1)).max(), np.tril(B), A[:, :1], [[0.02]]
    )
    report = cli("solve", "--bsepack", "in.txt", "--nev", 3, ranks=2)
    np.testing.assert_allclose(report["eigenvalues"], reference.eigenvalues(A, B)[:3], rtol=1e-13)
    assert report["stderr"].count("off by 1.00e-06") == 1
    assert report["job"]["spectrum"]["broadening"] == 0.02


def test_check_and_info_do_not_solve(folder):
    (folder / "job.yaml").write_text("problem: {model: {name: hbn, grid: 1000}}\nsolver: {nev: 6}\n")
    assert cli("check", "job.yaml", "--ranks", 100)["cases"][0]["parts"]["operator"] == 2 * 16 * 1e12 / 100
    assert not (folder / "out").exists()
    info = cli("info", ranks=2, env=processes.ALL_THREADS)
    assert info["ranks"] == 2
    assert info["threads"] <= max(1, os.cpu_count() // 2)


def test_progress_is_one_live_line_on_a_terminal():
    reader, terminal = pty.openpty()
    done = processes.python("-m", "bsempi", *BLOCKS, stderr=terminal, env={"TERM": "xterm"})
    shown = os.read(reader, 2**16).decode()
    assert done.returncode == 0
    assert shown.count("\r[") > 5 > shown.count("\n")
    assert f"{reference.eigenvalues(A, B)[0]:.12f}"[:9] in done.stdout
