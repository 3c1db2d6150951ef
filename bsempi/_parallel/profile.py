"""What a solve spent: counts, and time by phase."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from .runtime import PETSc

_EVENTS = {
    "setup": "BSESetUp",
    "operator": "BSEOperator",
    "preconditioner": "BSEPrecond",
    "factorization": "BSEFactor",
    "orthogonalization": "BSEOrthogonalize",
    "rayleigh_ritz": "BSERayleighRitz",
    "update": "BSEUpdate",
    "residual": "BSEResidual",
    "monitor": "BSEMonitor",
    "other": "BSESolve",
}


class _Name(bytes):
    """petsc4py remembers an event by its name even when PETSc has been restarted. No two of these are the same key."""

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other


@cache
def _events() -> dict[str, Any]:
    """Registered all at once, because -log_view needs the same events in the same order on every rank."""
    return {phase: PETSc.Log.Event(_Name(name.encode())) for phase, name in _EVENTS.items()}


def forget_events() -> None:
    _events.cache_clear()


class Profile:
    """The counts, the timings and the steps of one call."""

    def __init__(self, ranks: int) -> None:
        self._ranks = ranks
        self.counts: Counter[str] = Counter()
        self.seconds = dict.fromkeys(_EVENTS, 0.0)
        self.steps: list[str] = []
        """The methods that have run, and the forming, gathering and factoring that they did, in order."""
        self.learned: list[str] = []
        """What the solve has found out that its plan could not know, and that has changed its course."""
        self._open: list[str] = []

    def learn(self, finding: str) -> None:
        if finding not in self.learned:
            self.learned.append(finding)

    def add_flops(self, flops: float) -> None:
        """Of all ranks together. PETSc's log gets this rank's share."""
        self.counts["flops"] += int(flops)
        PETSc.Log.logFlops(flops / self._ranks)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charges the time to `name`, less that of phases inside it, and shows it in PETSc's -log_view."""
        event, start = _events()[name], time.perf_counter()
        event.begin()
        self._open.append(name)
        try:
            yield
        finally:
            self._open.pop()
            event.end()
            elapsed = time.perf_counter() - start
            self.seconds[name] += elapsed
            if self._open:
                self.seconds[self._open[-1]] -= elapsed
