"""Where one method overtakes another, and what `method="auto"` picks there."""

import numpy as np
from scipy import sparse

import bsempi

from . import naphthalene
from .common import timed
from .tables import row, table


def compare(name, problem, nev, methods):
    solve = bsempi.solve if isinstance(problem, bsempi.Problem) else bsempi.williamson
    times = {method: timed(lambda: solve(problem, nev, method=method))[0] for method in methods}  # noqa: B023
    chosen = solve(problem, nev, method="auto", max_iterations=0, raise_unconverged=False).method
    row(
        name,
        nev,
        *(f"{times[method]:.2f}" if method in times else "" for method in ("adaptive", "dense", "lanczos")),
        chosen,
    )


def main():
    table("Seconds by method", "Problem", "Pairs", "adaptive", "dense", "lanczos", "auto picks")
    A, B = naphthalene.matrices()
    bsempi.solve(bsempi.Problem.from_blocks(A[:99, :99], B[:99, :99]), 2)  # loads every library
    for n, counts in ((300, (5,)), (600, (5, 20)), (1200, (10, 40)), (2448, (50, 100))):
        kept = np.ix_(*[np.argsort(A.diagonal())[:n]] * 2)
        for nev in counts:
            compare(f"real, n = {n}", bsempi.Problem.from_blocks(A[kept], B[kept]), nev, ("adaptive", "dense"))
    for grid, counts in ((12, (5,)), (18, (5, 20)), (30, (40, 80))):
        for nev in counts:
            compare(f"complex, n = {grid**2}", bsempi.models.hbn(grid), nev, ("adaptive", "dense"))
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (70, 70))
    grid = sparse.kronsum(line, 1.3 * line)
    for nev in (5, 40):
        compare("sparse, a Laplacian", grid, nev, ("adaptive", "lanczos"))
        compare(
            "sparse, a dominant diagonal",
            0.02 * grid + sparse.diags(np.linspace(1, 9, 4900)),
            nev,
            ("adaptive", "lanczos"),
        )


if __name__ == "__main__":
    main()
