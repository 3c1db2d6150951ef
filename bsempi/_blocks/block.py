"""A block of structured vectors in real coordinates, distributed by rows.

A vector [X; Y] and its partner [Ȳ; X̄] span the same plane as the pair u = X + Ȳ, v = i(X − Ȳ) does over the
reals. In these coordinates Ω is real symmetric, J = −i is real skew, and

    Ωu = λJv,   Ωv = −λJu,   uᵀJv = ‖X‖² − ‖Y‖².

Without B the vectors have Y = 0, so that v = iu, and `HermitianBlock` holds only X.

Inner products are this rank's contribution, so that callers can sum several in one reduction.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._kernels.stacks import Array, Stack, tr
from .._parallel.runtime import PETSc

if TYPE_CHECKING:
    from .space import Space

_PANEL_BYTES = 2**22  # Temporaries of this size stay in the cache, and never add up to a block.


class Block:
    """Each pair is one column [u; v] of a PETSc dense Mat, and `local` is its local array as (pairs, 2, rows).

    `block[i:j]` shares the Mat. As in SLEPc's BV, a product acts on the Mat's active columns, so that no range needs a
    Mat or a set-up of its own.
    """

    def __init__(self, space: Space, local: Array, whole: Block | None = None, first: int = 0) -> None:
        self.space, self.local = space, local
        self._whole, self._first = whole, first
        self._mat: Any = None

    def __len__(self) -> int:
        return len(self.local)

    def __getitem__(self, pairs: slice) -> Block:
        whole = self if self._whole is None else self._whole
        return type(self)(self.space, self.local[pairs], whole, self._first + pairs.indices(len(self))[0])

    # The PETSc Mat. It is made for the first product, and lasts until the end of that public call.

    def activate(self, *, create: bool = True) -> Any:
        """The Mat, with this block's columns active. Without `create` it is None where there is none yet."""
        whole = self if self._whole is None else self._whole
        if not whole._mat:
            if not create:
                return None
            self.store_in(PETSc.Mat().create(self.space.comm.petsc))
        whole._mat.setAttr("active", slice(self._first, self._first + len(self)))
        return whole._mat

    def store_in(self, mat: Any) -> None:
        """Makes a new Mat the dense Mat of this block, on the block's memory."""
        whole, space = self if self._whole is None else self._whole, self.space
        assert whole.local.flags.c_contiguous
        columns = whole.local.reshape(len(whole), math.prod(whole.local.shape[1:])).view(PETSc.ScalarType)
        mat.setSizes((space.column_sizes, (PETSc.DECIDE, len(whole))))
        mat.setType("dense")
        mat.setPreallocationDense(columns.T)
        mat.setAttr("__array__", None)  # the memory goes with the block, and need not wait for a collective call
        whole._mat = space.comm.temporary(mat)
        self.activate()

    # Views and copies.

    @property
    def sectors(self) -> Array:
        """A view of shape (sectors, columns, rows), as in `_kernels.stacks`."""
        local = self.local
        return local.swapaxes(0, 1) if self.space.split else local.reshape(1, 2 * len(local), local.shape[2])

    @property
    def columns(self) -> Array:
        """A view of u₁, v₁, u₂, … as vectors of length n, which are real or complex as the problem is."""
        pairs, halves, rows = self.local.shape
        return self.local.reshape(pairs * halves, rows).view(self.space.scalar)

    def panels(self) -> Iterator[slice]:
        step = 2 * max(256, _PANEL_BYTES // (32 * max(len(self), 1)))
        return (slice(start, start + step) for start in range(0, self.local.shape[2], step))

    def at(self, rows: slice | Array) -> Block:
        """Some local rows alone: a view of a slice, and a copy of a list."""
        return self.space.block(self.local[..., rows] if isinstance(rows, slice) else self.local.take(rows, axis=2))

    def copy(self) -> Block:
        return self.space.block(self.local.copy())

    def chosen(self, pairs: Array) -> Block:
        """A copy of these pairs, by their indices or a mask."""
        return self.space.block(self.local[pairs])

    def scaled(self, factors: Array) -> Block:
        return self.space.block((self.local.view(float) * factors[:, None, None]).view(self.local.dtype))

    def signature(self) -> Block:
        """C_n applied to each vector: (u, v) becomes (Jv, −Ju). In a split space this is a view."""
        swapped = self.local[:, ::-1]
        if not self.space.split:
            swapped = (swapped.view(complex) * np.array([[-1j], [1j]])).view(float)
        return self.space.block(swapped)

    def resonant(self) -> Block:
        """[X; 0] of each [X; Y]."""
        return self.space.block((self.local + self.signature().local) / 2)

    def halves(self) -> tuple[Array, Array]:
        """X and Y, each of shape (pairs, local sites)."""
        u, v = self.local[:, 0], self.local[:, 1]
        if self.space.split:
            return (u + v) / 2, (u - v) / 2
        u, iv = u.view(complex), 1j * v.view(complex)
        return (u - iv) / 2, (u + iv).conj() / 2

    def phase_space(self) -> tuple[Array, Array]:
        """Positions and momenta: the real and the imaginary parts of u and v."""
        if self.space.split:
            return self.local * np.array([[1.0], [0.0]]), self.local * np.array([[0.0], [1.0]])
        return self.local[..., 0::2], self.local[..., 1::2]

    # Inner products.

    def gram(self, W: Block) -> Stack:
        """UᵀW."""
        self._count(len(W))
        return self.sectors @ tr(W.sectors)

    def skew_gram(self, W: Block) -> Stack:
        """UᵀJW, the C_n Gram matrix."""
        if not self.space.split and len(self) < len(W):  # J goes on the narrower block
            return -tr(W.skew_gram(self))
        self._count(len(W))
        if self.space.split:
            K = self.sectors @ tr(W.sectors[::-1])
            K[1] *= -1
            return K
        K = np.zeros((1, 2 * len(self), 2 * len(W)))
        for rows in W.panels():
            K += self.sectors[..., rows] @ tr((W.sectors[..., rows].view(complex) * -1j).view(float))
        return K

    def dots(self, W: Block) -> Array:
        """Re zᴴw for each vector z and the matching w of W."""
        return np.einsum("jhr,jhr->j", self.local.view(float), W.local.view(float)) / self.local.shape[1]

    def squared_lengths(self) -> Array:
        """Of each column of each sector."""
        real = self.sectors.view(float)
        return np.einsum("scr,scr->sc", real, real)

    def site_weights(self) -> Array:
        """The sum of |X|² + |Y|² over the vectors, for each local site."""
        real = self.local.view(float)
        return np.einsum("jhr,jhr->r", real, real).reshape(-1, self.space.reals).sum(axis=1) / real.shape[1]

    def signed_dots(self, W: Block) -> Array:
        """Re zᴴC_n w, likewise."""
        return sum((self.at(rows).signature().dots(W.at(rows)) for rows in self.panels()), np.zeros(len(self)))

    # Combinations and updates.

    def combine(self, coefficients: Stack, out: Block | None = None) -> Block:
        """U @ coefficients. `out` may overlap U."""
        out = self.space.empty(coefficients.shape[2] // self.space.width) if out is None else out
        self._count(len(out))
        source, target, weights = self.sectors, out.sectors, self._transposed(coefficients)
        if not np.may_share_memory(source, target):
            np.matmul(weights, source, out=target)
            return out
        for rows in out.panels():
            target[..., rows] = weights @ source[..., rows]
        return out

    def weighted_sum(self, weights: Array) -> Block:
        """One pair."""
        return self.space.block(np.tensordot(weights, self.local, axes=1)[None])

    def subtract(self, U: Block, coefficients: Stack) -> None:
        """W −= U @ coefficients."""
        self._count(len(U))
        source, target, weights = U.sectors, self.sectors, self._transposed(coefficients)
        for rows in self.panels():
            target[..., rows] -= weights @ source[..., rows]

    def assign(self, other: Block) -> None:
        self.local[:] = other.local

    def assign_residuals(self, Z: Block, OZ: Block, theta: Array) -> None:
        """ΩZ − C_n Z Θ."""
        for rows in Z.panels():
            np.subtract(OZ.local[..., rows], Z.at(rows).signature().scaled(theta).local, out=self.local[..., rows])

    def keep(self, pairs: Array) -> Block:
        """Moves these pairs, which are in ascending order, to the front, and returns them."""
        for target, source in enumerate(pairs):
            if target != source:
                self.local[target] = self.local[source]
        return self[: len(pairs)]

    def _transposed(self, coefficients: Stack) -> Array:
        return coefficients.swapaxes(1, 2)

    def _count(self, pairs: int) -> None:
        space = self.space
        space.comm.profile.add_flops(2 * self.local.shape[1] * space.reals**2 * len(self) * pairs * space.n)
