"""What a factor of Ω would cost in flops and in memory, without making it or gathering Ω."""

from __future__ import annotations

import numpy as np

from .._kernels import lapack
from .._kernels.cholesky import Cost, cost, cost_of_profile
from .._operators.operator import Operator
from .._operators.storage import Storage
from .._operators.stored import SparseOperator
from .._parallel import limits
from .._parallel.cyclic import largest_share
from . import parallel_ldl
from .levels import profile_widths

MEMORY_SHARE = 0.5  # of a rank's free memory, for copies and factors; the rest is for the blocks and the host
_SPARSE_BYTES = 40  # for each entry of a sparse matrix, while it is gathered and ordered
_GRAPH_BYTES = 12  # the same for a parallel solver, which orders the whole graph on a rank
_IMBALANCE = 2  # of a parallel solver's memory
_CYCLIC_COPIES = 1.5  # of a rank's share of a dense matrix: its factor, and the buffers in which it moves
SHIFTED_COST = 4  # times that of the plain factor, because Ω − σC_n is complex or of twice the order


def of_dense_factor(entries: float, order: int) -> Cost:
    return Cost(entries, entries * order / 3)


def of_factor(operator: Operator) -> Cost:
    rows = operator.space.rows
    if not isinstance(operator, SparseOperator):
        return of_dense_factor(operator.entries, rows.size)
    several = rows.comm.size > 1
    costs = [cost_of_profile(*profile_widths(rows, part)) if several else cost(part) for part in operator.parts]
    return Cost(*np.sum(costs, axis=0))


def factor_bytes(storage: Storage, entries: float, factor: Cost, ranks: int, distributed: bool, shifted: bool) -> float:
    """The memory of the fullest rank for a factor of an Ω with so many entries, and for any copy that it needs."""
    size = SHIFTED_COST if shifted else 1
    if distributed and not storage.is_sparse:
        return 8 * entries * (_CYCLIC_COPIES * size + (not storage.has_entries)) / ranks
    if distributed:
        return (_IMBALANCE * parallel_ldl.bytes_per_entry() * factor.entries / ranks + _GRAPH_BYTES * entries) * size
    copies = not storage.has_entries or ranks > 1
    return max(8 * factor.entries * (copies + size), _SPARSE_BYTES * entries * storage.is_sparse)


def factor_order(n: int, real: bool, coupled: bool, shifted: bool) -> int:
    """That of the largest dense matrix that is factored. Only without a shift do A + B and A − B stay apart."""
    return 2 * n if coupled and (shifted or not real) else n


def factor_is_countable(storage: Storage, entries: float, factor: Cost, order: int, ranks: int, shared: bool) -> bool:
    """Whether 32-bit integers suffice. LAPACK's only count the order, and a parallel sparse solver's the graph."""
    if storage.is_sparse:
        return lapack.is_countable(entries if shared else 2 * factor.entries)  # SuperLU keeps both triangles
    return not shared or lapack.is_countable(largest_share(order, ranks))


def require_countable_factor(order: int, ranks: int) -> None:
    """Of a dense matrix that ScaLAPACK shares."""
    limits.require_countable(
        lambda more: largest_share(order, more), ranks, f"a factor of order {order:,}", "ScaLAPACK"
    )
