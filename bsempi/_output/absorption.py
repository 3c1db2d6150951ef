"""Transition dipoles, oscillator strengths, absorption and the dielectric function. docs/jobs.md has the formulas."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._blocks.block import Block
from .._formats.crystal import Confinement
from .._jobfile.units import BOHR, factor
from .._kernels.lines import absorption, range_around, response
from .._kernels.stacks import Array

_TAIL_WIDTHS = 5  # Within so many broadenings, states that were not computed would still add to the curve.
_SPEED_OF_LIGHT = 137.035999084  # This is in atomic units.


@dataclass(frozen=True)
class Optics:
    """Energies are in `units`, those of the matrix."""

    units: str
    angstrom: bool
    """Of the dipoles and the volume, in place of bohr."""
    spin_factor: float = 2.0
    broadening: float = 0.0
    shape: str = "lorentzian"
    range: tuple[float, float] | None = None
    points: int = 0
    volume: float | None = None
    antiresonant: bool = True
    feedback: float = 0.0
    """As `Crystal.feedback`."""
    confinement: Confinement | None = None


def state_dipoles(Z: Block, dipoles: Array) -> Array:
    """Σ (d̄X + dY), with a row for each state. `dipoles` holds this rank's entries, with a row for each direction."""
    X, Y = Z.halves()
    local = X @ dipoles.conj().T + Y @ dipoles.T
    real, imaginary = Z.space.comm.sum(local.real, local.imag)
    return real + 1j * imaginary if imaginary.any() else real


def optical_properties(Z: Block, energies: Array, dipoles: Array, optics: Optics) -> dict[str, Array]:
    """Of computed states: μ = √g Σ (d̄X + dY), f = (2/3) λ|μ|², and the curves that they give."""
    moments = np.sqrt(optics.spin_factor) * state_dipoles(Z, dipoles)
    squares, complete = np.square(np.abs(moments)), len(energies) == Z.space.n
    return {
        "transition_dipoles": moments,
        "oscillator_strengths": strengths(energies, squares, optics),
        **curves(energies, squares, optics, np.inf if complete else energies[-1] - _TAIL_WIDTHS * optics.broadening),
    }


def strengths(energies: Array, squares: Array, optics: Optics) -> Array:
    atomic = factor(optics.units, "hartree") / (BOHR**2 if optics.angstrom else 1.0)
    return 2 * atomic * energies * squares.sum(axis=1) / max(3, squares.shape[1])


def curves(energies: Array, squares: Array, optics: Optics, valid_below: float) -> dict[str, Array]:
    """From lines with |μ|² for each polarization."""
    width, shape = optics.broadening, optics.shape
    low, high = optics.range or range_around(energies, width)
    grid = np.linspace(low, high, optics.points)
    found = {
        "spectrum/energy": grid,
        "spectrum/intensity": absorption(grid, energies, strengths(energies, squares, optics), width, shape),
        "spectrum/valid_below": np.array([grid[-1] if valid_below == np.inf else valid_below]),
    }
    if optics.volume is not None:
        found |= {f"spectrum/{name}": values for name, values in responses(grid, energies, squares, optics).items()}
    return found


def responses(grid: Array, energies: Array, squares: Array, optics: Optics) -> dict[str, Array]:
    """The cell's ε, the α of a sheet, wire or molecule, and a sheet's absorbance, which is NaN out of its plane."""
    found = {"dielectric_function": (in_cell := epsilon(grid, energies, squares, optics))}
    if (confinement := optics.confinement) is not None:
        found["alpha"] = confinement.size * (in_cell - 1) / (4 * np.pi)
    if confinement is not None and any(in_plane := confinement.in_plane[: squares.shape[1]]):
        absorbance = 4 * np.pi * grid[:, None] * found["alpha"].imag / _SPEED_OF_LIGHT
        found["absorbance"] = np.where(np.pad(in_plane, (0, squares.shape[1] - len(in_plane))), absorbance, np.nan)
    return found


def epsilon(grid: Array, energies: Array, squares: Array, optics: Optics) -> Array:
    assert optics.volume is not None
    both = response(grid, energies, squares, optics.broadening, optics.shape)
    both += response(-grid, energies, squares, optics.broadening, optics.shape).conj() * optics.antiresonant
    both *= 4 * np.pi * (BOHR if optics.angstrom else 1.0) / (optics.volume * factor(optics.units, "hartree"))
    return 1 + both / (1 + optics.feedback * both)
