"""Files that a released bsempi wrote must open, whole, in every later one."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import bsempi
from tests.support.hosts import needs_complex
from tests.support.processes import cli

STORED = Path(__file__).parent / "stored"
folders = pytest.mark.parametrize("folder", [pytest.param("v1", marks=needs_complex), "v1-symplectic"])


def test_a_version_1_result_opens_whole():
    stored = bsempi.load_result(STORED / "v1/result")
    X, Y = stored.gather()
    assert (stored.format_version, stored.converged, stored.S) == (1, True, None)
    assert stored.job["problem"]["model"] == {"name": "hbn", "grid": 4}
    assert stored.versions["bsempi"] == "0.1.0"
    np.testing.assert_allclose(X.conj().T @ X - Y.conj().T @ Y, np.eye(2), atol=1e-13)
    np.testing.assert_allclose(stored.history[-1].eigenvalues, stored.eigenvalues)
    assert [record.iteration for record in stored.history] == list(range(stored.iterations + 1))
    assert stored.oscillator_strengths.tolist() == stored.summary["oscillator_strengths"]
    assert stored.transition_dipoles.shape == (2, 2)
    assert stored.spectrum[1].max() > 0


@folders
def test_a_version_1_result_solves_its_problem(folder):
    assert cli("verify", STORED / folder / "result", "--tol", 2e-14)["passed"]


@folders
def test_a_version_1_checkpoint_resumes(folder, tmp_path):
    shutil.copytree(STORED / folder / "checkpoint", tmp_path / "o")
    report = cli("run", STORED / folder / "job.yaml", "output.directory=o", "--resume", cwd=tmp_path, ranks=2)
    assert "at iteration 4" in report["stderr"]
    np.testing.assert_allclose(
        report["eigenvalues"], bsempi.load_result(STORED / folder / "result").eigenvalues, rtol=1e-12
    )


def test_a_version_2_checkpoint_resumes_in_its_second_window(tmp_path):
    shutil.copytree(STORED / "v2/checkpoint", tmp_path / "o")
    report = cli("run", STORED / "v2/job.yaml", "output.directory=o", "--resume", cwd=tmp_path, ranks=2)
    assert "resuming from" in report["stderr"]
    np.testing.assert_allclose(report["eigenvalues"], np.arange(1, 42), rtol=1e-9)


def test_a_newer_format_is_refused(tmp_path):
    with h5py.File(shutil.copy(STORED / "v1/result/result.h5", tmp_path), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bsempi.InputError, match="format version 99"):
        bsempi.load_result(tmp_path)


@needs_complex
def test_a_tamm_dancoff_checkpoint_with_both_halves_resumes(tmp_path):
    shutil.copytree(STORED / "v2-tamm-dancoff/pairs", tmp_path / "o")
    job = "run", STORED / "v2-tamm-dancoff/pairs.yaml"
    report = cli(*job, "output.directory=o", "--resume", cwd=tmp_path, ranks=2)
    afresh = cli(*job, "output.directory=p", "solver.method=dense", cwd=tmp_path)
    assert "at iteration 5" in report["stderr"]
    np.testing.assert_allclose(report["eigenvalues"], afresh["eigenvalues"], rtol=1e-12)


@needs_complex
def test_a_tamm_dancoff_spectrum_with_both_halves_is_verified_and_resumed(tmp_path):
    assert cli("verify", STORED / "v2-tamm-dancoff/spectrum")["passed"]
    shutil.copytree(STORED / "v2-tamm-dancoff/unfinished", tmp_path / "o")
    report = cli("run", STORED / "v2-tamm-dancoff/spectrum.yaml", "output.directory=o", "--resume", cwd=tmp_path)
    assert "at iteration 6" in report["stderr"] and "afresh" not in report["stderr"]
    ours, stored = (bsempi.load_result(path).spectrum for path in (tmp_path / "o", STORED / "v2-tamm-dancoff/spectrum"))
    np.testing.assert_allclose(ours[1], stored[1], atol=1e-3 * stored[1].max())
