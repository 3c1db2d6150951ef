"""A model, not a measurement, of a dense complex problem with coupling on many ranks.

Products, reductions and flops are counted in real solves of a small problem. One rank's part of a product and the
redundant work are then run here, at their real size and by the real code. Messages are counted, and their time comes
from an assumed network. `benchmarks.slow_link` checks those terms.
"""

import math
import sys
from collections import Counter
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

import bsempi
from bsempi._direct import core, cyclic_inertia
from bsempi._kernels import lapack, native
from bsempi._operators.kernels import Held, Piece, cheapest
from bsempi._parallel.block_cyclic import BlockCyclicLayout
from bsempi._parallel.communicator import Communicator
from bsempi._parallel.grid import GridProduct, Plan
from bsempi._parallel.teams import GridMatrix, layout_in_teams
from bsempi._plan import costs, dense
from bsempi._plan.preconditioner import diagonal_or_core
from bsempi._plan.sizes import WINDOW, block_size, next_window
from tests.support import plans, routes

from .common import WORLD, gemm_rate, timed
from .tables import row, say, table

N, RANKS, STATES = 100_000, (64, 256, 1024), (50, 1000)
COUNTED_GRID, MOST_COUNTED = 64, 192  # hbn's grid, and its states; the windows beyond those are taken to be alike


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

    def decomposition(self, order, entry, ranks, reductions_per_column):
        """A rank receives its row and its column of each panel."""
        return self.reductions(reductions_per_column * order, entry * order**2 / ranks**0.5, ranks**0.5)


def least(function, repeats=3):
    return min(timed(function)[0] for _ in range(repeats))


def watched_solve(problem, nev, **options):
    """Its counts, with the seconds of the problems that every rank solves, apart from the core."""
    agreed, counts = Communicator.agreed, Counter()

    def watched(comm, kernel, *arguments, **keywords):
        seconds, answer = timed(lambda: agreed(comm, kernel, *arguments, **keywords))
        counts.update({"core": len(arguments[0])} if "driver" in keywords else {"redundant": seconds})
        return answer

    with routes.as_if_large(), patch.object(Communicator, "agreed", watched):
        result = bsempi.solve(problem, nev, tol=1e-10, **options)
    return {**result.counts, **counts, "iterations": result.iterations, "seconds": result.timings["total"]}


@cache
def python_seconds():
    """For one iteration, from a problem so small that nothing else takes time."""
    counts = watched_solve(bsempi.models.hbn(8), 4, preconditioner="diagonal")
    return (counts["seconds"] - counts["redundant"]) / counts["iterations"]


def counted(nev):
    """What a solve for so many states takes, with the flops on blocks scaled to the real n."""
    states, problem = min(nev, MOST_COUNTED), bsempi.models.hbn(COUNTED_GRID)
    counts = watched_solve(problem, states)
    rough, vectors = counts["single_precision_flops"] / counts["dense_product_flops"], counts["operator_vectors"]
    counts |= {"rough": rough * vectors, "exact": (1 - rough) * vectors}
    counts["block_flops"] = (counts["flops"] - counts["dense_product_flops"]) * N / problem.n
    return SimpleNamespace(**{name: value * (1 if name == "core" else nev / states) for name, value in counts.items()})


