"""A plan as a value. `routes.plan` makes it, the strategies carry it out, and `words` and `memory` only read it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from .._direct.routines import DensePlan
from .._operators.kernels import Kernel
from .facts import Facts
from .preconditioner import FirstPreconditioner

LOBPCG_VARIANTS = ("adaptive", "cihl", "omega-ihl", "c")
DIRECT_METHODS = ("dense", "whole-space")


class Route(Enum):
    """The strategy that a plan starts with."""

    LOWEST = "lowest"
    DIRECT = "direct"
    FORMING = "forming"
    RANGE = "range"
    ONE_MOMENTUM = "one momentum"
    INTERIOR = "interior"
    FROM_BELOW = "from below"


class Stage(NamedTuple):
    """A method that is already settled: by a checkpoint, for the next window, or as the fallback of a plan."""

    method: str
    block_size: int
    window: int | None = None
    widest: float | None = None
    """The block that a cluster may make it grow to, if it has grown before."""


class Settings(NamedTuple):
    """What LOBPCG or Davidson is told, beside the wanted pairs, the start and the preconditioner."""

    block_size: int
    kernel: Kernel | None = None
    """It multiplies the first search directions. None stands for the exact product."""
    cluster_patience: float | None = None
    """Give up on a cluster that crosses the edge of the block after so many slow iterations. With None, never."""
    orthogonalization: str = "svqb"
    capacity: int = 0
    """The pairs in the basis of Davidson or Lanczos. It is zero where too few fit, and the method does not apply."""
    gives_way: bool = False
    """Davidson leaves a run to its fallback if it would miss the limit of iterations."""


class Fallback(NamedTuple):
    """What takes over from a method."""

    stalled: Stage
    """Where it does not apply, or stops short of a tolerance that can be met."""
    missed: Stage
    """Where a search has found a root below its answer."""
    crowded: Stage | None = None
    """Where a cluster crosses the edge of its block."""


@dataclass(frozen=True)
class Plan:
    """All that is chosen for one request. The fields that its route has no use for are left empty."""

    route: Route
    facts: Facts = field(compare=False, repr=False)
    count: int = 0
    """The pairs that it finds, or that its strategy asks for first."""
    method: str = ""
    settings: Settings = Settings(0)  # noqa: RUF009
    preconditioner: FirstPreconditioner | None = None
    dense: DensePlan | None = None
    fallback: Fallback | None = None
    window: int | None = None
    """The most pairs of a window that moves up the spectrum, or None for one block."""
    below: int = 0
    """The states that are expected below the energy."""
    most_below: int | None = None
    """With more of them than this, the plan should be made again."""
    counts_first: bool = False
    """The states of a range are counted by inertia before any is sought."""
    passes_zero_modes: bool = False
    """If there are many, they are filtered out, because to find them would take the memory of a dense matrix."""
    inner: Callable[[], list[Plan]] = field(default=list, compare=False, repr=False)
    """The plans that follow if all goes as expected. They are only made to be shown, since their facts cost products.

    A strategy plans each of its requests when it makes it, with all that is known by then.
    """

    def in_order(self) -> list[Plan]:
        """This plan, and all those inside it."""
        return [self, *(plan for inner in self.inner() for plan in inner.in_order())]
