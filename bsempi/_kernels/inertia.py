"""The number of negative eigenvalues of a Hermitian matrix, by Sylvester's law of inertia."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .cholesky import unpivoted_lu


def negative_eigenvalues(matrix: Any, accuracy: float) -> int | None:
    """None if a sparse factorization, which does not pivot, errs by more than `accuracy` in the matrix."""
    if not sparse.issparse(matrix):
        name = "hetrf" if np.iscomplexobj(matrix) else "sytrf"
        factor, query = linalg.get_lapack_funcs((name, f"{name}_lwork"), (matrix,))
        ldl, pivots, _ = factor(matrix, lower=True, lwork=int(np.real(query(len(matrix), lower=True)[0])))
        # Each 2×2 pivot of Bunch and Kaufman has one eigenvalue of each sign.
        return int((ldl.diagonal().real[pivots > 0] < 0).sum() + (pivots < 0).sum() // 2)
    lu = unpivoted_lu(matrix)
    if lu is None:
        return None
    upper, order = lu.U, np.argsort(lu.perm_c)
    x = np.random.default_rng(0).standard_normal((matrix.shape[0], 4))
    error = lu.L @ (upper @ x[order]) - (matrix @ x)[order]
    return int((upper.diagonal().real < 0).sum()) if np.abs(error).max() <= accuracy else None