def plan_on(ranks):
    counts = 2 * (N // ranks + (np.arange(ranks) < N % ranks))
    return Plan(layout_in_teams(counts), counts, ranks // 3), counts


@cache
def seconds_for_a_vector(ranks):
    """One rank's part of a rough and of an exact product with 24 pairs, with messages that go nowhere."""
    (plan, counts), seconds = plan_on(ranks), []
    silent = SimpleNamespace(Isend=lambda *_: MPI.Request(), Irecv=lambda data, *_: data.fill(0) or MPI.Request())
    comm = SimpleNamespace(mpi=silent, swap=lambda _, rank, shape: np.ones(shape), count_exchange=lambda _: None)
    rows = SimpleNamespace(comm=comm, counts=counts, size=2 * N)
    matrix = GridMatrix(np.ones((counts[plan.rank], 2 * N)), rows, plan)
    held = Held(4.0 * N * N, False, native.chosen() != native.BLAS)
    for kernel, dtype in ((cheapest(held, 48, bool), np.float32), (cheapest(held, 48, lambda rough: False), float)):

        def prepare(piece, diagonal, kernel=kernel):
            return kernel.prepare(Piece(piece, diagonal, False, 1.0, native.chosen()))

        product = GridProduct(matrix, rows, plan, prepare, packs=kernel.is_packed)
        source = np.full((48, counts[plan.rank]), 1e-3, dtype)
        seconds.append(least(lambda: product(source)) / 24)  # noqa: B023
    return seconds


@cache
def redundant_core_seconds(size):
    block = np.random.default_rng(0).random((size, 2 * size)).view(complex)
    return timed(lambda: core.eigenpairs(Communicator(), None, block + block.conj().T, size))[0]


def iterating(network, rate):
    headings = "Products (s)", "Blocks", "Messages", "Small problems", "Core", "Sum", "Efficiency"
    table(f"Model of a solve to 1e-10 at n = {N:,}", "States", "Ranks", *headings, "Core without ELPA (s)")
    for nev in STATES:
        counts, count = counted(nev), next_window(nev, WINDOW["adaptive"])
        k, locked, vectors = block_size("adaptive", count, N), (nev - MOST_COUNTED) / 2, counts.rough + counts.exact
        deflation = max(0, locked) * counts.rough  # the counted solve had fewer states to keep clear of
        for ranks in RANKS:
            size = diagonal_or_core(plans.facts(N, ranks=ranks, elpa=True), k, nev + k - count).core
            sent, (rough, exact) = plan_on(ranks)[0].sent_rows(), seconds_for_a_vector(ranks)
            reduced = counts.reduced_bytes + 16 * (size - counts.core) * vectors + 32 * deflation
            shared = (
                counts.rough * rough + counts.exact * exact,
                (counts.block_flops + 32 * N * deflation) / rate / ranks,
            )
            others = (
                network.exchange(counts.operator_applications * len(sent), 8 * (vectors + counts.exact) * sum(sent))
                + network.reductions(counts.reductions, reduced, ranks),
                counts.redundant + counts.iterations * python_seconds(),
                dense.for_range(plans.facts(size, coupled=False, ranks=ranks, elpa=True), size).flops / rate
                + network.decomposition(size, 16, ranks, 8),
            )
            total = sum(shared) + sum(others)
            figures = (f"{part:.1f}" for part in (*shared, *others, total))
            row(
                f"{nev:,}",
                f"{ranks:,}",
                *figures,
                f"**{sum(shared) / total:.0%}**",
                f"{redundant_core_seconds(size):.1f}",
            )


def direct(network, rate):
    """A rank's share of Ω is 8·4n²/p bytes, and the matrices of order 2n below are complex unless they are ELPA's."""
    table(
        f"Model of the direct paths at n = {N:,}: seconds, and GB on a rank", "Path", *(f"{p:,} ranks" for p in RANKS)
    )
    order, panel = 2 * N, cyclic_inertia._PIVOT_ORDER
    pivot = least(lambda: lapack.eigh(np.random.default_rng(0).random((panel, 2 * panel)).view(complex)))

    def prices(ranks):
        share, size = 8 * order**2 / ranks, dense.for_range(plans.facts(N, ranks=ranks, elpa=True), N)
        moving, side = network.exchange(16 * ranks, share), math.isqrt(ranks)
        host = Plan(BlockCyclicLayout.regular(ranks, (side, side), (128, 128)), plan_on(ranks)[1], ranks // 3)
        sent = host.sent_rows()

        def shared(flops, entry, reductions):
            return flops / rate / ranks + moving + network.decomposition(order, entry, ranks, reductions)

        return {
            "The messages of 1,000 products on a host's grid": (1000 * network.exchange(len(sent), 192 * sum(sent)), 0),
            "Copying from a host's grid": (moving, share),
            "A count, for `verify` or `up_to`": (shared(4 * order**3 / 3, 16, 0.1) + pivot * order / panel, 2 * share),
            "A factor for interior states": (shared(8 * order**3 / 3 / 2, 8, 2), 3 * share),
            "All states": (shared(size.flops * ranks, 8, 8), size.first.memory),
            "All states, refined": (
                shared(costs.DENSE["refined", costs.COMPLEX_AB].flops(N, N), 16, 8),
                size.refined.memory,
            ),
        }

    for name, cells in zip(
        prices(RANKS[0]), zip(*(prices(ranks).values() for ranks in RANKS), strict=True), strict=True
    ):
        row(
            name, *(f"{seconds:,.{int(seconds < 10)}f}" + f", {size / 1e9:.1f}" * (size > 0) for seconds, size in cells)
        )


def traffic():
    """The most that a rank counts in the second iteration of 10 states, when all of them are active."""
    cells = []
    for problem in (bsempi.models.hbn(24), bsempi.models.hbn(96, matrix_free=True)):
        marks = iteration_marks(problem, max_iterations=2)
        reductions, reduced, messages, exchanged = np.max(WORLD.allgather(marks[2, 1:] - marks[1, 1:]), axis=0)
        cells.append(f"{reductions:.0f} ({reduced / 1e3:.0f}), {messages:.0f} ({exchanged / 1e3:.0f})")
    row(WORLD.size, *cells)


def iteration_marks(problem, **options):
    """After each iteration: the time, and the reductions and the other messages so far, each with their bytes."""
    marks, keys = [], ("reductions", "reduced_bytes", "messages", "exchanged_bytes")

    def mark(_):
        marks.append([MPI.Wtime(), *(problem._operator.comm.profile.counts[key] for key in keys)])

    bsempi.solve(problem, 10, monitor=mark, raise_unconverged=False, **options)
    return np.array(marks)


def main():
    network, rate = Network(), gemm_rate(float, 2000)
    iterating(network, rate)
    direct(network, rate)
    say(f"\nA latency of {network.latency * 1e6:g} µs and {network.bandwidth / 1e9:g} GB/s for each rank are assumed.")
    say(f"A plain GEMM runs at {rate / 1e9:.0f} Gflop/s here.")


if __name__ == "__main__":
    traffic() if sys.argv[1:] == ["traffic"] else main()
