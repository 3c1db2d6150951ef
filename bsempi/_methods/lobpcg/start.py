"""The first Ritz vectors."""

from __future__ import annotations

import numpy as np

from ..._plan.request import Start, Wanted
from ..._preconditioners.base import Preconditioner
from ..precision import Precision
from ..starting_vectors import default_start
from .basis import Basis
from .inner_product import orthonormalize

_ATTEMPTS = 3  # A random start is singular only by a rare chance, so more would not help.


def first_ritz_vectors(
    basis: Basis,
    wanted: Wanted,
    start: Start,
    preconditioner: Preconditioner,
    precision: Precision,
    *,
    indefinite: bool,
) -> None:
    """Given vectors are added to the default ones. Then nothing is lost if they are deficient or neutral."""
    initial = start.given
    given = basis.S[:0] if initial is None else initial[: 2 * basis.block_size]
    for attempt in range(_ATTEMPTS):
        W = basis.new_directions(len(given) + basis.block_size)
        W[: len(given)].assign(given)
        default_start(basis.pencil, wanted, start, preconditioner, W[len(given) :], attempt)
        orthonormalize(basis, "svqb", indefinite=False)
        basis.multiply(precision.omega if initial is None else basis.pencil.omega)
        if ritz := basis.rayleigh_ritz(np.zeros(0, int), indefinite=indefinite, precise=len(given) > 0):
            basis.update(ritz)
            return
        precision.move_up(0.0)
    raise ArithmeticError(f"{_ATTEMPTS} random starts gave a singular projection of Ω")
