"""Real problems on one rank: a molecule against SLEPc and LAPACK, and sparse matrices against SciPy.

Time runs from the user's matrices to the vectors. Each peer gets the best of a small sweep of its settings. Run it on a
real PETSc, which is the faster one for SLEPc.
"""

import argparse
from functools import partial

import numpy as np
from petsc4py import PETSc

import bsempi

from . import peers, problems
from .check import Judge
from .common import timed
from .peers import petsc_dense
from .tables import row, table

SECONDS_FOR_REPEATS = 5
SPARSE = {"fv1": 48, "apache1": 100}  # with their numbers of states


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
    return sweep[1:] if quick else sweep + [{"variant": name, "ncv": sizes[1]} for name in ("GRUNING", "PROJECTEDBSE")]


def verdict(judge, answer):
    if answer is None:
        return "no answer"
    missed = judge.missed(answer[0])
    return f"{judge.residual(*answer):.0e}" + (f", {missed} missed" if missed else "")


def compare(name, matrices, judge, nev, peer_name, peer, sweep, tol):
    mine = partial(ours, matrices, nev, tol)
    first, answer = timed(mine)
    theirs = partial(peer, nev, tol, (judge.norm + answer[0][0], answer[0][-1]))
    trials = [(*timed(partial(theirs, **setting)), setting) for setting in sweep]
    whole = [trial for trial in trials if trial[1] is not None and len(trial[1][0]) == nev]
    seconds, their_answer, best = min(whole or trials, key=lambda trial: trial[0])
    times = [[first], [seconds]]
    for _ in range(2):
        for taken, solver in zip(times, (mine, partial(theirs, **best)), strict=True):
            taken += [timed(solver)[0]] if taken[0] < SECONDS_FOR_REPEATS else []
    (a, b), label = map(np.median, times), f"{peer_name} ({', '.join(map(str, best.values()))})"
    cells = f"{a:.2f}", verdict(judge, answer), label, f"{b:.2f}", verdict(judge, their_answer)
    row(f"{name}, {nev}", *cells, f"**{b / a:.1f}×**")


def run_naphthalene(quick, tol):
    A, B = problems.naphthalene()
    mats, judge = (petsc_dense(A), petsc_dense(B)), Judge(A, B)
    for nev in (10, 50):
        sweep = slepc_settings(nev, quick)
        compare("naphthalene", mats, judge, nev, "SLEPc", partial(peers.slepc, *mats), sweep, tol)
        sweep = [{"driver": driver} for driver in ("evr", "evx", "gvx")]
        compare("naphthalene", (A, B), judge, nev, "LAPACK", partial(peers.lapack, A, B), sweep, tol)


def run_sparse(name, nev, quick, tol):
    if (M := problems.suitesparse(name)) is not None:
        sweep = [{"ordering": "MMD_AT_PLUS_A", "ncv": factor * nev + 1} for factor in (3, 4)]
        sweep += [] if quick else [{"ordering": "COLAMD", "ncv": 4 * nev + 1}]
        compare(name, (M,), Judge(M), nev, "SciPy", partial(peers.arpack, M), sweep, tol)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=["naphthalene", *SPARSE])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--tol", type=float, default=1e-14)
    args = parser.parse_args()
    headings = "bsempi (s)", "Residual", "Peer (best setting)", "Peer (s)", "Residual", "Ratio"
    table(f"To {args.tol:g}, on a {np.dtype(PETSc.ScalarType)} PETSc", "Case, states", *headings)
    for case in args.cases:
        run_sparse(case, SPARSE[case], args.quick, args.tol) if case in SPARSE else run_naphthalene(
            args.quick, args.tol
        )


if __name__ == "__main__":
    main()
