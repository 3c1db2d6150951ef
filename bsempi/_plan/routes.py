"""`plan`, the pure function that chooses how a request is solved, and its rules for the route."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._operators.kernels import Held
from .._operators.storage import DENSE
from . import dense, lowest, sizes
from .costs import PRODUCTS_PER_DIGIT, PRODUCTS_PER_STATE
from .facts import Facts
from .plan import Plan, Route, Settings, Stage
from .request import OWN, Request

SURVEY_TOLERANCE = 1e-9  # The states below an energy are first found to this, which tells a zero mode from a low state.
_PRODUCTS_WITH_MODEL = 0.55  # A cheaper model of the problem leaves about this share of Davidson's products.
# Parting a level that k and −k share mixes and scales its residuals, so those must reach this share of the tolerance.
_SHARE_FOR_BOTH_MOMENTA = 1 / 3
_FORMED_COPIES = 3  # A formed matrix needs room for itself, for its rough copy, and for the temporaries of its core.
# Up to so many states below an energy, for each wanted one or in all, are found sooner than a factor passes them.
_MOST_BELOW_PER_PAIR, _MOST_BELOW = 2, 24
_SOLVES_FOR_ZERO_MODES = 3  # A zero mode takes about so many solves, until it is lifted accurately enough.
# One shift takes about so many iterations, each with a small problem like that of so many blocks of LOBPCG.
_ITERATIONS_PER_SHIFT, _BLOCKS_PER_SHIFT = 30, 2


def plan(facts: Facts, request: Request, stage: Stage | None = None) -> Plan:
    """The whole plan, from the arguments alone. A `stage` settles the method and the block for the lowest states."""
    if (facts.general or request.has_range) and _direct_is_best(facts, request):
        return Plan(
            Route.DIRECT, facts, request.count, "dense", dense=dense.for_range(facts, _in_range(facts, request))
        )
    if request.up_to is not None:
        pays = _forming_pays_for(facts, request, _in_range(facts, request))
        return _forming(facts, request) if pays else _in_batches(facts, request)
    if facts.general:
        pays = _forming_pays_for(facts, request, 2 * request.count)
        return _forming(facts, request) if pays else _one_momentum(facts, request)
    if request.above is not None:
        return _forming(facts, request) if _forming_pays_for(facts, request, request.count) else _above(facts, request)
    if stage is None and request.automatic and not request.started and _forming_pays(facts, request, request.count):
        return _forming(facts, request)
    return lowest.plan_stage(facts, request, stage or lowest.first_stage(facts, request))


def _forming(facts: Facts, request: Request) -> Plan:
    """LOBPCG finishes on the shell, if the answer for the matrix proves too rough there."""

    def inner() -> list[Plan]:
        formed = replace(facts, storage=DENSE, costly=False, factor=lambda: facts.factor()._replace(storage=DENSE))
        held = Held(facts.entries, in_single=False, compiled=facts.has_compiled_kernel())
        formed = replace(formed, held=held, is_exact_enough=Facts.is_exact_enough, has_room=Facts.has_room)
        return [plan(formed, replace(request, preconditioner="auto"))]

    fallback = lowest.fallback_of(facts, request, Stage("adaptive", request.block(facts.remaining)))
    return Plan(Route.FORMING, facts, request.count, fallback=fallback, inner=inner)


def _in_batches(facts: Facts, request: Request) -> Plan:
    expected = _in_range(facts, request)
    count = max(min(expected + sizes.FREE_PAIRS, sizes.FIRST_BATCH + 1), len(request.start or ()))
    counts_first = count > sizes.FIRST_BATCH and facts.storage.has_entries and facts.factor_fits(shifted=True)

    def inner() -> list[Plan]:
        states = (facts.unmasked + facts.deflated) // (1 + facts.general) - facts.deflated
        first = sizes.batch(expected + 1 if counts_first else count, states, request.block_size)
        return [plan(facts, replace(request, count=first, up_to=None))] if first else []

    return Plan(Route.RANGE, facts, count, counts_first=counts_first, inner=inner)


def _one_momentum(facts: Facts, request: Request) -> Plan:
    count = min(facts.unmasked, sizes.for_both_momenta(request.count))
    both = replace(facts, general=False, states_below=lambda energy: 2 * facts.states_below(energy))
    return Plan(Route.ONE_MOMENTUM, facts, count, inner=lambda: [plan(both, of_both_momenta(request, count))])


def of_both_momenta(request: Request, count: int) -> Request:
    """The request for so many states of k and −k together."""
    return replace(request.for_count(count), tol=_SHARE_FOR_BOTH_MOMENTA * request.tol)


def _above(facts: Facts, request: Request) -> Plan:
    """A few states below the energy are found and set aside. Many are passed by a factor, where one is allowed."""
    below, few = _below(facts, request), max(_MOST_BELOW_PER_PAIR * request.count, _MOST_BELOW)
    may_pass = _leaves_us_the_choice(request) and facts.copyable
    if not (may_pass and below > few and _suits_interior(facts, request)):
        return _from_below(facts, request, below, max(few, 2 * below) if may_pass else None)
    if facts.storage.has_entries:
        k = sizes.interior_block(request)
        settings = Settings(k, capacity=sizes.INTERIOR_BLOCKS * k)
        return Plan(Route.INTERIOR, facts, request.count, "shift-invert", settings, below=below)
    return _from_below(facts, request, below, 2 * below) if facts.costly else _forming(facts, request)


def _from_below(facts: Facts, request: Request, below: int, most_below: int | None) -> Plan:
    """A survey finds the lowest states of Ω + δI, and a second solve starts from those."""
    count, stiffened = min(facts.unmasked, request.count + below + 1), replace(facts, soft=True)

    def inner() -> list[Plan]:
        survey = replace(request.for_count(count), above=None, tol=SURVEY_TOLERANCE, criterion=OWN)
        exact = facts if facts.storage.has_entries else replace(stiffened, exact=False)
        return [
            plan(stiffened, survey),
            plan(exact, replace(survey, tol=min(request.tol, survey.tol), start_to_come=True)),
        ]

    passes = request.automatic and lowest.passes_zero_modes(stiffened)
    return Plan(
        Route.FROM_BELOW, facts, count, below=below, most_below=most_below, passes_zero_modes=passes, inner=inner
    )


def _below(facts: Facts, request: Request) -> int:
    return max(facts.seen_below, facts.states_below(request.above)) if request.above is not None else 0


def _in_range(facts: Facts, request: Request) -> int:
    """The wanted states, as far as the diagonal tells."""
    if request.up_to is None:
        return request.count
    return max(0, facts.states_below(request.up_to) - _below(facts, request))


def _leaves_us_the_choice(request: Request) -> bool:
    """A named method or a preconditioner of the user's is honoured, even where another way would be faster."""
    return request.automatic and request.preconditioner_name in ("auto", "factor", "shifted-factor")


