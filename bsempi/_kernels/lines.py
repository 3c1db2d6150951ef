"""Broadened lines."""

from __future__ import annotations

import numpy as np

from .stacks import Array

SHAPES = ("lorentzian", "gaussian")
_MARGIN = 10  # broadenings that the default range reaches beyond the lines
_ENTRIES = 2**18  # of the table of lines that is held at a time


def response(grid: Array, energies: Array, weights: Array, width: float, shape: str) -> Array:
    """Σ weight/(λ − ω − iη), or its like for Gaussian lines. The imaginary part of a line has the area π."""
    from scipy.special import wofz

    total, step = np.zeros((len(grid), *weights.shape[1:]), complex), max(1, _ENTRIES // max(1, len(grid)))
    for states in (slice(start, start + step) for start in range(0, len(energies), step)):
        x = (grid[:, None] - energies[states]) / width
        lines = -1 / (x + 1j) if shape == "lorentzian" else 1j * np.sqrt(np.pi / 2) * wofz(x / np.sqrt(2))
        total += lines @ weights[states] / width
    return total


def absorption(grid: Array, energies: Array, weights: Array, width: float, shape: str) -> Array:
    """Σ weight · L(ω − λ), where the line L has the area 1. That is the imaginary part of `response` over π."""
    total, step = np.zeros((len(grid), *weights.shape[1:])), max(1, _ENTRIES // max(1, len(grid)))
    for states in (slice(start, start + step) for start in range(0, len(energies), step)):
        squares = np.square((grid[:, None] - energies[states]) / width)
        lines = 1 / (np.pi * (1 + squares)) if shape == "lorentzian" else np.exp(-squares / 2) / np.sqrt(2 * np.pi)
        total += lines @ weights[states] / width
    return total


def range_around(energies: Array, width: float) -> tuple[float, float]:
    """The default range of a curve."""
    return max(0.0, energies.min() - _MARGIN * width), energies.max() + _MARGIN * width
