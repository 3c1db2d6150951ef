"""The response of a problem with masks.

The subspace cannot bear the largest ones: orthogonalization magnifies what its vectors have on them, until the Gram
matrix is rounded as coarsely as they are. So those are folded into Ω and into the sources.
"""

from __future__ import annotations

import numpy as np

from ..._blocks.block import Block
from ..._kernels.stacks import Array
from ..._operators.masks import WithoutMasks
from ..._pencil.pencil import Pencil

_LEAST_FOLDED_MASK = 1e7  # A mask of so many times the norm is folded in, because the error of that is then rounding.


class Folded:
    """It changes the sources in place. Without masks it changes nothing."""

    def __init__(self, pencil: Pencil, sources: Block) -> None:
        self.pencil, self.sites, self._weakest = pencil, pencil.space.n, 0.0
        self.tensor, self._lengths = np.zeros((len(sources),) * 2), np.zeros(len(sources))
        """What the masks add to the response, and the squared lengths of the solutions on them."""
        if pencil.masked and (omega := WithoutMasks(pencil.omega, pencil.scale.norm, _LEAST_FOLDED_MASK)).weakest:
            halves, inverses = np.hstack(sources.halves()), np.tile(omega.inverses, 2)
            local = (halves.conj() * inverses) @ halves.T, np.square(np.abs(halves * inverses)).sum(axis=1)
            self.tensor, self._lengths = pencil.comm.sum(*local)
            self.pencil, self.sites, self._weakest = pencil.applying(omega), omega.remaining, omega.weakest
            omega.reduce(sources)

    def cleared(self, W: Block) -> Block:
        if (damping := self.pencil.space.damping) is not None:
            W.local *= damping.repeat(W.space.width) > 0
        return W

    def error(self, sources: Array, z: Array, lengths: Array) -> Array:
        """Of the equations for these sources and shifts, whose solutions have these squared lengths."""
        return (np.abs(z) + self.pencil.scale.norm) * (self._lengths[sources] + self._weakest**2 * lengths)

    def squares(self, R: Block, z: Array) -> Array:
        """This rank's part of ‖r‖². A residual on a mask is divided by that and not by a gap, so it counts less."""
        if (damping := self.pencil.space.damping) is None:
            return R.dots(R)
        weights = np.minimum(2 * damping * (1 + np.abs(z)[:, None] / self.pencil.scale.norm), 1)
        return R.dots(R.space.block(R.local * weights.repeat(R.space.width, axis=1)[:, None]))
