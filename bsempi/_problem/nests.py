"""Matrices of order 2n that are PETSc nests of four blocks."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._assembly import real_form
from .._assembly import rows as row_sources
from .._assembly.rows import Rows
from .._assembly.structure import OR_GENERAL
from .._errors import InputError
from .._operators import shells
from .._operators.operator import Operator
from .._operators.products import MatProduct, is_stored, local_rows
from .._parallel.agreement import require_layout
from .._parallel.layout import Layout
from .._parallel.ordering import Ordering
from .validation import is_mat

_MOST_BLOCK_DIFFERENCE = 1e-3  # No rounding in the host explains a larger relative difference.


def is_nest(matrix: Any) -> bool:
    return is_mat(matrix) and matrix.getType() == "nest" and matrix.getNestSize() == (2, 2)


def ordering_of(nest: Any, host: Layout, name: str) -> Ordering:
    first, second = (np.array(indices.getIndices(), np.int64) for indices in nest.getNestISs()[0])
    sites = Layout(host.comm, host.comm.collect(len(first)))
    lower = np.cumsum([0, *host.comm.collect(len(second))])
    require_layout(lower, sites, f"the rows of the lower half of {name}", "those of its upper half")
    return Ordering(sites, host, first, second)


def stored_quarters(nest: Any, sites: Layout, name: str) -> tuple[Rows, real_form.Quarters] | None:
    """None unless all four blocks are stored or absent."""
    mats = [nest.getNestSubMatrix(i, j) for i in (0, 1) for j in (0, 1)]
    if not all(is_stored(mat) for mat in mats if mat):
        return None
    parts = [
        row_sources.from_local(local_rows(m), sites, name) if m else row_sources.zeros(sites.size, name) for m in mats
    ]
    is_sparse = all(part.is_sparse for part in parts)

    def read(start: int, stop: int) -> Any:
        return tuple(part.read(start, stop) if is_sparse else part.read_dense(start, stop) for part in parts)

    return Rows(name, nest.getSize(), any(part.is_complex for part in parts), is_sparse, read), read


def difference(mat: Any, operator: Operator, ordering: Ordering, sign: float, name: str) -> float:
    """Between a Mat of order 2n and an operator, on a random vector, relatively."""
    g, error = operator.space.random(1, 31), operator.space.empty(1)
    ours = operator.apply(g)
    shells.by_whole(MatProduct(mat, ordering.host, name=name, by_block=False), ordering, sign)(g, error)
    error.local -= ours.local
    squares, size = operator.comm.sum(error.dots(error), ours.dots(ours) + np.finfo(float).tiny)
    return float(np.sqrt(squares / size)[0])


def check_lower_blocks(nest: Any, upper: Operator, ordering: Ordering, sign: float, name: str) -> None:
    if (ratio := difference(nest, upper, ordering, sign, name)) > _MOST_BLOCK_DIFFERENCE:
        raise InputError(
            f"the lower blocks of the nest {name} differ by {ratio:.1e}, relatively, from what its upper blocks "
            "imply. Is H given as Ω or the reverse, or is B Hermitian rather than symmetric? "
            f"{OR_GENERAL}"
        )
