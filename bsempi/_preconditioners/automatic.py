"""`preconditioner="auto"`: the cheapest preconditioner that converges fast enough.

It starts with the one that the plan names, which is usually the shifted diagonal. It then watches the rate of
convergence, and moves on to a factor of Ω, and from there to a shifted factor, when the iterations that this
would save cost more than the factorization. All costs are counted in flops, so a run is repeatable.
A shell that has zero modes, or is too large to form, gets a polynomial in place of the factor.
"""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._direct.cost import SHIFTED_COST
from .._kernels.stacks import Array
from .._pencil.pencil import Pencil
from .._plan.facts import facts_of
from .._plan.preconditioner import FACTORS, FirstPreconditioner, diagonal_or_core, iteration_flops
from .base import Preconditioner, Progress
from .chebyshev import Chebyshev
from .core import shifted_diagonal_or_core
from .external import multigrid
from .factor import Factor, factor_of

_RATE_ITERATIONS = 5  # Residuals jump, so a rate is measured over so many iterations.
_ITERATIONS_WITH_FACTOR = 25  # A run with a factor typically needs so many.
_MOST_ITERATIONS_OF_CHEAP_FACTOR = 5  # A factor that costs less is made for any long run, without weighing the gain.
_LATE_SHARE = 0.7  # A forecast beyond this share of the iterations that are left may miss the limit.
_LEAST_ITERATIONS_TO_FORECAST = 30  # Only after so many is a forecast believed that misses the limit.
_MOST_FORECAST = 4  # Convergence speeds up, so no forecast is believed beyond so many times the iterations so far.
# Above deflated pairs of this share of ‖Ω‖, Ω⁻¹ tells neighbours apart no better than the diagonal does.
_HIGHEST_FOR_FACTOR = 0.25
# Zero modes must not make a shell dense. So one of more sites than this for each pair of the block gets a polynomial
# first, and is only formed after so many times n products.
_FORMED_UP_TO, _BEFORE_FORMING = 40, 4
_MOST_DEGREE = 72  # With a higher degree, the limit of iterations would no longer limit the work.
_COMPLEX_COST = 8 * SHIFTED_COST  # An LU factor in complex numbers costs so many times a Cholesky factor.
_LEAST_REMAINING_FOR_SHIFT = 15  # A shift saves about half of the remaining iterations, which must be at least so many.
# The shift stays this share of the block's width below the lowest Ritz value, which may still fall.
_SHIFT_MARGIN = 0.1
# It stays at least this share of that value below it, so that rounding leaves the factor definite.
_LEAST_SHIFT_MARGIN = 1e-10
# A new shift only changes the rate if it covers this share of the distance from the old one to the block's top.
_LEAST_SHIFT_GAIN = 0.3


