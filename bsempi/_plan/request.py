"""What a solver is asked for. A strategy gets the whole `Request`, and a method only its `Wanted` and its `Start`."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from .._blocks.block import Block
from .._pencil.pencil import Pencil

OWN = "own"
"""The criterion of an inner solve: the pencil's own normalized residual, with its shift and without its masks."""
_EQUAL_WITHIN = 1e-10  # An eigenvalue within this share of the unit from a named energy is taken to be at it.
_EQUAL_WITHIN_NOISES = 200  # So is one within so many times the noise of a product, which rounding may have moved.


@dataclass(frozen=True)
class Wanted:
    """Which eigenpairs are wanted, and how accurately. `solve` documents the fields that are its options."""

    count: int
    tol: float
    criterion: str = "normalized"
    above: float | None = None
    up_to: float | None = None
    margin: float = 1.0
    """The share of the tolerance that must be reached. It is below 1 for pairs that later ones are deflated by."""
    rough: bool = False
    """The tolerance alone decides. The pairs need not be resolved beyond it, because they only serve as a guess."""
    accept_rounding: bool = False
    """Accept the residual that a single-precision operator allows, even where that is above the tolerance."""

    @property
    def has_range(self) -> bool:
        """Whether an energy limits the wanted states, from below or from above."""
        return self.above is not None or self.up_to is not None

    def threshold(self, pencil: Pencil) -> float:
        """The wanted eigenvalues of the pencil lie above this."""
        return 0.0 if self.above is None else _just_above(self.above + pencil.shift, pencil)

    def ceiling(self, pencil: Pencil) -> float:
        """The wanted eigenvalues of the pencil are at most this."""
        return np.inf if self.up_to is None else _just_above(self.up_to + pencil.shift, pencil)


class Start(NamedTuple):
    """What a method makes its first vectors from. `Request` describes the fields."""

    given: Block | None
    guess: Block | None
    hints: Block | None
    blind: bool
    seed: int
    guarded: bool
    """The start is a guess with a little noise, so that a hidden root only shows in a small residual."""
    full_noise: bool
    """It gets all of that noise at any tolerance, as a method does that the user has named."""

    def seeds(self, pencil: Pencil) -> tuple[int, ...]:
        """For random vectors. A start that has given the deflated vectors would not touch further copies of them."""
        return (self.seed, pencil.digest_of_deflated()) if len(pencil.deflated) else (self.seed,)


class SlepcOptions(NamedTuple):
    """The Lanczos variant of `method="slepc"`, and the prefix of the PETSc options that its EPS reads."""

    variant: str = "shao"
    prefix: str | None = None


class InDatabase(NamedTuple):
    """Stands for the preconditioner that PETSc's options name under this prefix."""

    prefix: str


@dataclass(frozen=True)
class Request(Wanted):
    """The wanted eigenpairs, with all that the user or an outer strategy has fixed about the way to them."""

    method: str = "default"
    block_size: int | None = None
    preconditioner: Any = "auto"
    """A name, one of the host's, `InDatabase`, the `Pencil` of a model, or a `Preconditioner` that is already made."""
    orthogonalization: str = "svqb"
    slepc: SlepcOptions = SlepcOptions()  # noqa: RUF009
    wants_iterations: bool = True
    """Something watches or limits the iterations, so the default does not take a direct method for a few pairs."""
    guard: bool = True
    """Make sure that no lower root is missing. It is false where a later or an earlier solve sees to that."""

    start: Block | None = None
    start_to_come: bool = False
    """For a plan that is only shown: there will be a start, from a solve that has not run yet."""
    guess: Block | None = None
    """Rough eigenvectors that get the noise of the default start, and so need no search for lower roots."""
    hints: Block | None = None
    """Rough eigenvectors for the default start. Where this is set, the spare Ritz vectors are returned too."""
    blind: bool = False
    """Start from random vectors alone, which touch every root alike."""
    seed: int = 0

    @property
    def wanted(self) -> Wanted:
        return Wanted(*(getattr(self, field.name) for field in fields(Wanted)))

    @property
    def started(self) -> bool:
        return self.start is not None or self.start_to_come

    @property
    def starting(self) -> Start:
        guarded = self.guard and self.start is None and not (self.blind or self.rough)
        return Start(self.start, self.guess, self.hints, self.blind, self.seed, guarded, not self.automatic)

    @property
    def automatic(self) -> bool:
        """Whether the method is ours to choose."""
        return self.method in ("default", "auto")

    @property
    def preconditioner_name(self) -> str | None:
        return self.preconditioner if isinstance(self.preconditioner, str) else None

    @property
    def automatic_preconditioner(self) -> bool:
        return self.preconditioner_name == "auto"

    @property
    def model(self) -> Pencil | None:
        return self.preconditioner if isinstance(self.preconditioner, Pencil) else None

    def block(self, most: int) -> int:
        """The pairs in the block: as given, or else the paper's k."""
        return min(most, self.block_size or max(math.ceil(1.5 * self.count), self.count + 5))

    def for_count(self, count: int) -> Request:
        """For another number of pairs. A given block keeps its number of spare vectors."""
        return replace(self, count=count, block_size=self.block_size and self.block_size - self.count + count)


def _just_above(energy: float, pencil: Pencil) -> float:
    scale, largest = pencil.scale, max(abs(energy), abs(energy - pencil.shift))
    rounding = min(_EQUAL_WITHIN, _EQUAL_WITHIN_NOISES * scale.noise) * largest
    return energy + max(_EQUAL_WITHIN * float(scale.unit(energy)), rounding)
