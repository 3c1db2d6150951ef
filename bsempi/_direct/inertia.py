"""The inertia of a gathered Ω − σC_n, which has one negative eigenvalue for each λ between 0 and σ."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._blocks.space import Space
from .._kernels.cholesky import cholesky
from .._kernels.elimination import count_by_elimination as count_dense
from .._kernels.inertia import negative_eigenvalues
from .._kernels.subnormal import in_precision
from .._operators.pairing import charges
from .shifted import plus_diagonal, shifted_matrix

__all__ = ["count_dense"]
ROUGH_ACCURACY = 1e-10  # A count that only guides a search needs no more accuracy than this share of the norm.
_MOST_ROWS_AS_DENSE = 3000  # Up to so many rows, a sparse matrix can afford a dense factorization with pivots.
# The rounding of a factor in single precision cannot use up a shift of this share of the norm.
_LEAST_SHIFT_IN_SINGLE = 1e-3

Counter = Callable[[list[Any], float, float], int | None]


def is_small(space: Space) -> bool:
    return space.form.sectors * space.rows.size <= _MOST_ROWS_AS_DENSE


def _negative(space: Space, matrix: Any, accuracy: float) -> int | None:
    count = negative_eigenvalues(matrix, accuracy)
    return negative_eigenvalues(matrix.toarray(), accuracy) if count is None and is_small(space) else count


def counter(space: Space) -> Counter:
    return lambda matrices, shift, accuracy: _negative(space, shifted_matrix(space, matrices, shift), accuracy)


def counter_for_k(space: Space) -> Counter:
    """Each sector of the Ω that holds both k and −k is the user's Ω, in real coordinates."""
    signs = space.rows.gather(charges(space))

    def count(matrices: list[Any], shift: float, accuracy: float) -> int | None:
        negative = _negative(space, plus_diagonal(matrices[0], -shift * signs), accuracy)
        return None if negative is None or negative % space.width else negative // space.width

    return count


def is_definite(matrices: list[Any], stiffening: float, norm: float) -> bool:
    def definite(matrix: Any) -> bool:
        if not sparse.issparse(matrix) and stiffening > _LEAST_SHIFT_IN_SINGLE * norm:
            single = in_precision(matrix, np.float32, norm)
            single[np.diag_indices(len(single))] += stiffening / norm / 2
            (factor,) = linalg.get_lapack_funcs(("potrf",), (single,))
            if factor(single if single.flags.f_contiguous else single.T, clean=0, overwrite_a=1)[1] == 0:
                return True
        return cholesky(plus_diagonal(matrix, np.full(matrix.shape[0], stiffening))) is not None

    return all(map(definite, matrices))
