"""The command line as a new user types it."""

import shlex

import numpy as np
import pytest
import scipy.io

import bsempi
from bsempi._jobs.progress import Progress
from bsempi._output.plot import draw
from tests.support import hosts, jobs, matrices, processes, reference


@pytest.fixture
def files(tmp_path):
    A, B = matrices.dominant(300, real=True)
    np.savez(tmp_path / "p.npz", A=A, B=B, dipoles=np.eye(300)[:, :1])
    return reference.eigenvalues(A, B), ["solve", "--a", "p.npz", "--b", "p.npz", "--units", "eV"]


@pytest.mark.parametrize("how", ["printed", "flag"])
def test_a_stopped_solve_goes_on(tmp_path, files, how):
    words = *files[1], "--nev", 3, "--max-iterations", 4, "--tol", 1e-12, "--out", "o", "--checkpoint-every", 2
    report = processes.cli(*words, "--progress", "none", code=3, cwd=tmp_path, env={"BSEMPI_EXEC": ""})
    command = shlex.split(report["stderr"].partition("to continue, run: ")[2].splitlines()[0])
    if how == "printed":
        done = processes.run([*command, "solver.max_iterations=200"], cwd=tmp_path.parent)
    else:
        done = processes.python("-m", "bsempi", *words, "--max-iterations", 200, "--resume", cwd=tmp_path)
    assert (done.returncode, "afresh" in done.stderr) == (0, False), done.stderr
    np.testing.assert_allclose(bsempi.load_result(tmp_path / "o").eigenvalues, files[0][:3], rtol=1e-12)


def test_a_job_file_of_the_user_is_kept(tmp_path, files):
    (tmp_path / "job.yaml").write_text("mine")
    report = processes.cli(*files[1], "--nev", 3, "--max-iterations", 1, "--out", ".", code=3, cwd=tmp_path)
    assert (tmp_path / "job.yaml").read_text() == "mine"
    assert "--out . --resume" in report["stderr"]


def test_no_request_is_dropped_in_silence(tmp_path, files):
    report = processes.cli(*files[1], "--nev", 2, "--broadening", 0.1, "eV", "--method", "LOBPCG", cwd=tmp_path)
    assert ["no dipoles" in warning for warning in report["warnings"]] == [True]
    assert report["method"].startswith("adaptive")
    curve = processes.cli(*files[1], "--dipoles", "p.npz", "--whole-spectrum", "--points", 9, cwd=tmp_path)["spectrum"]
    assert (len(curve["energy"]), max(curve["intensity"]) > 0) == (9, True)
    assert "Did you mean 1e-14" in processes.cli(*files[1], "--nev", 2, "--tol", 1e14, code=2, cwd=tmp_path)["error"]


@pytest.mark.parametrize(("typed", "meant"), [("--broadning", "--broadening"), ("--max_iter", "--max-iterations")])
def test_a_misspelt_flag(typed, meant):
    done = processes.python("-m", "bsempi", "solve", "--nev", 2, typed, 1)
    assert (done.returncode, f"Did you mean {meant}?" in done.stderr) == (2, True)


def test_the_bar_has_the_states_and_the_time_left_and_explains_a_window(capsys):
    progress = Progress("live", 0)
    for step, (residuals, done) in enumerate([([1e-2, np.nan], 0), ([1e-14, np.nan], 1), ([1e-14, 1e-3], 1)]):
        progress.show(bsempi.Iteration(step, np.nanmax(residuals), done, "C", np.ones(2), np.array(residuals)), 1e-14)
    shown = capsys.readouterr().err
    assert all(words in shown for words in ("[######......]", "1/2 states", " s left", "residual is large again"))


@hosts.needs_complex
def test_a_dark_state_has_no_stick(tmp_path):
    processes.cli("solve", "--model", "hbn:grid=9", "--nev", 8, "--out", tmp_path)
    axes = draw(stored := bsempi.load_result(tmp_path)).axes[2]
    heights = np.array([segment[1, 1] for segment in axes.collections[0].get_segments()])
    np.testing.assert_allclose(heights / heights.max(), stored.oscillator_strengths / stored.oscillator_strengths.max())
    assert (axes.lines[1].get_marker(), axes.get_ylabel()[-6:]) == (".", "(1/eV)")


@pytest.mark.parametrize("suffix", ["mtx", "npy", "npz"])
def test_the_bar_for_reading_moves_through_text_and_binary_files(tmp_path, monkeypatch, suffix):
    shares, (A, _), path = [], matrices.dominant(900, real=True), tmp_path / f"a.{suffix}"
    {"mtx": scipy.io.mmwrite, "npy": np.save, "npz": np.savez}[suffix](path, A)
    monkeypatch.setattr(Progress, "reading", lambda _, share: shares.append(share))
    assert jobs.run({"a": path}, 1, tmp_path / "o")["exit_code"] == 0
    assert shares == sorted(shares) and any(0.2 < share < 0.8 for share in shares)
