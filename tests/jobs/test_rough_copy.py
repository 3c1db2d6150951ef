"""Jobs with rough products: the memory of the copy, what `check` says of it, and stored spectra."""

import json

import numpy as np
import pytest

import bsempi
from bsempi._jobs.verification import verify_stored
from bsempi._parallel.communicator import Communicator
from tests.support import families, hosts, jobs, matrices, processes
from tests.support.kernels import needs_compiled

LIMITED = """
import resource, sys, numpy as np, scipy.linalg
from petsc4py import PETSc
from bsempi._cli.main import main

np.ones((300, 300)) @ np.ones((300, 300)), scipy.linalg.eigh(np.eye(300) + 1)  # BLAS maps its buffers
used = 1024 * int(open("/proc/self/status").read().split("VmData:")[1].split()[0])
resource.setrlimit(resource.RLIMIT_DATA, (used + int(sys.argv.pop(1)),) * 2)
sys.exit(main())
"""


@needs_compiled
@pytest.mark.sweep
def test_under_a_limit_a_job_runs_without_the_copy_and_check_says_so(tmp_path):
    n, rng = 7000, np.random.default_rng(0)
    u = (0.2 * rng.standard_normal(n) / np.sqrt(n)).astype(np.float32)
    A = np.outer(u, u)
    A[np.diag_indices(n)] += np.sqrt(np.arange(1, n + 1, dtype=np.float32))
    np.save(tmp_path / "a.npy", A)
    (tmp_path / "job.yaml").write_text(
        "problem: {a: a.npy}\nsolver: {nev: 10}\noutput: {directory: out, overwrite: true}\n"
    )
    for share, copied in ((1.3, False), (1.9, True)):
        check, run = (
            processes.python("-c", LIMITED, int(share * A.nbytes), command, "job.yaml", "--json", cwd=tmp_path)
            for command in ("check", "run")
        )
        assert run.returncode == 0, run.stderr
        (case,), counts = json.loads(check.stdout)["cases"], json.loads(run.stdout)["counts"]
        assert ("16-bit" in case["plan"][-1], "does not fit" in case["plan"][-1]) == (copied, not copied)
        assert (case["parts"]["single_precision_copy"] > 0, "packed_flops" in counts) == (copied, copied)
        assert case["parts"]["operator"] == A.nbytes
        found = bsempi.load_result(tmp_path / "out")
        image = np.vstack([rows.astype(float) @ found.X for rows in np.array_split(A, 20)])
        assert np.abs(image - found.X * found.eigenvalues).max() < 1e-12
        np.testing.assert_allclose(found.eigenvalues, np.sqrt(np.arange(1, 11)), rtol=1e-4)


@pytest.mark.parametrize(("grid", "ranks", "method"), [(80, 1, "adaptive"), (130, 2, "gd"), (130, 64, "adaptive")])
def test_a_very_large_dense_matrix_is_left_to_davidson(tmp_path, grid, ranks, method):
    (job := tmp_path / "job.yaml").write_text(f"problem: {{model: {{name: hbn, grid: {grid}}}}}\nsolver: {{nev: 5}}\n")
    (case,) = processes.cli("check", job, "--ranks", ranks)["cases"]
    assert case["plan"][0].startswith(f"iterate by {method} ")


@needs_compiled
@pytest.mark.mpi
@pytest.mark.parametrize("kernel", ["auto"], indirect=True)
@pytest.mark.parametrize("states", [3, 200])
def test_a_stored_spectrum_remembers_its_rough_products(kernel, shared_path, states):
    """With three states the exact recurrence ends early, and the rough one does not."""
    A, B = matrices.dominant(200, real=True)[0], np.zeros((200, 200))
    dipoles, folder = np.linalg.eigh(A)[1][:, :states].sum(axis=1, keepdims=True), shared_path / "out"
    if hosts.WORLD.rank == 0:
        np.savez(shared_path / "m.npz", A=A, dipoles=dipoles)
    hosts.WORLD.barrier()

    def run(**spectrum):
        problem, settings = dict.fromkeys(("a", "dipoles"), shared_path / "m.npz"), {"whole": True, "broadening": 0.1}
        return jobs.run(problem, None, folder, resume=True, spectrum=settings | spectrum)["whole_spectrum"]

    def check(whole):
        energies, intensity = bsempi.load_result(folder).spectrum
        exact = families.System(A, B).absorption(dipoles, energies, 0.1, "lorentzian")
        assert np.abs(intensity - exact).max() / exact.max() <= whole["error"] + 1e-12
        assert verify_stored(Communicator(), folder, None).passed

    stopped = run(max_iterations=6)
    check(resumed := run())
    assert 0 < stopped["product_error"] <= resumed["product_error"]
    check(tight := run(tol=1e-9))
    assert (tight["product_error"], tight["converged"]) == (0, True)
