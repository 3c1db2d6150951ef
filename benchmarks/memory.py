"""The peak memory of a rank: against `bsempi check`, for a Tamm–Dancoff kernel, and on a host's own arrays.

Each case runs in processes of its own.
"""

import argparse
import json
import os
import resource
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import linalg

from tests.support import block_cyclic, matrices, processes

from .tables import row, say, table

PEAK = """
from mpi4py import MPI
from bsempi._cli.main import main

main()
peak = MPI.COMM_WORLD.allreduce(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]), MPI.MAX)
MPI.COMM_WORLD.rank or print("peak", peak)
"""
GRIDS = {1: (1, 1), 2: (1, 2), 4: (2, 2)}
CASES = {
    "hbn48, 10": ("{model: {name: hbn, grid: 48}}", "{nev: 10}", (1, 2, 4)),
    "hbn72, 40": ("{model: {name: hbn, grid: 72}}", "{nev: 40, max_iterations: 12}", (1, 2)),
    "hbn48, 100": ("{model: {name: hbn, grid: 48}}", "{nev: 100, tol: 1e-6}", (2,)),
    "hbn48, one block of 300": (
        "{model: {name: hbn, grid: 48}}",
        "{nev: 200, method: adaptive, max_iterations: 3}",
        (2,),
    ),
    "hbn30, `dense`": ("{model: {name: hbn, grid: 30}}", "{nev: 10, method: dense}", (2,)),
    "hbn48, Tamm–Dancoff": ("{model: {name: hbn, grid: 48}}", "{nev: 10, tamm_dancoff: true}", (2,)),
    "Real files, n = 3,000, 20": ("{a: a.npy, b: b.npy}", "{nev: 20}", (1, 2)),
    "Real files, n = 3,000, 400": ("{a: a.npy, b: b.npy}", "{nev: 400}", (2,)),
    "Matrix-free hbn320, 10": ("{model: {name: hbn, grid: 320, matrix_free: true}}", "{nev: 10, tol: 1e-6}", (1, 2)),
}


def measure(folder, problem, solver, ranks):
    """(estimate, its parts, peak), in bytes."""
    Path(folder, "job.yaml").write_text(f"problem: {problem}\nsolver: {solver}\noutput: {{overwrite: true}}\n")
    (case,) = processes.cli("check", "job.yaml", "--ranks", ranks, cwd=folder)["cases"]
    done = processes.python("-c", PEAK, "run", "job.yaml", ranks=ranks, cwd=folder)
    assert "results are in" in done.stderr, done.stderr
    return case["bytes_per_rank"], case["parts"], int(done.stdout.split()[-1])


def against_check():
    table("Memory of the fullest rank", "Case, states", "Ranks", "Estimate (MB)", "Peak (MB)", "Ratio", "Parts (MB)")
    with tempfile.TemporaryDirectory() as folder:
        for name, matrix in zip("ab", matrices.dominant(3000, real=True), strict=True):
            np.save(Path(folder, name), matrix)
        for name, (problem, solver, counts) in CASES.items():
            for ranks in counts:
                estimate, parts, peak = measure(folder, problem, solver, ranks)
                parts = json.dumps({part: round(size / 1e6) for part, size in parts.items()})
                row(name, ranks, f"{estimate / 1e6:.0f}", f"{peak / 1e6:.0f}", f"{estimate / peak:.2f}", parts)


def added_by(function, *arguments, ranks=None):
    """Runs one of the functions below in new processes. It gives the bytes that the solve adds, and those of Ω."""
    code = f"from benchmarks import memory; memory.{function.__name__}(*{arguments!r})"
    done = processes.python("-c", code, ranks=ranks, timeout=1000, cwd=Path(__file__).parents[1])
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def from_file(path, way):
    """ "limited" reads the file under a `ulimit -d` that leaves 1.3 times its size."""
    import bsempi

    from .common import memory, peak_of

    warnings.simplefilter("ignore", bsempi.StructureWarning)
    bsempi.load_result, bsempi.solve(bsempi.Problem.from_blocks(np.eye(3)), 1)  # loads every library
    A = np.load(path) if way == "copy=False" else None
    if way == "limited":
        np.ones((300, 300)) @ np.ones((300, 300)), linalg.eigh(np.eye(300) + 1)  # BLAS maps its buffers
        resource.setrlimit(resource.RLIMIT_DATA, (memory("VmData") + int(1.3 * os.path.getsize(path)),) * 2)

    def solve():
        given = bsempi.Problem.from_file(path, role="a") if A is None else bsempi.Problem.from_blocks(A, copy=False)
        bsempi.solve(given, 10)

    say(json.dumps([peak_of(solve)[0], os.path.getsize(path)]))


def of_a_kernel(n=6000, ways=("file", "limited", "copy=False")):
    table(f"10 Tamm–Dancoff states at n = {n:,}: the peak over the size of A", "A", *ways)
    with tempfile.TemporaryDirectory() as folder:
        for dtype in (np.complex64, np.float32, np.complex128):
            A = np.random.default_rng(0).standard_normal((n, 2 * n), np.float32)
            A = (A.view(np.complex64) if np.dtype(dtype).kind == "c" else A[:, :n]).astype(dtype) * (0.05 / n**0.5)
            A += A.conj().T.copy()
            A[np.diag_indices(n)] += np.linspace(1, 30, n)
            np.save(path := f"{folder}/a.npy", A)
            row(np.dtype(dtype), *(f"{np.divide(*added_by(from_file, path, way)):.2f}×" for way in ways))


def share(world, n, layout, dtype, is_b):
    """A band with an attraction that decays slowly. It is filled by columns, so that no second array is needed."""
    rows, columns = (at.ravel() for at in block_cyclic.held(world, (n, n), **layout))
    phases = np.exp(1j * np.arange(n) ** 1.5) if dtype is complex else np.ones(n)
    local = np.empty((len(rows), len(columns)), dtype, "F")
    for at, j in enumerate(columns):
        kernel = phases[rows] * (phases[j] if is_b else phases[j].conj()) / (1 + np.abs(rows - j) * 200 / n)
        local[:, at] = kernel / n if is_b else (rows == j) * (2 + 10 * j / n) - 10 * kernel / n
    return local


def borrowed(n, is_complex, coupled):
    import bsempi

    from .common import WORLD, peak_of

    layout, dtype = {"grid": GRIDS[WORLD.size], "block": (64, 64)}, complex if is_complex else float
    for order, nev in ((200, 2), (n, 50)):  # The first solve loads every library.
        blocks = [share(WORLD, order, layout, dtype, is_b) for is_b in (False, True)[: 1 + coupled]]
        given = partial(bsempi.Problem.from_block_cyclic, *[*blocks, None][:2], n=order, copy=False, **layout)
        added = peak_of(lambda: bsempi.solve(given(), nev))[0]  # noqa: B023
    say(json.dumps([added, max(WORLD.allgather(sum(block.nbytes for block in blocks)))]))


def on_a_hosts_arrays(n=6000):
    kinds = {
        "Real A": (False, False),
        "Complex A": (True, False),
        "Real A, B": (False, True),
        "Complex A, B": (True, True),
    }
    table(f"50 states with copy=False at n = {n:,}: the peak over a rank's share", "Ranks", *kinds)
    for ranks in GRIDS:
        row(ranks, *(f"{np.divide(*added_by(borrowed, n, *kind, ranks=ranks)):.2f}×" for kind in kinds.values()))


if __name__ == "__main__":
    parts = {"check": against_check, "kernel": of_a_kernel, "borrowed": on_a_hosts_arrays}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    for name in parser.parse_args().parts:
        parts[name]()
