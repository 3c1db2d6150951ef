"""The facts of problems that are too large to make, for what a plan does at real sizes."""

from bsempi._direct.cost import FactorCost, of_dense_factor
from bsempi._operators.kernels import Held
from bsempi._operators.storage import DENSE
from bsempi._parallel.libraries import Library
from bsempi._plan.facts import Facts


def facts(n, *, real=False, coupled=True, ranks=1, elpa=False, **more):
    """A dense matrix whose diagonal dominates, with the compiled kernel and no limit on memory."""
    entries = (1.0 if real else 2.0) * (1 + coupled) * n * n
    factor = FactorCost(DENSE, entries, n, real, coupled, of_dense_factor(entries, n), ranks, elpa and ranks > 1)
    known = {"factor": lambda: factor, "off_diagonal_share": lambda: 0.0, "states_below": lambda energy: n // 2}
    known |= {"held": Held(entries, False, True), "library": lambda: Library(None, True) if elpa else None}
    return Facts(n, real, coupled, DENSE, entries, ranks=ranks, fullest=-(-n // ranks), **known | more)
