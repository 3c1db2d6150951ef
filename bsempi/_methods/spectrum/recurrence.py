"""The spectrum that a few dipole vectors see, by a structure-preserving Lanczos recurrence.

JΩ is skew in the Ω inner product, and has the eigenvalues ±iλ. In its eigenvectors, Jd has the weights λ|d̄X + dY|². So
the recurrence from Jd, which has no diagonal, gives a Gauss quadrature for them with exactly paired nodes. It needs no
orthogonalization, and so keeps only two vectors for each d. M. Shao, F. H. da Jornada, L. Lin, C. Yang, J. Deslippe and
S. G. Louie run it on the square of H, in "A structure preserving Lanczos algorithm for computing the optical absorption
spectrum".

The spectrum of a general problem is not symmetric about zero, and neither is that of A alone. There the recurrence is
the ordinary one for C_nΩ, which is symmetric in the Ω inner product, and it has a diagonal.
"""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from ..._blocks.block import Block
from ..._kernels.stacks import Array
from ..._operators.masks import WithoutMasks
from ..._operators.operator import Operator
from ..._operators.pairing import charges, side_by_side
from ..._pencil.definiteness import least_curvature, refuse_if_soft, refuse_unfactored
from ..._pencil.pencil import Pencil
from .audit import Audit
from .quadrature import beta_and_alpha

_LEAST_NEW_LENGTH = 1e-12  # A new vector this short beside the last is rounding alone.


class TooRoughError(Exception):
    """A rough product has made Ω look indefinite, which only the exact one may decide."""


class Recurrence:
    """One recurrence for each row of `dipoles`, which holds this rank's entries. They all share one block product."""

    def __init__(self, pencil: Pencil, dipoles: Array) -> None:
        self._pencil, self._count, space = pencil, len(dipoles), pencil.space
        self.has_diagonal, self._length = pencil.paired or space.hermitian, 2 * space.sites.local
        self.pairs = -(-16 * len(dipoles) // space.pair_bytes)
        self._next, self._last, self._image = (space.zeros(self.pairs) for _ in range(3))
        self._dipoles = side_by_side(dipoles, dipoles) if pencil.paired else dipoles
        self.restart()

    def restart(self) -> None:
        start = np.stack([self._dipoles.real, self._dipoles.imag], axis=1 if self._pencil.space.split else 2)
        self._vectors(self._last)[:] = start.reshape(self._vectors(self._last).shape)
        self._last.assign(self._pencil.to_user(self._last))  # a source scales inversely to a state
        if isinstance(self._pencil.omega, WithoutMasks):
            self._pencil.omega.reduce(self._last)
        self._vectors(self._next)[:] = self._turned(self._last)
        self._last.local[:] = 0
        self._coefficients: list[Array] = []
        self._audit: Audit | None = None
        self._inherited = self.product_error = 0.0
        """The relative change of Ω that rough products have made, as far as `audit` has measured it."""
        self.audited = True

    @property
    def steps(self) -> int:
        return len(self._coefficients)

    @property
    def exhausted(self) -> bool:
        """Whether every recurrence has spanned an invariant subspace, so that the quadrature is exact."""
        return self.steps > 0 and not self._last_lengths().any()

    def _last_lengths(self) -> Array:
        return beta_and_alpha(self._coefficients[-1][None])[0][0]

    def _vectors(self, block: Block) -> Array:
        """A view with one real vector of order 2n in each row."""
        return block.local.view(float).ravel()[: self._count * self._length].reshape(self._count, self._length)

    def _turned(self, block: Block) -> Array:
        """J times each vector, or C_n where the recurrence has a diagonal."""
        vectors = self._vectors(block)
        if self._pencil.paired:
            return vectors * np.tile(charges(full := block.space.full), full.form.sectors)
        if self.has_diagonal:
            return vectors.copy()
        if block.space.split:
            real, imaginary = np.hsplit(vectors, 2)
            return np.hstack([imaginary, -real])
        return (-1j * vectors.view(complex)).view(float)

    def step(self, omega: Operator) -> None:
        """`omega` may be rough. The first step is always exact, because the dipoles may be of any length."""
        pencil, new, last = self._pencil, self._vectors(self._next), self._vectors(self._last)
        if rough := omega.rounding > 0 and self.steps > 0:
            length = np.sqrt(pencil.scale.norm)
            omega.apply(pencil.space.block(self._next.local / length), self._image).local *= length
        else:
            pencil.omega.apply(self._next, self._image)
        image = self._vectors(self._image)
        turned = self._turned(self._image)
        products = (np.einsum("ij,ij->i", *pair) for pair in ((new, image), (new, new), (image, turned)))
        energies, squares, diagonal = pencil.comm.sum(*products)
        scale = self._last_lengths() if self.steps > 1 else 0.0
        live = pencil.scale.norm * squares > np.square(_LEAST_NEW_LENGTH * scale)
        if (soft := live & (energies <= least_curvature(pencil) * squares)).any():
            if rough:
                raise TooRoughError
            self._refuse(int(soft.argmax()))
        lengths = np.sqrt(np.where(live, energies, 0.0))
        inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=live)[:, None]
        if self.has_diagonal:
            diagonal *= np.square(inverse[:, 0])
            following = inverse * (turned - diagonal[:, None] * new) - lengths[:, None] * last
        else:
            following = inverse * turned + lengths[:, None] * last
        last[:], new[:] = inverse * new, following
        if rough:
            self._audit, self.audited = self._audit or Audit(pencil.comm, last.shape, omega.rounding), False
            self._audit.add(last, inverse * image, squares * np.square(inverse[:, 0]))
        self._coefficients.append(np.stack([lengths, diagonal], axis=1) if self.has_diagonal else lengths)

    def audit(self) -> float:
        """Brings `product_error` up to date. After rough steps that takes an exact product."""
        if self._audit and not self.audited:
            self.product_error = float(np.hypot(self._inherited, self._audit.relative_error(self._exact_images)))
        self.audited = True
        return self.product_error

    def _exact_images(self, groups: Array) -> Array:
        block = self._pencil.space.zeros(len(groups) * self.pairs)
        parts = [slice(first, first + self.pairs) for first in range(0, len(block), self.pairs)]
        for part, vectors in zip(parts, groups, strict=True):
            self._vectors(block[part])[:] = vectors
        image = self._pencil.omega.apply(block)
        return np.array([self._vectors(image[part]) for part in parts])

    def _refuse(self, index: int) -> NoReturn:
        """By the pair that holds this vector. Without B, a real problem has its two parts in a pair each."""
        first = 16 * index // self._pencil.space.pair_bytes
        if self._pencil.space.pair_bytes < 16:
            refuse_if_soft(self._pencil, self._next[first + 1 :][:1])
        refuse_unfactored(self._pencil, self._next[first:][:1])

    @property
    def coefficients(self) -> Array:
        """In the form that `quadrature` describes."""
        return np.reshape(self._coefficients, (self.steps, self._count, *[2] * self.has_diagonal))

    def vectors(self) -> Block:
        return self._pencil.space.join(self._next, self._last)

    def restore(self, vectors: Block, coefficients: Array, product_error: float) -> None:
        vectors, self._inherited, self.product_error = self._pencil.space.adopt(vectors), product_error, product_error
        self._next.assign(vectors[: self.pairs])
        self._last.assign(vectors[self.pairs :])
        self._coefficients = list(coefficients)
