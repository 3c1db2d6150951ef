"""The check of routes can fail."""

import bsempi
from tests.support import matrices, routes


def complaints_of(required=None, **options):
    with routes.recorded() as solves:
        bsempi.solve(bsempi.Problem.from_blocks(*matrices.dominant(60, real=True)), **{"nev": 2} | options)
    return " ".join(routes.complaints(solves, required))


def test_a_direct_route_that_was_not_named_is_noticed():
    assert "took the direct route" in complaints_of()
    assert "took the direct route" in complaints_of(method="adaptive", nev=40)
    assert not complaints_of(method="dense") + complaints_of(method="gd")


def test_a_required_stage_is_looked_for():
    with routes.as_if_large():
        assert not complaints_of(["adaptive"])
        assert complaints_of(["shift-invert"]) == "no solve ran shift-invert"
