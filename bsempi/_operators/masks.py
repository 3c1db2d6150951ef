"""Ω without the transitions that huge diagonal entries mask, for a recurrence that could not bear those."""

from __future__ import annotations

from .._blocks.block import Block
from .._kernels.stacks import Array
from .operator import Operator

# If the norm is less than this share of a mask, the other states do not feel that transition.
_LEAST_FELT_RATIO = 1e-13


class WithoutMasks(Operator):
    """The Schur complement on the other sites. It is exact for a state of energy λ to second order in λ over a mask."""

    def __init__(self, plain: Operator, norm: float, least: float = 1.0) -> None:
        """It takes out the masks above `least` times the norm, and its own space has the damping zero there."""
        assert plain.space.damping is not None
        gone = plain.space.damping < 1 / least
        super().__init__(plain.space.damped(plain.space.damping * ~gone), plain.diagonal)
        self._plain, self.costly, self.may_be_copied = plain, plain.costly, plain.may_be_copied
        self.inverses: Array = plain.space.damping * gone / norm
        """One over each of those masks, and zero on the other local sites."""
        self.weakest = norm * self.comm.max(self.inverses.max(initial=0.0))
        """The norm over the smallest of them."""
        self.remaining = self.space.n - int(self.comm.sum(int(gone.sum()))[0])

    def multiply(self, block: Block, out: Block) -> None:
        self._plain.multiply(block, out)
        self.reduce(out, always=False)

    def reduce(self, image: Block, *, always: bool = True) -> None:
        """Folds what an image or a source has on the masks into the other sites, in place."""
        inverses = self.inverses.repeat(self.space.width)
        if always or self.weakest > _LEAST_FELT_RATIO:
            self._plain.multiply(self.space.block(image.local * inverses), folded := self.space.empty(len(image)))
            image.local -= folded.local
        image.local *= inverses == 0
