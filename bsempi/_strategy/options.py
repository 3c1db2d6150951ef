"""The options of a solve: their defaults, their checks, and PETSc's options database."""

from __future__ import annotations

import sys
from dataclasses import dataclass, fields, replace
from typing import Any

from .._arguments import choice, finite, integer, positive
from .._blocks.block import Block
from .._errors import InputError
from .._parallel.runtime import PETSc
from .._pencil.pencil import Pencil
from .._plan.request import InDatabase, Request, SlepcOptions
from .._preconditioners.selection import BY_NAME, is_external

DEFAULT_TOLERANCE = 1e-14  # This is the paper's, and about the least that double precision allows.
ENERGIES = ("above", "up_to")
CHOICES = {
    "method": ("adaptive", "cihl", "omega-ihl", "c", "lanczos", "slepc", "dense", "gd", "auto", "default"),
    "preconditioner": tuple(BY_NAME),
    "criterion": ("normalized", "absolute", "relative"),
    "orthogonalization": ("svqb", "cgs2", "mgs2"),
    "slepc_variant": ("shao", "gruning", "projected"),
}
_NOT_REPORTED = ("options_prefix", "accept_rounding")
_IN_A_REQUEST = "tol criterion above up_to accept_rounding method block_size orthogonalization seed"
_STEER_ITERATIONS = ("max_iterations", "block_size", "seed", "orthogonalization")
_TRUE, _FALSE = ("1", "true", "yes", "on"), ("0", "false", "no", "off")
_LEAST = {"nev": 1, "max_iterations": 0, "block_size": 1, "seed": 0}


@dataclass(frozen=True)
class Options:
    """The options that are plain data. `solve` documents them."""

    nev: Any = None
    tol: Any = None
    method: str = "default"
    preconditioner: Any = "auto"
    max_iterations: int = 200
    block_size: int | None = None
    seed: int = 0
    criterion: str = "normalized"
    tamm_dancoff: bool = False
    orthogonalization: str = "svqb"
    slepc_variant: str = "shao"
    options_prefix: str | None = "bse_"
    above: float | None = None
    up_to: float | None = None
    accept_rounding: bool = False
    """Accept the residual that a single-precision operator allows, even where that is above the tolerance."""

    def checked(self, available: int) -> Options:
        """With names in their plain spelling. `available` is the number of eigenpairs that there are."""
        if (self.nev is None) == (self.up_to is None):
            if self.nev is None:
                raise InputError("nev, the number of states, is missing. Give it, or give an energy in up_to")
            raise InputError("give either nev or up_to, not both. up_to finds every eigenvalue up to that energy")
        changes: dict[str, Any] = {}
        for name, least in _LEAST.items():
            if name not in ("nev", "block_size") or getattr(self, name) is not None:
                changes[name] = integer(getattr(self, name), name, least)
        for name, choices in CHOICES.items():
            if name != "preconditioner" or not is_external(self.preconditioner):
                value = getattr(self, name)
                value = "adaptive" if name == "method" and str(value).strip().lower() == "lobpcg" else value
                changes[name] = choice("none" if value is None else value, choices, name)
        changes["tol"] = DEFAULT_TOLERANCE if self.tol is None else positive(self.tol, "tol")
        for name in ENERGIES:
            if (energy := getattr(self, name)) is not None:
                changes[name] = finite(energy, name) if self.tamm_dancoff else positive(energy, name)
        if self.up_to is not None:
            if self.above is not None and self.up_to <= self.above:
                raise InputError(f"up_to = {self.up_to:g} must be higher than above = {self.above:g}")
        elif self.nev > available:
            raise InputError(
                f"nev = {self.nev} is more than the {available} positive eigenvalues that there are to find"
            )
        if self.block_size is not None and self.block_size < (self.nev or 1):
            raise InputError(f"block_size = {self.block_size} is less than nev = {self.nev}")
        return replace(self, tamm_dancoff=bool(self.tamm_dancoff), **changes)

    @property
    def highest_energy(self) -> float:
        """Of those that are named, or zero."""
        return max((energy for energy in (self.above, self.up_to) if energy is not None), default=0.0)

    def request(self, start: Block | None = None, model: Pencil | None = None, *, watched: bool = True) -> Request:
        """What the solvers are asked for. `model` stands in for the preconditioner."""
        steered = any(getattr(self, name) != getattr(Options, name) for name in _STEER_ITERATIONS)
        return Request(
            self.nev or sys.maxsize,  # A range has no limit.
            **{name: getattr(self, name) for name in _IN_A_REQUEST.split()},
            preconditioner=model or self._in_database() or self.preconditioner,
            slepc=SlepcOptions(self.slepc_variant, self.options_prefix),
            wants_iterations=self.method != "auto" and (watched or steered),
            start=start,
        )

    def _in_database(self) -> InDatabase | None:
        if (prefix := self.options_prefix) is None:
            return None
        return InDatabase(prefix) if any(map(PETSc.Options(prefix).hasName, ("pc_type", "ksp_type"))) else None

    def plain(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name not in _NOT_REPORTED}
        return values | {"preconditioner": "hosted"} if is_external(self.preconditioner) else values

    def overridden(self) -> Options:
        """PETSc's database has the last word, as it does after `setFromOptions`."""
        if (prefix := self.options_prefix) is None:
            return self
        database = PETSc.Options(prefix)
        changes: dict[str, Any] = {}
        for name in self.plain():
            key = "max_it" if name == "max_iterations" and database.hasName("max_it") else name
            if name == "tamm_dancoff":
                changes[key] = flag(prefix, key, self.tamm_dancoff)
            elif database.hasName(key):
                changes[name] = from_text(name, database.getString(key, ""), f"the option -{prefix}{key}")
        return replace(self, **changes)


def from_text(name: str, text: str, label: str) -> Any:
    """The value of the option `name`."""
    if name == "tamm_dancoff":
        return choice(text or "true", (*_TRUE, *_FALSE), label) in _TRUE
    try:
        return (
            int(text)
            if name in _LEAST
            else float(text.lower().replace("d", "e"))
            if name in ("tol", *ENERGIES)
            else text
        )
    except ValueError:
        raise InputError(f"{label} needs a number, not {text!r}") from None


def flag(prefix: str | None, name: str, default: bool = False) -> bool:
    if prefix is None or not PETSc.Options(prefix).hasName(name):
        return default
    return PETSc.Options(prefix).getString(name, "").lower() not in _FALSE
