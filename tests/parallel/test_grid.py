"""The dense product on a grid of ranks."""

import numpy as np
import pytest

from bsempi._parallel.grid import Plan
from bsempi._parallel.patches import length
from bsempi._parallel.teams import layout_in_teams
from tests.support import processes
from tests.support.reference import ROOT


def plans(ranks, order=200_000):
    counts = order // ranks + (np.arange(ranks) < order % ranks)
    return [Plan(layout_in_teams(counts), counts, rank) for rank in range(ranks)]


@pytest.mark.parametrize("ranks", [*range(1, 20), 61, 64, 97, 250])
def test_traffic_and_buffers_fall_as_the_root_of_any_number_of_ranks(ranks):
    everyone = plans(ranks)
    for plan in everyone:
        vectors = {rank: length(rows) for rank, rows in plan.arriving.items() if rank != plan.rank}
        sums = {rank: len(rows) for rank, rows in plan.sums_arriving.items() if rank != plan.rank}
        assert max(sum(vectors.values()) + sum(sums.values()), sum(plan.sent_rows())) <= 2.1 * 200_000 / ranks**0.5
        assert plan.buffer_rows() <= 3.5 * 200_000 / ranks**0.5
        assert all(len(everyone[rank].leaving[plan.rank]) == rows for rank, rows in vectors.items())
        assert all(length(everyone[rank].sums_leaving[plan.rank]) == rows for rank, rows in sums.items())
        assert sum(len(everyone[member].columns) for member in plan.sums_arriving) == 200_000


@pytest.mark.parametrize("ranks", [(4, 5), pytest.param((6, 7, 9), marks=pytest.mark.sweep)], ids=str)
def test_products_and_solves_on_more_ranks(ranks):
    done = processes.python("-m", "tests.parallel.on_a_grid", *ranks, ranks=max(ranks), cwd=ROOT)
    assert (done.returncode, done.stdout.split()) == (0, list(map(str, ranks))), done.stderr
