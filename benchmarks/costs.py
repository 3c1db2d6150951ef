"""Measures the costs that price the methods, and prints the tables of bsempi/_plan/costs.py. `--write` puts them there.

Run it on an idle core, with ELPA and the compiled kernel. The problem is boron nitride, or the real part of its blocks.
"""

import argparse
import ctypes
import os
import subprocess
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import optimize

import bsempi
from bsempi._direct.routines import ELPA, LAPACK, Attempt, Routine
from bsempi._plan import costs, dense
from bsempi._plan.costs import COMPLEX_A, COMPLEX_AB, REAL_A, REAL_AB, SHARES
from tests.support import hosts, routes

from . import problems
from .common import gemm_rate, peak_of, timed
from .tables import say

NAMES = {REAL_A: "REAL_A", COMPLEX_A: "COMPLEX_A", REAL_AB: "REAL_AB", COMPLEX_AB: "COMPLEX_AB"}
QUICK = {
    REAL_A: Routine.HERMITIAN,
    COMPLEX_A: Routine.HERMITIAN,
    REAL_AB: Routine.PRODUCT_FORM,
    COMPLEX_AB: Routine.FACTOR_FORM,
}
GRIDS = {REAL_A: 54, COMPLEX_A: 44, REAL_AB: 48, COMPLEX_AB: 36}  # Each routine then takes a few seconds.
SMALL_GRID, REFINED_GRID = 14, 28
MMAP_THRESHOLD = -3  # With this setting of glibc, a freed array is handed back, as those of a large problem are.


@cache
def problem(grid, kind):
    A, B = (block.real.copy() if kind.real else block for block in problems.crystal(f"hbn{grid}"))
    return bsempi.Problem.from_blocks(A, B if kind.coupled else None)


@contextmanager
def only(routine, library):
    """The dense method takes this routine, and accepts what it gives."""
    planned = dense.for_lowest

    def forced(facts, count, spare, tol=0.0):
        plan, attempt = planned(facts, count, spare, tol)._replace(library=library), Attempt(routine, count, 0.0)
        return (
            plan._replace(quick=(), refined=attempt) if "REFINED" in routine.name else plan._replace(quick=(attempt,))
        )

    with patch.object(dense, "for_lowest", forced):
        yield


def dense_run(routine, library, kind, grid, share, tol):
    """The seconds, and the peak memory over that of Ω."""
    given, n = problem(grid, kind), grid**2
    with only(routine, library):
        solve = partial(bsempi.solve, given, max(1, int(share * n)), method="dense", tol=tol)
        peak, (seconds, _) = peak_of(partial(timed, solve))
    return seconds, peak / (8 * given._operator.entries)


def dense_row(rate, routine, library, kind, grid, tol=1e-10):
    """A reduction in single precision serves few states, so its figures for more are extrapolated."""
    small = min(dense_run(routine, library, kind, SMALL_GRID, 0.0, tol)[0] for _ in range(3))
    shares = (0.0, 0.1) if routine is Routine.FROM_SINGLE else SHARES
    runs = np.array([dense_run(routine, library, kind, grid, share, tol) for share in shares])
    runs = runs if shares == SHARES else runs[0] + np.outer(SHARES, runs[1] - runs[0]).clip(0) / shares[1]
    cubes, n = runs[:, 0] * rate / grid**6, SMALL_GRID**2
    figures = (", ".join(f"{float(f'{value:.2g}'):g}" for value in column) for column in (cubes, runs[:, 1]))
    return "Dense({:.0e}, ({}), ({}))".format(max(0.0, small * rate - cubes[0] * n**3) / n, *figures)


def dense_rows(rate):
    for library in (LAPACK, ELPA):
        for kind, routine in QUICK.items():
            yield library, kind, dense_row(rate, routine, library, kind, GRIDS[kind])
    yield "singular values", REAL_AB, dense_row(rate, Routine.SINGULAR_VALUES, LAPACK, REAL_AB, GRIDS[COMPLEX_AB])
    for name, tol in (("single", None), ("single, one step", 1e-10)):
        for kind in (REAL_A, COMPLEX_A):
            yield name, kind, dense_row(rate, Routine.FROM_SINGLE, LAPACK, kind, GRIDS[kind], tol)
    for kind in NAMES:
        yield "refined", kind, dense_row(rate, Routine.REFINED_ON_GRID, LAPACK, kind, REFINED_GRID)
    for kind in (REAL_AB, COMPLEX_AB):
        yield "refined on root", kind, dense_row(rate, Routine.REFINED_ON_ROOT, LAPACK, kind, REFINED_GRID)


def iterating_row(rate, kernel):
    """A tiny problem gives the cost of a state that no rank can share. The rest is a fit by relative error."""

    def flops(grid, kind, count):
        with patch.dict(os.environ, BSEMPI_KERNEL=kernel), routes.as_if_large():
            given = problem.__wrapped__(grid, kind)
            return rate * timed(partial(bsempi.solve, given, count, tol=1e-12))[0], given._operator

    per_state = np.median([(flops(12, kind, 20)[0] - flops(12, kind, 4)[0]) / 16 for kind in NAMES])
    terms, rest = [], []
    for kind, grid, count in (
        (k, g, c) for k in NAMES for g in (18, 36, 60) for c in (5, 30, 120, 400) if 6 * c < g**2
    ):
        total, operator = flops(grid, kind, count)
        sizes = operator.space.pair_bytes * grid**2, operator.entries
        terms.append(np.array([1, *np.multiply(count + 2, [*sizes, sizes[0] * count])]) / total)
        rest.append(1 - (count + 2) * per_state / total)
    terms, units = np.array(terms), np.max(terms, axis=0)
    fit = optimize.nnls(terms / units, rest)[0] / units
    ratios = terms @ fit + 1 - rest
    say(f"# With the kernel {kernel}, the fit is {ratios.min():.2f} to {ratios.max():.2f} times the runs.")
    return f"Iterating({', '.join(f'{value:.1e}' for value in (fit[0], per_state, *fit[1:]))})"


def davidson_products():
    """Behind a shell that offers its diagonal. Forming it competes where the states are a few per cent of n."""
    A, B = problems.crystal("hbn24")
    with routes.as_if_large():
        runs = [bsempi.solve(hosts.callback(A, B, diagonal=A.diagonal().real), 20, tol=tol) for tol in (1e-6, 1e-12)]
    loose, tight = (run.counts["operator_vectors"] / 20 for run in runs)
    return f"{2 * loose - tight:.1f}, {(tight - loose) / 6:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    ctypes.CDLL(None).mallopt(MMAP_THRESHOLD, 2**22)
    rate = gemm_rate(order=2000)
    lines = ["DENSE = {", *(f'    ("{name}", {NAMES[kind]}): {cost},' for name, kind, cost in dense_rows(rate)), "}"]
    problem.cache_clear()
    kernels = {"compiled kernel": "auto", "BLAS": "blas"}
    lines += ["ITERATING = {", *(f'    "{name}": {iterating_row(rate, how)},' for name, how in kernels.items()), "}"]
    lines += ["# Davidson takes so many products for each state, and for each digit of it."]
    lines += [f"PRODUCTS_PER_STATE, PRODUCTS_PER_DIGIT = {davidson_products()}", ""]
    say(f"# A plain GEMM runs at {rate / 1e9:.0f} Gflop/s here.\n" + "\n".join(lines))
    if args.write:
        path = Path(costs.__file__)
        path.write_text(path.read_text().partition("DENSE = {")[0] + "\n".join(lines))
        subprocess.run(["ruff", "format", "--quiet", path], check=True)


if __name__ == "__main__":
    main()