class Automatic(Preconditioner):
    """The default preconditioner. It starts with a cheap one, and moves to a stronger one if that is slow."""

    def __init__(self, pencil: Pencil, first: FirstPreconditioner, *, shifts_soon: bool = False) -> None:
        self._pencil, self._eager, self._block_size, self._spent = pencil, shifts_soon, first.block_size, 0
        self._current = Preconditioner()
        self._stage, self._shift, self._since = "diagonal", 0.0, 0
        self._earlier: list[str] = []
        self._iteration_flops = iteration_flops(facts_of(pencil), first.block_size)
        if first.name in FACTORS:
            self._become("factor", factor_of(pencil))
        elif first.name == "multigrid":
            self._become("multigrid", multigrid(pencil))
        else:
            self._current = shifted_diagonal_or_core(pencil, first)
        self._earlier.clear()

    @property
    def name(self) -> str:  # type: ignore[override]
        return ", then ".join([*self._earlier, self._current.name])

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        self._current.apply(R, theta, active)

    def start(self, count: int, known: list[Block]) -> Block | None:
        return self._current.start(count, known)

    def move_to(self, pencil: Pencil) -> None:
        self._since, self._pencil = 0, pencil

    def review(self, progress: Progress) -> None:
        if len(progress.excess) - self._since <= _RATE_ITERATIONS + 1 or self._stage == "multigrid":
            return
        remaining = self._forecast(progress.excess)
        late = remaining > _LATE_SHARE * progress.iterations_left
        if self._stage == "polynomial":
            self._raise_degree(progress, late)
        elif self._stage == "diagonal":
            if self._factor_pays(progress, remaining, late) and self._may_leave(progress, late):
                self._since = len(progress.excess)
                self._leave_diagonal()
        elif self._eager or late or self._shift_pays(remaining):
            self._since = len(progress.excess)
            self._raise_shift(progress)

    def _forecast(self, excess: list[float]) -> float:
        """The iterations to go. One slow spell is how a level crossing looks, so the better of two windows counts."""
        now, longer = min(excess[-2:]), min(2 * _RATE_ITERATIONS, len(excess) - self._since - 2)
        rate = max(np.log(min(excess[-back - 2 : -back]) / now) / back for back in (_RATE_ITERATIONS, longer))
        return 0.0 if now <= 1 else np.log(now) / rate if rate > 0 else np.inf

    def _factor_pays(self, progress: Progress, remaining: float, late: bool) -> bool:
        lowest, scale = progress.residuals.theta[0], self._pencil.scale
        passed = lowest - self._pencil.deflated_values.min(initial=lowest)
        high = lowest > _HIGHEST_FOR_FACTOR * scale.norm and passed > _HIGHEST_FOR_FACTOR**2 * scale.unit(lowest)
        if high or remaining <= 2 * _ITERATIONS_WITH_FACTOR:
            return False
        if (
            late
            and len(progress.excess) > _LEAST_ITERATIONS_TO_FORECAST
            and progress.iterations_left > _ITERATIONS_WITH_FACTOR
        ):
            return True
        cost = self._pencil.direct.cost.flops / self._iteration_flops
        saved = min(remaining, _MOST_FORECAST * len(progress.excess)) - 2 * _ITERATIONS_WITH_FACTOR
        return saved > cost or (cost < _MOST_ITERATIONS_OF_CHEAP_FACTOR and remaining > 3 * _ITERATIONS_WITH_FACTOR)

    def _shift_pays(self, remaining: float) -> bool:
        saved = remaining / 2 * self._iteration_flops
        return remaining > _LEAST_REMAINING_FOR_SHIFT and saved > SHIFTED_COST * self._pencil.direct.cost.factor.flops

    def _stays_a_shell(self) -> bool:
        """Whether a polynomial is tried before Ω is formed for a factor."""
        pencil = self._pencil
        large = not pencil.approximation.storage.has_entries and pencil.space.n > _FORMED_UP_TO * self._block_size
        return large and (pencil.soft or not pencil.direct.fits())

    def _may_leave(self, progress: Progress, late: bool) -> bool:
        """A polynomial takes more products than the diagonal, so it only serves to meet the limit of iterations."""
        if not self._stays_a_shell():
            return True
        return late and (self._pencil.direct.fits() or len(progress.excess) > progress.iterations_left)

    def _raise_degree(self, progress: Progress, late: bool) -> None:
        """Or forms Ω after all, once the polynomial has taken several times the products of that."""
        polynomial = self._current
        assert isinstance(polynomial, Chebyshev)
        spent = (len(progress.excess) - self._since) * polynomial.degree * self._block_size
        if late and self._spent + spent > _BEFORE_FORMING * self._pencil.space.n and self._pencil.direct.fits():
            self._since = len(progress.excess)
            self._leave_diagonal()
        elif late:
            self._since, self._spent = len(progress.excess), self._spent + spent
            polynomial.degree = min(2 * polynomial.degree, _MOST_DEGREE)

    def _leave_diagonal(self) -> None:
        self._pencil.comm.profile.learn("the diagonal converges too slowly as a preconditioner")
        if self._stays_a_shell() and self._stage == "diagonal" and not self._eager:
            self._become("polynomial", Chebyshev(self._pencil))
        elif self._pencil.direct.fits():
            self._become("factor", factor_of(self._pencil))
        elif self._pencil.approximation.storage.is_sparse:
            self._become("multigrid", multigrid(self._pencil))

    def _raise_shift(self, progress: Progress) -> None:
        pencil, (theta, normalized, lengths) = self._pencil, progress.residuals
        lowest = float(pencil.deflated_values.min(initial=theta[0]))
        spread = float(theta[-1]) - lowest
        doubt = float(normalized[0] * (pencil.scale.norm + theta[0]) * lengths[0])
        margin = max(_SHIFT_MARGIN * spread, min(doubt, spread), _LEAST_SHIFT_MARGIN * lowest)
        while lowest - margin - self._shift > _LEAST_SHIFT_GAIN * (lowest + spread - self._shift):
            if not pencil.direct.fits(shifted=True) or self._try_shift(lowest - margin):
                return
            margin *= 4

    def _try_shift(self, shift: float) -> bool:
        inverse = self._pencil.direct.factorize(shift)
        if not inverse.definite:
            inverse.close()
            return False
        if self._shift and isinstance(self._current, Factor):
            self._current.inverse.close()
        self._shift = shift
        self._become("factor", Factor("shifted-factor", inverse))
        return True

    def _become(self, stage: str, preconditioner: Preconditioner) -> None:
        if preconditioner.name != self._current.name:
            self._earlier.append(self._current.name)
        self._stage, self._current = stage, preconditioner

    def state(self) -> dict[str, Any]:
        return {"stage": self._stage, "shift": self._shift, "since": self._since, "earlier": list(self._earlier)}

    def restore(self, state: dict[str, Any]) -> None:
        if not state:
            return
        shifted = state["shift"] and self._pencil.direct.fits(shifted=True) and self._try_shift(state["shift"])
        if not shifted and state["stage"] != "diagonal" == self._stage:
            self._leave_diagonal()
        self._since, self._earlier = state["since"], list(state["earlier"])


class AutomaticResponse(Preconditioner):
    """For the equations at complex frequencies. It is the diagonal, and a factor at each frequency where that is slow.

    Factors are made whenever the iterations since the last have cost as much. That at most doubles the best cost.
    """

    def __init__(self, pencil: Pencil, sources: int) -> None:
        self._pencil, self._iterations, self._flops, self._formed = pencil, 0, 0.0, False
        self._facts = facts_of(pencil)
        self._diagonal = shifted_diagonal_or_core(pencil, diagonal_or_core(self._facts, sources, sources))

    def respond(self, R: Block, z: Array) -> None:
        direct, shifts = self._pencil.direct, np.unique(z)
        self._iterations, self._flops = self._iterations + 1, self._flops + iteration_flops(self._facts, len(R))
        if self._iterations <= _ITERATIONS_WITH_FACTOR or not direct.fits(shifted=True):
            return self._diagonal.respond(R, z)
        cost = _COMPLEX_COST * direct.cost.factor.flops * len(shifts) + direct.cost.flops * (not self._formed)
        if self._flops < cost:
            return self._diagonal.respond(R, z)
        self._flops, self._formed = self._flops - cost, True
        for shift in shifts:
            with closing(direct.factorize_at(complex(shift), self._pencil.scale.norm)) as inverse:
                inverse.solve(W := R.chosen(own := np.tile(z == shift, 2)))
            R.local[own] = W.local
        return None
