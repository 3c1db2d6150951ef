"""Without B the problem is Hermitian, so a root below the origin is no error. The origin is moved below it instead."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from .._errors import InputError, NotDefiniteError
from .._pencil.origin import Origin
from .._pencil.pencil import Pencil

T = TypeVar("T")
_MOST_SHIFTS = 60  # Each at least doubles the distance from the diagonal, so these reach any root.


def above_negative_roots(pencil_at: Callable[[Origin], Pencil], task: Callable[[Pencil], T], origin: Origin) -> T:
    """Repeats a task with a lower origin for as long as it meets a root below that."""
    attempts = 0
    while True:
        pencil = pencil_at(origin)
        try:
            return task(pencil)
        except NotDefiniteError as error:
            if isinstance(error, InputError) or not pencil.shiftable or (attempts := attempts + 1) > _MOST_SHIFTS:
                raise
            pencil.comm.profile.learn("a root lies below the origin, which was then moved")
            origin = Origin(root=min(error.curvature or 0.0, 0.0) - pencil.shift, near=origin.near)
