"""Balancing an M whose positions and momenta have very different units.

F = diag(d, 1/d) is symplectic, so FMF has the symplectic eigenvalues of M, and its vectors are F⁻¹ times those of M.
The d are powers of two, which round nothing.
"""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array
from .operator import Diagonal, Operator
from .shells import ShellOperator
from .stored import StoredOperator, stored

# With a wider spread of the diagonal, a residual relative to ‖M‖ says little of the small entries.
MOST_UNBALANCED_SPREAD = 1e6
_LEAST_GAIN = 100  # Balancing costs a copy, so it must make the spread of the diagonal so many times smaller.


def balancing_factors(omega: Operator, allowed_spread: float) -> Array | None:
    """F as the local array of one pair, if M's diagonal spreads further than is allowed, and F cures that."""
    comm, (q, p) = omega.comm, _phase_diagonal(omega)
    if comm.any(not ((q > 0).all() and (p > 0).all())):
        return None

    def spread(values: Array) -> float:
        return comm.max(values.max(initial=0.0)) * comm.max(1 / values.min(initial=np.inf))

    before = spread(np.concatenate([q, p]))
    if before <= allowed_spread or before < _LEAST_GAIN * spread(np.sqrt(q) * np.sqrt(p)):
        return None
    d = np.exp2(np.round((np.log2(p) - np.log2(q)) / 4))
    return omega.space.from_phase_space(np.tile(d, (1, 2, 1)), np.tile(1 / d, (1, 2, 1))).local


def _phase_diagonal(omega: Operator) -> tuple[Array, Array]:
    """Of the positions and the momenta. For a shell that offers none, one size for all of each."""
    space = omega.space
    if isinstance(omega, StoredOperator):
        parts = [part.diagonal(space.rows.start) if space.rows.local else np.zeros(0) for part in omega.parts]
        return (parts[0], parts[1]) if space.split else (parts[0][0::2], parts[0][1::2])
    if omega.phase_diagonal is not None:
        return omega.phase_diagonal
    (q, p), first = space.random(1, 37).phase_space(), np.array([[1.0], [0.0]])
    image_q, image_p = omega.apply(space.from_phase_space(q * first, p * first[::-1])).phase_space()
    sizes = np.sqrt(np.array(omega.comm.sum(np.square(image_q[0, 0]).sum(), np.square(image_p[0, 1]).sum())) / space.n)
    return np.full(space.sites.local, sizes[0]), np.full(space.sites.local, sizes[1])


def balanced(omega: Operator, factors: Array) -> Operator:
    """FΩF."""
    space, F = omega.space, omega.space.block(factors)
    operator: Operator
    if isinstance(omega, StoredOperator):
        sides = [(f[0], space.rows.gather(f[0])) for f in F.sectors]
        pairs = zip(omega.parts, sides, strict=True)
        if omega.storage.is_sparse:
            operator = stored(space, [part.multiply(l[:, None]).multiply(r).tocsr() for part, (l, r) in pairs])
        else:
            operator = stored(space, [l[:, None] * part * r for part, (l, r) in pairs])
    else:

        def product(block: Block, out: Block) -> None:
            omega.multiply(space.block(block.local * factors), out)
            out.local *= factors

        diagonal = None
        if omega.phase_diagonal is not None:
            d = F.phase_space()[0][0, 0]
            q, p = omega.phase_diagonal[0] * d**2, omega.phase_diagonal[1] / d**2
            diagonal = Diagonal((q + p) / 2, (q - p) / 2 + (0 if space.split else 0j))
        operator = ShellOperator(space, product, diagonal)
    operator.may_be_copied = omega.may_be_copied
    return operator