def _suits_interior(facts: Facts, request: Request) -> bool:
    fits_in_space = (sizes.INTERIOR_BLOCKS + 2) * sizes.interior_block(request) + request.count <= facts.remaining
    return fits_in_space and Route.INTERIOR not in facts.failed and facts.factor_fits(shifted=True)


def _forming_pays(facts: Facts, request: Request, count: int) -> bool:
    """Forming takes n products. Only a preconditioner of ours, or a model, has a known cost to set beside that."""
    priced = request.model is not None or request.automatic_preconditioner
    if request.rough or not (priced and facts.costly and facts.copyable and facts.exact):
        return False
    digits = -np.log10(np.clip(request.tol, facts.noise, 1e-5))
    products = (PRODUCTS_PER_STATE + PRODUCTS_PER_DIGIT * digits) * (_PRODUCTS_WITH_MODEL if request.model else 1)
    return 8 * _FORMED_COPIES * facts.entries / facts.ranks <= facts.spare_memory() and count * products >= facts.n


def _forming_pays_for(facts: Facts, request: Request, count: int) -> bool:
    """Whether iterating on a shell for so many states, and for those below them, would take more than n products."""
    if facts.storage.has_entries or not _leaves_us_the_choice(request):
        return False
    if request.above is not None:
        count = _SOLVES_FOR_ZERO_MODES * count + _below(facts, request) * (1 + facts.general)
    return _forming_pays(facts, replace(request, preconditioner="auto"), count)


def _direct_is_best(facts: Facts, request: Request) -> bool:
    """Whether all states are found sooner than an iteration finds the wanted ones, or nothing else is left."""
    if facts.masks:  # It rounds every state as coarsely as the highest.
        return False
    if facts.failed & {Route.DIRECT, Route.ONE_MOMENTUM} or request.method == "dense":
        return Route.DIRECT not in facts.failed
    if not facts.storage.has_entries or not (request.automatic and request.automatic_preconditioner and facts.copyable):
        return False
    routines = dense.for_range(facts, _in_range(facts, request))
    if not (facts.fits_in_memory(dense.most_memory(routines)) and routines.is_countable):
        return False
    n, count = facts.n // (1 + facts.general), max(1, _in_range(facts, request)) * (1 + facts.general)
    if not request.has_range:
        both = request.for_count(min(facts.remaining, count + 2))
        fills_space = both.block(facts.n) > sizes.largest_block(facts.remaining)
        return request.block_size is None and (fills_space or lowest.prefers_dense(facts, both))
    both = replace(request, count=count, block_size=None)
    if Route.INTERIOR in facts.failed or (_below(facts, request) > n / 4 and not _suits_interior(facts, both)):
        return True
    iterations = _ITERATIONS_PER_SHIFT * math.ceil(count / sizes.INTERIOR_WINDOW)
    iterating = iterations * lowest.flops_of_one_iteration(facts, _BLOCKS_PER_SHIFT * sizes.interior_block(both))
    return request.block_size is None and routines.flops < iterating
