"""What a plan knows about a problem and about the machine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cache

from .._direct.dense_cost import Size
from .._kernels.stacks import EPS
from .._operators.kernels import Held
from .._operators.storage import Storage
from .._parallel.libraries import Library
from .._parallel.machine import NEGLIGIBLE
from .._pencil.pencil import Pencil
from .._preconditioners.automatic import prefers_factor

_ZERO_MODE = 1e-6  # of the norm: sites below it are not counted, because many zero modes are passed without being found


@dataclass(frozen=True)
class Facts:
    """A solve takes these from its pencil, and `bsempi check` from the headers of the files.

    The facts that cost products or messages are functions, and are only called where a decision depends on them.
    """

    n: int
    """The order of A. For a general problem it counts both momenta."""
    real: bool
    storage: Storage
    entries: float
    """The real numbers in Ω. A shell counts as a dense matrix."""
    ranks: int
    fullest: int
    """The sites of the rank that has most."""
    spare_memory: Callable[[], float]
    factor_bytes: Callable[[bool], float]
    """The memory of a rank for a factor of Ω itself, or with the argument true of Ω − σC_n."""
    needs_factor: Callable[[int], bool]
    """Whether the diagonal says little, and a factor is cheap beside iterations with a block of so many pairs."""
    states_below: Callable[[float], int]
    """An estimate, from the diagonal, of the number of eigenvalues below an energy that are not deflated."""
    costly: bool = False
    """The products are the host's, and are taken to be nearly all of the cost."""
    copyable: bool = True
    """False where the user has ruled out copies of Ω."""
    general: bool = False
    coupled: bool = True
    noise: float = EPS
    deflated: int = 0
    distributed_factors: bool = False
    exact: bool = True
    """Factors and copies would be those of Ω itself, and not of an approximation."""
    library: Callable[[], Library | None] = lambda: None
    """ELPA or ScaLAPACK."""
    held: Held | None = None
    """How a dense Ω is held."""
    masked: bool = False
    """Huge diagonal entries keep some transitions out of the low states."""
    soft: bool = False
    """Ω may have zero modes, which have been stiffened."""
    seen_below: int = 0
    """The states below the energy that a solve has already met."""
    factor_is_countable: Callable[[bool], bool] = lambda shifted: True
    """Whether 32-bit integers suffice for the factor of `factor_bytes`."""
    failed: frozenset[Enum] = frozenset()
    """The routes that have turned out not to apply."""

    def dense_size(self, k: int, tol: float = 0.0) -> Size:
        return Size(self.n, self.real, self.coupled, min(self.n, k + self.deflated), self.ranks, self.library, tol)

    @property
    def range_size(self) -> Size:
        """For a range of states, or for those of one momentum."""
        n = self.n // (1 + self.general)
        return self.dense_size(n)._replace(n=n, k=n)

    @property
    def shared_factors(self) -> bool:
        """Whether a factor is shared among the ranks."""
        return self.distributed_factors if self.storage.is_sparse else self.ranks > 1 and self.library() is not None

    def fits_in_memory(self, size: float) -> bool:
        return size < NEGLIGIBLE or size < self.spare_memory()

    def factor_fits(self, shifted: bool) -> bool:
        return self.copyable and self.factor_bytes(shifted) <= self.spare_memory() and self.factor_is_countable(shifted)

    @property
    def remaining(self) -> int:
        """How many eigenpairs there are to find."""
        return self.n - self.deflated

    @property
    def pair_bytes(self) -> float:
        """The memory of one eigenvector with its partner, for each site."""
        return (8.0 if self.real else 16.0) * (1 + self.coupled)


def facts_of(pencil: Pencil) -> Facts:
    omega, space, direct = pencil.omega, pencil.space, pencil.direct

    @cache
    def states_below(energy: float) -> int:
        frequency, least = pencil.diagonal.frequency, _ZERO_MODE * pencil.scale.norm * (not omega.storage.is_dense)
        below = (least <= frequency) & (frequency < energy + pencil.shift)
        sites = pencil.comm.sum(below.sum())[0] // (1 + pencil.one_momentum)
        return max(0, int(sites) - int((pencil.deflated_values < energy + pencil.shift).sum()))

    return Facts(
        space.n,
        space.split,
        pencil.approximation.storage,
        pencil.approximation.entries,
        pencil.comm.size,
        int(space.sites.counts.max()),
        lambda: direct.spare_memory,
        lambda shifted: direct.factor_bytes(shifted=shifted),
        lambda k: prefers_factor(pencil, k),
        states_below,
        omega.costly,
        omega.may_be_copied,
        pencil.one_momentum,
        omega.coupled,
        pencil.scale.noise,
        len(pencil.deflated),
        direct.distributed,
        pencil.approximation is omega,
        lambda: direct.library,
        omega.held,
        pencil.masked,
        pencil.soft,
        factor_is_countable=direct.factor_is_countable,
    )
