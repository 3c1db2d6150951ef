"""The interface of a preconditioner, which is also the one that does nothing."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._blocks.block import Block
from .._kernels.stacks import Array
from .._pencil.pencil import Pencil
from .._pencil.residuals import Residuals


class Progress(NamedTuple):
    """How the iteration is doing."""

    iterations_left: int
    excess: list[float]
    """For each iteration, the largest ratio of a wanted residual to its goal."""
    residuals: Residuals
    """Of the whole block."""


class Preconditioner:
    """Turns residuals into search directions, by an approximate inverse of Ω or of Ω − θC_n."""

    name = "none"
    noise = 0.1
    """The length of the random vector that is added to each starting vector."""

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        """Turns residuals into search directions, in place. They belong to the Ritz values theta[active]."""

    def respond(self, R: Block, z: Array) -> None:
        """The same for the equations Ω − zC_n. The block holds their real parts, and then their imaginary parts."""

    def start(self, count: int, known: list[Block]) -> Block | None:
        """Rough eigenvectors with Y = 0, other than the known ones, if it has any."""
        return None

    def review(self, progress: Progress) -> None:
        """A chance to become a better preconditioner."""

    def move_to(self, pencil: Pencil) -> None:
        """A new run starts, with more deflated vectors."""

    def state(self) -> dict[str, Any]:
        """What a checkpoint must keep, as JSON data."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Continues from `state`."""
