"""The options of a solve: their defaults, their checks, and PETSc's options database."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from .._blocks.runtime import PETSc
from .._errors import InputError
from .._methods.driver import METHODS
from .._methods.slepc import VARIANTS as SLEPC_VARIANTS
from . import intake

PRECONDITIONERS = (
    "auto",
    "none",
    "diagonal",
    "block-diagonal",
    "cholesky",
    "shifted-diagonal",
    "factor",
    "shifted-factor",
    "block-jacobi",
    "multigrid",
)
CHOICES = {
    "method": METHODS,
    "preconditioner": PRECONDITIONERS,
    "criterion": ("normalized", "absolute", "relative"),
    "orthogonalization": ("svqb", "cgs2", "mgs2"),
    "slepc_variant": tuple(SLEPC_VARIANTS),
}
_LEAST = {"nev": 1, "max_iterations": 0, "block_size": 1, "seed": 0}


@dataclass(frozen=True)
class Options:
    """The options that are plain data. `solve` documents them."""

    nev: Any = None
    tol: float = 1e-14
    method: str = "adaptive"
    preconditioner: Any = "auto"
    max_iterations: int = 200
    block_size: int | None = None
    seed: int = 0
    criterion: str = "normalized"
    tamm_dancoff: bool = False
    orthogonalization: str = "svqb"
    slepc_variant: str = "shao"

    def checked(self, room: int) -> Options:
        """With names in their plain spelling. `room` is the number of eigenpairs that there are."""
        if self.nev is None:
            raise InputError("nev, the number of eigenpairs, is missing")
        changes: dict[str, Any] = {}
        for name, least in _LEAST.items():
            if name != "block_size" or self.block_size is not None:
                changes[name] = intake.integer(getattr(self, name), name, least)
        for name, choices in CHOICES.items():
            if name != "preconditioner" or not is_hosted(self.preconditioner):
                value = getattr(self, name)
                changes[name] = intake.choice("none" if value is None else value, choices, name)
        if isinstance(self.tol, bool) or not isinstance(self.tol, Real) or not 0 < float(self.tol) < math.inf:
            raise InputError(f"tol must be a positive number, not {self.tol!r}")
        if self.nev > room:
            raise InputError(f"nev = {self.nev} is more than the {room} positive eigenvalues that there are to find")
        if self.block_size is not None and self.block_size < self.nev:
            raise InputError(f"block_size = {self.block_size} is less than nev = {self.nev}")
        return replace(self, tol=float(self.tol), tamm_dancoff=bool(self.tamm_dancoff), **changes)

    def block(self, room: int) -> int:
        """The paper's k, unless one is given."""
        return min(room, self.block_size or max(math.ceil(1.5 * self.nev), self.nev + 5))

    def plain(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return values | {"preconditioner": "hosted"} if is_hosted(self.preconditioner) else values

    def overridden(self, prefix: str | None) -> Options:
        """PETSc's database has the last word, as it does after `setFromOptions`."""
        if prefix is None:
            return self
        database = PETSc.Options(prefix)
        changes: dict[str, Any] = {}
        for field in fields(self):
            key = "max_it" if field.name == "max_iterations" and database.hasName("max_it") else field.name
            if field.name == "tamm_dancoff":
                changes[key] = flag(prefix, key, self.tamm_dancoff)
            elif database.hasName(key):
                text = database.getString(key, "")
                try:
                    changes[field.name] = int(text) if field.name in _LEAST else float(text) if key == "tol" else text
                except ValueError:
                    raise InputError(f"the option -{prefix}{key} needs a number, not {text!r}") from None
        return replace(self, **changes)


def is_hosted(preconditioner: Any) -> bool:
    return isinstance(preconditioner, (PETSc.PC, PETSc.KSP)) or callable(preconditioner)


def flag(prefix: str | None, name: str, default: bool = False) -> bool:
    if prefix is None or not PETSc.Options(prefix).hasName(name):
        return default
    return PETSc.Options(prefix).getString(name, "").lower() not in ("0", "false", "no", "off")
