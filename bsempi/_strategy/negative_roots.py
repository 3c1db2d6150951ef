"""Without B the problem is Hermitian, so a negative root is no error. A is shifted above it instead."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from .._errors import InputError, NotDefiniteError
from .._pencil.pencil import Pencil

T = TypeVar("T")
_MOST_SHIFTS = 40  # each at least doubles


def above_negative_roots(
    pencil_at: Callable[[float | None], Pencil], task: Callable[[Pencil, float | None], T], root: float | None
) -> T:
    """Repeats a task with a larger shift for as long as it meets a negative root.

    `pencil_at` makes the pencil whose shift clears a root, and `root` is the lowest that is known at first.
    """
    attempts = 0
    while True:
        pencil = None
        try:
            return task(pencil := pencil_at(root), root)
        except NotDefiniteError as error:
            if isinstance(error, InputError) or (attempts := attempts + 1) > _MOST_SHIFTS:
                raise
            root = (error.curvature or 0.0) - (pencil.shift if pencil else 2 * abs(root or 0.0))
