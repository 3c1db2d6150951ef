"""The direct methods, which solve the problem on the whole space at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import Orthogonal, by_svqb, project
from .._direct.all_states import Range
from .._direct.interface import Direct
from .._direct.routines import Attempt, Decomposition, DensePlan, Routine, is_well_conditioned
from .._errors import NotDefiniteError, OutOfMemoryError
from .._kernels.stacks import Array
from .._pencil.definiteness import refuse_unfactored
from .._pencil.deflating import without_deflated
from .._pencil.pencil import Pencil
from .._pencil.perturbation import corrected_along
from .._pencil.rayleigh_ritz import rayleigh_ritz, softest_in
from .._pencil.residuals import Residuals, evaluate, evaluate_many
from .._plan.request import Wanted
from .eigenpairs import Eigenpairs, NotApplicableError
from .run import Run
from .starting_vectors import unstarted
from .tolerance import Tolerance

_LEAST_LONG_SQUARE = 3  # From this ‖z‖² on, a Newton step may round a vector more coarsely than it corrects it.
_MOST_LOSS_OF_ORTHOGONALITY = 1e-13  # A basis of the whole space must be this orthonormal, to keep all digits.
_LEAST_GAP_TO_CORRECT = 0.005  # Between states closer than this share of ‖Ω‖, a correction would spoil orthogonality.
_SHARE_OF_GOAL = 0.7  # A residual must be below this share of its goal, because it will be measured again.


def dense(pencil: Pencil, wanted: Wanted, plan: DensePlan, run: Run) -> Eigenpairs:
    """Any range of pairs. Unless the plan takes Ω to be definite, it does not apply where Ω is unstable."""
    run.stages.append("dense")
    plan.require_countable(pencil.space.n // (1 + pencil.one_momentum))  # This comes before a shell is formed.
    direct, (whole, more) = pencil.exact_direct, _undeflated(pencil, wanted)
    states, tolerance = Range(wanted.threshold(pencil), wanted.ceiling(pencil), more.count), Tolerance(whole, more)
    with direct.stage():
        if run.poll() or direct.matrix_unless(run.poll) is None:  # A decomposition cannot be interrupted.
            return unstarted(pencil, wanted, run)
        found = _by_quick_routines(whole, tolerance, direct, states, plan)
        if _goes_on_to(plan.refined, pencil, plan, found):
            del found
            if plan.refined.routine is Routine.REFINED_ON_ROOT:
                found = _refined_on_root(whole, tolerance, direct, states)
            else:
                found = _refined_on_grid(whole, tolerance, direct, states, plan)
    assert found is not None
    below = found.below if wanted.above is not None and not pencil.paired else None
    return _reported(run, Tolerance(pencil, wanted), replace(_deflated(pencil, wanted, found), below=below))


def _undeflated(pencil: Pencil, wanted: Wanted) -> tuple[Pencil, Wanted]:
    """A decomposition cannot leave vectors out. So it gives as many more, and `_deflated` removes them."""
    whole = replace(pencil, deflated=pencil.space.empty(0), deflated_values=np.zeros(0), deflated_error=0.0)
    return whole, replace(wanted, count=min(pencil.space.n, wanted.count + len(pencil.deflated)))


def _deflated(pencil: Pencil, wanted: Wanted, found: Eigenpairs) -> Eigenpairs:
    if not (len(pencil.deflated) and len(found.Z)):
        return found
    Z, theta = without_deflated(pencil, found.Z, found.residuals.theta)
    Z, following = Z[: wanted.count].copy(), float(np.append(theta[wanted.count :], found.following)[0])
    return _judged(Tolerance(pencil, wanted), Z, evaluate(pencil, Z), following)


def _by_quick_routines(
    pencil: Pencil, tolerance: Tolerance, direct: Direct, states: Range, plan: DensePlan
) -> Eigenpairs | None:
    """From the first attempt that meets the tolerance, or else from the last. None where Ω is ill conditioned."""
    found = None

    def suffices(theta: Array, norms: Array) -> bool:
        residuals = Residuals.from_squares(theta, norms**2, np.ones(len(theta)), pencil.scale)
        return tolerance.met(residuals, _SHARE_OF_GOAL)

    for attempt in plan.quick:
        if not _goes_on_to(attempt, pencil, plan, found):
            break
        made = direct.decomposition(plan, attempt, suffices)
        if made is not None and is_well_conditioned(made.values, plan.most_spread):
            found = _from_decomposition(pencil, tolerance, made, states)
        elif attempt.routine is not Routine.FROM_SINGLE:  # That one also gives up on a wide cluster.
            break
    return found


def _from_decomposition(pencil: Pencil, tolerance: Tolerance, made: Decomposition, states: Range) -> Eigenpairs:
    """Pairs that miss the tolerance are improved by the other vectors, where the decomposition has made any."""
    values, vectors = made
    first, last = (int(at) for at in np.searchsorted(values, [states.bottom, states.top], side="right"))
    last = min(last, first + states.count)
    Z = vectors if last - first == len(vectors) else vectors[first:last].copy()
    following = np.append(values, np.inf)[last]
    found = _judged(tolerance, Z, evaluate_many(pencil, Z, values[first:last], tolerance.goals), following)
    if found.stalled and len(vectors) == len(values):
        _correct(pencil, made, Z, found.residuals, tolerance.goals(found.residuals))
        found = _judged(tolerance, Z, evaluate_many(pencil, Z, found.residuals.theta, tolerance.goals), following)
    elif found.stalled and len(vectors) > last and (ritz := rayleigh_ritz(vectors, pencil.omega.apply(vectors), last)):
        found = _judged(tolerance, Z := vectors.combine(ritz.Z)[first:].copy(), evaluate(pencil, Z), following)
    return replace(found, below=first)


def _correct(pencil: Pencil, made: Decomposition, Z: Block, residuals: Residuals, goals: Array) -> None:
    """Corrects the pairs that need it, which are often few. The others only turn as far as keeps them orthogonal."""
    rough, gap = residuals.normalized > _SHARE_OF_GOAL * goals, _LEAST_GAP_TO_CORRECT * pencil.scale.norm
    better = corrected_along(pencil, made.vectors, made.values, Z.chosen(rough), residuals.theta[rough], gap)
    if not rough.all():
        project(Z, [Orthogonal(better)])
    Z.local[rough] = better.local


def _refined_on_grid(
    pencil: Pencil, tolerance: Tolerance, direct: Direct, states: Range, plan: DensePlan
) -> Eigenpairs:
    if (finding := direct.refined_on_grid(plan, states, paired=pencil.one_momentum)) is None:
        if plan.definite:
            refuse_unfactored(pencil, direct.factorize().witness or pencil.space.random(1, 0))
        raise NotDefiniteError("A has a root below the origin") if pencil.shiftable else NotApplicableError
    found = _judged(tolerance, finding.vectors, evaluate(pencil, finding.vectors), finding.following)
    return replace(found, below=finding.below)


def _refined_on_root(pencil: Pencil, tolerance: Tolerance, direct: Direct, states: Range) -> Eigenpairs:
    def decomposed(refine: bool) -> Eigenpairs:
        following, Z = direct.refined_on_root(states.count, refine)
        if following is None:
            refuse_unfactored(pencil, Z)
        return _judged(tolerance, Z, evaluate(pencil, Z), following)

    found = decomposed(refine=True)
    # Refining helps where the eigenvalues spread widely. It harms long vectors, as of a strongly squeezed state,
    # because it rounds ‖z‖² times more coarsely than the decomposition did.
    if found.stalled and tolerance.attainable(found.residuals) and found.residuals.lengths.max() > _LEAST_LONG_SQUARE:
        return min(found, decomposed(refine=False), key=lambda pairs: tolerance.excess(pairs.residuals))
    return found


def _judged(tolerance: Tolerance, Z: Block, residuals: Residuals, following: float) -> Eigenpairs:
    return Eigenpairs(Z, residuals, tolerance.verdict(residuals), following=float(following))


def _reported(run: Run, tolerance: Tolerance, found: Eigenpairs) -> Eigenpairs:
    run.report(tolerance.record(run.next_iteration, found.residuals))
    return found


def _goes_on_to(attempt: Attempt, pencil: Pencil, plan: DensePlan, found: Eigenpairs | None) -> bool:
    """An answer that misses the tolerance stands where the next attempt does not fit in memory."""
    if found is not None and not found.stalled:
        return False
    try:
        what = f"the dense method at n = {pencil.space.n // (1 + pencil.one_momentum)}"
        pencil.comm.require_memory(attempt.memory, what, on_root=plan.ranks == 1)
    except OutOfMemoryError:
        if found is None:
            raise
        return False
    return True


def whole_space(pencil: Pencil, wanted: Wanted, seed: int, run: Run) -> Eigenpairs:
    """Rayleigh–Ritz on all that is not deflated, where that is no more than a small problem. Ω stays where it is."""
    run.stages.append("whole-space")
    space, tolerance = pencil.space, Tolerance(pencil, wanted)
    W = _all_but_deflated(pencil, seed) if len(pencil.deflated) else space.unit_pairs(np.arange(space.n))
    for _ in range(2 * bool(len(pencil.deflated))):
        pencil.deflate(W)
        by_svqb(W, [], indefinite=False, leave=_MOST_LOSS_OF_ORTHOGONALITY)
    pencil.deflate(W)
    if (ritz := rayleigh_ritz(W, image := pencil.omega.apply(W), wanted.count)) is None:
        refuse_unfactored(pencil, softest_in(W, image))
    Z = W.combine(ritz.Z)
    return _reported(run, tolerance, _judged(tolerance, Z, evaluate(pencil, Z), ritz.following))


def _all_but_deflated(pencil: Pencil, seed: int) -> Block:
    """Random vectors, and then one for each mask, so that orthogonalization mixes no mask into the others."""
    space, masks = pencil.space, min(pencil.masks, pencil.remaining)
    sites = pencil.diagonal.lowest(space.n)[1][space.n - masks :] if masks else np.zeros(0, int)
    return space.join(space.random(pencil.remaining - masks, seed, 43), space.unit_pairs(sites))
