"""The eigenproblem Ωz = λC_n z that a method is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import Orthogonal, project
from .._blocks.space import Space
from .._direct.interface import Direct
from .._kernels import stacks
from .._kernels.stacks import EPS, Array, Stack
from .._operators.block_diagonal import BlockDiagonal
from .._operators.operator import Operator
from .._operators.probing import Scale, estimate_diagonal
from .._parallel.communicator import Communicator
from .._parallel.ordering import Ordering

_DIGEST_SCALE = 1e5  # Five digits tell sets of vectors apart, and rounding seldom changes them.
_MOST_UNFELT_CHANGE = 0.02  # A change of a vector below this share of the goal does not show in its residual.
# With more deflated vectors for each new direction, a test is cheaper than a second projection.
_MOST_DEFLATED_PER_DIRECTION = 2
# So little of a deflated vector is harmless, as a direction enters a Ritz vector in proportion to its residual.
_MOST_DEFLATED_PART = 1e-13


@dataclass(frozen=True)
class Pencil:
    """Ω with all that a solver must know about it: its size, its diagonal, and the eigenvectors to leave out."""

    omega: Operator
    approximation: Operator
    """What the preconditioners are built from, as KSP's Pmat is. It is Ω itself, unless zero modes are being lifted."""
    scale: Scale
    _diagonal: Callable[[], BlockDiagonal]
    direct: Direct
    """Forms, gathers and factors the approximation."""
    ordering: Ordering
    """Of the host's vectors."""
    symplectic: bool
    """The user gave M, and is spoken to in its terms."""
    deflated: Block
    """Known eigenvectors, C_n-orthonormal, that the wanted ones must be orthogonal to."""
    deflated_values: Array
    deflated_error: float = 0.0
    """The largest normalized residual of those eigenvectors."""
    projected: bool = False
    """Residuals leave out the part that the errors of the deflated vectors cause."""
    given_norm: float = 0.0
    """The paper's ‖Ω‖, which the user's tolerance refers to. It is that of Ω with its masks, and without the shift."""
    shift: float = 0.0
    """What was added to an A without B, and so to every eigenvalue, to give it an origin that suits the methods."""
    shiftable: bool = False
    """A negative root is no error, because the caller will then try again with a lower origin."""
    soft: bool = False
    """Ω may have zero modes, which this pencil has stiffened. A shell is then formed only as a last resort."""
    balance: Array | None = None
    """F, where this is FMF for the user's M."""
    paired: bool = False
    """It holds k and −k, and the user's problem is that of k."""
    both_momenta: bool = False
    """For a paired pencil: the states of −k are wanted too."""
    advice: frozenset[str] = frozenset()
    """The options that an error may advise, because the call takes them and they were not given."""

    @classmethod
    def of(cls, omega: Operator, scale: Scale, ordering: Ordering, symplectic: bool) -> Pencil:
        @cache
        def diagonal() -> BlockDiagonal:
            return BlockDiagonal(omega.space, omega.diagonal or estimate_diagonal(omega, scale), scale)

        nothing = omega.space.empty(0), np.zeros(0)
        return cls(omega, omega, scale, diagonal, Direct(omega), ordering, symplectic, *nothing, given_norm=scale.norm)

    def with_operator(self, omega: Operator) -> Pencil:
        """For another form of the same Ω."""
        other = Pencil.of(omega, self.scale, self.ordering, self.symplectic)
        built = {name: getattr(other, name) for name in ("omega", "approximation", "_diagonal", "direct")}
        return replace(self, **built)

    def applying(self, omega: Operator) -> Pencil:
        """For an Ω that is close to this one, and is preconditioned as this one is."""
        return replace(self, omega=omega)

    @property
    def diagonal(self) -> BlockDiagonal:
        """That of a shell which offers none is estimated when it is first needed."""
        return self._diagonal()

    @property
    def exact_direct(self) -> Direct:
        """Forms, gathers and factors Ω itself, and not the approximation."""
        return self.direct if self.approximation is self.omega else Direct(self.omega)

    @property
    def space(self) -> Space:
        return self.omega.space

    @property
    def comm(self) -> Communicator:
        return self.omega.comm

    @property
    def masked(self) -> bool:
        """Whether huge diagonal entries keep some transitions out of the low states."""
        return self.space.damping is not None

    @property
    def masks(self) -> int:
        """How many there are. Collective."""
        return 0 if self.space.damping is None else int(self.comm.sum(int((self.space.damping < 1).sum()))[0])

    @property
    def remaining(self) -> int:
        """How many eigenpairs there are to find."""
        return self.space.n - len(self.deflated)

    @property
    def unmasked(self) -> int:
        """How many of those lie below the masks, or all if none does. Collective."""
        return self.remaining - masks if (masks := self.masks) < self.remaining else self.remaining

    @property
    def one_momentum(self) -> bool:
        """Whether it holds both k and −k, and only the states of k are wanted."""
        return self.paired and not self.both_momenta

    @property
    def wanted_states(self) -> int:
        """How many of the remaining eigenpairs belong to the user's problem."""
        return self.remaining - self.space.n // 2 * self.one_momentum

    def to_user(self, block: Block) -> Block:
        return block if self.balance is None else block.space.block(block.local * self.balance)

    def from_user(self, block: Block) -> Block:
        block = self.space.adopt(block)
        return block if self.balance is None else block.space.block(block.local / self.balance)

    def deflating(self, Z: Block, known: tuple[Array, Array, Array]) -> Pencil:
        """The same pencil without these eigenpairs too. `known` is their `Residuals`."""
        theta, residuals, _ = known
        vectors = self.space.join(self.deflated, Z) if len(self.deflated) else Z
        values, error = np.append(self.deflated_values, theta), float(residuals.max(initial=self.deflated_error))
        return replace(self, deflated=vectors, deflated_values=values, deflated_error=error)

    def digest_of_deflated(self) -> int:
        """A number that tells sets of deflated vectors apart, and that rounding seldom changes."""
        overlaps = self.comm.sum(self.deflated.gram(self.space.random(1, 47)))[0]
        return round(_DIGEST_SCALE * float(np.log1p(stacks.squares(overlaps).sum())))

    def residuals(self, Z: Block, OZ: Block, theta: Array, R: Block, goal: float = 0.0) -> None:
        """Writes ΩZ − C_n ZΘ to R, which may be OZ.

        An error on a mask costs almost no energy, so Rayleigh–Ritz leaves a residual there. That is removed by a change
        of Z, if the change is below rounding, or too small for the other rows to feel at this normalized `goal`.
        """
        R.assign_residuals(Z, OZ, theta)
        if self.space.damping is not None:
            inverses = np.where(self.space.damping < 1, self.space.damping / self.scale.norm, 0).repeat(
                self.space.width
            )
            removed = R.local * (inverses > 0) * (np.abs(R.local) * inverses < max(EPS, _MOST_UNFELT_CHANGE * goal))
            Z.local -= removed * inverses
            for block in (R,) if R is OZ else (R, OZ):
                block.local -= removed
        self.project(R)

    def project(self, R: Block) -> None:
        """Takes the part along C_n times the deflated vectors out of some residuals, if the pencil is `projected`."""
        if self.projected and len(self.deflated):
            self.deflate(turned := R.signature().copy())
            R.assign(turned.signature())

    def deflate(self, W: Block) -> None:
        if len(self.deflated):
            project(W, [Orthogonal(self.deflated)])

    def deflate_again(self, W: Block) -> None:
        """For a W of unit length. Where many vectors are deflated, one combination of it tells whether to."""
        if len(self.deflated) <= _MOST_DEFLATED_PER_DIRECTION * len(W) or self.has_deflated_part(W):
            self.deflate(W)

    def has_deflated_part(self, W: Block) -> bool:
        """By one combination of the vectors, which have unit length."""
        if not len(self.deflated):
            return False
        sample = W.weighted_sum(np.random.default_rng(len(W)).choice([-1.0, 1.0], len(W)))
        return bool(np.abs(self.comm.sum(self.deflated.skew_gram(sample))[0]).max() >= _MOST_DEFLATED_PART)

    def image_of_deflated(self, coefficients: Stack) -> Block:
        """ΩD @ coefficients, without a product or a copy of D. C_n has the other sign on a partner."""
        mirrored = stacks.skew_right(stacks.skew_left(coefficients[::-1]))
        return self.deflated.combine(
            stacks.per_column(self.deflated_values, self.space.form)[:, None] * mirrored
        ).signature()
