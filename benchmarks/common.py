"""What the benchmarks share: the clock, the peak of memory and the rate of a plain GEMM."""

import os
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]
if WORLD.rank > 0:
    sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115


def timed(function):
    WORLD.barrier()
    start = MPI.Wtime()
    value = function()
    return WORLD.allreduce(MPI.Wtime() - start, MPI.MAX), value


def memory(field="VmHWM"):
    """This rank's bytes: by default the most that it has held."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def peak_of(function):
    """The most bytes that a function adds on the fullest rank, and its value."""
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts again from what is held now.
    before, value = memory(), function()
    return WORLD.allreduce(memory() - before, MPI.MAX), value


def gemm_rate(dtype=float, order=3000, repeats=5):
    """The median flop/s of all ranks at once."""
    a = np.random.default_rng(0).random((order, order)).astype(dtype)
    out = np.empty_like(a)
    return WORLD.size * 2 * order**3 / np.median([timed(lambda: np.matmul(a, a, out=out))[0] for _ in range(repeats)])
