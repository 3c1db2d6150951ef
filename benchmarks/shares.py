"""Time against the share of the spectrum, with and without B, beside LAPACK, ELPA, PRIMME and SLEPc.

Every solver goes from NumPy matrices to vectors. A peer that is not installed is left out. An iterative one is dropped
once it takes several times as long as a direct one, which it could then only do for more pairs too.
"""

import argparse
import json
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import bsempi
from bsempi._parallel import libraries

from . import crystals, peers
from .common import timed
from .tables import row, table

TOLERANCE = 1e-10
COUNTS = (10, 50, 200, 450)
HOPELESS = 1.5  # times the best peer, and more than a second
CLOSE = 1.1  # times the best peer
REPEATED_BELOW = 35.0  # seconds, for bsempi and the best peer together
COLOURS = {"bsempi": "C3", "ELPA": "C0", "LAPACK": "C7", "PRIMME": "C2", "SLEPc": "C1"}


def ours(A, B, nev, tol, scale):
    with bsempi.Problem.from_blocks(A, B) as problem, bsempi.solve(problem, nev, tol=tol) as result:
        return result.eigenvalues, *result.gather()


def slepc(A, B, nev, tol, scale, **setting):
    mats = [peers.petsc_dense(block) for block in (A, B) if block is not None]
    return (peers.slepc_hermitian if B is None else peers.slepc)(*mats, nev, tol, scale, **setting)


def settings(n, coupled, nev):
    """For each solver, its function and the settings of which the fastest counts."""
    few = 8 * nev < n
    drivers = ["evr"] if few else ["evr", "evd"][coupled or nev == n :]
    lapack = peers.lapack_coupled if coupled else peers.lapack_hermitian, [{"driver": driver} for driver in drivers]
    methods = ("PRIMME_GD_Olsen_plusK", 8), ("PRIMME_LOBPCG_OrthoBasis_Window", min(nev, 24))
    found = {"bsempi": (ours, [{}]), "LAPACK": lapack}
    if libraries.find_elpa().library:
        found["ELPA"] = (
            peers.elpa,
            [{"stages": stages} for stages in ((2,) if few or coupled else (1,) if nev == n else (2, 1))],
        )
    if find_spec("primme") and 4 * nev < n:
        found["PRIMME"] = peers.primme, [{"method": method, "block": block} for method, block in methods]
    if find_spec("slepc4py") and 4 * nev < n:
        found["SLEPc"] = slepc, [{"ncv": max(3 * nev, nev + 60)} | ({"variant": "SHAO"} if coupled else {})]
    return found


def is_right(A, B, answer, expected, norm):
    """By the eigenvalues, and by the residuals of a sample of the vectors."""
    if answer is None or len(answer[0]) != len(expected) or not np.allclose(np.sort(answer[0]), expected, 1e-8, 0):
        return False
    values, X, Y = (part[..., :: max(1, len(expected) // 20)] for part in answer)
    R = (
        [A @ X - X * values]
        if B is None
        else [A @ X + B @ Y - X * values, (B @ X.conj() + A @ Y.conj()).conj() + Y * values]
    )
    sizes = np.linalg.norm(np.vstack(R), axis=0) / np.linalg.norm(np.vstack([X, Y]), axis=0)
    return bool((sizes < 3 * TOLERANCE * (norm + values)).all())


def seconds_of(solver, tried, check):
    """The time at the fastest setting, and whether that was right. A right answer beats a faster wrong one."""
    trials = []
    for setting in tried:
        seconds, answer = timed(partial(solver, **setting))
        trials.append((not check(answer), seconds))
    wrong, seconds = min(trials)
    return seconds, not wrong


def in_turns(times, again):
    """A machine's speed drifts, so bsempi and the best peers take two more turns, and their medians count."""
    best = min(seconds for label, (seconds, _) in times.items() if label != "bsempi")
    if best + times["bsempi"][0] > REPEATED_BELOW:
        return times
    close = [label for label, (seconds, _) in times.items() if label == "bsempi" or seconds <= CLOSE * best]
    turns = [times, *({label: again(label) for label in close} for _ in range(2))]
    return times | {label: sorted(turn[label] for turn in turns)[1] for label in close}


def timer(A, B, expected):
    """For a solver's label, `seconds_of` it."""
    norm, nev = np.linalg.norm(A) / np.sqrt(len(A)), len(expected)
    solvers, scale = settings(len(A), B is not None, nev), (norm + expected[0], expected[-1])
    check = partial(is_right, A, B, expected=expected, norm=norm)
    return lambda label: seconds_of(partial(solvers[label][0], A, B, nev, TOLERANCE, scale), solvers[label][1], check)


def measure(name, A, B, counts):
    n, dropped, records = len(A), set(), []
    spectrum = (peers.lapack_hermitian(A, B, n, 0, 0, driver="evd") if B is None else peers.coupled_values(A, B))[0]
    for nev in (min(count, n) for count in counts):
        run = timer(A, B, spectrum[:nev])
        times = in_turns({label: run(label) for label in settings(n, B is not None, nev) if label not in dropped}, run)
        best = min(seconds for label, (seconds, _) in times.items() if label != "bsempi")
        direct = min(times[label][0] for label in ("ELPA", "LAPACK") if label in times)
        dropped |= {label for label in ("PRIMME", "SLEPc") if times.get(label, [0])[0] > max(1, HOPELESS * direct)}
        cells = (f"{times[x][0]:.3g}" + " (wrong)" * (not times[x][1]) if x in times else "" for x in COLOURS)
        row(name, "No" if B is None else "Yes", nev, *cells, f"**{best / times['bsempi'][0]:.2f}×**")
        seconds = {label: time for label, (time, _) in times.items()}
        records.append({"case": name, "coupled": B is not None, "share": nev / n, "seconds": seconds})
    return records


def draw(records, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    cases = list(dict.fromkeys(record["case"] for record in records))
    for axes, coupled in zip(figure.subplots(1, 2, sharey=True), (False, True), strict=True):
        for case, style in zip(cases, ("o-", "s--"), strict=False):
            for label, colour in COLOURS.items():
                shown = [r for r in records if (r["case"], r["coupled"]) == (case, coupled) and label in r["seconds"]]
                points = [100 * r["share"] for r in shown], [r["seconds"][label] for r in shown]
                named = label if case == cases[0] and shown else None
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
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--pairs", type=int, nargs="+", default=[*COUNTS, 10**9])
    parser.add_argument("--picture", type=Path, help="a PNG file to draw the times in")
    parser.add_argument("--record", type=Path, help="a JSON file to keep them in")
    args, records = parser.parse_args(), []
    table(f"Seconds to reach {TOLERANCE:g}", "Case", "B", "Pairs", *COLOURS, "Best peer over bsempi")
    for case in args.cases:
        if (blocks := crystals.matrices(case)) is not None:
            records += [record for B in (None, blocks[1]) for record in measure(case, blocks[0], B, args.pairs)]
    if args.record:
        args.record.write_text(json.dumps(records))
    if args.picture:
        draw(records, args.picture)


if __name__ == "__main__":
    main()
