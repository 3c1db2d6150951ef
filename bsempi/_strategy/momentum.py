"""The states of a general problem, from among those of k and −k. `_operators.pairing` has the form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blocks.block import Block
from .._errors import TooFewError
from .._methods.request import Eigenpairs, Request, Solver
from .._methods.run import Run
from .._methods.tolerance import Tolerance
from .._operators.pairing import given_halves, paired_halves
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import evaluate
from .from_below import too_few

_OURS = 0.4  # of a direction's norm. Only a level that is cut at the top has shares between 0 and 1
_MARGIN = 1 / 3  # of the tolerance: parting a level that k and −k share mixes and scales its residuals


def first_count(nev: int) -> int:
    """Pairs of both momenta that usually hold `nev` of one."""
    return 2 * nev + 2


def of_one_momentum(find: Solver) -> Solver:
    return lambda pencil, request, run: _solve(find, pencil, request, run)


def _solve(find: Solver, pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    nev, count, most, start = request.count, first_count(request.count), pencil.remaining, request.start
    while True:
        both = replace(request.for_count(count := min(count, most)), tol=_MARGIN * request.tol, start=start)
        try:
            found = find(replace(pencil, both_momenta=True), both, run.showing_last(nev))
        except TooFewError as error:
            if (most := min(vars(error)["count"], count - 1)) < nev:
                raise too_few(request, most) from None
            continue
        Z = _part_of_k(found.Z)
        if len(Z) >= nev or found.interrupted:
            return _lowest(pencil, request, run, found, Z)
        if count == most:
            raise too_few(request, len(Z))
        lacking, start = nev - len(Z), found.Z
        count += max(first_count(lacking), min(count, count * lacking // (len(Z) + 1)))


def _part_of_k(Z: Block) -> Block:
    """A C_n-orthonormal basis of it. Where k and −k share a level, its vectors are any mixture of the two."""
    comm, (X, Y) = Z.space.comm, given_halves(*Z.halves())
    gram = X.conj() @ X.T - Y.conj() @ Y.T
    real, imaginary = comm.sum(gram.real, gram.imag)
    shares, mixtures = comm.agreed(np.linalg.eigh, real if Z.space.split else real + 1j * imaginary)
    mixtures = (mixtures[:, shares > _OURS] / np.sqrt(shares[shares > _OURS])).T
    return Z.space.from_halves(*paired_halves(mixtures @ X, mixtures @ Y))


def _lowest(pencil: Pencil, request: Request, run: Run, found: Eigenpairs, Z: Block) -> Eigenpairs:
    space, tolerance = pencil.space, Tolerance(pencil, request)
    Z = space.join(Z, _purified(space.random(max(0, request.count - len(Z)), request.seed).resonant()))
    ritz = rayleigh_ritz(Z, pencil.omega.apply(Z), request.count)
    Z = _purified(Z.combine(ritz.Z)) if ritz else Z[: request.count].copy()
    residuals = evaluate(pencil, Z)
    run.report(tolerance.record(run.next_iteration, residuals))
    reason = found.reason if found.interrupted else tolerance.verdict(residuals)
    complete = found.complete and not found.interrupted
    return replace(found, Z=Z, residuals=residuals, reason=reason, complete=complete, below=None)


def _purified(Z: Block) -> Block:
    return Z.space.from_halves(*paired_halves(*given_halves(*Z.halves())))
