"""A model, not a measurement, of one iteration on many ranks for a dense complex problem, with all pairs active.

A rank's arithmetic is run here, at its real size and by the real code. Its messages are counted, and their time comes
from an assumed network. `benchmarks.slow_link` checks those terms.
"""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

import bsempi
from bsempi._kernels.gemm import converting
from bsempi._parallel.grid import GridMatrix, GridProduct, Plan, length
from bsempi._preconditioners.automatic import flops_of_iteration
from bsempi._preconditioners.core import core_size
from bsempi._strategy.plan import WINDOW, block_size

from .common import gemm_rate, timed
from .tables import row, say, table

N = 100_000
PANEL = 768  # rows of Ω that stand for the product of a single rank


class Network(NamedTuple):
    latency: float = 2e-6
    bandwidth: float = 1e9
    """Bytes a second for each rank: a share of a node's link."""

    def reductions(self, count, size, ranks):
        """Each is a reduce-scatter and an allgather."""
        return 2 * (count * math.log2(ranks) * self.latency + size * (1 - 1 / ranks) / self.bandwidth)

    def exchange(self, messages, size):
        """As if none of it were hidden behind the product."""
        return messages * self.latency + size / self.bandwidth


def least(function, repeats=5):
    return min(timed(function)[0] for _ in range(repeats))


def product_seconds(plan, k):
    """One rank's part on the grid, with messages that go nowhere, and the same entries as part of one long product."""
    own = plan.rows_of(plan.rank)
    silent = SimpleNamespace(Isend=lambda *_: MPI.Request(), Irecv=lambda data, *_: data.fill(0) or MPI.Request())
    comm = SimpleNamespace(mpi=silent, swap=lambda _, rank, shape: np.ones(shape), count_exchange=lambda _: None)
    layout, source = SimpleNamespace(comm=comm, own=own), np.ones((2 * k, length(own)), np.float32)
    matrix = GridMatrix(np.ones((length(own), 2 * N)), layout, plan)
    product = GridProduct(matrix, layout, plan, lambda piece, offset: converting(piece, False, np.float32, 1.0, offset))
    whole, vectors = converting(np.ones((PANEL, 2 * N)), False, np.float32), np.ones((2 * k, 2 * N), np.float32)
    turns = [(timed(lambda: product(source))[0], timed(lambda: whole(vectors))[0]) for _ in range(5)]
    return np.min(turns, axis=0) * [1, length(own) / PANEL]


def redundant_part(count, k):
    """Of a problem so small that nothing else takes time: seconds, reductions and their bytes, for one iteration."""
    problem, marks = bsempi.models.hbn(14), []
    profile = lambda: problem._operator.comm.profile  # noqa: E731
    watch = lambda _: marks.append((MPI.Wtime(), profile().counts["reductions"], profile().counts["reduced_bytes"]))  # noqa: E731
    options = {"block_size": k, "method": "adaptive", "preconditioner": "none", "raise_unconverged": False}
    bsempi.solve(problem, count, max_iterations=12, monitor=watch, **options)
    return np.median(np.diff(marks, axis=0)[1:], axis=0)


def main():
    network, double = Network(), gemm_rate(float, 2000)
    headings = "Product (ms)", "Blocks", "Exchange", "Reductions", "Small problems and Python", "Efficiency"
    table(f"Model of one iteration for n = {N:,}", "Pairs, block", "Ranks", *headings)
    for nev in (50, 1000):
        count = math.ceil(nev / math.ceil(nev / WINDOW["adaptive"]))
        k, locked = block_size("adaptive", count, N), (nev - count) / 2
        small, reductions, reduced = redundant_part(count, k)
        blocks = 16 * N * k * (26 * k + 2 * locked) / double  # products of n×k by k×k, and the deflation
        for ranks in (256, 1024, 4096):
            plan = Plan(2 * (N // ranks + (np.arange(ranks) < N % ranks)), ranks // 3)
            product, ideal = product_seconds(plan, k)
            core = core_size(N, False, k, nev + k - count, flops_of_iteration(4.0 * N * N, N, False, k) / ranks)
            more = 16 * core * k + 8 * 2 * locked * 2 * (k + 1)  # the preconditioner's and the deflation's
            parts = (
                product,
                blocks / ranks,
                network.exchange(len(plan.sent_rows()), 4 * 2 * k * sum(plan.sent_rows())),
                network.reductions(reductions + 3, reduced + more, ranks),
                small,
            )
            efficiency = (ideal + (blocks + small) / ranks) / sum(parts)
            row(f"{nev:,}, {k}", f"{ranks:,}", *(f"{1e3 * part:.1f}" for part in parts), f"**{efficiency:.0%}**")
    say(f"\nA latency of {network.latency * 1e6:g} µs and {network.bandwidth / 1e9:g} GB/s for each rank are assumed.")


if __name__ == "__main__":
    main()
