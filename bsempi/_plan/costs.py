"""The costs that price the methods. `python -m benchmarks.costs` measures them, and prints these tables.

The unit of time is one flop of a large double-precision matrix product on the same core, so that a plan does not depend
on the clock. The unit of memory is the size of Ω, which is that of A and B together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Kind(NamedTuple):
    """Whether a problem is real, and whether it has a B."""

    real: bool
    coupled: bool


REAL_A, COMPLEX_A, REAL_AB, COMPLEX_AB = Kind(True, False), Kind(False, False), Kind(True, True), Kind(False, True)
SHARES = (0.0, 0.2, 1.0)  # The dense routines are measured for these shares of the spectrum, and interpolated between.


class Dense(NamedTuple):
    """The cost of a dense routine at the order n. The triples are for the `SHARES`."""

    flops_per_transition: float
    """What Python takes, which only matters for a small problem."""
    flops_per_cube: tuple[float, float, float]
    peak_memory: tuple[float, float, float]

    def flops(self, n: int, vectors: int) -> float:
        return self.flops_per_transition * n + float(np.interp(vectors / n, SHARES, self.flops_per_cube)) * n**3

    def memory(self, n: int, vectors: int) -> float:
        return float(np.interp(vectors / n, SHARES, self.peak_memory))


class Iterating(NamedTuple):
    """The cost of LOBPCG on a dense matrix, to 12 digits."""

    flops_per_solve: float
    flops_per_state: float
    flops_per_byte: float
    """For each state, and each byte of its vector."""
    flops_per_entry: float
    """For each state, and each real number in Ω."""
    flops_per_deflated_byte: float
    """For each state, and each byte of the vectors of all states, against which it is kept orthogonal."""


DENSE = {
    ("LAPACK", REAL_A): Dense(1e06, (5.5, 7.4, 9.4), (3, 3, 4)),
    ("LAPACK", COMPLEX_A): Dense(1e06, (19, 24, 39), (2, 2, 3.5)),
    ("LAPACK", REAL_AB): Dense(2e06, (7.8, 11, 16), (2, 2, 3)),
    ("LAPACK", COMPLEX_AB): Dense(5e06, (110, 94, 150), (5, 5, 6)),
    ("ELPA", REAL_A): Dense(2e06, (5.1, 7, 12), (3.6, 3.6, 3)),
    ("ELPA", COMPLEX_A): Dense(4e06, (16, 22, 34), (3.7, 3.7, 2.9)),
    ("ELPA", REAL_AB): Dense(3e06, (8.5, 12, 19), (2.3, 2.3, 3)),
    ("ELPA", COMPLEX_AB): Dense(1e07, (66, 70, 130), (4.7, 4.7, 5.1)),
    ("singular values", REAL_AB): Dense(2e06, (21, 23, 26), (5.3, 5.3, 5.3)),
    ("single", REAL_A): Dense(2e06, (2.8, 8.4, 31), (1.5, 1.7, 2.4)),
    ("single", COMPLEX_A): Dense(2e06, (6.4, 25, 100), (0.99, 1.8, 5)),
    ("single, one step", REAL_A): Dense(1e06, (2.8, 6.6, 22), (1.5, 1.7, 2.4)),
    ("single, one step", COMPLEX_A): Dense(2e06, (6.1, 21, 82), (0.98, 1.8, 5)),
    ("refined", REAL_A): Dense(2e06, (19, 24, 59), (5.9, 5.9, 8)),
    ("refined", COMPLEX_A): Dense(3e06, (52, 80, 240), (5.5, 5.5, 8)),
    ("refined", REAL_AB): Dense(6e06, (130, 120, 210), (12, 12, 12)),
    ("refined", COMPLEX_AB): Dense(7e06, (450, 490, 930), (11, 11, 11)),
    ("refined on root", REAL_AB): Dense(2e06, (45, 59, 160), (7.7, 7.7, 17)),
    ("refined on root", COMPLEX_AB): Dense(4e06, (190, 220, 550), (8.5, 8.5, 18)),
}
ITERATING = {
    "compiled kernel": Iterating(1.3e09, 7.2e07, 1.4e04, 5.8e01, 2.0e01),
    "BLAS": Iterating(1.4e09, 7.8e07, 1.4e04, 8.8e01, 0.0e00),
}
# Davidson takes so many products for each state, and for each digit of it.
PRODUCTS_PER_STATE, PRODUCTS_PER_DIGIT = 5.2, 1.1
