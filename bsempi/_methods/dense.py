"""The direct methods, which solve the problem on the whole space at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import by_svqb
from .._direct import all_states, eigenvectors
from .._direct.all_states import Range
from .._direct.dense_cost import Size
from .._direct.interface import Direct
from .._errors import NotDefiniteError, OutOfMemoryError
from .._kernels.stacks import Array
from .._pencil.definiteness import refuse_unfactored
from .._pencil.pencil import Pencil
from .._pencil.perturbation import corrected_along
from .._pencil.rayleigh_ritz import rayleigh_ritz, softest_in
from .._pencil.residuals import Residuals, evaluate, evaluate_many
from .request import Eigenpairs, NotApplicableError, Request
from .run import Run
from .starting_vectors import unstarted
from .tolerance import Tolerance

_LONG = 3  # the ‖z‖² from which a vector counts as long
_ORTHONORMAL = 1e-13
_APART = 0.005  # of ‖Ω‖: the rounding of a correction between closer states would spoil their orthogonality
_MARGIN = 0.7  # of the goal, for residuals that are measured again
_NEAR_ZERO = 1e-6  # of the highest eigenvalue


def dense(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """The lowest pairs of a definite Ω, by ELPA on all ranks or by LAPACK on rank 0."""
    direct, tolerance = _begin(pencil, run), Tolerance(pencil, request)
    size = direct.size(request.block(pencil.remaining), len(pencil.deflated), request.tol)

    def refined(refine: bool) -> Eigenpairs:
        following, Z = direct.eigenvectors(
            lambda parts: eigenvectors.lowest(parts, deflated, request.count, size, refine)
        )
        if following is None:
            refuse_unfactored(pencil, Z)
        return _judged(tolerance, Z, evaluate(pencil, Z), following)

    with direct.stage():
        if _stopped_before(direct, run):
            return unstarted(pencil, request, run)
        found = _quickly(pencil, tolerance, direct, Range(0.0, np.inf, request.count), size)
        if found is None or (found.stalled and _fits_on_root(pencil, size.refined_memory)):
            _require_on_root(pencil, size.refined_memory)
            deflated = direct.sectors_on_root(pencil.deflated)
            found = refined(refine=True)
            # Refining helps where the eigenvalues spread widely. It harms long vectors, as of a strongly squeezed
            # state, because it rounds ‖z‖² times more coarsely than the decomposition did.
            if found.stalled and tolerance.attainable(found.residuals) and found.residuals.lengths.max() > _LONG:
                found = min(found, refined(refine=False), key=lambda pairs: tolerance.excess(pairs.residuals))
    return _reported(run, tolerance, replace(found, below=None))


def dense_range(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """The same for the pairs above or up to an energy, or for those of a general problem.

    It does not apply where Ω is indefinite by more than rounding.
    """
    space, paired, direct, tolerance = (
        pencil.space,
        pencil.one_momentum,
        _begin(pencil, run),
        Tolerance(pencil, request),
    )
    wanted = Range(request.threshold(pencil), request.ceiling(pencil), request.count)
    memory = all_states.memory(space.n // (1 + paired), space.split, pencil.omega.coupled)
    with direct.stage():
        if _stopped_before(direct, run):
            return unstarted(pencil, request, run)
        size = direct.size(space.n, len(pencil.deflated), request.tol)
        found = None if pencil.paired else _quickly(pencil, tolerance, direct, wanted, size)
        if found is None or (found.stalled and _fits_on_root(pencil, memory)):
            _require_on_root(pencil, memory)
            deflated = direct.sectors_on_root(pencil.deflated)
            finding, Z = direct.eigenvectors(lambda parts: all_states.in_range(parts, deflated, wanted, space, paired))
            if finding is None:
                raise NotDefiniteError("A has a root below the origin") if pencil.shiftable else NotApplicableError
            pencil.deflate(Z)
            found = replace(_judged(tolerance, Z, evaluate(pencil, Z), finding.following), below=finding.below)
    return _reported(
        run, tolerance, found if request.above is not None and not pencil.paired else replace(found, below=None)
    )


def _quickly(pencil: Pencil, tolerance: Tolerance, direct: Direct, wanted: Range, size: Size) -> Eigenpairs | None:
    """From the first decomposition that meets the tolerance, or else from the last. None if there is none.

    Where the wanted vectors alone are not accurate enough, all are made, because those can correct each other.
    """
    found, n = None, size.n

    def suffices(theta: Array, norms: Array) -> bool:
        return tolerance.met(Residuals.from_squares(theta, norms**2, np.ones(len(theta)), pencil.scale), _MARGIN)

    for count in sorted({n if wanted.bottom else min(wanted.count, n), n}):
        for values, vectors in direct.decompositions(size, count, suffices):
            if values[0] < _NEAR_ZERO * values[-1]:  # only the refined ways tell a zero mode from a low state
                return None
            first, last = (int(at) for at in np.searchsorted(values, [wanted.bottom, wanted.top], side="right"))
            last = min(last, first + wanted.count)
            Z, theta = vectors if last - first == count else vectors[first:last].copy(), values[first:last]
            following = float(np.append(values, np.inf)[last])
            found = _judged(tolerance, Z, evaluate_many(pencil, Z, theta, tolerance.met), following)
            if found.stalled and count == n:
                Z = corrected_along(
                    pencil, vectors, values, Z, theta := found.residuals.theta, _APART * pencil.scale.norm
                )
                found = _judged(tolerance, Z, evaluate_many(pencil, Z, theta, tolerance.met), following)
            found.below = first
            if not found.stalled:
                return found
        if found is None:
            break
    return found


def _judged(tolerance: Tolerance, Z: Block, residuals: Residuals, following: float) -> Eigenpairs:
    return Eigenpairs(Z, residuals, tolerance.verdict(residuals), following=following)


def _reported(run: Run, tolerance: Tolerance, found: Eigenpairs) -> Eigenpairs:
    run.report(tolerance.record(run.next_iteration, found.residuals))
    return found


def whole_space(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """Rayleigh–Ritz on all that is not deflated, where that is no more than a small problem. Ω stays where it is."""
    run.stages.append("whole-space")
    space, tolerance = pencil.space, Tolerance(pencil, request)
    W = _all_but_deflated(pencil, request.seed) if len(pencil.deflated) else space.unit_pairs(np.arange(space.n))
    for _ in range(2 * bool(len(pencil.deflated))):
        pencil.deflate(W)
        by_svqb(W, [], indefinite=False, leave=_ORTHONORMAL)
    pencil.deflate(W)
    if (ritz := rayleigh_ritz(W, image := pencil.omega.apply(W), request.count)) is None:
        refuse_unfactored(pencil, softest_in(W, image))
    Z = W.combine(ritz.Z)
    return _reported(run, tolerance, _judged(tolerance, Z, evaluate(pencil, Z), ritz.following))


def _all_but_deflated(pencil: Pencil, seed: int) -> Block:
    """Random vectors, and then one for each mask, so that orthogonalization mixes no mask into the others."""
    space, masks = pencil.space, min(pencil.masks, pencil.remaining)
    sites = pencil.diagonal.lowest(space.n)[1][space.n - masks :] if masks else np.zeros(0, int)
    return space.join(space.random(pencil.remaining - masks, seed, 43), space.unit_pairs(sites))


def _begin(pencil: Pencil, run: Run) -> Direct:
    """The owner of Ω itself, which may not be the approximation that preconditioners are built from."""
    run.stages.append("dense")
    return pencil.direct if pencil.approximation is pencil.omega else Direct(pencil.omega)


def _require_on_root(pencil: Pencil, memory: float) -> None:
    pencil.comm.require_memory(memory, f"the dense method at n = {pencil.space.n}", on_root=True)


def _fits_on_root(pencil: Pencil, memory: float) -> bool:
    try:
        _require_on_root(pencil, memory)
    except OutOfMemoryError:
        return False
    return True


def _stopped_before(direct: Direct, run: Run) -> bool:
    """The decomposition itself cannot be interrupted."""
    return run.poll() or direct.matrix_unless(run.poll) is None
