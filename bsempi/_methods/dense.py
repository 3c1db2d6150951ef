"""The direct methods, which solve the problem on the whole space at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import by_svqb
from .._direct.all_states import Finding, Range
from .._direct.dense_cost import Size
from .._direct.interface import Direct
from .._errors import NotDefiniteError, OutOfMemoryError
from .._kernels.stacks import Array
from .._pencil.definiteness import refuse_unfactored
from .._pencil.deflating import without_deflated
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
    """The lowest pairs of a definite Ω, by ELPA or ScaLAPACK on all ranks, or by LAPACK on rank 0."""
    direct, (whole, more) = _begin(pencil, run), _undeflated(pencil, request)
    size = direct.size(request.block(pencil.remaining) + len(pencil.deflated), request.tol)
    wanted, tolerance = Range(0.0, np.inf, more.count), Tolerance(whole, more)
    with direct.stage():
        if _stopped_before(direct, size, run):
            return unstarted(pencil, request, run)
        found = _quickly(whole, tolerance, direct, wanted, size)
        if _is_to_be_refined(pencil, found, size.refined_memory, size):
            del found
            found = (_refined_on_grid if size.on_grid else _refined_on_root)(whole, tolerance, direct, wanted, size)
    assert found is not None
    return _reported(run, Tolerance(pencil, request), replace(_deflated(pencil, request, found), below=None))


def dense_range(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """The same for the pairs above or up to an energy, or for those of a general problem.

    It does not apply where Ω is indefinite by more than rounding.
    """
    direct, (whole, more), paired = _begin(pencil, run), _undeflated(pencil, request), pencil.one_momentum
    size = direct.size(pencil.space.n, request.tol, paired=paired)
    wanted, tolerance = Range(request.threshold(pencil), request.ceiling(pencil), more.count), Tolerance(whole, more)
    with direct.stage():
        if _stopped_before(direct, size, run):
            return unstarted(pencil, request, run)
        found = None if pencil.paired else _quickly(whole, tolerance, direct, wanted, size)
        if _is_to_be_refined(pencil, found, size.range_memory, size):
            del found
            if (finding := direct.in_range(size, wanted, paired=paired, definite=False)) is None:
                raise NotDefiniteError("A has a root below the origin") if pencil.shiftable else NotApplicableError
            found = _of_finding(whole, tolerance, finding)
    assert found is not None
    below = found.below if request.above is not None and not pencil.paired else None
    return _reported(run, Tolerance(pencil, request), replace(_deflated(pencil, request, found), below=below))


def _undeflated(pencil: Pencil, request: Request) -> tuple[Pencil, Request]:
    """A decomposition cannot leave vectors out. So it gives as many more, and `_deflated` removes them."""
    whole = replace(pencil, deflated=pencil.space.empty(0), deflated_values=np.zeros(0), deflated_error=0.0)
    return whole, replace(request, count=min(pencil.space.n, request.count + len(pencil.deflated)))


def _deflated(pencil: Pencil, request: Request, found: Eigenpairs) -> Eigenpairs:
    if not (len(pencil.deflated) and len(found.Z)):
        return found
    Z, theta = without_deflated(pencil, found.Z, found.residuals.theta)
    Z, following = Z[: request.count].copy(), float(np.append(theta[request.count :], found.following)[0])
    return _judged(Tolerance(pencil, request), Z, evaluate(pencil, Z), following)


def _refined_on_grid(pencil: Pencil, tolerance: Tolerance, direct: Direct, wanted: Range, size: Size) -> Eigenpairs:
    if (finding := direct.in_range(size, wanted, paired=False, definite=True)) is None:
        refuse_unfactored(pencil, direct.factorize().witness or pencil.space.random(1, 0))
    return _of_finding(pencil, tolerance, finding)


def _of_finding(pencil: Pencil, tolerance: Tolerance, finding: Finding) -> Eigenpairs:
    found = _judged(tolerance, finding.vectors, evaluate(pencil, finding.vectors), finding.following)
    return replace(found, below=finding.below)


def _refined_on_root(pencil: Pencil, tolerance: Tolerance, direct: Direct, wanted: Range, size: Size) -> Eigenpairs:
    def decomposed(refine: bool) -> Eigenpairs:
        following, Z = direct.lowest_on_root(size, wanted.count, refine)
        if following is None:
            refuse_unfactored(pencil, Z)
        return _judged(tolerance, Z, evaluate(pencil, Z), following)

    found = decomposed(refine=True)
    # Refining helps where the eigenvalues spread widely. It harms long vectors, as of a strongly squeezed state,
    # because it rounds ‖z‖² times more coarsely than the decomposition did.
    if found.stalled and tolerance.attainable(found.residuals) and found.residuals.lengths.max() > _LONG:
        return min(found, decomposed(refine=False), key=lambda pairs: tolerance.excess(pairs.residuals))
    return found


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


def _is_to_be_refined(pencil: Pencil, found: Eigenpairs | None, memory: float, size: Size) -> bool:
    """A quick answer that misses the tolerance stands where the refined way, with this memory, does not fit."""
    if found is not None and not found.stalled:
        return False
    try:
        pencil.comm.require_memory(memory, f"the dense method at n = {size.n}", on_root=not size.is_shared)
    except OutOfMemoryError:
        if found is None:
            raise
        return False
    return True


def _stopped_before(direct: Direct, size: Size, run: Run) -> bool:
    """The decomposition itself cannot be interrupted. One that cannot be made is refused before a shell is formed."""
    size.require_countable()
    return run.poll() or direct.matrix_unless(run.poll) is None
