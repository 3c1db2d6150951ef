"""From a problem as the user gave it to the pencil that the solvers work on."""

from __future__ import annotations

from dataclasses import replace

from .._assembly.misplaced import looks_swapped
from .._kernels.stacks import Array
from .._operators.balancing import balanced, balancing_factors
from .._operators.probing import probe
from .._parallel.ordering import Ordering
from .._pencil.definiteness import check_diagonal, refuse_swapped
from .._pencil.pencil import Pencil
from .problem import Problem

_LEAST_SHIFT = 0.02  # of the norm, which keeps the lowest shifted root clear of zero


def pencil_of(
    problem: Problem,
    tol: float,
    tamm_dancoff: bool,
    *,
    negative_root: float | None = None,
    balance: Array | None = None,
    definite: bool = True,
    advice: frozenset[str] = frozenset(),
) -> Pencil:
    """A Tamm–Dancoff problem with a root at or below `negative_root` is shifted well above that.

    `advice` names the options that an error message may suggest.
    """
    operator = problem._operator
    ordering = Ordering.by_rank(operator.space.sites) if problem._general else problem._ordering
    if not problem._symplectic and looks_swapped(operator.comm, operator.diagonal, problem.n):
        refuse_swapped(Pencil.of(operator, probe(operator, tol), ordering, symplectic=False))
    omega = operator.without_coupling() if tamm_dancoff else operator
    omega = omega if balance is None else balanced(omega, balance)
    scale, shift = probe(omega, tol), 0.0
    if (direct := omega.in_place()) is not omega:
        omega, scale = direct, scale._replace(norm=probe(direct, tol).norm)
    if negative_root is not None and scale.norm > 0:
        shift = 2 * abs(negative_root) + _LEAST_SHIFT * scale.norm
        omega, scale = omega.shifted(shift), scale._replace(noise=scale.noise * (1 + shift / scale.norm))
    pencil = Pencil.of(omega, scale, ordering, problem._symplectic)
    pencil = replace(
        pencil, shift=shift, shiftable=tamm_dancoff, balance=balance, paired=problem._general, advice=advice
    )
    if definite or scale.norm == 0:
        check_diagonal(pencil)
    return pencil


def balance_of(problem: Problem, allowed_spread: float) -> Array | None:
    """The scaling of positions against momenta, for a symplectic problem whose diagonal spreads further than that."""
    return balancing_factors(problem._operator, allowed_spread) if problem._symplectic else None
