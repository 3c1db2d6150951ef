"""Dense complex problems, for any share of the spectrum, beside the peers and beside an earlier release.

Each time is taken in a process of its own, from NumPy matrices in memory to vectors, so that it includes our copies and
the first touch of their memory. A peer gets the best of its settings. One that is not installed is left out.
"""

import argparse
import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from tests.support import processes

from . import peers, problems
from .common import ROOT
from .tables import row, say, table

WORK = ("10", "50", "200", "coupled-10", "spectrum")
PEERS = ("ELPA", "LAPACK", "PRIMME", "SLEPc", "Haydock")
COLOURS = {"bsempi": "C3", "ELPA": "C0", "LAPACK": "C7", "PRIMME": "C2", "SLEPc": "C1"}
TURNS, QUICK = 3, 5.0  # A run of under so many seconds is made so many times, and its median counts.


def once(folder, work, tol, solver, setting, *, source=ROOT, ranks=None, limit=3600.0):
    """None if it takes more seconds than the limit."""
    words = "-m", "benchmarks.timed_call", source, folder, work, tol, solver, json.dumps(setting), limit
    done = processes.python(*words, ranks=ranks, cwd=ROOT, timeout=limit + 600)
    if done.returncode == -14:  # SIGALRM
        return None
    if solver != "bsempi" and "MemoryError" in done.stderr:
        say(f"({solver} does not fit in memory for {work}, and counts as too slow)")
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
    found, iterative = peers.settings(n, coupled, nev), ("SLEPc", "PRIMME") if coupled else ("PRIMME", "SLEPc")
    order = (*iterative, "ELPA", "LAPACK") if 100 * nev < n else ("ELPA", "LAPACK", *iterative)
    return {label: found[label][1] for label in order if label in found}


def measure(name, n, run, work, args):
    """Prints a row, and returns the seconds of the solvers that have given the right answer."""
    ours = median(partial(run, "bsempi", {}))
    assert ours["sound"], f"bsempi is wrong for {name}, {work}"
    cells, seconds = dict.fromkeys(PEERS, ""), {}
    for label, settings in settings_of(n, work).items():
        limit, times = min([args.limit, *(args.cut_off * time for time in seconds.values())]), []
        for setting in settings if label in args.peers else ():
            setting = setting | ({"steps": ours["steps"]} if label == "Haydock" else {})
            found = median(partial(run, label, setting, limit=min([limit, *times])))
            times += [found["seconds"]] if found and agrees(found, ours, work) else []
            cells[label] = "wrong" if found else cells[label] or f"over {limit:.0f}"
        if times:
            cells[label], seconds[label] = f"{min(times):.3g}", min(times)
    before = args.release and median(partial(run, "bsempi", {}, source=args.release))
    ratio = f"**{min(seconds.values()) / ours['seconds']:.2f}×**" if seconds else ""
    row(name, work, f"{ours['seconds']:.3g}", *cells.values(), ratio, f"{before['seconds']:.3g}" if before else "")
    return seconds | {"bsempi": ours["seconds"]}


def on_two_ranks(name, run, work):
    one, two = (median(partial(run, "bsempi", {}, ranks=ranks)) for ranks in (1, 2))
    assert agrees(two, one, work)
    gains = one["seconds"] / two["seconds"], two["gemm"] / one["gemm"]
    row(name, work, f"{one['seconds']:.3g}", f"{two['seconds']:.3g}", *(f"{gain:.2f}×" for gain in gains))


def draw(records, path):
    """Seconds against the share of the spectrum."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    cases = list(dict.fromkeys(record["case"] for record in records))
    for axes, coupled in zip(figure.subplots(1, 2, sharey=True), (False, True), strict=True):
        for case, style in zip(cases, ("o-", "s--"), strict=False):
            for label, colour in COLOURS.items():
                shown = [r for r in records if (r["case"], r["coupled"]) == (case, coupled) and label in r["seconds"]]
                points = [100 * r["share"] for r in shown], [r["seconds"][label] for r in shown]
                named = label if case == cases[0] else None
                axes.loglog(
                    *points, style, color=colour, label=named, linewidth=2.5 if label == "bsempi" else 1.2, ms=4
                )
        axes.set(title="With coupling" if coupled else "Tamm–Dancoff", xlabel="Share of the spectrum (%)")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Seconds on one core")
    figure.axes[1].legend(
        loc="lower right",
        fontsize=8,
        title=", ".join(f"{c} {line}" for c, line in zip(cases, ("solid", "dashed"), strict=False)),
    )
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help="such as hbn100, si2000, or a folder with Abinit's BSR and BSC")
    parser.add_argument("--work", nargs="+", default=WORK, help="such as 10, all, coupled-10 or spectrum")
    parser.add_argument("--tol", type=float, default=1e-10)
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release, to time beside this one")
    parser.add_argument("--peers", nargs="*", default=PEERS, help="only these")
    parser.add_argument("--limit", type=float, default=900.0, help="the seconds that a peer may take")
    parser.add_argument("--cut-off", type=float, default=1.3, help="stop a peer at so many times the best one's time")
    parser.add_argument("--two-ranks", action="store_true", help="compare one rank with two instead")
    parser.add_argument("--picture", type=Path, help="a PNG file to draw the times in")
    args, records = parser.parse_args(), []
    if args.two_ranks:
        table("Seconds by ranks", "Case", "Work", "One", "Two", "Gain", "GEMM's gain")
    else:
        table(
            f"Seconds to reach {args.tol:g}", "Case", "Work", "bsempi", *PEERS, "Best peer over bsempi", "The release"
        )
    for case in args.cases:
        if (blocks := problems.crystal(case)) is None:
            continue
        with tempfile.TemporaryDirectory() as folder:
            n, name = len(blocks[0]), Path(case).name
            for role in "AB":
                np.save(Path(folder, role), blocks.pop(0))
            for work in (work.replace("all", str(n)) for work in args.work):
                run = partial(once, folder, work, args.tol)
                if args.two_ranks:
                    on_two_ranks(name, run, work)
                elif (seconds := measure(name, n, run, work, args)) and work != "spectrum":
                    share = int(work.split("-")[-1]) / n
                    records.append({"case": name, "coupled": "coupled" in work, "share": share, "seconds": seconds})
    if args.picture:
        draw(records, args.picture)


if __name__ == "__main__":
    main()
