"""What an output folder holds after rivals, kills, full disks and changed settings."""

import errno
import fcntl
import json
import os
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io

import bsempi
from bsempi._output import folder_lock
from bsempi._output.folder_lock import FolderLock, FolderTakenError
from tests.jobs.test_checkpoints import RUN, SLOW, A, B, folder, saved_iteration, wait_for  # noqa: F401
from tests.support import processes, reference
from tests.support.processes import cli


@contextmanager
def slow_job(*words):
    """It is killed at the end."""
    with processes.started(processes.command("-c", SLOW.format(60), *RUN, *words)) as process:
        wait_for(process, "iteration    0")
        yield process


@contextmanager
def small_disk(path, size):
    os.makedirs(path, exist_ok=True)
    mount = ["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", path]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("cannot mount a small file system here")
    try:
        yield
    finally:
        subprocess.run(["umount", path], check=True)


def test_a_second_job_is_refused_until_the_first_is_killed():
    lone_task = {"SLURM_STEP_NUM_TASKS": "2"}
    with slow_job() as first:
        report = cli(*RUN, "--resume", "--overwrite", code=2, env=lone_task)
        assert f"in use by another job (process {first.pid}" in report["error"]
        assert "srun --mpi=pmi2" in report["error"]
        farmed = cli(*RUN, "output.directory=own", env=lone_task)
        assert "warning: 2 tasks were started" in farmed["stderr"]
    assert cli(*RUN, "--resume")["converged"]
    assert not list(Path("o").glob(".*"))


@pytest.fixture(params=["none", "within a node"])
def weak_locks(request, monkeypatch):
    def flock(*arguments):
        if request.param == "none":
            raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(folder_lock, "_BEAT_SECONDS", 0.05)
    monkeypatch.setattr(folder_lock, "_SILENT_SECONDS", 1.0)


def test_an_owner_on_another_node_is_known_by_its_beat(weak_locks, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "node1")
    first = FolderLock(Path())
    monkeypatch.setattr("socket.gethostname", lambda: "node2")
    with pytest.raises(FolderTakenError, match="on node1"):
        FolderLock(Path())
    first._heartbeat.stop()
    with FolderLock(Path()) as second:
        with pytest.raises(FolderTakenError, match="taken it over"):
            first.require_held()
        first.release()
        second.require_held()
    assert not Path(".lock").exists()


BUSY = """
import ctypes, pathlib, signal, socket, sys
from bsempi._output import folder_lock

socket.gethostname, folder_lock._BEAT_SECONDS = lambda: "node1", 0.05
signal.signal(signal.SIGUSR1, signal.SIG_IGN)
lock = folder_lock.FolderLock(pathlib.Path())
print("locked", file=sys.stderr, flush=True)
ctypes.PyDLL(None).sleep(60)  # holds the interpreter, as LAPACK does
"""


def test_an_owner_beats_during_a_call_that_holds_the_interpreter_and_stops_when_it_is_killed(weak_locks):
    with processes.started(processes.command("-c", BUSY)) as owner:
        wait_for(owner, "locked")
        os.killpg(owner.pid, signal.SIGUSR1)
        with pytest.raises(FolderTakenError, match="on node1"):
            FolderLock(Path())
        owner.kill()
        owner.wait()
        FolderLock(Path()).release()


@pytest.mark.parametrize("node", ["this", "another"])
def test_a_flock_that_outlives_its_owner_does_not_hold_the_folder(node, monkeypatch):
    monkeypatch.setattr(folder_lock, "_SILENT_SECONDS", 0.5)
    with subprocess.Popen(["true"]) as dead:
        dead.wait()
    owner = folder_lock._this_process() | {"process": dead.pid} | ({"machine": ["node1"]} if node == "another" else {})
    Path(".lock").write_text(json.dumps(owner))
    with open(".lock") as server:
        fcntl.flock(server, fcntl.LOCK_EX)
        with FolderLock(Path()) as lock:
            lock.require_held()


@pytest.mark.parametrize("weak_locks", ["none"], indirect=True)
def test_without_locks_an_owner_on_this_node_is_known_by_its_process(weak_locks):
    with subprocess.Popen(["sleep", "60"]) as owner:
        Path(".lock").write_text(json.dumps(folder_lock._this_process() | {"process": owner.pid}))
        with pytest.raises(FolderTakenError):
            FolderLock(Path())
        owner.kill()
    FolderLock(Path()).release()


STALE = """
import errno, sys
from mpi4py import MPI
from bsempi._cli.main import main
from bsempi._output.checkpoints import Checkpoints

block, left = Checkpoints._block, [int(sys.argv.pop(1))]

def stale(self, dataset):
    left[0] -= 1
    if MPI.COMM_WORLD.rank == 1 and left[0] >= 0:
        raise KeyError(f"file read failed: errno = {errno.ESTALE}") if left[0] % 2 else OSError(errno.ESTALE, "Stale")
    return block(self, dataset)

Checkpoints._block = stale
sys.exit(main())
"""


@pytest.mark.sweep
def test_an_error_of_the_file_system_is_no_damage():
    cli(*RUN, "solver.max_iterations=6", code=3)
    done = processes.python("-c", STALE, 9, *RUN, "--resume", ranks=2)
    assert (done.returncode, "Stale file handle" in done.stderr) == (1, True), done.stderr
    assert (saved_iteration(), saved_iteration("o/checkpoint.previous.h5")) == (6, 4)
    done = processes.python("-c", STALE, 2, *RUN, "--resume", ranks=2)
    assert (done.returncode, "checkpoint.h5, at iteration 6" in done.stderr) == (0, True), done.stderr


