"""The preconditioner that an iteration starts with. `auto` may move on from it, once it has seen the convergence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .facts import Facts
from .request import InDatabase, Request
from .sizes import SEARCH_BLOCK

FACTORS = ("factor", "shifted-factor", "cholesky")
"""The preconditioners that hold a factor of the whole matrix."""
_MOST_OFF_DIAGONAL_SHARE = 0.2  # A diagonal that is nearer to Ω than this is tried first, because it costs nothing.
_MOST_ITERATIONS_FOR_FACTOR = 30  # Otherwise a factor is made at once, if it costs less than the iterations it saves.
_BLOCK_PRODUCTS = 24  # An iteration multiplies a block with a small matrix or another block about so many times.

_LARGEST_CORE = 2000  # The core has at most so many transitions, because every rank may have to diagonalize it.
# A real and a complex core take about two iterations, if the cube of their order is this share of an iteration's flops.
_CORE_CUBE_PER_FLOP = {True: 0.1, False: 0.04}
_LEAST_CORE_PER_PAIR = 3  # A core of fewer transitions for each wanted pair says no more than the diagonal.
# From so many blocks on, many iterations share the core, and one of so few transitions for each pair still pays.
_LEAST_BLOCKS_IN_WINDOWS, _LEAST_CORE_PER_PAIR_IN_WINDOWS = 2, 1.25
# A library works in double precision and waits for messages, so it only gains from so many ranks and this order on.
_LEAST_RANKS_TO_SHARE_CORE, _LEAST_SHARED_CORE = 4, 500
_CORE_MATRICES = 4  # Its decomposition holds so many matrices at once.


class FirstPreconditioner(NamedTuple):
    """It serves blocks of `block_size` pairs among the lowest `reach`."""

    name: str
    """One that a user can name, "shifted-core", "model", or "given" for one of the host's or one that is made."""
    block_size: int
    reach: int
    core: int = 0
    """The transitions of lowest energy that "shifted-core" treats exactly."""
    shares_core: bool = False

    def memory(self, facts: Facts) -> float:
        """On the fullest rank."""
        if self.name in FACTORS:
            return facts.factor().bytes(shifted=self.name == "shifted-factor")
        entry = (4 if facts.real else 8) * (2 / facts.ranks if self.shares_core else 1)
        return entry * _CORE_MATRICES * self.core**2


def first_preconditioner(facts: Facts, request: Request, k: int, reach: int) -> FirstPreconditioner:
    """A factor that `auto` wants, or "shifted-factor" starts with, gives way to multigrid where it does not fit."""
    if (name := request.preconditioner_name) is None:
        from_options = isinstance(request.preconditioner, InDatabase)
        return FirstPreconditioner("model" if request.model else "from options" if from_options else "given", k, reach)
    if name not in ("auto", "shifted-factor"):
        return FirstPreconditioner(name, k, reach)
    if name == "shifted-factor" or needs_factor(facts, k):
        if facts.factor_fits():
            return FirstPreconditioner("factor" if name == "auto" else name, k, reach)
        if facts.storage.is_sparse:
            return FirstPreconditioner("multigrid", k, reach)
    return diagonal_or_core(facts, k, reach)


def for_search(facts: Facts, request: Request) -> FirstPreconditioner:
    """That of a search for a root below the pairs that were found."""
    return first_preconditioner(facts, request, SEARCH_BLOCK, SEARCH_BLOCK)


def diagonal_or_core(facts: Facts, k: int, reach: int) -> FirstPreconditioner:
    """The core of a shell costs products, which only several windows repay."""
    in_windows = reach > _LEAST_BLOCKS_IN_WINDOWS * k
    flops = iteration_flops(facts, k) / facts.ranks * facts.storage.has_entries
    affordable = int(np.cbrt(flops * reach / k * _CORE_CUBE_PER_FLOP[facts.real]))
    size = min(max(affordable, _LEAST_CORE_PER_PAIR * reach * in_windows), _LARGEST_CORE, facts.n // 2)
    useful = size >= (_LEAST_CORE_PER_PAIR_IN_WINDOWS if in_windows else _LEAST_CORE_PER_PAIR) * reach
    size = min(size, facts.n - facts.masks)
    if not (useful and size and (facts.copyable or facts.storage.has_entries) and facts.has_small_b()):
        return FirstPreconditioner("shifted-diagonal", k, reach)
    shared = facts.ranks >= _LEAST_RANKS_TO_SHARE_CORE and size >= _LEAST_SHARED_CORE and facts.library() is not None
    return FirstPreconditioner("shifted-core", k, reach, size, shared)


def needs_factor(facts: Facts, k: int) -> bool:
    """Whether it is plain from the start that the diagonal will not do, for a block of k pairs."""
    if not facts.storage.has_entries or facts.off_diagonal_share() < _MOST_OFF_DIAGONAL_SHARE:
        return False
    return not facts.factor_fits() or facts.factor().flops < _MOST_ITERATIONS_FOR_FACTOR * iteration_flops(facts, k)


def iteration_flops(facts: Facts, k: int) -> float:
    """Those of all ranks, for one product with Ω and the work on a block of k pairs."""
    columns = k * (1 if facts.real else 2)
    return 2 * columns * (facts.entries + _BLOCK_PRODUCTS * (1 + facts.coupled) * facts.n * columns)
