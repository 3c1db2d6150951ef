"""Small matrices as stacks of sectors.

A basis of p pairs (u, v) has 2p real columns. In general they all couple, and a Gram or coefficient matrix is a
stack of shape (1, 2p, 2q), in the order u₁, v₁, u₂, v₂, …. With real A and B the u's and the v's live in two sectors
that never mix, and it has shape (2, p, q). NumPy's `@` serves both.

Without B every pair is (x, ix), and each 2×2 block of such a matrix is one complex number. The stack is then complex,
of shape (1, p, q). J is the number −i, and a transpose is a conjugate transpose, so that the same formulas hold.

Ω stays within a sector, while J leads from each to the other. So under a change of basis T, an Ω Gram matrix G
becomes TᵀGT and a C_n Gram matrix K becomes TᵀK T[::-1].
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

Array: TypeAlias = NDArray[Any]
Stack: TypeAlias = NDArray[Any]
"""A small matrix that every rank holds, of shape (sectors, rows, columns)."""
EPS = float(np.finfo(np.float64).eps)


class Form(NamedTuple):
    """How the pairs of a problem are laid out in a stack."""

    sectors: int
    width: int
    """The columns that one pair takes in a sector."""
    dtype: type

    @property
    def columns(self) -> int:
        """Those of one pair in all sectors."""
        return self.sectors * self.width

    def zeros(self, rows: int, columns: int) -> Stack:
        """For so many pairs."""
        return np.zeros((self.sectors, rows * self.width, columns * self.width), self.dtype)


GENERAL, SPLIT, HERMITIAN = Form(1, 2, float), Form(2, 1, float), Form(1, 1, complex)


def form_of(stack: Stack) -> Form:
    return SPLIT if len(stack) == 2 else HERMITIAN if stack.dtype.kind == "c" else GENERAL


def tr(stack: Stack) -> Stack:
    """The transpose of each sector."""
    return stack.swapaxes(-1, -2).conj()


def squares(array: Array) -> Array:
    """The squared modulus of each entry."""
    return np.square(array.real) + np.square(array.imag) if array.dtype.kind == "c" else np.square(array)


def width(stack: Stack) -> int:
    return form_of(stack).width


def per_column(values: Array, form: Form) -> Array:
    """One value for each pair, repeated for each of its columns."""
    return np.repeat(values, form.width)


def columns_of(pairs: Array, form: Form) -> Array:
    """The columns that the pairs of these indices take."""
    return (pairs[:, None] * form.width + np.arange(form.width)).ravel()


def diagonal(gram: Stack) -> Array:
    return np.diagonal(gram, axis1=1, axis2=2).real


def identity(pairs: int, form: Form) -> Stack:
    return np.tile(np.eye(pairs * form.width, dtype=form.dtype), (form.sectors, 1, 1))


def unit_skew(pairs: int, form: Form) -> Stack:
    """J: the C_n Gram matrix of a C_n-orthonormal basis. Its inverse is its transpose."""
    return skew_left(identity(pairs, form))


def skew_left(stack: Stack) -> Stack:
    """J @ stack, without the product."""
    if form_of(stack) is HERMITIAN:
        return -1j * stack
    if form_of(stack) is SPLIT:
        return np.stack([stack[0], -stack[1]])
    out = np.empty_like(stack)
    out[:, 0::2], out[:, 1::2] = stack[:, 1::2], -stack[:, 0::2]
    return out


def skew_solve(overlap: Stack) -> Stack:
    """The coefficients of W's projection on a C_n-orthonormal basis B, from BᵀJW."""
    return skew_left(overlap)[::-1] if len(overlap) == 2 else -skew_left(overlap)


def skew_right(stack: Stack) -> Stack:
    """stack @ Jᵀ, without the product."""
    return tr(skew_left(tr(stack)))


def congruence(G: Stack, T: Stack) -> Stack:
    """The Ω Gram matrix in the basis T."""
    product = tr(T) @ (G @ T)
    return (product + tr(product)) / 2


def skew_congruence(K: Stack, T: Stack) -> Stack:
    """The C_n Gram matrix in the basis T."""
    product = tr(T) @ (K @ T[::-1])
    return (product - tr(product[::-1])) / 2


def mirror_lower(stack: Stack, *, skew: bool) -> Stack:
    """The Gram matrix that has the given lower triangle."""
    if skew and len(stack) == 2:
        first = np.tril(stack[0]) - np.tril(stack[1], -1).T
        return np.stack([first, -first.T])
    strict = np.tril(stack, -1)
    mirrored, index = strict - tr(strict) if skew else strict + tr(strict), np.arange(stack.shape[1])
    own = stack[:, index, index]
    mirrored[:, index, index] = own - own.real if skew else own.real
    return mirrored


def block_diagonal(first: Stack, second: Stack) -> Stack:
    size = first.shape[1]
    out = np.zeros((len(first), size + second.shape[1], size + second.shape[1]), first.dtype)
    out[:, :size, :size], out[:, size:, size:] = first, second
    return out


def real_if_it_is(matrix: Array) -> Array:
    """The Hermitian stacks of a real problem have no imaginary part, and LAPACK is three times faster without it."""
    return matrix if matrix.dtype.kind != "c" or matrix.imag.any() else np.ascontiguousarray(matrix.real)


def inverse_factor(gram: Stack) -> Stack | None:
    """The upper triangular T with TᵀGT = I, by Cholesky. None where G is not positive definite."""
    T = np.empty_like(gram)
    for sector, out in zip(map(real_if_it_is, gram), T, strict=True):
        factor, invert = linalg.get_lapack_funcs(("potrf", "trtri"), (sector,))
        L, failed = factor(sector, lower=True, clean=True)
        if failed:
            return None
        out[:] = tr(invert(L, lower=True, overwrite_c=True)[0])
    return T


def times_complex(factors: Array, parts: Array) -> Array:
    """Along its first axis, `parts` holds real parts and then their imaginary parts, and so does the product."""
    real, imaginary = np.split(parts, 2)
    return np.concatenate(
        [factors.real * real - factors.imag * imaginary, factors.imag * real + factors.real * imaginary]
    )
