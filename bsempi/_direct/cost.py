"""What a factor of Ω would cost in flops and in memory, without making it or gathering Ω."""

from __future__ import annotations

from typing import NamedTuple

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

MEMORY_SHARE = 0.5  # Copies and factors may take this share of a rank's free memory; the blocks and the host need room.
SHIFTED_COST = 4  # A factor of Ω − σC_n costs so many plain ones, because it is complex or has twice the order.
_BYTES_TO_GATHER = 40  # An entry of a sparse matrix takes so many bytes while the matrix is gathered and ordered.
_BYTES_OF_GRAPH = 12  # A parallel solver takes so many for each entry, because one rank orders the whole graph.
_IMBALANCE = 2  # The fullest rank of a parallel sparse solver holds so many times its even share.
_COPIES_ON_GRID = 1.5  # A shared dense factor takes so many shares of the matrix, with the buffers in which it moves.


class FactorCost(NamedTuple):
    """The Cholesky factor of an Ω with so many real `entries`. With `shifted`, a method is about that of Ω − σC_n."""

    storage: Storage
    entries: float
    n: int
    real: bool
    coupled: bool
    factor: Cost
    """Its entries, and the flops to make it once."""
    ranks: int
    shared: bool
    """The ranks make it together, and none holds all of it."""

    @property
    def flops(self) -> float:
        """Those of all ranks together, to factor Ω and, if it is a shell, to form it first."""
        forming = 2 * self.entries * self.order(shifted=False) * (not self.storage.has_entries)
        return forming + self.factor.flops * (1 if self.shared else self.ranks)

    def bytes(self, shifted: bool) -> float:
        """The memory of the fullest rank for the factor, and for any copy that it needs."""
        storage, entries, size = self.storage, self.entries, SHIFTED_COST if shifted else 1
        if self.shared and not storage.is_sparse:
            return 8 * entries * (_COPIES_ON_GRID * size + (not storage.has_entries)) / self.ranks
        if self.shared:
            own = _IMBALANCE * parallel_ldl.bytes_per_entry() * self.factor.entries / self.ranks
            return (own + _BYTES_OF_GRAPH * entries) * size
        copies = not storage.has_entries or self.ranks > 1
        return max(8 * self.factor.entries * (copies + size), _BYTES_TO_GATHER * entries * storage.is_sparse)

    def order(self, shifted: bool) -> int:
        """That of the largest dense matrix that is factored. Only without a shift do A + B and A − B stay apart."""
        return 2 * self.n if self.coupled and (shifted or not self.real) else self.n

    def fits(self, memory: float, shifted: bool) -> bool:
        """Whether it fits in so many bytes, and in 32-bit integers. Those of LAPACK only count the order."""
        if self.storage.is_sparse:  # A parallel solver counts the graph, and SuperLU both triangles of the factor.
            counted = self.entries if self.shared else 2 * self.factor.entries
        else:
            counted = largest_share(self.order(shifted), self.ranks) if self.shared else 0
        return self.bytes(shifted) <= memory and lapack.is_countable(counted)

    def require_countable(self, shifted: bool) -> None:
        """Refuses a dense factor whose shares ScaLAPACK cannot count."""
        if self.shared and not self.storage.is_sparse:
            order = self.order(shifted)
            what = f"a factor of order {order:,}"
            limits.require_countable(lambda ranks: largest_share(order, ranks), self.ranks, what, "ScaLAPACK")


def has_parallel_sparse_solver() -> bool:
    return parallel_ldl.package() is not None


def of_dense_factor(entries: float, order: int) -> Cost:
    return Cost(entries, entries * order / 3)


def of_factor(operator: Operator) -> Cost:
    rows = operator.space.rows
    if not isinstance(operator, SparseOperator):
        return of_dense_factor(operator.entries, rows.size)
    several = rows.comm.size > 1
    costs = [cost_of_profile(*profile_widths(rows, part)) if several else cost(part) for part in operator.parts]
    return Cost(*np.sum(costs, axis=0))
