"""What the methods may ask of Ω."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._blocks.space import Space
from .._kernels.stacks import Array


class Diagonal(NamedTuple):
    """This rank's part of Diag(A), which is real, and of Diag(B)."""

    a: Array
    b: Array


class Operator(ABC):
    kind = "shell"
    may_be_copied = True
    """False where the user has said that memory is tight."""

    def __init__(self, space: Space, diagonal: Diagonal | None = None) -> None:
        self.space, self.comm = space, space.comm
        self.diagonal = diagonal

    def apply(self, block: Array, out: Array | None = None, *, single: bool = False) -> Array:
        """Ω times a block, in one block product. `single` allows single precision."""
        out = self.space.empty(len(block)) if out is None else out
        self.comm.ledger.counts.update(operator_applications=1, operator_vectors=len(block))
        with self.comm.ledger.phase("operator"):
            (self._apply_single if single else self._apply)(block, out)
        return out

    def _apply_single(self, block: Array, out: Array) -> None:
        self._apply(block, out)

    def gains_from_single(self, pairs: int) -> bool:
        return False

    def release(self) -> None:  # noqa: B027
        """Frees what was only kept for one solve."""

    @abstractmethod
    def _apply(self, block: Array, out: Array) -> None: ...

    @property
    def entries(self) -> float:
        """Real numbers in a stored Ω. A shell is taken to cost as much as a dense matrix."""
        return float(self.space.sector_count) * self.space.rows.size**2

    def matrices(self) -> list[Any]:
        """This rank's rows of Ω in each sector. For a shell that takes n products, and the memory of a dense matrix."""
        space = self.space
        parts = np.empty((space.sector_count, space.rows.size, space.rows.local))
        for start in range(0, space.n, 128):
            sites = np.arange(start, min(start + 128, space.n))
            columns = slice(start * space.width, (start + len(sites)) * space.width)
            parts[:, columns] = space.sectors(self.apply(space.unit_pairs(sites)))
            self.comm.sum()
        return [part.T for part in parts]


class TammDancoff(Operator):
    """Ω without B: the mean of Ω and C_n Ω C_n."""

    def __init__(self, full: Operator) -> None:
        super().__init__(full.space, full.diagonal and Diagonal(full.diagonal.a, np.zeros_like(full.diagonal.b)))
        self._full, self.may_be_copied = full, full.may_be_copied

    def _apply(self, block: Array, out: Array) -> None:
        both = self.space.empty(2 * len(block))
        self._full._apply(np.concatenate([block, self.space.signature(block)]), both)
        out[:] = (both[: len(block)] + self.space.signature(both[len(block) :])) / 2
