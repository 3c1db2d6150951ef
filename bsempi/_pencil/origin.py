"""The origin of a problem without B.

Adding c·I to A only moves its eigenvalues. So the methods solve A + shift·I, whose lowest states lie about as far
above zero as they are spread. The route and the work then do not depend on where the user has put the zero of energy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels.stacks import Array
from .._operators.operator import Operator
from .._operators.outline import Outline
from .._operators.probing import Scale
from .._operators.stored import SparseOperator

# The height of the lowest diagonal entry above the origin, in widths of the outline and in its other entries. Those
# can bind a state about 2.5 times their size below the diagonal.
_IN_WIDTHS, _IN_RESTS = 4, 3
_LEAST_HEIGHT_IN_DEVIATIONS = 0.1  # With less, a flat band at the bottom would make A ill conditioned.
# This is a share of about the norm of A. A shift that raises the norm puts the last digit out of reach.
_MOST_HEIGHT = 0.3
# These are shares of the lowest entry, so that its rounding stays small beside the height.
_LEAST_HEIGHT, _LEAST_HEIGHT_IN_NOISES = 1e-6, 1e5
_HIGHEST_KEPT, _LOWEST_KEPT = 3, 1 / 8  # Between so many heights, the user's origin serves as well as ours.
_ESTIMATE_ERROR = 2  # An estimated diagonal may lie too low by so many times the other entries.
_WEIGHING_STEPS = 40  # Each is a product with one vector, and so many tighten the lower bound on the spectrum enough.
_STORED_SHIFT = 0.02  # Stored files fix this share of the norm.
_HEIGHT_OF_ZERO_MATRIX = 2.0**-100  # It leaves no visible rounding in eigenvalues of zero.
# A share n to this power of the spread is about a band edge's first gaps, and the least stays above rounding.
_MARGIN_POWER, _LEAST_MARGIN = -1.5, 1e-8


class Origin(NamedTuple):
    """What decides the origin."""

    shift: float | None = None
    """The shift itself, where it is already fixed."""
    root: float | None = None
    """An eigenvalue is known to lie at or below this."""
    stored_root: float | None = None
    """The negative root in a checkpoint of an earlier release, which fixes the shift that it was written with."""
    near: bool = False
    """A factor of a sparse A may be used, which converges the faster the nearer the origin is to the lowest state."""


AS_GIVEN = Origin(shift=0.0)


def shift_for(A: Operator, scale: Scale, outline: Outline, origin: Origin, *, may_rise: bool) -> float:
    """Unless A `may_rise`, a negative root is an error, and must stay negative."""
    if origin.shift is not None:
        return origin.shift
    if origin.stored_root is not None:
        return 2 * abs(origin.stored_root) + _STORED_SHIFT * scale.norm
    lowest, root = outline.lowest, origin.root
    least = max(_LEAST_HEIGHT, _LEAST_HEIGHT_IN_NOISES * scale.noise) * abs(lowest)
    usual = min(_IN_WIDTHS * outline.width, _MOST_HEIGHT * (outline.deviation + abs(lowest)))
    height = max(usual, _IN_RESTS * outline.rest, _LEAST_HEIGHT_IN_DEVIATIONS * outline.deviation, least)
    height = height or _HEIGHT_OF_ZERO_MATRIX
    safe = _below_all_states(A, outline, least) if origin.near else -np.inf
    if root is not None:
        zero = max(min(lowest - height, root - abs(lowest - root)), safe if safe < root else -np.inf)
    elif (
        safe > 0
        or lowest > _HIGHEST_KEPT * max(height, _IN_WIDTHS * outline.width)
        or (may_rise and _is_too_low(outline, height))
    ):
        zero = max(lowest - height, safe)
    else:
        return 0.0
    return -zero if may_rise else min(-zero, 0.0)


def _is_too_low(outline: Outline, height: float) -> bool:
    """A definite A whose other entries outweigh its diagonal is left as it is, because its factor then does best."""
    if outline.rest < outline.width:
        return outline.lowest <= _LOWEST_KEPT * height
    return outline.lowest + _ESTIMATE_ERROR * outline.rest * (not outline.exact) <= 0


def _below_all_states(A: Operator, outline: Outline, least_height: float) -> float:
    """A lower bound that is close for the lattices and grids that sparse matrices come from."""
    if not isinstance(A, SparseOperator):
        return -np.inf
    margin = max(A.space.n**_MARGIN_POWER, _LEAST_MARGIN) * max(outline.spread, outline.deviation)
    margin = max(margin, _LEAST_MARGIN * abs(outline.lowest), _HEIGHT_OF_ZERO_MATRIX)
    bound = _gershgorin(A.couplings(), outline.diagonal, margin) - margin
    return bound if outline.lowest - bound > least_height else -np.inf


def _gershgorin(couplings: Operator, diagonal: Array, margin: float) -> float:
    """Any positive weights x give the bound min(a − |N|x/x). Steps of Jacobi's method make them better."""
    space, bound = couplings.space, -np.inf
    x, image = space.from_resonant(np.ones((1, space.sites.local))), space.empty(1)
    for _ in range(_WEIGHING_STEPS):
        couplings.multiply(x, image)
        radii = image.local[0, 0].real / x.local[0, 0].real
        before, bound = bound, -space.comm.max((radii - diagonal).max(initial=-np.inf))
        if bound < before + margin:
            return max(before, bound)
        x.local *= (1 + radii / (diagonal - bound + margin)) / 2
    return bound
