"""Broadened lines."""

from __future__ import annotations

import numpy as np

from .stacks import Array

SHAPES = ("lorentzian", "gaussian")
_RANGE_MARGIN = 10  # The default range reaches so many broadenings beyond the lines, where their tails have faded.
_TABLE_ENTRIES = 2**18  # So many entries of the table of lines are held at a time, so that it stays in the cache.


def response(grid: Array, energies: Array, weights: Array, width: float, shape: str) -> Array:
    """Σ weight/(λ − ω − iη), or its like for Gaussian lines. The imaginary part of a line has the area π."""
    from scipy.special import wofz

    total, step = np.zeros((len(grid), *weights.shape[1:]), complex), max(1, _TABLE_ENTRIES // max(1, len(grid)))
    for states in (slice(start, start + step) for start in range(0, len(energies), step)):
        x = (grid[:, None] - energies[states]) / width
        lines = -1 / (x + 1j) if shape == "lorentzian" else 1j * np.sqrt(np.pi / 2) * wofz(x / np.sqrt(2))
        total += lines @ weights[states] / width
    return total


def absorption(grid: Array, energies: Array, weights: Array, width: float, shape: str) -> Array:
    """Σ weight · L(ω − λ), where the line L has the area 1. That is the imaginary part of `response` over π."""
    total, step = np.zeros((len(grid), *weights.shape[1:])), max(1, _TABLE_ENTRIES // max(1, len(grid)))
    for states in (slice(start, start + step) for start in range(0, len(energies), step)):
        squares = np.square((grid[:, None] - energies[states]) / width)
        lines = 1 / (np.pi * (1 + squares)) if shape == "lorentzian" else np.exp(-squares / 2) / np.sqrt(2 * np.pi)
        total += lines @ weights[states] / width
    return total


def range_around(energies: Array, width: float) -> tuple[float, float]:
    """The default range of a curve."""
    return max(0.0, energies.min() - _RANGE_MARGIN * width), energies.max() + _RANGE_MARGIN * width
