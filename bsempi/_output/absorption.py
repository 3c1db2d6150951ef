"""Transition dipoles, oscillator strengths, absorption and the dielectric function. docs/jobs.md has the formulas."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._blocks.block import Block
from .._jobfile.units import BOHR, factor
from .._kernels.lines import absorption, range_around, response
from .._kernels.stacks import Array

_TAIL = 5  # broadenings, within which states that were not computed would still add to the curve


@dataclass(frozen=True)
class Optics:
    """Energies are in `units`, those of the matrix."""

    units: str
    angstrom: bool
    """Of the dipoles and the volume, in place of bohr."""
    spin_factor: float
    broadening: float
    shape: str
    range: tuple[float, float] | None
    points: int
    volume: float | None
    antiresonant: bool


def optical_properties(Z: Block, energies: Array, dipoles: Array, optics: Optics) -> dict[str, Array]:
    """Of computed states: μ = √g Σ (d̄X + dY), f = (2/3) λ|μ|², and the curves that they give."""
    X, Y = Z.halves()
    local = np.sqrt(optics.spin_factor) * (X @ dipoles.conj().T + Y @ dipoles.T)
    real, imaginary = Z.space.comm.sum(local.real, local.imag)
    squares, complete = real**2 + imaginary**2, len(energies) == Z.space.n
    return {
        "transition_dipoles": real + 1j * imaginary if imaginary.any() else real,
        "oscillator_strengths": _strengths(energies, squares, optics),
        **curves(energies, squares, optics, np.inf if complete else energies[-1] - _TAIL * optics.broadening),
    }


def _strengths(energies: Array, squares: Array, optics: Optics) -> Array:
    atomic = factor(optics.units, "hartree") / (BOHR**2 if optics.angstrom else 1.0)
    return 2 * atomic * energies * squares.sum(axis=1) / max(3, squares.shape[1])


def curves(energies: Array, squares: Array, optics: Optics, valid_below: float) -> dict[str, Array]:
    """From lines with |μ|² for each polarization."""
    width, shape = optics.broadening, optics.shape
    low, high = optics.range or range_around(energies, width)
    grid, strengths = np.linspace(low, high, optics.points), _strengths(energies, squares, optics)
    found = {
        "spectrum/energy": grid,
        "spectrum/intensity": absorption(grid, energies, strengths, width, shape),
        "spectrum/valid_below": np.array([grid[-1] if valid_below == np.inf else valid_below]),
    }
    if optics.volume is not None:
        both = response(grid, energies, squares, width, shape)
        both += response(-grid, energies, squares, width, shape).conj() * optics.antiresonant
        volume = optics.volume * factor(optics.units, "hartree") / (BOHR if optics.angstrom else 1.0)
        found["spectrum/dielectric_function"] = 1 + 4 * np.pi / volume * both
    return found
