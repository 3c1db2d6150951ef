"""Which way the dense method takes, and what that costs in time and in memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels import lapack
from .._parallel import limits
from .._parallel.cyclic import largest_share
from .._parallel.libraries import Library
from . import all_states

_WORK_ARRAYS, _PRODUCT_FORM_ARRAYS = 12, 3  # matrices of Ω's size that the refined ways may hold at once
USED = 0.75  # of that memory, at the measured peak
_PRODUCT_FORM_FROM, _PRODUCT_FORM_SHARE = 300, 0.25  # it pays from this order on, for up to this share of the pairs
_PRODUCT_FORM_FLOPS = 6.0
_SKEW_STEP = 4e6  # for each site: the time that Python takes between the steps of the skew reduction
_ELPA_FROM = 500  # on one rank, a smaller problem does not repay the set-up
_PARALLEL_EFFICIENCY = 0.7
_SCALAPACK_TIME, _SCALAPACK_MEMORY = 1.5, 2.5  # of its own solver, over those of ELPA's for all states
# The largest array of an eigensolver, in shares of the matrix, by whether it is ELPA's: the two parts of the vectors of
# a skew matrix, and the work array of ScaLAPACK's.
_LARGEST_ARRAY = {True: 2, False: 5}


class _Way(NamedTuple):
    """Each figure is given for one pair, for a fifth of them, and for all."""

    flops: tuple[float, ...]
    """Times n³, with the slow flops weighted by their time."""
    peak: tuple[float, ...]
    """The memory, in matrices of the size of Ω."""


class _Cost(NamedTuple):
    flops: float
    peak: float


# By whether there is a B, and whether the problem is real.
_LAPACK = {
    (False, True): _Way((4.0, 4.5, 6.5), (3.2, 3.2, 4.2)),
    (False, False): _Way((12.0, 14.5, 24.0), (2.2, 2.5, 4.5)),
    (True, True): _Way((20.0, 20.5, 22.0), (4.2, 4.2, 4.2)),
    (True, False): _Way((70.0, 78.0, 112.0), (6.2, 6.4, 7.2)),
}
_ELPA = {
    (False, True): _Way((3.0, 4.5, 6.5), (3.5, 3.8, 5.0)),
    (False, False): _Way((8.5, 14.5, 21.0), (2.8, 3.0, 4.0)),
    (True, True): _Way((5.5, 7.5, 11.0), (2.5, 2.8, 4.0)),
    (True, False): _Way((38.0, 51.0, 92.0), (5.0, 5.5, 7.5)),
}
# From single precision, for a real and a complex A. Times n³ to reduce it, and times n²k to start and for each step.
_SINGLE_FLOPS, _SINGLE_FROM = {True: (1.8, 7.0, 4.0), False: (6.0, 19.0, 17.0)}, 500
_ONE_STEP_REACHES = 5e-11
_REFINED_FLOPS = {(False, True): 12.0, (False, False): 50.0, (True, True): 50.0, (True, False): 250.0}


class Size(NamedTuple):
    """What decides the way that the dense method takes, and its cost."""

    n: int
    real: bool
    coupled: bool
    k: int
    """The wanted pairs, with the deflated and some spare ones."""
    ranks: int = 1
    library: Callable[[], Library | None] = lambda: None
    tol: float = 0.0

    @property
    def from_single(self) -> bool:
        """Whether `from_single` is tried first. It runs on one rank, so it gives way to a solver on several."""
        if self.coupled or self.n < _SINGLE_FROM or self.is_shared:
            return False
        return self._single_flops < self._double_flops

    @property
    def is_shared(self) -> bool:
        """Whether every matrix is shared among several ranks."""
        return self.ranks > 1 and self.library() is not None

    @property
    def by_library(self) -> bool:
        """On several ranks wherever there is one. On one rank only ELPA, and only where it is faster than LAPACK."""
        if self.ranks > 1:
            return self.is_shared
        faster = self.n >= _ELPA_FROM and self._of(_ELPA).flops < self._lapack_flops
        return faster and self.has_elpa and lapack.is_countable(self._largest_array(1))

    @property
    def has_elpa(self) -> bool:
        return (library := self.library()) is not None and library.has_elpa

    @property
    def on_grid(self) -> bool:
        """Whether the routines for a grid serve in place of those that need gesdd, even if the grid is rank 0 alone."""
        return self.is_shared or not lapack.suits_gesdd(self.n)

    @property
    def is_countable(self) -> bool:
        """Whether the 32-bit integers of ELPA or ScaLAPACK suffice."""
        return not self.is_shared or lapack.is_countable(self._largest_array(self.ranks))

    def require_countable(self) -> None:
        if self.is_shared:
            library = "ELPA" if self.has_elpa else "ScaLAPACK"
            limits.require_countable(self._largest_array, self.ranks, f"the dense method at n = {self.n:,}", library)

    def _largest_array(self, ranks: int) -> float:
        return _LARGEST_ARRAY[self.has_elpa] * largest_share((1 + self.coupled) * self.n, ranks)

    @property
    def suits_product_form(self) -> bool:
        few = self.n >= _PRODUCT_FORM_FROM and self.k < _PRODUCT_FORM_SHARE * self.n
        return few and self.real and self.coupled and not self.on_grid

    @property
    def refined_memory(self) -> float:
        """The bytes that the fullest rank needs if Ω turns out to be ill conditioned."""
        if self.on_grid:
            return self.range_memory
        return self._bytes * (_PRODUCT_FORM_ARRAYS if self.suits_product_form else _WORK_ARRAYS)

    @property
    def range_memory(self) -> float:
        """The same for a range of states, where Ω may be singular or general."""
        return all_states.memory(self.n, self.real, self.coupled) / (self.ranks if self.is_shared else 1)

    @property
    def most_memory(self) -> float:
        """What a plan sets aside. A library's answer stands where the refined way does not fit."""
        return self.usual_memory if self.by_library else self.refined_memory

    @property
    def usual_memory(self) -> float:
        """On the fullest rank."""
        if self.by_library:
            return self._bytes * self._of_library.peak / self.ranks
        return USED * self.refined_memory if self.suits_product_form else self._bytes * self._of(_LAPACK).peak

    @property
    def flops(self) -> float:
        """On the busiest rank."""
        return self._single_flops if self.from_single else self._double_flops

    @property
    def _single_flops(self) -> float:
        reduction, start, step = _SINGLE_FLOPS[self.real]
        steps = 1 if self.tol >= _ONE_STEP_REACHES else 2
        return (reduction * self.n + (start + steps * step) * self.k) * float(self.n) ** 2

    @property
    def _double_flops(self) -> float:
        if self.by_library:
            return self._of_library.flops * float(self.n) ** 3 / max(1.0, _PARALLEL_EFFICIENCY * self.ranks)
        return self._lapack_flops * float(self.n) ** 3 + _SKEW_STEP * self.n * (self.coupled and not self.real)

    @property
    def _lapack_flops(self) -> float:
        return _PRODUCT_FORM_FLOPS if self.suits_product_form else self._of(_LAPACK).flops

    @property
    def _of_library(self) -> _Cost:
        if self.has_elpa:
            return self._of(_ELPA)
        flops, peak = self._replace(k=self.n)._of(_ELPA)
        return _Cost(_SCALAPACK_TIME * flops, _SCALAPACK_MEMORY * peak)

    @property
    def _bytes(self) -> float:
        return (8.0 if self.real else 16.0) * (1 + self.coupled) * self.n**2

    def _of(self, ways: dict[tuple[bool, bool], _Way]) -> _Cost:
        return _Cost(
            *(float(np.interp(self.k, (0, self.n / 5, self.n), ends)) for ends in ways[self.coupled, self.real])
        )


def refined_flops(n: int, real: bool, coupled: bool) -> float:
    """For all pairs of a problem of this order, with a step of refinement."""
    return _REFINED_FLOPS[coupled, real] * float(n) ** 3
