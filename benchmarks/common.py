"""What the benchmarks share: clocks, the public matrices and the rate of a plain GEMM."""

import os
import resource
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import io

from .tables import say

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("BSEMPI_DATA", ROOT.parent / "shared" / "data"))
if WORLD.rank > 0:
    sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115


def timed(function):
    WORLD.barrier()
    start = MPI.Wtime()
    value = function()
    return WORLD.allreduce(MPI.Wtime() - start, MPI.MAX), value


def peak_memory():
    """Bytes, summed over the ranks."""
    return WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def gemm_rate(dtype=float, order=3000, repeats=5):
    """The median flop/s of all ranks at once."""
    a = np.random.default_rng(0).random((order, order)).astype(dtype)
    out = np.empty_like(a)
    return WORLD.size * 2 * order**3 / np.median([timed(lambda: np.matmul(a, a, out=out))[0] for _ in range(repeats)])


def suitesparse(name):
    """None where the file is absent. They come from the SuiteSparse Matrix Collection (Davis and Hu, 2011)."""
    if (path := DATA / "spd" / f"{name}.mtx").exists():
        return io.mmread(path).tocsr()
    if (path := path.with_suffix(".mat")).exists():
        return io.loadmat(path)["Problem"]["A"][0, 0].tocsr()
    say(f"({name} is skipped: it is not in {path.parent}; see BSEMPI_DATA)")
    return None
