"""What rough products have done to a recurrence, measured on the exact matrix.

Let V hold the recurrence's vectors, and F the errors of their products. To first order the curve only feels VᵀF, which
is a relative change of Ω in the span of V. The errors are spread over all n rows, so that is far smaller than F.
Neither matrix is kept: random sums of their columns give the mean length of a column of VᵀF, from one exact product.

A soft mode escapes such a mean, because it lies in a few very long vectors. Those are charged the whole rounding.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._kernels.stacks import Array
from ..._parallel.communicator import Communicator

# So many sums of the errors are projected on so many sums of the vectors. More would cost memory.
_SAMPLES, _PROBES = 4, 8
_LEAST_LONG_SQUARE = 3  # A vector with so many times the median squared length may hold a soft mode.


class Audit:
    """For recurrences whose vectors have this shape, with one row for each, and for products with this rounding."""

    def __init__(self, comm: Communicator, shape: tuple[int, ...], rounding: float) -> None:
        self._comm, self._rounding, self._random = comm, rounding, np.random.default_rng(67)
        self._vectors, self._images = np.zeros((_SAMPLES + _PROBES, *shape)), np.zeros((_SAMPLES, *shape))
        self._squares: list[Array] = []

    def add(self, vectors: Array, images: Array, squared_lengths: Array) -> None:
        """The vectors are normalized in the Ω inner product."""
        signs = self._random.random(_SAMPLES + _PROBES) < 0.5
        for sums, terms in ((self._vectors, vectors), (self._images, images)):
            for total, positive in zip(sums, signs, strict=False):
                (np.add if positive else np.subtract)(total, terms, out=total)
        self._squares.append(squared_lengths)

    def relative_error(self, exact: Callable[[Array], Array]) -> float:
        """By the worst sample of the worst recurrence."""
        errors, squares = self._images - exact(self._vectors[:_SAMPLES]), np.array(self._squares)
        overlaps = self._comm.sum(np.einsum("pdr,sdr->dsp", self._vectors[_SAMPLES:], errors))[0]
        measured = np.sqrt(np.square(overlaps).mean(axis=2).max() / len(squares))
        softness = (squares - _LEAST_LONG_SQUARE * np.median(squares, axis=0)).clip(0).sum(axis=0).max()
        return float(measured + self._rounding * softness)
