"""Checks of plain arguments."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from ._errors import InputError


def choice(value: Any, choices: Any, name: str) -> str:
    """One of `choices`, in any letter case."""
    word = value.strip().lower().replace("_", "-") if isinstance(value, str) else None
    if word is None or word not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}")
    return word


def integer(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)) or value < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def two_integers(value: Any, name: str) -> tuple[int, int]:
    """Positive ones, for the rows and for the columns."""
    if not isinstance(value, (tuple, list, np.ndarray)) or len(value) != 2:
        raise InputError(f"{name} must be two integers, for the rows and for the columns, not {value!r}")
    return integer(value[0], f"{name}[0]", 1), integer(value[1], f"{name}[1]", 1)


def finite(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)
