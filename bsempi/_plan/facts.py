"""What a plan knows about a problem and about the machine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cache, partial

import numpy as np

from .._direct.cost import FactorCost
from .._kernels import native
from .._kernels.stacks import EPS
from .._operators.kernels import Held, Kernel
from .._operators.storage import Storage
from .._operators.stored import DenseOperator
from .._parallel.libraries import Library
from .._parallel.machine import NEGLIGIBLE_BYTES
from .._pencil.pencil import Pencil
from .costs import Kind

# A kernel's rounding must start below this share of the lowest diagonal entry, which may hide a softer mode.
MOST_ROUNDING_OF_DIAGONAL = 1e-3
# Transitions below this share of the norm are not counted, because many zero modes are passed without being found.
_LEAST_COUNTED_ENERGY = 1e-6
_MOST_B_BESIDE_A = 0.25  # Up to this share of A's diagonal, that of B is small enough for the core to leave B out.


@dataclass(frozen=True)
class Facts:
    """A solve takes these from its pencil, and `bsempi check` from the files.

    The facts that cost products or messages are functions, and are only called where a decision depends on them.
    """

    n: int
    """The order of A. For a general problem it counts both momenta."""
    real: bool
    coupled: bool
    storage: Storage
    entries: float
    """The real numbers in Ω. A shell counts as a dense matrix."""
    factor: Callable[[], FactorCost]
    off_diagonal_share: Callable[[], float]
    """How far Ω is from its diagonal: 0 if it is diagonal, and about 1 if the diagonal says nothing."""
    states_below: Callable[[float], int]
    """An estimate, from the diagonal, of the number of eigenvalues below an energy that are not deflated."""
    has_small_b: Callable[[], bool] = lambda: True
    held: Held | None = None
    """How a dense Ω is held."""
    is_exact_enough: Callable[[Kernel], bool] = lambda kernel: True
    costly: bool = False
    """The products are the host's, and are taken to be nearly all of the cost."""
    copyable: bool = True
    """False where the user has ruled out copies of Ω."""
    general: bool = False
    noise: float = EPS
    deflated: int = 0
    masks: int = 0
    """The transitions that huge diagonal entries keep out of the low states."""
    exact: bool = True
    """Factors and copies would be those of Ω itself, and not of an approximation."""
    soft: bool = False
    """Ω may have zero modes, which have been stiffened."""

    ranks: int = 1
    fullest: int = 0
    """The transitions of the rank that has most."""
    spare_memory: Callable[[], float] = lambda: np.inf
    """The bytes that a rank may spend on copies of Ω and on factors."""
    has_room: Callable[[Kernel, int, float], bool] = lambda kernel, pairs, reserved: True
    """Whether a kernel's copy fits beside a block of so many pairs, and beside so many further bytes."""
    library: Callable[[], Library | None] = lambda: None
    """ELPA or ScaLAPACK."""
    has_compiled_kernel: Callable[[], bool] = lambda: native.chosen() != native.BLAS

    seen_below: int = 0
    """The states below the energy that a solve has already met."""
    failed: frozenset[Enum] = frozenset()
    """The routes that have turned out not to apply."""

    @property
    def kind(self) -> Kind:
        return Kind(self.real, self.coupled)

    @property
    def remaining(self) -> int:
        """How many eigenpairs there are to find."""
        return self.n - self.deflated

    @property
    def unmasked(self) -> int:
        """How many of those lie below the masks, or all if none does."""
        return self.remaining - self.masks if self.masks < self.remaining else self.remaining

    @property
    def pair_bytes(self) -> float:
        """The memory of one eigenvector with its partner, for each transition."""
        return (8.0 if self.real else 16.0) * (1 + self.coupled)

    @property
    def pairs_in_memory(self) -> float:
        return self.spare_memory() / (self.pair_bytes * self.fullest)

    def fits_in_memory(self, size: float) -> bool:
        return size < NEGLIGIBLE_BYTES or size < self.spare_memory()

    def factor_fits(self, *, shifted: bool = False) -> bool:
        return self.copyable and self.factor().fits(self.spare_memory(), shifted)


def facts_of(pencil: Pencil) -> Facts:
    omega, space, direct = pencil.omega, pencil.space, pencil.direct
    matrix = omega.matrix if isinstance(omega, DenseOperator) else None

    def is_exact_enough(kernel: Kernel) -> bool:
        error = MOST_ROUNDING_OF_DIAGONAL * pencil.diagonal.lowest(1)[0][0]
        return matrix is not None and error > 0 and matrix.rounding(kernel) <= error

    def has_room(kernel: Kernel, pairs: int, reserved: float) -> bool:
        return matrix is not None and matrix.has_room(kernel, pairs, omega.may_be_copied, reserved)

    return Facts(
        n=space.n,
        real=space.split,
        coupled=omega.coupled,
        storage=pencil.approximation.storage,
        entries=pencil.approximation.entries,
        factor=lambda: direct.cost,
        off_diagonal_share=cache(partial(_off_diagonal_share, pencil)),
        states_below=cache(partial(_states_below, pencil)),
        has_small_b=partial(_has_small_b, pencil),
        held=omega.held,
        is_exact_enough=is_exact_enough,
        costly=omega.costly,
        copyable=omega.may_be_copied,
        general=pencil.one_momentum,
        noise=pencil.scale.noise,
        deflated=len(pencil.deflated),
        masks=pencil.masks,
        exact=pencil.approximation is omega,
        soft=pencil.soft,
        ranks=pencil.comm.size,
        fullest=int(space.sites.counts.max()),
        spare_memory=lambda: direct.spare_memory,
        has_room=has_room,
        library=lambda: direct.library,
    )


def _states_below(pencil: Pencil, energy: float) -> int:
    frequency, top = pencil.diagonal.frequency, energy + pencil.shift
    least = _LEAST_COUNTED_ENERGY * pencil.scale.norm * (not pencil.omega.storage.is_dense)
    transitions = pencil.comm.sum(((least <= frequency) & (frequency < top)).sum())[0] // (1 + pencil.one_momentum)
    return max(0, int(transitions) - int((pencil.deflated_values < top).sum()))


def _has_small_b(pencil: Pencil) -> bool:
    a, b = pencil.diagonal.entries
    return not pencil.comm.any((np.abs(b) > _MOST_B_BESIDE_A * a).any())


def _off_diagonal_share(pencil: Pencil) -> float:
    """How far D⁻¹Ω is from the identity on a random vector, in the norm of the diagonal blocks D."""
    space, D = pencil.space, pencil.diagonal
    Dx = space.random(1, 17)
    Dx.local *= np.repeat(np.sqrt(D.frequency), space.width)
    error = pencil.omega.apply(x := D.solve(Dx))
    error.local -= Dx.local
    top, bottom = pencil.comm.sum(error.dots(D.solve(error)), x.dots(Dx))
    return float(np.sqrt(abs(top[0] / bottom[0])))
