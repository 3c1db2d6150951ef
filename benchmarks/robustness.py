"""Solves random problems with random options, and counts how many were right, refused clearly, slow and wrong."""

import argparse
import json
import traceback
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path

import numpy as np

from tests.support import random_problems
from tests.support.judge import Outcome, judge

from .common import WORLD
from .tables import row, say, table

SLOW = 20  # times the products of the neighbours
VERDICTS = ("right", "refused", "slow", "wrong")
DRAWS = {
    "any": random_problems.draw,
    "ordinary": random_problems.draw_ordinary,
    "dense": random_problems.draw_dense,
    "large": partial(random_problems.draw_dense, full_size=True),
}


def outcome_of(case, verify):
    try:
        return judge(case, verify=verify)
    except Exception as error:  # a crash is no clear refusal
        return Outcome("wrong", f"{error!r} in {traceback.extract_tb(error.__traceback__)[-1].name}")


def neighbourhood(case):
    """Runs are neighbours if they have the same family, method and preconditioner, and are both shells or not."""
    shell = case.storage in ("shell", "callback", "no copy")
    return case.family, case.method, shell, case.options.get("preconditioner")


def mark_slow(runs):
    """Products are counted for each pair of the paper's block. A direct method takes none, and is no neighbour."""
    costs, groups = {}, defaultdict(list)
    for index, (case, outcome) in enumerate(runs):
        if outcome.verdict == "right" and outcome.iterations > 1:
            costs[index] = outcome.products / (outcome.pairs + 5)
            groups[neighbourhood(case)].append(costs[index])
    for index, cost in costs.items():
        case, outcome = runs[index]
        if cost > SLOW * np.median(groups[neighbourhood(case)]):
            outcome.verdict = "slow"
            say(f"slow: {case}: {outcome.products} products of {outcome.method}")


def tally(runs):
    mark_slow(runs)
    table(f"{len(runs)} random problems", "Tolerance", "Right", "Refused clearly", "Right, but slow", "Wrong")
    counts = Counter((case.tol, outcome.verdict) for case, outcome in runs)
    for tol in random_problems.TOLERANCES:
        row(f"{tol:.0e}" if tol else "Default", *(counts[tol, verdict] for verdict in VERDICTS))
    say(f"{sum(outcome.rough for _, outcome in runs)} of them used rough products")
    followed = Counter(outcome.as_planned for _, outcome in runs)
    say(f"{followed[True]} solves ran the planned method, and {followed[False]} said what they had learned instead")
    return any(outcome.verdict in ("slow", "wrong") for _, outcome in runs)


def read(path):
    return {line.pop("seed"): Outcome(**line) for line in map(json.loads, path.read_text().splitlines())}


def compare(runs, earlier):
    """A change that only moves code must repeat the method, the iterations, the products and the reductions."""
    keys, changed = ("verdict", "method", "iterations", "products", "reductions"), 0
    for case, outcome in runs:
        before, now = ([getattr(run, key) for key in keys] for run in (earlier[case.seed], outcome))
        if before != now:
            changed += 1
            say(f"changed: seed {case.seed}: {before} became {now}")
    say(f"{changed} of {len(runs)} runs differ from the record")
    return bool(changed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first problem")
    parser.add_argument("--record", type=Path, help="write each outcome to this file")
    parser.add_argument("--against", type=Path, help="compare the counts with this record, and leave verify out")
    parser.add_argument("--no-verify", action="store_true")
    parser.add_argument("--tally", type=Path, nargs="+", help="solve nothing, and tally these records together")
    parser.add_argument("--draw", choices=DRAWS, default="any", help="`large` are dense, with n above 500")
    args = parser.parse_args()
    draw = DRAWS[args.draw]
    if args.tally:
        return tally([(draw(seed), run) for path in args.tally for seed, run in read(path).items()])
    runs = []
    with (args.record if args.record and WORLD.rank == 0 else Path("/dev/null")).open("w", buffering=1) as record:
        for seed in range(args.first, args.first + args.count):
            case = draw(seed)
            runs.append((case, outcome := outcome_of(case, not (args.against or args.no_verify))))
            print(json.dumps({"seed": seed} | vars(outcome)), file=record)
            if outcome.verdict != "right" and not args.against:
                say(f"{outcome.verdict}: {case}, condition {outcome.condition:.0e}: {outcome.details}")
    return compare(runs, read(args.against)) if args.against else tally(runs)


if __name__ == "__main__":
    raise SystemExit(main())
