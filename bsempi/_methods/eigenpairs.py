"""What a method or a strategy answers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals


class Reason(Enum):
    """Why a solve ended.

    Attributes
    ----------
    CONVERGED
        Every residual meets the tolerance.
    FLOOR
        The residuals are as small as the rounding in the operator allows, but that is above the tolerance.
    STAGNATED
        The residuals have stopped falling, although rounding would allow smaller ones.
    ITERATION_LIMIT
        `max_iterations` was reached.
    STOPPED
        The monitor, a signal or the wall-time limit of a job stopped the solve.
    """

    CONVERGED = "converged"
    FLOOR = "floor"
    STAGNATED = "stagnated"
    ITERATION_LIMIT = "iteration limit"
    STOPPED = "stopped"


@dataclass
class Eigenpairs:
    """The answer of a solver: C_n-orthonormal vectors Z with their residuals, and how the solver ended."""

    Z: Block
    residuals: Residuals
    reason: Reason
    preconditioner: str = "none"
    complete: bool = True
    """No root below these can easily have been passed over, so there is no need to search for one."""
    crowded: bool = False
    """The solver gave up on a cluster that crosses the edge of its block."""
    spare: Block | None = None
    """The next Ritz vectors, where the request had hints."""
    below: int | None = None
    """The number of pairs that `above` has set aside, where they were counted."""
    following: float = np.inf
    """An upper bound for the next eigenvalue."""

    @classmethod
    def none(cls, pencil: Pencil) -> Eigenpairs:
        return cls(pencil.space.empty(0), Residuals.none(), Reason.CONVERGED)

    def ascending(self) -> Eigenpairs:
        order = np.argsort(self.residuals.theta, kind="stable")
        return replace(self, Z=self.Z.chosen(order), residuals=self.residuals.chosen(order))

    def extended(self, later: Eigenpairs, mask: Array) -> Eigenpairs:
        """These pairs and some of a later solve, which also says how the whole has ended."""
        Z, residuals = (
            self.Z.space.join(self.Z, later.Z.chosen(mask)),
            self.residuals.joined(later.residuals.chosen(mask)),
        )
        return replace(later, Z=Z, residuals=residuals)

    @property
    def interrupted(self) -> bool:
        return self.reason in (Reason.STOPPED, Reason.ITERATION_LIMIT)

    @property
    def stalled(self) -> bool:
        return self.reason in (Reason.FLOOR, Reason.STAGNATED)


class NotApplicableError(Exception):
    """A method cannot serve this request, for example because its basis does not fit. Its strategy takes another."""
