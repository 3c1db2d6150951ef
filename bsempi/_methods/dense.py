"""The direct methods, which solve the problem on the whole space at once."""

from __future__ import annotations

import numpy as np

from .._blocks.orthogonalization import by_svqb
from .._direct import all_states, eigenvectors, well_conditioned
from .._direct.interface import Direct
from .._pencil.definiteness import refuse_unfactored
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz, softest_in
from .._pencil.residuals import evaluate, evaluate_orthonormal
from .request import Eigenpairs, NotApplicableError, Reason, Request
from .run import Run
from .starting_vectors import unstarted
from .tolerance import Tolerance

_LONG = 3  # the ‖z‖² from which a vector counts as long
_ORTHONORMAL = 1e-13


def dense(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """The lowest pairs of a definite Ω, by LAPACK on rank 0."""
    space, tolerance, k = pencil.space, Tolerance(pencil, request), request.block(pencil.remaining)
    size = eigenvectors.Size(space.n, space.split, pencil.omega.coupled, k, len(pencil.deflated))
    direct = _begin(pencil, run, size.most_memory)

    def solve(refine: bool) -> Eigenpairs:
        following, Z = direct.eigenvectors(
            lambda parts: eigenvectors.lowest(parts, deflated, request.count, size, refine)
        )
        if following is None:
            refuse_unfactored(pencil, Z)
        residuals = evaluate(pencil, Z)
        return Eigenpairs(Z, residuals, tolerance.verdict(residuals), following=following)

    with direct.stage():
        if _stopped_before(direct, run):
            return unstarted(pencil, request, run)
        deflated = direct.sectors_on_root(pencil.deflated)
        found = (size.suits_quick_way and _quickly(pencil, request, direct)) or solve(refine=True)
        # Refining helps where the eigenvalues spread widely. It harms long vectors, as of a strongly squeezed state,
        # because it rounds ‖z‖² times more coarsely than the decomposition did.
        if found.stalled and tolerance.attainable(found.residuals) and found.residuals.lengths.max() > _LONG:
            found = min(found, solve(refine=False), key=lambda pairs: tolerance.excess(pairs.residuals))
    run.report(tolerance.record(run.next_iteration, found.residuals))
    return found


def _quickly(pencil: Pencil, request: Request, direct: Direct) -> Eigenpairs | None:
    """None where the conditioning of Ω keeps this way from the tolerance."""
    following, Z = direct.eigenvectors(
        lambda parts: well_conditioned.lowest(parts, request.count, pencil.omega.coupled)
    )
    if following is None or not Tolerance(pencil, request).met(residuals := evaluate_orthonormal(pencil, Z)):
        return None
    return Eigenpairs(Z, residuals, Reason.CONVERGED, following=following)


def dense_range(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """The pairs above or up to an energy, or those of a general problem, by LAPACK on rank 0.

    It does not apply where Ω is indefinite by more than rounding.
    """
    space, paired, tolerance = pencil.space, pencil.one_momentum, Tolerance(pencil, request)
    direct = _begin(pencil, run, all_states.memory(space.n // (1 + paired), space.split))
    wanted = all_states.Range(
        request.threshold(pencil) if request.above else 0.0, request.ceiling(pencil), request.count
    )
    with direct.stage():
        if _stopped_before(direct, run):
            return unstarted(pencil, request, run)
        deflated = direct.sectors_on_root(pencil.deflated)
        finding, Z = direct.eigenvectors(lambda parts: all_states.in_range(parts, deflated, wanted, space, paired))
    if finding is None:
        raise NotApplicableError
    pencil.deflate(Z)
    residuals = evaluate(pencil, Z)
    run.report(tolerance.record(run.next_iteration, residuals))
    below = finding.below if request.above and not pencil.paired else None
    return Eigenpairs(Z, residuals, tolerance.verdict(residuals), below=below, following=finding.following)


def whole_space(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    """Rayleigh–Ritz on all that is not deflated, where that is no more than a small problem. Ω stays where it is."""
    run.stages.append("whole-space")
    space, tolerance = pencil.space, Tolerance(pencil, request)
    W = (
        space.random(pencil.remaining, request.seed, 43)
        if len(pencil.deflated)
        else space.unit_pairs(np.arange(space.n))
    )
    for _ in range(2 * bool(len(pencil.deflated))):
        pencil.deflate(W)
        by_svqb(W, [], indefinite=False, leave=_ORTHONORMAL)
    pencil.deflate(W)
    if (ritz := rayleigh_ritz(W, image := pencil.omega.apply(W), request.count)) is None:
        refuse_unfactored(pencil, softest_in(W, image))
    residuals = evaluate(pencil, Z := W.combine(ritz.Z))
    run.report(tolerance.record(run.next_iteration, residuals))
    return Eigenpairs(Z, residuals, tolerance.verdict(residuals), following=ritz.following)


def _begin(pencil: Pencil, run: Run, memory: float) -> Direct:
    """The owner of Ω itself, which may not be the approximation that preconditioners are built from."""
    pencil.comm.require_memory(memory, f"the dense method at n = {pencil.space.n}", on_root=True)
    run.stages.append("dense")
    return pencil.direct if pencil.approximation is pencil.omega else Direct(pencil.omega)


def _stopped_before(direct: Direct, run: Run) -> bool:
    """The decomposition itself cannot be interrupted."""
    return run.poll() or direct.matrix_unless(run.poll) is None
