"""From a problem as the user gave it to the pencil that the solvers work on."""

from __future__ import annotations

from dataclasses import replace

from .._assembly.block_order import looks_swapped
from .._kernels.stacks import EPS, Array
from .._operators.balancing import balanced, balancing_factors
from .._operators.outline import outline_of, scale_of
from .._operators.probing import Scale, probe
from .._parallel.ordering import Ordering
from .._pencil.definiteness import check_diagonal, refuse_swapped
from .._pencil.origin import AS_GIVEN, Origin, shift_for
from .._pencil.pencil import Pencil
from .problem import Problem


def pencil_of(
    problem: Problem,
    tol: float,
    tamm_dancoff: bool,
    *,
    origin: Origin = AS_GIVEN,
    energy: float = 0.0,
    balance: Array | None = None,
    definite: bool = True,
    advice: frozenset[str] = frozenset(),
) -> Pencil:
    """`energy` is the highest that the user has named, and `advice` holds the options that an error may suggest."""
    operator = problem._operator
    ordering = Ordering.by_rank(operator.space.sites) if problem._general else problem._ordering
    if not problem._symplectic and looks_swapped(operator.comm, operator.diagonal, problem.n):
        refuse_swapped(Pencil.of(operator, probe(operator, tol), ordering, symplectic=False))
    omega = operator.without_coupling() if tamm_dancoff else operator
    omega = omega if balance is None else balanced(omega, balance)
    given = probe(omega, tol)
    if (direct := omega.in_place()) is not None:
        omega, given = direct, Scale(direct.norm, given.noise, rest=direct.rest)
    scale, shift = given, 0.0
    if (outline := outline_of(omega, given, energy)) is not None:
        if omega.space.hermitian:
            shift = shift_for(omega, given, outline, origin, may_rise=tamm_dancoff)
        scale, damping = scale_of(omega, given, outline, shift, energy)
        omega, exactly = omega.with_origin(shift)
        if shift and not (exactly and given.noise == EPS):  # a product is then rounded as coarsely as without the shift
            scale = scale._replace(noise=scale.noise * (1 + abs(shift) / scale.norm))
        omega = omega if damping is None else omega.with_masks(damping)
    pencil = replace(
        Pencil.of(omega, scale, ordering, problem._symplectic),
        given_norm=given.norm or scale.norm,
        shift=shift,
        shiftable=origin is not AS_GIVEN and (tamm_dancoff or shift < 0),
        balance=balance,
        paired=problem._general,
        advice=advice,
    )
    if (definite and not pencil.shiftable) or scale.norm == 0:
        check_diagonal(pencil)
    return pencil


def balance_of(problem: Problem, allowed_spread: float, tamm_dancoff: bool = False) -> Array | None:
    """The scaling of positions against momenta, where those were given apart and differ by more than that."""
    apart = problem._symplectic or (problem._operator.by_sum_and_difference and not tamm_dancoff)
    return balancing_factors(problem._operator, allowed_spread) if apart else None
