"""The states of a general problem, from among those of k and −k. `_operators.pairing` has the form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blocks.block import Block
from .._kernels import lapack
from .._methods.eigenpairs import Eigenpairs
from .._methods.run import Run
from .._methods.tolerance import Tolerance
from .._operators.pairing import given_halves, paired_halves
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._plan.plan import Plan
from .._plan.request import Request
from .._plan.routes import of_both_momenta
from .._plan.sizes import for_both_momenta
from .deflation import judged_anew
from .solver import Solver

# A direction with this share of its norm at k is kept. Only a level that is cut at the top has shares between 0 and 1.
_LEAST_SHARE_OF_K = 0.4


def of_one_momentum(chosen: Plan, find: Solver) -> Solver:
    """It asks for more states of both momenta until enough of them belong to k."""

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        nev, count, start, last = request.count, chosen.count, request.start, 0
        while True:
            count = min(count, pencil.unmasked if last < pencil.unmasked else pencil.remaining)
            both = replace(of_both_momenta(request, count), start=start)
            found = find(replace(pencil, both_momenta=True), both, run.showing_last(nev))
            Z = _part_of_k(found.Z) if len(found.Z) else found.Z
            if len(Z) >= nev or found.interrupted or len(found.Z) < count or count == pencil.remaining:
                return _lowest(pencil, request, run, found, Z)
            pencil.comm.profile.learn("most of the lowest states belong to the opposite momentum")
            lacking, start, last = nev - len(Z), found.Z, count
            count += max(for_both_momenta(lacking), min(count, count * lacking // (len(Z) + 1)))

    return solve


def _part_of_k(Z: Block) -> Block:
    """A C_n-orthonormal basis of it. Where k and −k share a level, its vectors are any mixture of the two."""
    comm, (X, Y) = Z.space.comm, given_halves(*Z.halves())
    gram = X.conj() @ X.T - Y.conj() @ Y.T
    real, imaginary = comm.sum(gram.real, gram.imag)
    shares, mixtures = comm.agreed(lapack.eigh, real if Z.space.split else real + 1j * imaginary)
    mixtures = (mixtures[:, shares > _LEAST_SHARE_OF_K] / np.sqrt(shares[shares > _LEAST_SHARE_OF_K])).T
    return Z.space.from_halves(*paired_halves(mixtures @ X, mixtures @ Y))


def _lowest(pencil: Pencil, request: Request, run: Run, found: Eigenpairs, Z: Block) -> Eigenpairs:
    space = pencil.space
    if found.interrupted:
        Z = space.join(Z, _purified(space.random(max(0, request.count - len(Z)), request.seed).resonant()))
    count = min(request.count, len(Z))
    ritz = rayleigh_ritz(Z, pencil.omega.apply(Z), count) if count else None
    Z, following = (_purified(Z.combine(ritz.Z)), ritz.following) if ritz else (Z[:count].copy(), np.inf)
    found = judged_anew(pencil, request, replace(found, Z=Z, below=None, following=following))
    run.report(Tolerance(pencil, request).record(run.next_iteration, found.residuals))
    return replace(found, complete=found.complete and not found.interrupted)


def _purified(Z: Block) -> Block:
    return Z.space.from_halves(*paired_halves(*given_halves(*Z.halves())))
