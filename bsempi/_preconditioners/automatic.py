"""`preconditioner="auto"`: the cheapest preconditioner that converges fast enough.

It starts with the shifted diagonal, unless the diagonal plainly says little and a factor is cheap. It then watches the
rate of convergence, and moves on to a factor of Ω, and from there to a shifted factor, when the iterations that this
would save cost more than the factorization. All costs are counted in flops, so a run is repeatable.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._kernels.stacks import Array
from .._operators.base import Operator
from .base import Preconditioner, Progress
from .core import shifted_diagonal_or_core
from .diagonal import Sites
from .factor import Replica, ShiftedFactor, factor_of
from .hosted import multigrid

_WINDOW = 5  # iterations over which a rate is measured
_ITERATIONS_WITH_FACTOR = 25  # what a factor typically needs


class Automatic(Preconditioner):
    def __init__(
        self, replica: Replica, sites: Sites, block_size: int, ceiling: float, *, shifted: bool = False
    ) -> None:
        """`ceiling` bounds the lowest eigenvalue from above. `shifted` starts at a factor, and shifts it soon."""
        self._replica, self._ceiling, self._eager = replica, ceiling, shifted
        self._current = Preconditioner()
        self._stage, self._shift, self._since = "diagonal", 0.0, 0
        self._earlier: list[str] = []
        self._iteration_flops = _iteration_flops(replica, block_size)
        if shifted or prefers_factor(replica, sites, block_size):
            self._leave_diagonal()
        if self._stage == "diagonal":
            self._current = shifted_diagonal_or_core(replica.operator, sites, block_size, self._iteration_flops)
        self._earlier.clear()

    @property
    def name(self) -> str:  # type: ignore[override]
        return ", then ".join([*self._earlier, self._current.name])

    def apply(self, R: Array, theta: Array, active: Array) -> None:
        self._current.apply(R, theta, active)

    def start(self, count: int, deflated: Array) -> Array | None:
        return self._current.start(count, deflated)

    def review(self, progress: Progress) -> None:
        if len(progress.excess) - self._since <= _WINDOW + 1 or self._stage == "multigrid":
            return
        # One slow spell is normal: it is how a level crossing looks. So the better of two windows counts.
        now, longer = min(progress.excess[-2:]), min(2 * _WINDOW, len(progress.excess) - self._since - 2)
        rate = max(np.log(min(progress.excess[-back - 2 : -back]) / now) / back for back in (_WINDOW, longer))
        rate = rate if now > 1 else np.inf
        remaining = np.log(now) / rate if rate > 0 else np.inf
        late = remaining > 0.7 * progress.iterations_left
        if self._stage == "diagonal":
            saved = (min(remaining, 4 * len(progress.excess)) - 2 * _ITERATIONS_WITH_FACTOR) * self._iteration_flops
            hopeless = late and len(progress.excess) > 30 and progress.iterations_left > _ITERATIONS_WITH_FACTOR
            if remaining > 2 * _ITERATIONS_WITH_FACTOR and (hopeless or self._worth(remaining, saved)):
                self._since = len(progress.excess)
                self._leave_diagonal()
        elif (
            self._eager
            or late
            or (remaining > 15 and remaining / 2 * self._iteration_flops > 4 * self._replica.cost.flops)
        ):
            self._since = len(progress.excess)
            self._raise_shift(progress)

    def _worth(self, remaining: float, saved: float) -> bool:
        cheap = _factor_flops(self._replica) < 5 * self._iteration_flops and remaining > 3 * _ITERATIONS_WITH_FACTOR
        return cheap or saved > _factor_flops(self._replica)

    def _leave_diagonal(self) -> None:
        operator = self._replica.operator
        if self._replica.fits():
            self._become("factor", factor_of(self._replica))
        elif operator.kind == "sparse":
            self._become("multigrid", multigrid(operator))

    def _raise_shift(self, progress: Progress) -> None:
        theta, normalized, lengths = progress.residuals
        lowest = min(float(theta[0]), self._ceiling)
        spread = float(theta[-1]) - lowest
        doubt = float(normalized[0] * (self._replica.scale.norm + theta[0]) * lengths[0])
        margin = max(0.1 * spread, min(doubt, spread), 1e-10 * lowest)
        while lowest - margin - self._shift > 0.3 * (lowest + spread - self._shift) and self._replica.fits(
            shifted=True
        ):
            if self._try_shift(lowest - margin):
                return
            margin *= 4

    def _try_shift(self, shift: float) -> bool:
        factor = ShiftedFactor(self._replica, shift)
        if factor.definite:
            self._shift = shift
            self._become("factor", factor)
        return factor.definite

    def _become(self, stage: str, preconditioner: Preconditioner) -> None:
        if preconditioner.name != self._current.name:
            self._earlier.append(self._current.name)
        self._stage, self._current = stage, preconditioner

    def state(self) -> dict[str, Any]:
        return {"stage": self._stage, "shift": self._shift, "since": self._since, "earlier": list(self._earlier)}

    def restore(self, state: dict[str, Any]) -> None:
        if not state:
            return
        shifted = state["shift"] and self._replica.fits(shifted=True) and self._try_shift(state["shift"])
        if not shifted and state["stage"] != "diagonal" == self._stage:
            self._leave_diagonal()
        self._since, self._earlier = state["since"], list(state["earlier"])


def prefers_factor(replica: Replica, sites: Sites, block_size: int) -> bool:
    """Whether it is plain from the start that the diagonal will not do."""
    operator = replica.operator
    if operator.kind == "shell" or _off_diagonal_share(operator, sites, operator.gains_from_single(block_size)) < 0.2:
        return False
    return not replica.fits() or _factor_flops(replica) < 30 * _iteration_flops(replica, block_size)


def _iteration_flops(replica: Replica, block_size: int) -> float:
    space = replica.space
    columns = space.width * block_size
    return 2 * columns * (replica.operator.entries + 24 * space.sector_count * space.rows.size * columns)


def _factor_flops(replica: Replica) -> float:
    """The factorization is redundant while an iteration is shared, and a shell must first be formed."""
    forming = 2 * replica.operator.entries * replica.space.rows.size if replica.operator.kind == "shell" else 0
    return replica.cost.flops * replica.space.comm.size + forming


def _off_diagonal_share(operator: Operator, sites: Sites, single: bool) -> float:
    """How far D⁻¹Ω is from the identity on a random vector, in the norm of the site blocks D."""
    space = operator.space
    Dx = space.random(1, 17) * np.repeat(np.sqrt(sites.frequency), space.width)
    x = sites.solve(Dx)
    error = operator.apply(x, single=single) - Dx
    top, bottom = operator.comm.sum(space.dots(error, sites.solve(error)), space.dots(x, Dx))
    return float(np.sqrt(abs(top[0] / bottom[0])))
