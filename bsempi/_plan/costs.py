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


DENSE = {
    ("LAPACK", REAL_A): Dense(1e06, (5.4, 7.3, 9.2), (3, 3, 4)),
    ("LAPACK", COMPLEX_A): Dense(1e06, (20, 24, 34), (2, 2, 3.5)),
    ("LAPACK", REAL_AB): Dense(2e06, (7.2, 9.8, 15), (2, 2, 3)),
    ("LAPACK", COMPLEX_AB): Dense(5e06, (83, 84, 130), (5, 5, 5.9)),
    ("ELPA", REAL_A): Dense(2e06, (4.9, 6.8, 11), (3.6, 3.6, 3)),
    ("ELPA", COMPLEX_A): Dense(3e06, (16, 22, 29), (3.7, 3.7, 2.9)),
    ("ELPA", REAL_AB): Dense(2e06, (8.1, 16, 18), (2.3, 2.3, 3)),
    ("ELPA", COMPLEX_AB): Dense(9e06, (61, 79, 140), (4.7, 4.7, 5.1)),
    ("singular values", REAL_AB): Dense(2e06, (23, 25, 29), (5.3, 5.3, 5.3)),
    ("single", REAL_A): Dense(2e06, (2.5, 9.6, 38), (1.5, 1.7, 2.4)),
    ("single", COMPLEX_A): Dense(2e06, (6.9, 25, 96), (0.99, 1.8, 5)),
    ("single, one step", REAL_A): Dense(1e06, (2.6, 6.6, 23), (1.5, 1.7, 2.4)),
    ("single, one step", COMPLEX_A): Dense(2e06, (6.3, 19, 69), (0.99, 1.8, 5)),
    ("refined", REAL_A): Dense(2e06, (19, 23, 58), (6, 6, 8)),
    ("refined", COMPLEX_A): Dense(3e06, (51, 79, 250), (5.5, 5.5, 8)),
    ("refined", REAL_AB): Dense(6e06, (140, 130, 230), (12, 12, 12)),
    ("refined", COMPLEX_AB): Dense(9e06, (430, 480, 910), (11, 11, 11)),
    ("refined on root", REAL_AB): Dense(2e06, (46, 59, 140), (7.8, 7.8, 17)),
    ("refined on root", COMPLEX_AB): Dense(4e06, (210, 220, 560), (8.5, 8.5, 18)),
}
ITERATING = {
    "compiled kernel": Iterating(1.2e09, 7.8e07, 1.7e04, 5.2e01),
    "BLAS": Iterating(1.3e09, 6.3e07, 1.5e04, 8.5e01),
}
# Davidson takes so many products for each state, and for each digit of it.
PRODUCTS_PER_STATE, PRODUCTS_PER_DIGIT = 5.2, 1.1
