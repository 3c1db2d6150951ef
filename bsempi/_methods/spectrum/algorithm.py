"""Running the recurrence until the broadened curve has converged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels.stacks import Array
from ..._operators.operator import Operator
from ..._parallel.communicator import Communicator
from ..._pencil.definiteness import least_curvature
from ..._pencil.pencil import Pencil
from .estimate import DEFAULT_BROADENING, LOOK_BACK, Curve, estimate
from .recurrence import Recurrence

_ZERO_MODES = "the rounding that its zero modes cause"
_LEAST_STEPS_BETWEEN_CHECKS = 16
_STEPS_TO_THE_FIRST_LINE = 2
_SINGLE_NOISE = 1e-6  # of a product in single precision
_SINGLE_SHARE = 0.3  # of the tolerance, which that noise may take by moving the lines
_STIFFENING_SHARE = 0.1  # the same for the shift that makes Ω definite
_LARGEST_PARTNER = 20  # times ‖Ω‖, which is a root mean square: the most curvature that a zero mode's partner has
_ROUNDING_SHARE = 0.5  # of ‖Ω‖/δ times the error of a product: the vectors grow that long along a zero mode
_LEAST_STIFFENING = 4  # times the curvature at which Ω counts as singular


class Lines(NamedTuple):
    """The Gauss nodes, which are a few states that give the same broadened curve as all states."""

    energies: Array
    weights: Array
    """λ|d̄X + dY|², with a column for each dipole vector."""
    error: float
    """An estimate for the curve, over its peak."""
    steps: int
    ending: str | None
    """What stopped the recurrence before it converged."""
    final: bool
    """Further steps would gain nothing."""


def past_zero_modes(pencil: Pencil, curve: Curve) -> tuple[Pencil, Curve]:
    """Ω + δI, with a δ so small that the zero modes stay below `curve.above` and the other lines hardly move.

    Where rounding allows no δ that small, the energy below which lines are left out is raised.
    """
    if not curve.above:
        return pencil, curve
    partner, width = _LARGEST_PARTNER * pencil.scale.norm, curve.width or DEFAULT_BROADENING * curve.above
    stiffening = curve.above * min(curve.above, _STIFFENING_SHARE * curve.tol * width)
    least = max(_LEAST_STIFFENING * least_curvature(pencil), pencil.scale.noise * pencil.scale.norm / curve.tol)
    stiffening = max(stiffening, least * partner)
    rounding = _ROUNDING_SHARE * pencil.scale.noise * pencil.scale.norm * partner / stiffening
    curve = replace(curve, above=max(curve.above, float(np.sqrt(stiffening))), stiffening=stiffening, rounding=rounding)
    return pencil.with_operator(pencil.omega.plus(stiffening / partner)), curve


def converge(
    pencil: Pencil, recurrence: Recurrence, curve: Curve, observer: Callable[[float | None], str | None]
) -> Lines:
    """`observer` is called before each step, with any new estimate of the error. It may give a reason to stop."""
    omega, ending = _single_precision(pencil, recurrence.pairs, curve) or pencil.omega, None
    due = max(recurrence.steps, _LEAST_STEPS_BETWEEN_CHECKS)
    while True:
        steps, error = recurrence.steps, None
        last = recurrence.exhausted or steps >= max(curve.most_steps, _STEPS_TO_THE_FIRST_LINE) or ending is not None
        if last or steps >= due:
            lines = lines_of(pencil.comm, recurrence.coefficients, curve)
            if lines.final or last:
                return lines._replace(ending=lines.ending and (ending or lines.ending))
            due, error = steps + max(_LEAST_STEPS_BETWEEN_CHECKS, int(LOOK_BACK * steps)), lines.error
        if steps < _STEPS_TO_THE_FIRST_LINE or (ending := observer(error)) is None:
            recurrence.step(omega)


def lines_of(comm: Communicator, coefficients: Array, curve: Curve) -> Lines:
    with comm.profile.phase("rayleigh_ritz"):
        energies, weights, error, floor = comm.agreed(estimate, coefficients, curve)
    hopeless = floor > curve.tol and error < 2 * floor
    ending = None if error <= curve.tol else _ZERO_MODES if hopeless else f"the limit of {curve.most_steps} steps"
    return Lines(energies, weights, error, len(coefficients), ending, ending is None or hopeless)


def _single_precision(pencil: Pencil, pairs: int, curve: Curve) -> Operator | None:
    """Its rounding moves a line by about that share of ‖Ω‖, and more where a mode is soft."""
    if curve.width is None or (single := pencil.single(pairs)) is None:
        return None
    moved = _SINGLE_NOISE * pencil.scale.norm**2 / pencil.diagonal.lowest(1)[0][0]
    return single if moved < _SINGLE_SHARE * curve.tol * curve.width else None
