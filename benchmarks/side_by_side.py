"""bsempi against its peers, on the same ranks, threads and BLAS, in turns.

Time runs from the user's matrices to the vectors. Each peer gets the best of a small sweep of its settings, which is
made once for each case at the first tolerance.
"""

import argparse
from functools import partial

import numpy as np
from petsc4py import PETSc
from threadpoolctl import threadpool_info

import bsempi

from . import crystals, naphthalene, peers
from .check import Judge
from .common import WORLD, suitesparse, timed
from .peers import petsc_dense
from .tables import row, say, table

SECONDS_FOR_REPEATS = 25


def ours(matrices, nev, tol):
    """With default options."""
    if len(matrices) == 1:
        result = bsempi.williamson(*matrices, nev, tol=tol)
        return result.eigenvalues, *np.hsplit(result.gather(), 2)
    result = bsempi.solve(bsempi.Problem.from_blocks(*matrices), nev, tol=tol)
    return result.eigenvalues, *result.gather()


def slepc_settings(nev, quick):
    sizes = [2 * nev + 30, 4 * nev + 60]
    sweep = [{"variant": "SHAO", "ncv": ncv} for ncv in sizes]
    if nev > 100:
        return sweep
    return sweep[1:] if quick else sweep + [{"variant": name, "ncv": sizes[1]} for name in ("GRUNING", "PROJECTEDBSE")]


def verdict(judge, answer):
    if answer is None:
        return "cut off"
    missed = judge.missed(answer[0])
    return f"{judge.residual(*answer):.0e}" + (f", {missed} missed" if missed else "")


def compare(name, matrices, judge, nev, peer_name, peer, sweep, tolerances, cut_off=None):
    """`cut_off` stops the peer at that many times our time."""
    for tol in tolerances:
        mine = partial(ours, matrices, nev, tol)
        first, answer = timed(mine)
        limit = {} if cut_off is None else {"seconds": cut_off * first}
        theirs = partial(peer, nev, tol, (judge.norm + answer[0][0], answer[0][-1]), **limit)
        trials = [(*timed(partial(theirs, **setting)), setting) for setting in sweep]
        # The fastest of the settings that give a whole answer.
        whole = [trial for trial in trials if trial[1] is not None and len(trial[1][0]) == nev]
        seconds, their_answer, best = min(whole or trials, key=lambda trial: trial[0])
        sweep, times = [best], [[first], [seconds]]
        for turn in range(5 if first < SECONDS_FOR_REPEATS else 0):
            if turn < 2 or first < 3:
                times[0].append(timed(mine)[0])
            if sum(times[1]) < SECONDS_FOR_REPEATS:
                times[1].append(timed(partial(theirs, **best))[0])
        if WORLD.rank == 0:
            a, b = map(np.median, times)
            ratio = f"{'> ' if their_answer is None else ''}{b / a:.1f}×"
            label = f"{peer_name} ({', '.join(str(value) for value in best.values())})"
            row(
                f"{name}, {nev}",
                f"{tol:.0e}",
                f"{a:.2f}",
                verdict(judge, answer),
                label,
                f"{b:.2f}",
                verdict(judge, their_answer),
                f"**{ratio}**",
            )


def run_crystal(name, cases, quick, tolerances, cut_off=None):
    if (blocks := crystals.matrices(name)) is None:
        return
    spectrum = None
    if name == "hbn100":  # from the other form of the model, with a wider block and another seed
        spectrum = bsempi.solve(bsempi.models.hbn(100, matrix_free=True), cases[-1] + 10, tol=1e-6, seed=1).eigenvalues
    mats, judge = tuple(map(petsc_dense, blocks)), Judge(*blocks, spectrum=spectrum)
    for nev in cases:
        peer, sweep = partial(peers.slepc, *mats), slepc_settings(nev, quick or cut_off)
        compare(name, mats, judge, nev, "SLEPc", peer, sweep, tolerances, cut_off)


def run_naphthalene(quick, tolerances):
    A, B = naphthalene.matrices()
    mats, judge = (petsc_dense(A), petsc_dense(B)), Judge(A, B)
    for nev in (10, 50):
        sweep = slepc_settings(nev, quick)
        compare("naphthalene", mats, judge, nev, "SLEPc", partial(peers.slepc, *mats), sweep, tolerances)
        if WORLD.size == 1:
            sweep = [{"driver": driver} for driver in ("evr", "evx", "gvx")]
            compare("naphthalene", (A, B), judge, nev, "LAPACK", partial(peers.lapack, A, B), sweep, tolerances)


def run_sparse(name, nev, quick, tolerances):
    if (M := suitesparse(name)) is not None:
        sweep = [{"ordering": "MMD_AT_PLUS_A", "ncv": factor * nev + 1} for factor in (3, 4)]
        sweep += [] if quick else [{"ordering": "COLAMD", "ncv": 4 * nev + 1}]
        compare(name, (M,), Judge(M), nev, "SciPy", partial(peers.arpack, M), sweep, tolerances)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="+", choices=["hbn48", "si2000", "hbn56", "hbn100", "naphthalene", "fv1", "apache1"]
    )
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--tol", type=float, default=1e-14)
    args = parser.parse_args()
    quick, tolerances = args.quick, [args.tol]
    headings = (
        "Case, pairs",
        "tol",
        "bsempi (s)",
        "Residual",
        "Peer (best setting)",
        "Peer (s)",
        "Residual",
        "Ratio",
    )
    table(f"Side by side on {WORLD.size} rank(s), {np.dtype(PETSc.ScalarType)} PETSc", *headings)
    runs = {
        "hbn48": lambda: run_crystal("hbn48", [10, 50][: 1 if quick else 2], quick, tolerances),
        "si2000": lambda: run_crystal("si2000", [10, 50], quick, tolerances),
        "hbn56": lambda: run_crystal("hbn56", [300], quick, [1e-10]),
        "hbn100": lambda: run_crystal("hbn100", [50], quick, tolerances, cut_off=5.2),
        "naphthalene": lambda: run_naphthalene(quick, tolerances),
        "fv1": lambda: run_sparse("fv1", 48, quick, tolerances),
        "apache1": lambda: run_sparse("apache1", 100, quick, tolerances),
    }
    for case in args.cases:
        runs[case]()
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    say("\nBLAS in use:", ", ".join(f"{pool['version']} {pool.get('architecture', '')}" for pool in pools))


if __name__ == "__main__":
    main()