def test_the_answer_is_reported_when_the_disk_is_full():
    with small_disk("o", "2m"):
        cli(*RUN, "solver.max_iterations=4", code=3)
        Path("o/filler").write_bytes(bytes(shutil.disk_usage("o").free - 8192))
        report = cli(*RUN, "--resume", code=1, ranks=2)
        assert report["converged"]
        np.testing.assert_allclose(report["eigenvalues"], reference.eigenvalues(A, B)[:6], rtol=1e-12)
        assert "No space left" in report["error"]
        assert "no checkpoint was written" in report["stderr"]
        assert saved_iteration() == bsempi.load_result("o").iterations == 4
        assert not list(Path("o").glob(".*"))
        os.remove("o/filler")
        assert "at iteration 4" in cli(*RUN, "--resume")["stderr"]


def test_the_results_that_were_to_be_replaced_survive_a_full_disk():
    with small_disk("o", "2m"):
        cli(*RUN)
        earlier = Path("o/result.h5").read_bytes()
        Path("o/filler").write_bytes(bytes(shutil.disk_usage("o").free - 8192))
        assert "the earlier results are back in o" in cli(*RUN, "--overwrite", code=1)["error"]
        assert Path("o/result.h5").read_bytes() == earlier
        os.remove("o/filler")
        with processes.started(processes.command("-c", SLOW.format(0.2), *RUN, "--overwrite")) as killed:
            wait_for(killed, "iteration    3")
        Path("o/filler").write_bytes(bytes(shutil.disk_usage("o").free - 8192))
        assert "set aside are in o/.replaced" in cli(*RUN, "--resume", code=1)["error"]
        np.savez("m.npz", A=-A, B=B)
        cli(*RUN, "--overwrite", code=4)
        assert Path("o/result.h5").read_bytes() == earlier


def test_a_folder_whose_name_is_in_latin_1():
    (place := Path(os.fsdecode(b"caf\xe9"))).mkdir()
    shutil.copy("m.npz", place)
    cli("solve", "--a", "m.npz", "--b", Path("..", place, "m.npz"), "--nev", 2, "--out", "o", cwd=place)
    assert cli("verify", place / "o")["passed"]
    assert (
        "already holds" in cli("run", "o/job.yaml", "--resume", cwd=place)["stderr"].encode(errors="replace").decode()
    )


def test_a_full_temporary_folder_is_named():
    io.mmwrite("m.mtx", np.eye(200))
    code = "import sys, bsempi._formats.shares as s, bsempi._cli.main as m; s._MOST_BYTES_IN_MEMORY = 0"
    code += "; sys.exit(m.main())"
    with small_disk("scratch", "200k"):
        done = processes.python("-c", code, "solve", "--spd", "m.mtx", "--nev", 1, env={"TMPDIR": "scratch"})
    assert (done.returncode, "TMPDIR" in done.stderr, "damaged" in done.stderr) == (1, True, False), done.stderr


def test_overwriting_hides_the_earlier_answer_unless_it_fails():
    cli(*RUN)
    earlier = {path: path.read_bytes() for path in Path("o").iterdir()}
    np.savez("m.npz", A=-A, B=B)
    cli(*RUN, "--overwrite", code=4)
    assert {path: path.read_bytes() for path in Path("o").iterdir()} == earlier
    np.savez("m.npz", A=2 * A, B=B)
    with slow_job("--overwrite"):
        pass
    assert not any(path.exists() for path in earlier)
    cli(*RUN, "--resume")
    reference.check(2 * A, B, bsempi.load_result("o"))
    assert set(Path("o").iterdir()) == set(earlier)


def test_a_killed_sweep_leaves_no_earlier_case():
    Path("job.yaml").write_text(Path("job.yaml").read_text() + "sweep: {solver.seed: [1, 2]}\n")
    cli(*RUN)
    with slow_job("--overwrite"):
        pass
    assert not json.loads(Path("o/summary.json").read_text())["converged"]
    assert not [path for path in Path("o").glob("*/summary.json") if path.parent.name[0] != "."]


def test_resuming_a_converged_job_follows_its_dipoles_and_spectrum():
    dipoles = np.random.default_rng(0).random((len(A), 3))
    np.save("d.npy", dipoles)
    job = (*RUN, "problem.dipoles=d.npy", "--resume")
    strengths = np.array(cli(*job)["oscillator_strengths"])
    written = os.stat("o/result.h5").st_ino
    assert "computed again" not in cli(*job, ranks=2)["stderr"]
    assert os.stat("o/result.h5").st_ino == written
    np.save("d.npy", 2 * dipoles)
    report = cli(*job, "spectrum.broadening=0.25", ranks=2)
    assert "solving" not in report["stderr"]
    stored = bsempi.load_result("o")
    for found in (report["oscillator_strengths"], stored.oscillator_strengths):
        np.testing.assert_allclose(found, 4 * strengths, rtol=1e-12)
    assert stored.spectrum[0][-1] == pytest.approx(stored.eigenvalues[-1] + 2.5)
    assert stored.job["spectrum"]["broadening"] == 0.25
    reference.check(A, B, stored)
    assert "oscillator_strengths" not in cli(*RUN, "--resume")
    assert not Path("o/spectrum.csv").exists()
    for mode in ("r", "r+"):
        with h5py.File("o/result.h5", mode):
            reference.check(A, B, bsempi.load_result("o"))
