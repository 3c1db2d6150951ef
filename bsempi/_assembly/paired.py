"""From a general Ω or H to the stored operator of both k and −k, as `_operators.pairing` describes it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.stacks import Array
from .._operators.stored import StoredOperator, interleave
from .._parallel.layout import Layout
from . import real_form
from .rows import Rows
from .structure import StructureCheck


def from_general(
    sites: Layout, matrix: Rows, quarters: real_form.Quarters, sign: float, labels: Array, check: StructureCheck
) -> StoredOperator:
    """From Ω (`sign` 1) or H (`sign` −1), whose rows `labels` (2×n) hold the two halves."""

    def rows_of(block: int) -> Rows:
        def fetch(start: int, stop: int) -> Any:
            A, B, C, D = quarters(start // 2, (stop + 1) // 2)
            C, D = sign * C.conj(), sign * D.conj()
            rows = _woven(A, D, crossed=False) if block == 0 else _woven(*((C, B) if matrix.columns else (B, C)))
            return rows[start % 2 :][: stop - start]

        name = f"{('the diagonal', 'the coupling')[block]} part of {matrix.name}"
        rows = Rows(name, matrix.shape, matrix.is_complex, matrix.is_sparse, fetch)
        return replace(rows, columns=fetch) if matrix.columns else rows

    hamiltonian = matrix.name if sign < 0 else None
    return real_form.from_paired_blocks(sites.scaled(2), rows_of(0), rows_of(1), check, labels.T.ravel(), hamiltonian)


def _woven(even: Any, odd: Any, *, crossed: bool = True) -> Any:
    """The even and the odd rows, on the columns of their own parity or, if `crossed`, of the other."""
    if sparse.issparse(even):
        none = sparse.csr_matrix(even.shape)
        return interleave(none, even, odd, none) if crossed else interleave(even, none, none, odd)
    rows = np.zeros((2 * len(even), 2 * even.shape[1]), np.result_type(even, odd))
    rows[0::2, int(crossed) :: 2], rows[1::2, 1 - crossed :: 2] = even, odd
    return rows
