"""The states above an energy where there are too many zero modes to find, as in a curl–curl operator."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from .._errors import NotDefiniteError
from .._methods.eigenpairs import Eigenpairs, Reason
from .._methods.run import Run
from .._pencil.pencil import Pencil
from .._plan.plan import Stage
from .._plan.request import Request
from .._preconditioners.null_space import ByFactor, ByPolynomial, PastZeroModes
from .deflation import judged_anew
from .lowest import plan_for, without_fallback

_LOOSEST_TOLERANCE = 1e-10  # The filter leaves only a faint trace of a state that lies far below the others.
# At this tolerance the vectors are filtered again, and once more if the run then stalls.
_FIRST_TOLERANCE, _ATTEMPTS, _METHOD = 1e-6, 2, "omega-ihl"
_LARGEST_SHARE = 1 / 16  # The basis for this share of the space still fits beside the zero modes.


def past_null_space(pencil: Pencil, request: Request, run: Run, most_below: int) -> Eigenpairs | None:
    """None where the modes are not zero to rounding, or where too many other states lie below the energy."""
    by_factor = pencil.omega.storage.has_entries and pencil.direct.fits(shifted=True)
    preconditioner: PastZeroModes = (ByFactor if by_factor else ByPolynomial)(pencil, request.seed)
    nev, count, energy = request.count, request.count, request.threshold(pencil)
    lowest = replace(
        request, above=None, tol=min(request.tol, _LOOSEST_TOLERANCE), preconditioner=preconditioner, guard=False
    )
    lowest = replace(lowest, start=None, guess=None, hints=None, blind=False, block_size=None)
    with suppress(NotDefiniteError):  # a zero mode has come through
        while count <= min(nev + most_below, _LARGEST_SHARE * pencil.remaining):
            found = _lowest(pencil, lowest.for_count(count), run, nev, preconditioner)
            passed = int((found.residuals.theta <= energy).sum())
            if found.interrupted or count - passed >= nev:
                first = min(passed, count - nev)
                found = replace(found, Z=found.Z[first : first + nev].copy(), complete=not found.interrupted)
                found = judged_anew(pencil, request, found)
                return None if found.reason is Reason.STAGNATED else found
            count = nev + (passed if passed < count else 2 * passed)
    return None


def _lowest(pencil: Pencil, request: Request, run: Run, shown: int, preconditioner: PastZeroModes) -> Eigenpairs:
    """The first steps magnify what rounding has left of the zero modes. So the rough vectors are filtered again."""
    request = replace(request, block_size=(k := request.block(pencil.remaining)))
    chosen = plan_for(pencil, request, Stage(_METHOD, k))
    found = without_fallback(
        chosen, pencil, replace(request, tol=_FIRST_TOLERANCE, rough=True), run.showing_last(shown)
    )
    for attempt in range(_ATTEMPTS):
        if found.interrupted or (attempt and not found.stalled):
            break
        closer = replace(request, start=preconditioner.filtered(found.Z))
        found = without_fallback(chosen, pencil, closer, run.showing_last(shown))
    return found.ascending()
