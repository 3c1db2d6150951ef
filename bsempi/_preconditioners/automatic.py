"""`preconditioner="auto"`: the cheapest preconditioner that converges fast enough.

It starts with the shifted diagonal, unless the diagonal plainly says little and a factor is cheap. It then watches the
rate of convergence, and moves on to a factor of Ω, and from there to a shifted factor, when the iterations that this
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
from .base import Preconditioner, Progress
from .chebyshev import Chebyshev
from .core import shifted_diagonal_or_core
from .external import multigrid
from .factor import Factor, factor_of

_WINDOW = 5  # iterations over which a rate is measured
_WITH_FACTOR = 25  # iterations that a factor typically needs
_DOMINANT = 0.2  # a diagonal that is nearer to Ω than this is tried first
_AFFORDABLE = 30  # iterations that a factor may cost where the diagonal is not dominant
_CHEAP = 5  # iterations; such a factor is made for any long run, without weighing the gain
_LATE = 0.7  # of the iterations that are left: a forecast beyond it may miss the limit
_TRUSTED = 30  # iterations after which a forecast that misses the limit is believed
_HORIZON = 4  # times the iterations so far: convergence speeds up, so no longer forecast is believed
_HIGH = 0.25  # of ‖Ω‖: above deflated pairs of this size, Ω⁻¹ tells neighbours apart no better than the diagonal does
# Zero modes must not make a shell dense. So one of more sites than this for each pair of the block gets a polynomial
# first, and is only formed after so many times n products.
_FORMED_UP_TO, _BEFORE_FORMING = 40, 4
_MOST_DEGREE = 72  # so that the limit of iterations still limits the work
_COMPLEX_COST = 8 * SHIFTED_COST  # times that of a Cholesky factor, for an LU factor in complex numbers
_SHIFT_FROM = 15  # remaining iterations, of which a shift saves about half
_SHIFT_MARGIN = 0.1  # of the block's width: the shift stays this far below the lowest Ritz value
_LEAST_SHIFT_MARGIN = 1e-10  # of that value
_SHIFT_GAIN = 0.3  # of the distance from the old shift to the block's top, for a new shift to change the rate


class Automatic(Preconditioner):
    """The default preconditioner. It starts with a cheap one, and moves to a stronger one if that is slow."""

    def __init__(self, pencil: Pencil, block_size: int, reach: int, *, shifted: bool = False) -> None:
        """`shifted` starts at a factor, and shifts it soon."""
        self._pencil, self._eager, self._block_size, self._spent = pencil, shifted, block_size, 0
        self._current = Preconditioner()
        self._stage, self._shift, self._since = "diagonal", 0.0, 0
        self._earlier: list[str] = []
        self._iteration_flops = iteration_flops(pencil, block_size)
        if shifted or prefers_factor(pencil, block_size):
            self._leave_diagonal()
        if self._stage == "diagonal":
            self._current = shifted_diagonal_or_core(pencil, block_size, reach, self._iteration_flops)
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
        if len(progress.excess) - self._since <= _WINDOW + 1 or self._stage == "multigrid":
            return
        remaining = self._forecast(progress.excess)
        late = remaining > _LATE * progress.iterations_left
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
        now, longer = min(excess[-2:]), min(2 * _WINDOW, len(excess) - self._since - 2)
        rate = max(np.log(min(excess[-back - 2 : -back]) / now) / back for back in (_WINDOW, longer))
        return 0.0 if now <= 1 else np.log(now) / rate if rate > 0 else np.inf

    def _factor_pays(self, progress: Progress, remaining: float, late: bool) -> bool:
        lowest, scale = progress.residuals.theta[0], self._pencil.scale
        passed = lowest - self._pencil.deflated_values.min(initial=lowest)
        high = lowest > _HIGH * scale.norm and passed > _HIGH**2 * scale.unit(lowest)
        if high or remaining <= 2 * _WITH_FACTOR:
            return False
        if late and len(progress.excess) > _TRUSTED and progress.iterations_left > _WITH_FACTOR:
            return True
        cost = self._pencil.direct.flops / self._iteration_flops
        saved = min(remaining, _HORIZON * len(progress.excess)) - 2 * _WITH_FACTOR
        return saved > cost or (cost < _CHEAP and remaining > 3 * _WITH_FACTOR)

    def _shift_pays(self, remaining: float) -> bool:
        saved = remaining / 2 * self._iteration_flops
        return remaining > _SHIFT_FROM and saved > SHIFTED_COST * self._pencil.direct.cost.flops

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
        while lowest - margin - self._shift > _SHIFT_GAIN * (lowest + spread - self._shift):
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
        self._diagonal = shifted_diagonal_or_core(pencil, sources, sources, iteration_flops(pencil, sources))

    def respond(self, R: Block, z: Array) -> None:
        direct, shifts = self._pencil.direct, np.unique(z)
        self._iterations, self._flops = self._iterations + 1, self._flops + iteration_flops(self._pencil, len(R))
        if self._iterations <= _WITH_FACTOR or not direct.fits(shifted=True):
            return self._diagonal.respond(R, z)
        cost = _COMPLEX_COST * direct.cost.flops * len(shifts) + direct.flops * (not self._formed)
        if self._flops < cost:
            return self._diagonal.respond(R, z)
        self._flops, self._formed = self._flops - cost, True
        for shift in shifts:
            with closing(direct.factorize_at(complex(shift), self._pencil.scale.norm)) as inverse:
                inverse.solve(W := R.chosen(own := np.tile(z == shift, 2)))
            R.local[own] = W.local
        return None


def prefers_factor(pencil: Pencil, block_size: int) -> bool:
    """Whether it is plain from the start that the diagonal will not do."""
    if not pencil.approximation.storage.has_entries or _off_diagonal_share(pencil) < _DOMINANT:
        return False
    return not pencil.direct.fits() or pencil.direct.flops < _AFFORDABLE * iteration_flops(pencil, block_size)


def iteration_flops(pencil: Pencil, block_size: int) -> float:
    return flops_of_iteration(
        pencil.approximation.entries, pencil.space.n, pencil.space.split, block_size, pencil.omega.coupled
    )


def flops_of_iteration(entries: float, n: int, split: bool, block_size: int, coupled: bool = True) -> float:
    """One product with Ω, and about 24 of a block with a small matrix or another block."""
    columns = block_size * (1 if split else 2)
    return 2 * columns * (entries + 24 * (1 + coupled) * n * columns)


def _off_diagonal_share(pencil: Pencil) -> float:
    """How far D⁻¹Ω is from the identity on a random vector, in the norm of the site blocks D."""
    space, D = pencil.space, pencil.diagonal
    Dx = space.random(1, 17)
    Dx.local *= np.repeat(np.sqrt(D.frequency), space.width)
    error = pencil.omega.apply(x := D.solve(Dx))
    error.local -= Dx.local
    top, bottom = pencil.comm.sum(error.dots(D.solve(error)), x.dots(Dx))
    return float(np.sqrt(abs(top[0] / bottom[0])))
