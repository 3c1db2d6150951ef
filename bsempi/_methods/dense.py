"""The direct method: Rayleigh–Ritz on the whole space, by LAPACK on rank 0."""

from __future__ import annotations

from .._direct import eigenvectors
from .._pencil.definiteness import refuse_unfactored
from .._pencil.pencil import Pencil
from .._pencil.residuals import evaluate
from .request import Eigenpairs, Request
from .run import Run
from .tolerance import Tolerance

_LONG = 3  # the ‖z‖² from which a vector counts as long


def dense(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
    space, direct, tolerance, k = (
        pencil.space,
        pencil.direct,
        Tolerance(pencil, request),
        request.block(pencil.remaining),
    )
    needed = eigenvectors.memory(space.n, space.split, k, len(pencil.deflated))
    pencil.comm.require_memory(needed, f"the dense method at n = {space.n}", on_root=True)
    run.stages.append("dense")
    deflated = direct.sectors_on_root(pencil.deflated)

    def solve(refine: bool) -> Eigenpairs:
        following, Z = direct.eigenvectors(lambda parts: eigenvectors.lowest(parts, deflated, request.count, k, refine))
        if following is None:
            refuse_unfactored(pencil, Z)
        residuals = evaluate(pencil, Z)
        return Eigenpairs(Z, residuals, tolerance.verdict(residuals), following=following)

    # Refining helps where the eigenvalues spread widely. It harms long vectors, as of a strongly squeezed state,
    # because it rounds ‖z‖² times more coarsely than the decomposition did.
    with direct.stage():
        found = solve(refine=True)
        if found.stalled and tolerance.attainable(found.residuals) and found.residuals.lengths.max() > _LONG:
            found = min(found, solve(refine=False), key=lambda pairs: tolerance.excess(pairs.residuals))
    run.report(tolerance.record(run.next_iteration, found.residuals))
    return found
