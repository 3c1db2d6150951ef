"""What a factorization gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._blocks.block import Block


@dataclass
class Inverse:
    """The inverse of Ω or of Ω − σC_n, wherever its factor is kept."""

    _solve: Callable[[Block], None] | None
    definite: bool = True
    witness: Block | None = None
    """For an unshifted Ω that is not definite: a pair of vectors with about the least curvature."""
    _free: Callable[[], None] | None = None

    def solve(self, block: Block) -> None:
        """Multiplies the block by the inverse, in place."""
        assert self._solve is not None, "the factor has been freed, or could not be made"
        self._solve(block)

    def close(self) -> None:
        """Frees the factor."""
        free, self._solve, self._free = self._free, None, None
        if free is not None:
            free()
