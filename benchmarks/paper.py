"""The experiments of Shan and Shao, as tables and convergence plots beside their published figures."""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bsempi
from bsempi._jobfile.inputs import Source
from bsempi._jobfile.schema import ProblemSection
from bsempi._parallel.communicator import Communicator

from . import riemannian
from .check import Judge
from .common import WORLD, timed
from .problems import DATA, suitesparse
from .tables import row, say, table

VARIANTS = ("c", "omega-ihl", "cihl", "adaptive")
# The paper's name, our stand-in, the pairs wanted, and its iterations and residuals for each variant.
BSE = [
    ("naphthalene", "bsepack_n32", 3, [(63, 9.4e-15), (62, 8.2e-15), (63, 7.9e-15), (65, 9.6e-15)]),
    ("GaAs", "bsepack_n128", 12, [(181, 8.5e-15), (79, 9.3e-15), (78, 7.8e-15), (80, 9.2e-15)]),
    ("BN1", "hbn48", 23, [(137, 9.5e-15), (49, 5.8e-15), (56, 9.6e-15), (49, 7.5e-15)]),
    ("BN2", "hbn48", 50, [("≥ 200", 4.1e-13), (35, 4.4e-15), (46, 2.9e-15), (37, 1.9e-15)]),
    ("PNR", "hbn100", 50, [("≥ 200", 1.5e-12), (82, 7.8e-15), (91, 9.9e-15), (83, 7.4e-15)]),
]
# Our name, the pairs wanted, the paper's preconditioner, and its seconds and residuals for Algorithm 2, SymplLanczos
# and the Riemannian method.
SYMPLECTIC = [
    ("bcsstk21", 18, "cholesky", [(4.9, 9.2e-15), (5.2, 7.0e-15), ("≥ 3600", 6.8e-3)]),
    ("fv1", 48, "cholesky", [(41, 8.4e-15), (276, 9.7e-15), ("≥ 3600", 3.4e-12)]),
    ("apache1", 100, "cholesky", [(1447, 6.1e-15), ("≥ 3600", 0.37), ("≥ 3600", 9.0e-6)]),
    ("gauss400", 20, "cholesky", [(2.6, 8.9e-15), (9.2, 2.6e-15), (70, 9.9e-15)]),
    ("gauss800", 20, "cholesky", [(11, 1.7e-15), (37, 4.4e-15), (94, 7.7e-15)]),
    ("gauss1200", 20, "cholesky", [(26, 9.3e-15), (60, 9.2e-15), ("≥ 300", 1.0e-11)]),
    ("gauss1600", 20, "cholesky", [(66, 6.4e-15), (151, 2.2e-15), ("≥ 300", 1.9e-13)]),
    ("gauss2000", 20, "cholesky", [(129, 2.1e-15), (237, 4.0e-15), ("≥ 300", 3.4e-12)]),
    ("wiresaw2000", 5, "block-diagonal", [(5.3, 3.6e-15), (183, 6.4e-17), ("≥ 1800", 6.9e-10)]),
    ("wiresaw5000", 5, "block-diagonal", [(29, 2.8e-15), (908, 8.7e-17), ("≥ 1800", 2.8e-9)]),
    ("wiresaw5000", 50, "block-diagonal", [(59, 6.1e-15), ("≥ 1800", 2.6e-4), ("≥ 1800", 2.1e-8)]),
]
QUICK = {"bsepack_n32", "bsepack_n128", "bcsstk21", "gauss400", "wiresaw2000"}


