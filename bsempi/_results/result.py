"""What `solve` and `williamson` return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .._arguments import choice, integer
from .._errors import InputError
from .._kernels.stacks import Array
from .._methods.request import Reason
from .._methods.run import Iteration
from .._parallel.lifetime import Closable
from .vectors import Vectors


@dataclass(eq=False)
class Solution(Closable):
    """What both kinds of result have. All but `timings` and the counts of messages are the same on every rank.

    `close()` or `with` frees the vectors. The NumPy members stay readable.
    """

    eigenvalues: Array
    """Ascending."""
    residuals: Array
    """From a fresh product, by the criterion that was asked for."""
    converged: bool
    reason: Reason
    iterations: int
    method: str
    """The method that ran, which `auto` and tiny problems decide."""
    preconditioner: str
    """The preconditioner that ran, or those that `auto` went through."""
    message: str
    """`reason` in words, with the figures."""
    norm: float = field(repr=False)
    """The estimate of ‖Ω‖ in the normalized residual."""
    history: list[Iteration] = field(repr=False)
    counts: dict[str, int] = field(repr=False)
    """Operator applications, reductions, flops and more."""
    timings: dict[str, float] = field(repr=False)
    """This rank's seconds by phase, and their `total`."""
    options: dict[str, Any] = field(repr=False)
    """The options in force, after PETSc's database."""
    below: int | None = field(repr=False)
    """How many pairs `above` has set aside. None without it, and where the search began at that energy."""
    _answered: bool = field(repr=False)
    """It has converged, or reached the floor of the products where no tolerance was named."""
    _held: Vectors | None = field(repr=False)
    _MATS: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        self._vectors.space.comm.open_for(self)

    @property
    def _vectors(self) -> Vectors:
        if self._held is None:
            raise InputError("this result is closed, and its vectors are freed; gather them before closing it")
        return self._held

    def _release(self) -> Any:
        held, self._held = self._held, None
        for name in self._MATS:
            getattr(self, name).destroy()
        return held and held.space.comm.close_for(self)


@dataclass(eq=False)
class Result(Solution):
    """Eigenpairs H[X; Y] = [X; Y]Λ. Methods that return PETSc objects or gather are collective.

    `X` and `Y` are n×nev PETSc dense Mats with A's row layout, normalized so that XᴴX − YᴴY = I and XᵀY = YᵀX.
    """

    _MATS = ("X", "Y")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.X, self.Y = map(self._vectors.space.sites.dense_mat, self._vectors.halves_for_mats())

    def gather(self, kind: str = "right") -> tuple[Array, Array]:
        """The two halves as n×nev NumPy arrays on every rank. They are real if A and B are. See `vectors`."""
        top, bottom = (
            np.array(self._vectors.ordering.sites.gather(half).T) for half in self._halves(kind, slice(None))
        )
        return top, bottom

    def vectors(self, kind: str = "right") -> Any:
        """A 2n×nev PETSc dense Mat in the layout of the host's vectors; for A and B, that of `createMatBSE`.

        `kind` is "right" for [X; Y], "left" for [X; −Y], "partner" for the right eigenvectors [Ȳ; X̄] of −λ, and
        "left-partner" for [−Ȳ; X̄]. Left and right are biorthonormal.
        """
        return self._vectors.ordering.host.dense_mat(self._vectors.ordering.join(*self._halves(kind, slice(None))))

    def vector(self, index: int, kind: str = "right") -> Any:
        """One column of `vectors`, as a PETSc Vec."""
        if integer(index, "index", 0) >= len(self.eigenvalues):
            raise InputError(f"index = {index} is past the last of the {len(self.eigenvalues)} pairs")
        return self._vectors.ordering.host.vec(
            self._vectors.ordering.join(*self._halves(kind, slice(index, index + 1)))[0]
        )

    def _halves(self, kind: str, pairs: slice) -> tuple[Array, Array]:
        kind = choice(kind, ("right", "left", "partner", "left-partner"), "kind")
        if kind.endswith("partner") and self._vectors.general:
            raise InputError("the eigenvalues of a general problem have no partners; those of −k are another problem")
        X, Y = self._vectors.halves(pairs)
        Y = -Y if kind.startswith("left") else Y
        return (Y.conj(), X.conj()) if kind.endswith("partner") else (X, Y)


@dataclass(eq=False)
class WilliamsonResult(Solution):
    """Symplectic eigenpairs: SᵀJS = J and SᵀMS = diag(Λ, Λ).

    `S` is a 2n×2nev PETSc dense Mat with M's row layout. Its columns j and nev + j belong to eigenvalue j.
    """

    _MATS = ("S",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.S = self._vectors.ordering.host.dense_mat(self._columns())

    def gather(self) -> Array:
        """The real S as a NumPy array on every rank. Collective."""
        return np.array(self._vectors.ordering.host.gather(self._columns()).T)

    def _columns(self) -> Array:
        S = self._vectors.ordering.join(*self._vectors.block.phase_space())
        return np.concatenate([S[:, 0], S[:, 1]])
