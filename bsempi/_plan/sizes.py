"""How many pairs the blocks, the bases and the windows hold."""

from __future__ import annotations

import math
import sys

from .request import Request

# One block is used for up to so many pairs, and a window of so many beyond that. LOBPCG's small problem grows fastest.
# A Lanczos restart solves its own once for many steps, and beside a host's products that of Davidson is cheap.
MOST_IN_ONE_BLOCK = {"adaptive": 40, "gd": 64, "lanczos": 256}
WINDOW = {"adaptive": 32, "gd": 48, "lanczos": 192}
FREE_PAIRS = 4  # The space must hold so many beyond [Z, P, W], or no independent directions are found.
LOBPCG_BLOCKS = 7  # LOBPCG holds so many blocks: [Z, P, W], their products, and the result.

_DAVIDSON_LEAST_SPARE, _DAVIDSON_SPARE_SHARE = 3, 0.1  # It needs few spare vectors, because its basis does their work.
_DAVIDSON_BLOCKS, _DAVIDSON_USUAL_BASIS = 8, 160  # A basis of more blocks, or more pairs, saves few more products.
_DAVIDSON_LEAST_BLOCKS = 7  # A smaller basis does not hold what a restart keeps, with the next directions.
INTERIOR_BLOCKS = 10  # Near a shift the basis has so many, because pairs on both sides of the energy are kept.
INTERIOR_WINDOW = 32  # One shift serves at most so many pairs, because those further from it converge slowly.
_LEAST_INTERIOR_BLOCK = 16  # So many pairs outnumber the copies of a crystal's levels.

_LANCZOS_FIRST_BLOCK = 2  # So many pairs with B find four copies of a level, which is enough for most problems.
_LANCZOS_LEAST_STEPS = 12  # With fewer steps between restarts, too much of the Krylov space is lost.

SEARCH_BLOCK = 4  # A search for a missed root takes so many random pairs, which cannot all lack it by chance.
DAVIDSON_SEARCH_BLOCK = 2  # Where products are costly, a root then hides only if both random vectors nearly lack it.
FIRST_BATCH = 32  # Up to so many pairs are sought in a range before its states are counted, which takes a factor.


def block_size(method: str, count: int, remaining: int) -> int:
    if method == "gd":
        return min(remaining, count + max(_DAVIDSON_LEAST_SPARE, math.ceil(_DAVIDSON_SPARE_SHARE * count)))
    return Request(count, 0.0).block(remaining)


def largest_block(remaining: int) -> int:
    """With more pairs, the search space of LOBPCG would fill the whole space."""
    return (remaining - FREE_PAIRS) // 3


def next_window(left: int, most: int) -> int:
    """The windows are equal, so that the last has new vectors too."""
    return math.ceil(left / math.ceil(left / most))


def davidson_basis(k: int) -> int:
    return max(_DAVIDSON_BLOCKS * k, _DAVIDSON_USUAL_BASIS)


def davidson_capacity(k: int, in_space: int, in_memory: float) -> int:
    """The pairs that the basis holds. Zero where too few fit in the space, or with their products in the memory."""
    pairs = int(min(davidson_basis(k), in_memory / 2 - 2 * k, in_space - k))
    return pairs if pairs >= _DAVIDSON_LEAST_BLOCKS * k else 0


def interior_block(request: Request) -> int:
    return max(request.for_count(min(request.count, INTERIOR_WINDOW)).block(sys.maxsize), _LEAST_INTERIOR_BLOCK)


def lanczos_block(coupled: bool) -> int:
    """Without B a vector has no partner, so the first block is twice as wide."""
    return _LANCZOS_FIRST_BLOCK * (1 if coupled else 2)


def lanczos_basis(count: int, block: int = _LANCZOS_FIRST_BLOCK) -> int:
    return count + max(count, _LANCZOS_LEAST_STEPS * block) + block


def lanczos_fits(count: int, block: int, remaining: int) -> bool:
    return lanczos_basis(count, block) + 2 * block <= remaining


def batch(count: int, states: int, block_size: int | None) -> int:
    """The pairs that are sought at once in a range, where so many states are left. A given block keeps spare ones."""
    return min(count, max(0, states), max(1, 2 * (block_size or 2 * count) // 3))


def for_both_momenta(count: int) -> int:
    """So many pairs of k and −k together usually hold `count` of k."""
    return 2 * count + 2
