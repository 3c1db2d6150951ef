"""What a solver is asked for, and what it answers. Methods and strategies all have this one signature."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import TYPE_CHECKING, Any

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals
from .._preconditioners.selection import in_database

if TYPE_CHECKING:
    from .run import Run

OWN = "own"
"""The criterion of an inner solve: the pencil's own normalized residual, with its shift and without its masks."""
_SAME = 1e-10  # of the unit of energy: an eigenvalue this near to an energy counts as equal to it
_SAME_IN_NOISES = 200  # and so does one within its own rounding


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


@dataclass(frozen=True)
class Request:
    """The eigenpairs that are wanted, and how they may be found. `solve` documents the fields that are its options."""

    count: int
    tol: float
    criterion: str = "normalized"
    above: float | None = None
    up_to: float | None = None
    method: str = "default"
    block_size: int | None = None
    start: Block | None = None
    preconditioner: Any = "auto"
    """A name, one of the host's, the `Pencil` of a cheaper model, or a `Preconditioner` that is already made."""
    seed: int = 0
    orthogonalization: str = "svqb"
    slepc_variant: str = "shao"
    options_prefix: str | None = None

    wants_iterations: bool = True
    """Something watches or limits the iterations, so the default does not take a direct method for a few pairs."""
    margin: float = 1.0
    """The share of the tolerance that must be reached. It is below 1 for pairs that later ones are deflated by."""
    rough: bool = False
    """The tolerance alone decides. The pairs need not be resolved beyond it, because they only serve as a guess."""
    accept_rounding: bool = False
    """Accept the residual that a single-precision operator allows, even where that is above the tolerance."""
    guard: bool = True
    """Make sure that no lower root is missing. It is false where a later or an earlier solve sees to that."""
    blind: bool = False
    """Start from random vectors alone, which touch every root alike."""
    guess: Block | None = None
    """Rough eigenvectors that get the noise of the default start, and so need no search for lower roots."""
    hints: Block | None = None
    """Rough eigenvectors for the default start. Where this is set, the spare Ritz vectors are returned too."""
    cluster_patience: float | None = None
    """Give up on a cluster that crosses the edge of the block: after so many slow iterations, or when it is hopeless.
    """

    @property
    def automatic(self) -> bool:
        """Whether the method is ours to choose."""
        return self.method in ("default", "auto")

    @property
    def has_range(self) -> bool:
        """Whether an energy limits the wanted states, from below or from above."""
        return self.above is not None or self.up_to is not None

    @property
    def automatic_preconditioner(self) -> bool:
        return (
            isinstance(self.preconditioner, str)
            and self.preconditioner == "auto"
            and not in_database(self.options_prefix)
        )

    @property
    def model(self) -> Pencil | None:
        return self.preconditioner if isinstance(self.preconditioner, Pencil) else None

    @property
    def guards_by_residual(self) -> bool:
        """Whether the start is a guess with a little noise, so that a hidden root only shows in a small residual."""
        return self.guard and self.start is None and not (self.blind or self.rough)

    def threshold(self, pencil: Pencil) -> float:
        """The wanted eigenvalues of the pencil lie above this."""
        return 0.0 if self.above is None else _just_above(self.above + pencil.shift, pencil)

    def ceiling(self, pencil: Pencil) -> float:
        """The wanted eigenvalues of the pencil are at most this."""
        return np.inf if self.up_to is None else _just_above(self.up_to + pencil.shift, pencil)

    def seeds(self, pencil: Pencil) -> tuple[int, ...]:
        """For the random start. A start that has given the deflated vectors would not touch further copies of them."""
        return (self.seed, pencil.digest_of_deflated()) if len(pencil.deflated) else (self.seed,)

    def block(self, most: int) -> int:
        """The pairs in the block: as given, or else the paper's k."""
        return min(most, self.block_size or max(math.ceil(1.5 * self.count), self.count + 5))

    def for_count(self, count: int) -> Request:
        """For another number of pairs. A given block keeps its number of spare vectors."""
        return replace(self, count=count, block_size=self.block_size and self.block_size - self.count + count)


def _just_above(energy: float, pencil: Pencil) -> float:
    largest = max(abs(energy), abs(energy - pencil.shift))
    return energy + max(
        _SAME * float(pencil.scale.unit(energy)), min(_SAME, _SAME_IN_NOISES * pencil.scale.noise) * largest
    )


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


Solver = Callable[[Pencil, Request, "Run"], Eigenpairs]
"""A method, or a strategy around other solvers."""


class NotApplicableError(Exception):
    """A method cannot serve this request, for example because its basis does not fit. Its strategy takes another."""
