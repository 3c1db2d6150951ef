"""Taking the deflated vectors out of eigenvectors that were found without regard to them."""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block
from .._kernels import lapack, resonant, stacks
from .._kernels.stacks import Array
from .pencil import Pencil
from .rayleigh_ritz import rayleigh_ritz

_MOST_OVERLAP_TO_PROJECT = 1e-8  # Up to this squared overlap, a projection alone leaves a vector nearly normalized.
_LEAST_DEFLATED_OVERLAP = 0.7  # From this overlap on, a direction is more a deflated one than not.


def without_deflated(pencil: Pencil, Z: Block, theta: Array) -> tuple[Block, Array]:
    """The Ritz pairs in what is left of the span of Z, in ascending order. One is lost for each deflated one in it.

    The small problem only holds the states that overlap a deflated vector, which are those of the same levels.
    """
    comm, space = pencil.comm, pencil.space
    overlaps = resonant.halves(stacks.skew_solve(comm.sum(pencil.deflated.skew_gram(Z))[0]))[0]
    touched = stacks.squares(overlaps).sum(axis=0) > _MOST_OVERLAP_TO_PROJECT
    W, Z, theta = Z.chosen(touched), Z.chosen(~touched), theta[~touched]
    if len(W):
        _, sizes, directions = comm.agreed(lapack.svd, stacks.real_if_it_is(overlaps[:, touched]))
        if len(rest := directions[int((sizes > _LEAST_DEFLATED_OVERLAP).sum()) :]):
            pencil.deflate(W := W.combine(resonant.from_halves(rest.conj().T, 0.0, space.form)))
            if ritz := rayleigh_ritz(W, pencil.omega.apply(W), len(W)):
                Z, theta = space.join(Z, W.combine(ritz.Z)), np.append(theta, ritz.theta)
    pencil.deflate(Z)
    order = np.argsort(theta, kind="stable")
    return Z.chosen(order), theta[order]
