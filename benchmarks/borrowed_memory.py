"""The peak memory of 50 states from block-cyclic arrays with `copy=False`, above what the host holds.

Each case runs in processes of its own, which have solved a tiny problem before, so that the libraries are loaded.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from mpi4py import MPI

import bsempi
from tests.support import block_cyclic, processes

from .tables import row, table

KINDS = {
    "real A": (float, False),
    "complex A": (complex, False),
    "real A, B": (float, True),
    "complex A, B": (complex, True),
}
GRIDS = {1: (1, 1), 2: (1, 2), 4: (2, 2)}


def share(n, layout, dtype, is_b):
    """A band with an attraction that decays slowly. It is filled by columns, so that no second array is needed."""
    rows, columns = (at.ravel() for at in block_cyclic.held(MPI.COMM_WORLD, (n, n), **layout))
    phases = np.exp(1j * np.arange(n) ** 1.5) if dtype is complex else np.ones(n)
    local = np.empty((len(rows), len(columns)), dtype, "F")
    for at, j in enumerate(columns):
        kernel = phases[rows] * (phases[j] if is_b else phases[j].conj()) / (1 + np.abs(rows - j) * 200 / n)
        local[:, at] = kernel / n if is_b else (rows == j) * (2 + 10 * j / n) - 10 * kernel / n
    return local


def peak():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def measure(kind, n):
    (dtype, coupled), world = KINDS[kind], MPI.COMM_WORLD
    layout = {"grid": GRIDS[world.size], "block": (64, 64)}
    for order, nev in ((200, 2), (n, 50)):
        A, B = share(order, layout, dtype, False), share(order, layout, dtype, True) if coupled else None
        before = peak()
        bsempi.solve(bsempi.Problem.from_block_cyclic(A, B, n=order, copy=False, **layout), nev)
    figures = np.max(world.allgather([A.nbytes * (1 + coupled), peak() - before]), axis=0)
    if world.rank == 0:
        print(json.dumps(figures.tolist()))


def main(n):
    table(f"50 states with copy=False at n = {n:,}: MB on a rank", "Blocks", "Ranks", "The host's", "Ours", "Ratio")
    for kind in KINDS:
        for ranks in GRIDS:
            done = processes.python("-m", __spec__.name, "--n", n, "--measure", kind, ranks=ranks, timeout=1000)
            assert done.returncode == 0, done.stderr
            held, added = json.loads(done.stdout)
            row(kind, ranks, f"{held / 1e6:.0f}", f"{added / 1e6:.0f}", f"{added / held:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=6000)
    parser.add_argument("--measure", choices=KINDS, help="one case, on the ranks of this process")
    args = parser.parse_args()
    measure(args.measure, args.n) if args.measure else main(args.n)
