"""Ω − σC_n as a matrix, for its factor and its inertia."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.space import Space
from .._kernels.stacks import Array
from .._operators.stored import interleave


def shifted_rows(space: Space, parts: list[Any], shift: float) -> Any:
    """This rank's sparse rows of it, real, with each row of u followed by that of v.

    Where the space is not split, it has every eigenvalue twice.
    """
    rows = space.rows
    index = np.arange(rows.start, rows.stop)
    columns, signs = (index, np.ones(rows.local)) if space.split else (index ^ 1, 1.0 - 2 * (index % 2))
    coupling = sparse.csr_matrix((-shift * signs, (index - rows.start, columns)), (rows.local, rows.size))
    return interleave(parts[0], coupling, coupling if space.split else -coupling, parts[-1])


def shifted_matrix(space: Space, matrices: list[Any], shift: complex) -> Any:
    """The whole of it: A − σI without B, real on [u; v] in a split space, and otherwise complex Hermitian on u + iv."""
    if space.hermitian:
        return plus_diagonal(matrices[0], np.full(space.n, -shift))
    order, is_sparse = matrices[0].shape[0], sparse.issparse(matrices[0])
    if len(matrices) == 2:
        coupling = -shift * (sparse.identity(order) if is_sparse else np.eye(order))
        return (sparse.bmat if is_sparse else np.block)([[matrices[0], coupling], [coupling, matrices[1]]])
    if is_sparse:
        return matrices[0] + sparse.kron(sparse.identity(order // 2), 1j * shift * np.array([[0, 1], [-1, 0]]))
    matrix, q = matrices[0].astype(complex), np.arange(0, order, 2)
    matrix[q, q + 1] += 1j * shift
    matrix[q + 1, q] -= 1j * shift
    return matrix


def at_complex_shift(inverse: Callable[[Array, str], Array], columns: Array, split: bool) -> Array:
    """The first half of the columns are real parts, and the second half their imaginary parts, as in the answer.

    These are the parts that are even and odd under z ↦ z̄, whether or not Ω is real. `inverse` solves for each of some
    columns with Ω − zC_n ("N"), or with its adjoint ("H").
    """
    real, imaginary = np.split(columns, 2)
    x = inverse(real + 1j * imaginary, "N")
    if split:
        return np.concatenate([x.real, x.imag])
    y = inverse(real - 1j * imaginary, "H")
    return np.concatenate([(x + y) / 2, (x - y) / 2j])


def plus_diagonal(matrix: Any, diagonal: Any) -> Any:
    if sparse.issparse(matrix):
        return matrix + sparse.diags(diagonal)
    matrix = matrix.astype(np.result_type(matrix, diagonal))
    matrix[np.diag_indices(len(matrix))] += diagonal
    return matrix
