"""The routines that diagonalize a dense Ω, and the form in which a plan names them."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

from .._blocks.block import Block
from .._kernels import lapack
from .._kernels.stacks import Array
from .._parallel import limits
from .._parallel.cyclic import largest_share

LAPACK, ELPA, SCALAPACK = "LAPACK", "ELPA", "ScaLAPACK"
# The largest array of an eigensolver, in shares of the matrix: the two parts of ELPA's vectors of a skew matrix, and
# the work array of ScaLAPACK.
_LARGEST_ARRAY = {ELPA: 2, SCALAPACK: 5}


class Routine(Enum):
    """The values are the words for them in a plan. docs/method.md says what each gains or guards."""

    FROM_SINGLE = "a reduction in single precision"
    HERMITIAN = "the Hermitian solver"
    PRODUCT_FORM = "the product form"
    SINGULAR_VALUES = "a singular value decomposition"
    FACTOR_FORM = "the factor form"
    REFINED_ON_ROOT = "the refined real form"
    REFINED_ON_GRID = "the refined Hermitian form"


class Attempt(NamedTuple):
    """One decomposition. It makes the lowest so many vectors, and needs so many bytes on the fullest rank."""

    routine: Routine
    vectors: int
    memory: float


class DensePlan(NamedTuple):
    """The `quick` attempts are made in turn until one meets the tolerance, and then the `refined` one."""

    quick: tuple[Attempt, ...]
    refined: Attempt
    definite: bool
    """Ω must be so, as for its lowest pairs. Otherwise it may have zero modes."""
    library: str
    ranks: int
    """Those that share every matrix. With LAPACK that is one."""
    order: int
    """Of the largest matrix."""
    most_spread: float
    """The largest ratio of the highest eigenvalue to the lowest for which a quick answer is taken."""
    flops: float
    """The time of the first attempt on the busiest rank, in the unit of `_plan.costs`."""

    @property
    def first(self) -> Attempt:
        return self.quick[0] if self.quick else self.refined

    @property
    def is_countable(self) -> bool:
        """Whether the 32-bit integers of ELPA or ScaLAPACK suffice."""
        return self.library == LAPACK or lapack.is_countable(self._largest_array(self.ranks))

    def require_countable(self, n: int) -> None:
        if self.library != LAPACK:
            limits.require_countable(self._largest_array, self.ranks, f"the dense method at n = {n:,}", self.library)

    def _largest_array(self, ranks: int) -> float:
        return _LARGEST_ARRAY[self.library] * largest_share(self.order, ranks)


class Decomposition(NamedTuple):
    """All eigenvalues in ascending order, and the vectors of the lowest ones."""

    values: Array
    vectors: Block


def is_well_conditioned(values: Array, most_spread: float) -> bool:
    """Whether these eigenvalues, or these pivots of Ω, are positive and within this factor of each other."""
    return bool(most_spread * values.min() > values.max() > 0)
