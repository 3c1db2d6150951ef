"""Solves random problems, and counts how many were right, refused clearly, and wrong."""

import argparse
from collections import Counter

from tests.support import hosts, random_problems


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first problem")
    args = parser.parse_args()
    say = print if hosts.WORLD.rank == 0 else lambda *words, **keywords: None
    tally = Counter()
    for seed in range(args.first, args.first + args.count):
        case = random_problems.draw(seed)
        try:
            verdict, condition, details = random_problems.verdict(case)
        except Exception as error:  # a crash is no clear refusal
            verdict, condition, details = "wrong", 1.0, repr(error)
        tally[condition < 1e8, verdict] += 1
        if verdict != "right":
            say(f"{verdict}: {case}, condition {condition:.1e}: {details}", flush=True)
    say("\n| Condition number | Right | Refused clearly | Wrong |\n| --- | --- | --- | --- |")
    for mild, label in ((True, "below 1e8"), (False, "1e8 and above")):
        say(f"| {label} | " + " | ".join(str(tally[mild, verdict]) for verdict in ("right", "refused", "wrong")) + " |")
    return bool(tally[True, "wrong"] + tally[False, "wrong"])


if __name__ == "__main__":
    raise SystemExit(main())
