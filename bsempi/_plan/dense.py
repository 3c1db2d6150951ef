"""Which routines the dense method takes, with which library, and what they cost."""

from __future__ import annotations

from .._direct.routines import ELPA, LAPACK, SCALAPACK, Attempt, DensePlan, Routine
from .._kernels import lapack
from .costs import DENSE, REAL_AB, Dense
from .facts import Facts

_LEAST_ORDER_FOR_ELPA = 500  # On one rank, a smaller problem does not repay ELPA's set-up.
_LEAST_ORDER_FOR_SINGLE = 500  # A smaller one does not repay the steps that refine a reduction in single precision.
_TOLERANCE_OF_ONE_STEP = 5e-11  # One such step reaches this, and a tighter tolerance takes a second.
# The product form squares the spread, and needs a Rayleigh–Ritz step. That only pays from this order on, and for up to
# this share of the spectrum.
_LEAST_ORDER_FOR_PRODUCT_FORM, _MOST_SHARE_FOR_PRODUCT_FORM = 300, 0.25
# Beyond this spread of the eigenvalues, a quick routine loses digits of the lowest ones. The refined routines cost
# most beside a library's solver, so that is left only where a zero mode could pass for a low state.
_MOST_SPREAD, _MOST_SPREAD_WITH_LIBRARY = 1e4, 1e6
_PARALLEL_EFFICIENCY = 0.7  # Several ranks reach about this share of their sum, because they wait for messages.
_MEMORY_TO_MOVE = 1.0  # Several ranks hold so many more shares of Ω than one, for the vectors that leave the grid.
_SCALAPACK_TIME, _SCALAPACK_MEMORY = 1.5, 2.5  # Its solver takes so many times ELPA's time and memory for all states.


def for_lowest(facts: Facts, count: int, spare: int, tol: float = 0.0) -> DensePlan:
    """For the lowest pairs of a definite Ω. A decomposition also makes the deflated ones, and may use `spare` more."""
    n, count = facts.n, min(facts.n, count + facts.deflated)
    return _cheapest(facts, n, count, min(n, count + spare), tol, lowest=True)


def for_range(facts: Facts, count: int) -> DensePlan:
    """For about so many states of a general problem, or of an Ω that may be singular.

    A quick routine makes all vectors, since it cannot tell which are wanted. A general problem has no such routine.
    """
    n = facts.n // (1 + facts.general)
    plan = _cheapest(facts, n, n, n, 0.0, lowest=False)
    if facts.general:
        return plan._replace(quick=(), flops=DENSE["refined", facts.kind].flops(n, min(n, count)) / plan.ranks)
    return plan


def most_memory(plan: DensePlan) -> float:
    """What a plan sets aside. A library's quick answer stands where the refined routine does not fit."""
    return plan.refined.memory if plan.library == LAPACK else plan.first.memory


def small_problem_flops(facts: Facts, pairs: int) -> float:
    """For the Rayleigh–Ritz step on a basis of so many pairs, which every rank does alone."""
    return DENSE["refined on root" if facts.coupled else "refined", facts.kind].flops_per_cube[1] * float(pairs) ** 3


def _cheapest(facts: Facts, n: int, count: int, k: int, tol: float, *, lowest: bool) -> DensePlan:
    """On several ranks a library is taken wherever there is one. On one rank only ELPA is, where it is faster."""
    if _is_shared(facts) and (library := facts.library()) is not None:
        return _with_library(facts, ELPA if library.has_elpa else SCALAPACK, n, count, k, lowest)
    best, by_elpa = (_with_library(facts, name, n, count, k, lowest) for name in (LAPACK, ELPA))
    if facts.ranks == 1 and n >= _LEAST_ORDER_FOR_ELPA and by_elpa.flops < best.flops and by_elpa.is_countable:
        best = by_elpa if (library := facts.library()) is not None and library.has_elpa else best
    if facts.coupled or n < _LEAST_ORDER_FOR_SINGLE or not lowest:
        return best
    cost = DENSE["single, one step" if tol >= _TOLERANCE_OF_ONE_STEP else "single", facts.kind]
    single = Attempt(Routine.FROM_SINGLE, count, _bytes(facts, n) * cost.memory(n, count))
    flops = cost.flops(n, count)
    return best._replace(quick=(single, *best.quick), flops=flops) if flops < best.flops else best


def _is_shared(facts: Facts) -> bool:
    return facts.ranks > 1


def _with_library(facts: Facts, library: str, n: int, count: int, k: int, lowest: bool) -> DensePlan:
    ranks = 1 if library == LAPACK else facts.ranks
    on_root = (library == LAPACK or not _is_shared(facts)) and lapack.suits_gesdd(n)

    def attempt(routine: Routine, vectors: int) -> Attempt:
        peak = _cost(facts, library, routine).memory(n, vectors) + (_MEMORY_TO_MOVE if ranks > 1 else 0)
        return Attempt(routine, vectors, _bytes(facts, n) * peak / ranks)

    quick = tuple(attempt(*step) for step in dict.fromkeys(_quick_steps(facts, library, n, count, k, on_root)))
    refined = Routine.REFINED_ON_ROOT if on_root and lowest and facts.coupled else Routine.REFINED_ON_GRID
    first, sharing = quick[0], max(1.0, _PARALLEL_EFFICIENCY * ranks)
    flops = _cost(facts, library, first.routine).flops(n, first.vectors) / sharing
    spread = _MOST_SPREAD if library == LAPACK else _MOST_SPREAD_WITH_LIBRARY
    return DensePlan(quick, attempt(refined, count), lowest, library, ranks, (1 + facts.coupled) * n, spread, flops)


def _quick_steps(facts: Facts, library: str, n: int, count: int, k: int, on_root: bool) -> list[tuple[Routine, int]]:
    """Where the wanted vectors alone are not accurate enough, all are made, because those can correct each other."""
    if facts.kind != REAL_AB:
        routine = Routine.FACTOR_FORM if facts.coupled else Routine.HERMITIAN
        return [(routine, count), (routine, n)]
    if not on_root:
        return [(Routine.PRODUCT_FORM, count), (Routine.PRODUCT_FORM, n), (Routine.FACTOR_FORM, n)]
    if n >= _LEAST_ORDER_FOR_PRODUCT_FORM and k < _MOST_SHARE_FOR_PRODUCT_FORM * n:
        return [(Routine.PRODUCT_FORM, k), (Routine.SINGULAR_VALUES, n)]
    return [*([] if library == LAPACK else [(Routine.PRODUCT_FORM, count)]), (Routine.SINGULAR_VALUES, n)]


def _cost(facts: Facts, library: str, routine: Routine) -> Dense:
    rows = {
        Routine.SINGULAR_VALUES: "singular values",
        Routine.REFINED_ON_GRID: "refined",
        Routine.REFINED_ON_ROOT: "refined on root",
    }
    if routine in rows or library != SCALAPACK:
        return DENSE[rows.get(routine, library), facts.kind]
    overhead, flops, memory = DENSE[ELPA, facts.kind]
    return Dense(overhead, (_SCALAPACK_TIME * flops[-1],) * 3, (_SCALAPACK_MEMORY * memory[-1],) * 3)


def _bytes(facts: Facts, n: int) -> float:
    return facts.pair_bytes * float(n) ** 2