def limited(solve, seconds, problem, nev, **options):
    """(seconds, result), with the paper's fixed block size. The last iterate counts if the time runs out."""
    deadline = time.monotonic() + seconds
    options |= {"block_size": max(-(-3 * nev // 2), nev + 5), "monitor": lambda _: time.monotonic() > deadline}
    return timed(lambda: solve(problem, nev, raise_unconverged=False, **options))


def bse_problem(name):
    if name.startswith("hbn"):
        return bsempi.models.hbn(int(name[3:]))
    if not (path := DATA / "bse" / f"{name}.txt").exists():
        return say(f"({name} is skipped: it is not in {path.parent})")
    with warnings.catch_warnings(action="ignore"):
        return Source(ProblemSection(bsepack=str(path))).load(Communicator()).problem


def symplectic_problem(name):
    """What `williamson` takes, and M itself."""
    for model in ("gauss", "wiresaw"):
        if name.startswith(model):
            problem = getattr(bsempi.models, model)(int(name.removeprefix(model)))
            order = np.arange(2 * problem.n).reshape(-1, 2).T.ravel()
            return problem, problem._operator.parts[0][np.ix_(order, order)]
    return (M := suitesparse(name)), M


def cell(figure, residual, unit=""):
    return f"{figure}{unit}, {residual:.0e}"


def run_bse(cases, seconds, curves):
    table("Iterations and residual with Φ(Diag A, 0): ours (the paper's)", "Paper's case", "Ours, pairs", *VARIANTS)
    for theirs, name, nev, published in cases:
        if (problem := bse_problem(name)) is None:
            continue
        results = {
            method: limited(bsempi.solve, seconds, problem, nev, method=method, preconditioner="diagonal")[1]
            for method in VARIANTS
        }
        curves[f"{name}, {nev} (for {theirs})"] = results, published[-1]
        cells = (
            f"{iterations(result)}, {result.residuals.max():.0e} ({cell(*figures)})"
            for result, figures in zip(results.values(), published, strict=True)
        )
        row(theirs, f"{name}, {nev}", *cells)


def iterations(result):
    return f"{result.iterations}{'†' if 'monitor' in result.message else ''}"


def run_symplectic(cases, seconds, riemannian_seconds, curves):
    headings = ("`adaptive`, the paper's preconditioner", "its iterations", "`lanczos`", "Riemannian")
    table("Seconds and residual: ours (the paper's, on its machine)", "Case, pairs", *headings)
    for name, nev, preconditioner, published in cases:
        problem, M = symplectic_problem(name)
        if problem is None:
            continue
        judge, cells = Judge(M), []
        runs = [
            limited(bsempi.williamson, seconds, problem, nev, **options)
            for options in ({"method": "adaptive", "preconditioner": preconditioner}, {"method": "lanczos"})
        ]
        answers = [(elapsed, (result.eigenvalues, *np.hsplit(result.gather(), 2))) for elapsed, result in runs]
        minimize = partial(riemannian.minimize, M, nev, judge.residual, tol=1e-14, seconds=riemannian_seconds)
        elapsed, (answer, *_) = timed(minimize)
        answers.append((elapsed, answer))
        for (elapsed, answer), figures in zip(answers, published, strict=True):
            cells.append(f"{elapsed:.1f}, {judge.residual(*answer):.0e} ({cell(*figures)})")
        curves[f"{name}, {nev}"] = {"adaptive": runs[0][1]}, (None, None)
        row(f"{name}, {nev}", cells[0], iterations(runs[0][1]), *cells[1:])


def draw(curves, path):
    columns = min(4, len(curves))
    rows = -(-len(curves) // columns)
    figure = Figure(figsize=(3.3 * columns, 2.6 * rows), layout="constrained")
    for index, (title, (results, (count, residual))) in enumerate(curves.items()):
        axes = figure.add_subplot(rows, columns, index + 1, title=title, xlabel="iteration", ylim=(1e-16, 2))
        for method, result in results.items():
            axes.semilogy(
                [record.residual for record in result.history], label=method, color=f"C{VARIANTS.index(method)}", lw=1
            )
        if count:
            axes.plot(count, residual, "k*", label="the paper's adaptive")
        if index == 0:
            axes.legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=90)
    say(f"\nThe plots are in {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["bse", "symplectic"], help="bse, symplectic, or both")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seconds", type=float, default=600, help="the limit for each run of LOBPCG or Lanczos")
    parser.add_argument("--riemannian-seconds", type=float, default=20)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    args = parser.parse_args()
    if WORLD.size > 1:
        parser.error("the paper's experiments are serial")
    args.out.mkdir(parents=True, exist_ok=True)
    for part in args.parts:
        curves = {}
        if part == "bse":
            run_bse([case for case in BSE if case[1] in QUICK or not args.quick], args.seconds, curves)
        else:
            cases = [case for case in SYMPLECTIC if case[0] in QUICK or not args.quick]
            run_symplectic(cases, args.seconds, 2 if args.quick else args.riemannian_seconds, curves)
        say(f"\n† stopped at the limit of {args.seconds:g} s")
        if curves:
            draw(curves, args.out / f"paper_{part}.png")


if __name__ == "__main__":
    main()
