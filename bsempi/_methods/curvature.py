"""Whether any root lies below an energy σ, by conjugate gradients on Ω − σC_n with a random right-hand side.

Away from the deflated vectors, that matrix is positive definite unless there is such a root. As long as every direction
has a positive curvature, the part of the residual along a negative mode can only grow. So a small residual shows that
there is no such mode. An eigensolver gives no such promise, because it changes its shift and its preconditioner.
"""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block
from .._pencil.definiteness import refuse_if_soft
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals
from .._preconditioners.base import Preconditioner, Progress
from .eigenpairs import NotApplicableError
from .run import Run

# The residual must fall this far, which is the chance that a random vector has so small a part along a mode.
_CHANCE_OF_A_MISS = 1e-4
# The preconditioner is that of a block that reaches this share of the unit above σ, so that it stays definite.
_PRECONDITIONER_REACH = 0.05


def vector_below(
    pencil: Pencil, energy: float, preconditioner: Preconditioner, seeds: tuple[int, ...], run: Run
) -> Block | None:
    """A normalized vector whose Rayleigh quotient lies below the energy, or None if there is none.

    It raises `NotApplicableError` if that is still open at the limit of the run, or when the run is stopped.
    """
    space, comm = pencil.space, pencil.comm
    sizes: list[float] = []
    block = Residuals(
        energy + np.array([0, _PRECONDITIONER_REACH]) * pencil.scale.unit(energy), np.zeros(2), np.ones(2)
    )
    R = space.random(1, *seeds, 61, gaussian=True)
    P, OP, curvature = space.zeros(1), space.zeros(1), 1.0
    pencil.project(R)
    for iteration in range(run.limit):
        with comm.profile.phase("preconditioner"):
            preconditioner.review(Progress(run.limit - iteration, sizes, block))
            preconditioner.apply(W := R.copy(), block.theta, np.zeros(1, int))
            pencil.deflate(W)
        squares, overlap = np.concatenate(comm.sum(R.dots(R), W.dots(OP)))
        sizes.append(np.sqrt(2 * squares) / _CHANCE_OF_A_MISS)
        if sizes[-1] < 1:
            return None
        if run.poll():
            break
        P.local[:] = W.local - overlap / curvature * P.local
        OP.assign_residuals(P, pencil.omega.apply(P, OP), block.theta[:1])
        pencil.project(OP)
        curvature, slope = np.concatenate(comm.sum(P.dots(OP), P.dots(R)))
        comm.profile.counts["search_iterations"] += 1
        if curvature < 0:
            refuse_if_soft(pencil, P)
            return P.scaled(comm.sum(P.signed_dots(P))[0] ** -0.5)
        if not curvature > 0:  # the preconditioner gave no direction
            break
        R.local -= slope / curvature * OP.local
    raise NotApplicableError
