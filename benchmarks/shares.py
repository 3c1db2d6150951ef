"""Time against the share of the spectrum, with and without B, beside LAPACK."""

import sys
from functools import partial

import numpy as np
from scipy import linalg

import bsempi

from . import crystals
from .common import timed
from .tables import row, table

TOLERANCE = 1e-10


def ours(A, B, count, **options):
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), count, tol=TOLERANCE, **options)
    return result.eigenvalues, result.method


def hermitian(A, count):
    """The seconds of the faster of `zheevr` and `zheevd`, and the eigenvalues."""
    ways = {"driver": "evr", "subset_by_index": (0, count - 1)}, {"driver": "evd"}
    runs = [timed(partial(linalg.eigh, A, check_finite=False, **way)) for way in ways[: 1 + (8 * count > len(A))]]
    return min(seconds for seconds, _ in runs), runs[0][1][0]


def real_of_twice_the_order(A, B):
    """LAPACK has no driver for this problem. So `dsyevd` of the real form of Ω is a yardstick, and no solver."""
    M = np.block([[(A + B).real, -(A - B).imag], [(A + B).imag, (A - B).real]])
    return timed(partial(linalg.eigh, M, driver="evd", check_finite=False))[0]


def coupled_values(A, B):
    L = linalg.cholesky(np.block([[A, B], [B.conj(), A.conj()]]), lower=True)
    return linalg.eigvalsh(L.conj().T @ (np.repeat([1.0, -1.0], len(A))[:, None] * L))[len(A) :]


def shares(name, A, B):
    table(f"{name}, to {TOLERANCE:g}", "B", "Pairs", "Method", "Seconds", "LAPACK (s)", "Over LAPACK", "Right")
    coupled = real_of_twice_the_order(A, B), coupled_values(A, B)
    for block in (None, B):
        for count in (10, 50, 200, 450, len(A)):
            seconds, (values, method) = timed(partial(ours, A, block, count))
            lapack, expected = hermitian(A, count) if block is None else coupled
            right = "Yes" if np.allclose(values, expected[:count], rtol=1e-9, atol=0) else "No"
            figures = f"{seconds:.3g}", f"{lapack:.3g}", f"{seconds / lapack:.2f}×"
            row("No" if block is None else "Yes", count, method, *figures, right)


if __name__ == "__main__":
    for case in sys.argv[1:]:
        if (blocks := crystals.matrices(case)) is not None:
            shares(case, *blocks)
