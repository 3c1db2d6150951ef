"""Dense problems of the size that people bring, beside the peers and beside an earlier release.

Each time is taken in a process of its own, from NumPy matrices in memory to vectors, so that it includes our copies and
the first touch of their memory. A peer gets the better of its settings.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.support import processes

from . import crystals, shares
from .common import ROOT
from .tables import row, table

WORK = ("10", "50", "200", "coupled-10", "coupled-50", "spectrum")
PEERS = ("ELPA", "PRIMME", "SLEPc", "Haydock")
TURNS = 3  # of bsempi, whose median counts. A peer or a release takes as many if it is quick
QUICK = 12.0  # seconds
CUT_OFF = 1.3  # times the best time of a peer so far, after which another is stopped


def once(folder, work, solver, setting, *, source=ROOT, ranks=None, limit=3600.0):
    """None if it takes more seconds than the limit."""
    words = "-m", "benchmarks.timed_call", source, folder, work, solver, json.dumps(setting), limit
    done = processes.python(*words, ranks=ranks, cwd=ROOT, timeout=limit + 600)
    if done.returncode == -14:  # SIGALRM
        return None
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def median(run):
    found = [run()]
    found += [run() for _ in range(TURNS - 1)] if found[0] and found[0]["seconds"] < QUICK else []
    return sorted(filter(None, found), key=lambda result: result["seconds"])[len(found) // 2] if all(found) else None


def agrees(found, ours, work):
    """A solver must have small residuals, and the values or the curve that bsempi has."""
    theirs, expected = np.array(found["values"]), np.array(ours["values"])
    error = np.abs(theirs - expected).max() / expected.max() if theirs.shape == expected.shape else np.inf
    return found["sound"] and error < (2e-3 if work == "spectrum" else 1e-8)


def settings_of(n, work):
    """The peers that are likely to be fastest come first, so that the others are cut off early."""
    if work == "spectrum":
        return {"Haydock": [{}]}
    coupled, nev = work.startswith("coupled"), int(work.split("-")[-1])
    found = shares.settings(n, coupled, nev)
    order = ("SLEPc", "PRIMME", "ELPA") if coupled else ("PRIMME", "SLEPc", "ELPA") if 100 * nev < n else PEERS
    return {label: found[label][1] for label in order if label in found}


def measure(name, n, folder, work, args):
    ours = median(lambda: once(folder, work, "bsempi", {}))
    assert ours["sound"], f"bsempi is wrong for {name}, {work}"
    cells, best = dict.fromkeys(PEERS, ""), np.inf
    for label, settings in settings_of(n, work).items():
        if label not in args.peers:
            continue
        limit, times = min(args.limit, CUT_OFF * best), []
        for setting in settings:
            setting = setting | ({"steps": ours["steps"]} if label == "Haydock" else {})
            found = median(lambda: once(folder, work, label, setting, limit=min([limit, *times])))  # noqa: B023
            times += [found["seconds"]] if found and agrees(found, ours, work) else []
            cells[label] = "wrong" if found else cells[label] or f"over {limit:.0f}"
        if times:
            cells[label], best = f"{min(times):.3g}", min(best, *times)
    before = args.release and median(lambda: once(folder, work, "bsempi", {}, source=args.release))
    ratios = (
        f"**{seconds / ours['seconds']:.1f}×**" if seconds < np.inf else ""
        for seconds in (best, before["seconds"] if before else np.inf)
    )
    row(name, work, f"{ours['seconds']:.3g}", *cells.values(), f"{before['seconds']:.3g}" if before else "", *ratios)


def on_two_ranks(name, folder, work):
    one, two = (median(lambda: once(folder, work, "bsempi", {}, ranks=ranks)) for ranks in (1, 2))  # noqa: B023
    gain, gemm = one["seconds"] / two["seconds"], two["gemm"] / one["gemm"]
    assert agrees(two, one, work)
    row(
        name,
        work,
        f"{one['seconds']:.3g}",
        f"{two['seconds']:.3g}",
        f"{gain:.2f}×",
        f"{gemm:.2f}×",
        f"**{gain / gemm:.2f}**",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help="such as hbn100, si2000, or a folder with Abinit's BSR and BSC")
    parser.add_argument("--work", nargs="+", default=WORK, help="so many states, with or without B, or a spectrum")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--peers", nargs="*", default=PEERS, help="only these")
    parser.add_argument("--limit", type=float, default=900.0, help="the seconds that a peer may take")
    parser.add_argument("--two-ranks", action="store_true", help="compare one rank with two instead")
    args = parser.parse_args()
    if args.two_ranks:
        table("Seconds by ranks", "Case", "Work", "One", "Two", "Gain", "GEMM's gain", "Share of that")
    else:
        columns = "Case", "Work", "bsempi", *PEERS, "The release", "Best peer over bsempi", "Release over bsempi"
        table(f"Seconds to reach {shares.TOLERANCE:g}", *columns)
    for case in args.cases:
        if (blocks := crystals.matrices(case)) is None:
            continue
        with tempfile.TemporaryDirectory() as folder:
            n, name = len(blocks[0]), Path(case).name
            for role in "AB":
                np.save(Path(folder, role), blocks.pop(0))
            for work in args.work:
                on_two_ranks(name, folder, work) if args.two_ranks else measure(name, n, folder, work, args)


if __name__ == "__main__":
    main()
