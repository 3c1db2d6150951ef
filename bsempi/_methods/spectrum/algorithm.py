"""Running the recurrence until the broadened curve has converged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels.stacks import Array
from ..._operators.masks import WithoutMasks
from ..._operators.operator import Operator
from ..._parallel.communicator import Communicator
from ..._pencil.definiteness import least_curvature
from ..._pencil.pencil import Pencil
from ..precision import FINER_SHARE
from .estimate import DEFAULT_BROADENING, LOOK_BACK, Curve, estimate
from .recurrence import Recurrence, TooRoughError

_ROUNDING = {True: "the rounding that its zero modes cause", False: "the rounding of its largest entries"}
# A check solves the tridiagonal problem, and over fewer steps a curve may seem at rest.
_LEAST_STEPS_BETWEEN_CHECKS = 16
_STEPS_TO_THE_FIRST_LINE = 2  # With B, each node of the quadrature takes so many steps.
_BLUR_SHARE = 0.6  # Rough products may take this share of the tolerance, and the recurrence needs the rest.
_STIFFENING_SHARE = 0.1  # The shift that makes Ω definite may take this share.
# ‖Ω‖ is a root mean square, and a zero mode's partner has at most so many times it as its curvature.
_LARGEST_PARTNER = 20
# Along a zero mode the vectors grow so long that the error is this share of ‖Ω‖/δ times that of a product.
_ROUNDING_SHARE = 0.5
_STEEPEST_SLOPE = 8  # A move by one width changes a curve by so many times its value, in the far wing of a Gaussian.
_LEAST_STIFFENING = 4  # The shift is at least so many times the curvature at which Ω counts as singular.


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
    blur: float
    """The part of the error that rough products have caused."""


def past_zero_modes(pencil: Pencil, curve: Curve) -> tuple[Pencil, Curve]:
    """Ω + δI, with a δ so small that the zero modes stay below `curve.above` and the other lines hardly move.

    Where rounding allows no δ that small, the energy below which lines are left out is raised.
    """
    if not curve.above:
        return pencil, curve
    partner, width = _LARGEST_PARTNER * pencil.scale.norm, curve.width or DEFAULT_BROADENING * curve.above
    if curve.energies is not None:  # a line also moves by δ itself, and without B by no more
        partner = max(partner * pencil.omega.coupled, pencil.scale.norm, _STEEPEST_SLOPE * float(curve.energies.max()))
    stiffening = curve.above * min(curve.above, _STIFFENING_SHARE * curve.tol * width)
    lowest = np.inf if curve.energies is None else max(float(curve.energies.min()), curve.above, pencil.scale.norm / 10)
    against_rounding = min(partner * pencil.scale.noise * pencil.scale.norm / curve.tol, curve.tol * width * lowest / 4)
    stiffening = max(stiffening, against_rounding, partner * _LEAST_STIFFENING * least_curvature(pencil))
    rounding = _ROUNDING_SHARE * pencil.scale.noise * pencil.scale.norm * partner / stiffening
    cut = max(curve.above, float(np.sqrt(stiffening)))
    curve = replace(curve, above=cut, asked=curve.above, stiffening=stiffening, rounding=rounding)
    return pencil.with_operator(pencil.omega.plus(stiffening / partner)), curve


def past_masks(pencil: Pencil, curve: Curve) -> tuple[Pencil, Curve]:
    """A recurrence would keep finding the masks, and would round the other lines as coarsely as those."""
    if not pencil.masked:
        return pencil, curve
    omega = WithoutMasks(pencil.omega, pencil.scale.norm)
    return pencil.applying(omega), replace(
        curve, stiffening=curve.stiffening + (omega.weakest * pencil.scale.norm) ** 2
    )


def converge(
    pencil: Pencil, recurrence: Recurrence, curve: Curve, observer: Callable[[float | None], str | None]
) -> Lines:
    """`observer` is called before each step, with any new estimate of the error. It may give a reason to stop.

    It starts again with a finer product if the exact matrix shows that a rough one has blurred the curve.
    """
    omega = _cheapest(pencil, recurrence.pairs, curve)
    while True:
        try:
            return _converge_with(omega, recurrence, curve, observer)
        except TooRoughError:
            pencil.comm.profile.counts["finer_products"] += 1
            omega = pencil.omega.within(FINER_SHARE * omega.rounding, recurrence.pairs)
            recurrence.restart()


def _converge_with(
    omega: Operator, recurrence: Recurrence, curve: Curve, observer: Callable[[float | None], str | None]
) -> Lines:
    ending, due = None, max(recurrence.steps, _LEAST_STEPS_BETWEEN_CHECKS)
    while True:
        steps, error = recurrence.steps, None
        last = recurrence.exhausted or steps >= max(curve.most_steps, _STEPS_TO_THE_FIRST_LINE) or ending is not None
        if last or steps >= due:
            lines = lines_of(omega.comm, recurrence.coefficients, curve, recurrence.product_error)
            if (lines.final or last) and not recurrence.audited:
                lines = lines_of(omega.comm, recurrence.coefficients, curve, recurrence.audit())
            if lines.ending and lines.blur > _BLUR_SHARE * curve.tol and ending is None:
                raise TooRoughError
            if lines.final or last:
                return lines._replace(ending=lines.ending and (ending or lines.ending))
            due, error = steps + max(_LEAST_STEPS_BETWEEN_CHECKS, int(LOOK_BACK * steps)), lines.error
        if steps < _STEPS_TO_THE_FIRST_LINE or (ending := observer(error)) is None:
            recurrence.step(omega)


def lines_of(comm: Communicator, coefficients: Array, curve: Curve, product_error: float) -> Lines:
    with comm.profile.phase("rayleigh_ritz"):
        energies, weights, error, floor, blur = comm.agreed(estimate, coefficients, curve, product_error)
    hopeless = floor > curve.tol and error < 2 * floor
    cause = _ROUNDING[curve.above > 0] if hopeless else f"the limit of {curve.most_steps} steps"
    ending = None if error <= curve.tol else cause
    return Lines(energies, weights, error, len(coefficients), ending, ending is None or hopeless, blur)


def _cheapest(pencil: Pencil, pairs: int, curve: Curve) -> Operator:
    """The product that will probably pass the audit.

    A run takes about the spread of the spectrum over the width in steps, and feels the errors in as many directions.
    """
    if not pencil.omega.storage.is_dense:
        return pencil.omega
    frequency, order = pencil.diagonal.frequency, pencil.space.reals * pencil.space.n
    lowest, highest = float(pencil.diagonal.lowest(1)[0][0]), pencil.comm.max(frequency.max(initial=0.0))
    width = curve.width or DEFAULT_BROADENING * lowest
    felt = np.sqrt(min(1.0, max(_LEAST_STEPS_BETWEEN_CHECKS, (highest - lowest) / width) / order))
    return pencil.omega.within(_BLUR_SHARE * curve.tol * width / (2 * felt), pairs)
