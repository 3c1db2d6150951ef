"""What a method is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._kernels.stacks import Array
from .._operators.base import Operator
from .._operators.probe import Scale
from .._preconditioners.base import Preconditioner
from .._preconditioners.diagonal import Sites
from .._preconditioners.factor import Replica
from .._steps.evaluate import Residuals


class Iteration(NamedTuple):
    """One entry of a result's history, and what a monitor is called with."""

    iteration: int
    residual: float
    """The largest among the wanted pairs."""
    converged: int
    """How many of the wanted pairs meet the tolerance."""
    inner_product: str
    """"C" or "Omega"."""
    eigenvalues: Array
    residuals: Array


@dataclass
class State:
    """Enough to continue an iteration."""

    basis: Array
    """[Z, P]."""
    theta: Array
    history: list[Iteration]
    notes: dict[str, Any]
    """The rest, as JSON data."""


Observer = Callable[[Iteration, State], str | None]
"""Called after each iteration, on every rank. It returns a reason to stop, the same on all, or None."""


@dataclass
class Task:
    operator: Operator
    scale: Scale
    sites: Sites
    replica: Replica
    make_preconditioner: Callable[[Task], Preconditioner]
    nev: int
    block_size: int
    tol: float
    criterion: str
    max_iterations: int
    orthogonalization: str
    seed: int
    deflated: Array
    """Known eigenvectors, C_n-orthonormal, that the wanted ones must be orthogonal to."""
    deflated_values: Array
    may_grow: bool = False
    """The block size is ours to choose."""
    initial: Array | None = None
    resume: State | None = None
    prior: list[Iteration] = field(default_factory=list)
    """The history of an earlier stage, which this run continues."""
    observer: Observer | None = None

    @property
    def room(self) -> int:
        """How many eigenpairs there are to find."""
        return self.operator.space.n - len(self.deflated)


@dataclass
class Outcome:
    Z: Array
    residuals: Residuals
    method: str
    preconditioner: str = "none"
    stopped: str | None = None
    """Why the method gave up, if it did."""
    history: list[Iteration] = field(default_factory=list)
    guarded: bool = True
    """The start was random and the block held spare vectors, so a root cannot easily have been passed over."""
    caveat: str = ""

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration if self.history else 0
