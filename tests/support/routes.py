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
from bsempi._strategy import plan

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


def as_if_large():
    never = dict.fromkeys(("_prefers_dense", "_dense_fits", "_forming_pays"), lambda *_: False)
    return patch.multiple(plan, **never, _INTERIOR_ITERATIONS=0)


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
