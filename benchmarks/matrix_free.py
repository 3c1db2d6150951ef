"""Boron nitride by FFT, at sizes that no matrix could have: a few states, many states, and the whole spectrum."""

import argparse
from functools import partial

import numpy as np

import bsempi
from bsempi._models.hbn import Bands

from .common import peak_of, timed
from .tables import row, table


def states(problem, count):
    return bsempi.solve(problem, count, tol=1e-10).iterations


def spectrum(problem, width):
    dipoles = Bands(round(problem.n**0.5), slice(problem.rows.start, problem.rows.stop)).dipoles().T
    return bsempi.spectrum(problem, dipoles, np.linspace(4, 20, 2001), broadening=width).iterations


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    cases = [(320, "6 states", states, 6), (320, "The spectrum, 0.1 eV wide", spectrum, 0.1)]
    if not parser.parse_args().quick:
        cases += [(1000, "6 states", states, 6), (100, "500 states", states, 500)]
    bsempi.solve(bsempi.models.hbn(8), 2)  # loads every library
    table("Without a matrix", "n", "Work", "Iterations", "Seconds", "MB that it adds on a rank")
    for grid, name, work, argument in cases:
        with bsempi.models.hbn(grid, matrix_free=True) as problem:
            peak, (seconds, iterations) = peak_of(partial(timed, partial(work, problem, argument)))
        row(f"{grid**2:,}", name, iterations, f"{seconds:.1f}", f"{peak / 1e6:.0f}")


if __name__ == "__main__":
    main()
