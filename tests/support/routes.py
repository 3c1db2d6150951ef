"""Which route each solve of a test took, and whether that is the one that the test is about.

The default plan sends small problems to the dense method, so a test of an iteration could pass without iterating. In
the folders that test solvers, a test therefore fails if a solve takes a direct method that was not named, or does not
run the method that was. Two marks change that:

- `direct` allows the direct methods.
- `iterates("stage", ...)` makes the plan treat the problem as too large for them, and requires these stages.
"""

import sys
from contextlib import contextmanager
from unittest.mock import patch

import bsempi  # noqa: F401
from bsempi._plan import lowest, routes, words

DIRECT = {"dense", "whole-space"}
LEFT_TO_THE_PLAN = ("default", "auto")


@contextmanager
def recorded():
    """A list that gets the method that was asked for, and the stages that ran, of each solve."""
    call, solves = sys.modules["bsempi._solver.call"], []
    result = call._result

    def recording(problem, pencil, options, run, *more):
        solves.append((options.method, set(run.stages)))
        return result(problem, pencil, options, run, *more)

    with patch.object(call, "_result", recording):
        yield solves


@contextmanager
def planned():
    """A list that gets the method of each solve's first plan. The products of making that plan are not counted."""
    call, methods = sys.modules["bsempi._solver.call"], []
    find = call.find

    def planning(pencil, request, run):
        counts = pencil.comm.profile.counts.copy()
        methods.append(words.method_of(routes.plan(*call._planned_from(pencil, request))))
        pencil.comm.profile.counts = counts
        return find(pencil, request, run)

    with patch.object(call, "find", planning):
        yield methods


@contextmanager
def as_if_large():
    def never(*_):
        return False

    with (
        patch.multiple(lowest, prefers_dense=never, _dense_fits=never),
        patch.multiple(routes, _forming_pays=never, _ITERATIONS_PER_SHIFT=0),
    ):
        yield


def complaints(solves, required=None):
    """`required` holds the stages of an `iterates` mark."""
    for asked, stages in solves:
        chose_direct = asked == "dense" or (asked == "auto" and required is None)
        if stages & DIRECT and not chose_direct:
            yield f"a solve with method={asked!r} took the direct route {sorted(stages)}"
        elif asked not in LEFT_TO_THE_PLAN and stages and asked not in stages:
            yield f"a solve with method={asked!r} ran {sorted(stages)}"
    if required is not None and not solves:
        yield "nothing was solved"
    for stage in required or ():
        if not any(stage in stages for _, stages in solves):
            yield f"no solve ran {stage}"
