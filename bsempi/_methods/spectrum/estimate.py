"""The error of a broadened curve, as a share of its own peak, at the energies that were asked for."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._kernels.lines import absorption, range_around
from ..._kernels.stacks import EPS, Array
from .quadrature import beta_and_alpha, largest_weight_at, quadrature

# An error of this share of the peak is invisible in a plot, and the limit bounds the tridiagonal problem.
DEFAULT_TOLERANCE, MOST_STEPS = 1e-3, 10_000
DEFAULT_BROADENING = 0.005  # This share of the lowest eigenvalue is a few tens of meV for an optical gap.
LOOK_BACK = 1 / 6  # The curve is compared with the one from this share of the steps ago, so that slow changes show.
_PROBES_PER_WIDTH = 3  # A broadened curve has no finer features than this.
_NORM_OF_ERRORS = 2  # The 2-norm of a square matrix of random errors is so many times the length of a column.
# A curve below this share of one line with all the weight is rounding, and is judged as if it were this high.
_LEAST_HEIGHT = 1e-9


@dataclass(frozen=True)
class Curve:
    """The broadened spectrum that must converge."""

    width: float | None
    """None for the default broadening."""
    shape: str
    energies: Array | None = field(default=None, compare=False)
    """None for `points` energies that cover all the lines."""
    points: int = 2001
    tol: float = DEFAULT_TOLERANCE
    most_steps: int = MOST_STEPS
    above: float = 0.0
    """Lines at or below this energy are left out."""
    asked: float = np.inf
    """The energy that the user gave for that, if rounding has made it necessary to raise it."""
    stiffening: float = 0.0
    """The most that was added to any λ², to make Ω definite or by leaving the masks out."""
    rounding: float = 0.0
    """The error that rounding leaves in the curve where Ω is so nearly singular, if the dipoles reach a zero mode."""

    def width_for(self, lines: Array) -> float:
        return self.width or DEFAULT_BROADENING * float(lines.min(initial=np.inf))


class Estimate(NamedTuple):
    """The lines of a recurrence, and the error of the curve that they give."""

    energies: Array
    weights: Array
    error: float
    floor: float = 0.0
    """The part of the error that no steps remove, and that rounding causes."""
    blur: float = 0.0
    """The part that rough products have caused."""


def estimate(coefficients: Array, curve: Curve, product_error: float) -> Estimate:
    """`product_error` is the relative change of Ω by rough products.

    The error falls exponentially, so the change since an earlier quadrature is about the error of that one, and above
    ours. A curve can also rest because no node has reached a line yet, so the weight that may hide there is added.
    """
    beta = beta_and_alpha(coefficients)[0]
    nodes, at_nodes = quadrature(coefficients, -np.inf if coefficients.ndim == 2 else 0.0)
    lines, weights = nodes[nodes > curve.above], at_nodes[nodes > curve.above]
    exact = not beta[-1].any()
    if lost := _lost(nodes, at_nodes, curve):
        return Estimate(lines, weights, lost, lost)
    if not len(lines):
        return Estimate(lines, weights, 0.0 if exact else _with_no_lines(coefficients, curve))
    seen = lines >= _lowest_seen(lines, weights, curve) if product_error else np.ones(len(lines), bool)
    width = curve.width_for(lines[seen])
    energies = (
        np.linspace(*range_around(lines[seen], width), curve.points) if curve.energies is None else curve.energies
    )
    floor = curve.rounding * (np.square(nodes).min() <= curve.stiffening) + curve.stiffening / (
        max(lines.min(), energies.min()) * width
    )
    # The nodes are rounded as the highest is, or as its square where T has no diagonal.
    floor += EPS * lines.max() / width * (1 if coefficients.ndim == 3 else lines.max() / max(energies.max(), width))
    if exact and not product_error:
        return Estimate(lines, weights, floor, floor)
    probes, asked = _probes(energies.ravel(), width)
    now = absorption(probes, lines, weights, width, curve.shape)
    least = _LEAST_HEIGHT * np.square(beta[0]).sum() / width

    def over_peak(errors: Array) -> float:
        """Both the sum of the components, and the components among themselves, must be right."""
        peak, highest_component = max(now[asked].sum(axis=1).max(), least), max(now[asked].max(), least)
        return float(max(errors.sum(axis=1).max() / peak, errors.max() / highest_component))

    blur = 0.0
    if product_error:
        left_out = absorption(probes, lines[~seen], weights[~seen], width, curve.shape)
        blur = over_peak(left_out + product_error * _sensitivity(probes, lines, weights, width, now.max(axis=0)))
    found, back = Estimate(lines[seen], weights[seen], 0.0, floor, blur), 2 * max(2, round(LOOK_BACK * len(beta) / 2))
    error = floor + blur
    for steps in (back, back // 4 * 2):
        earlier = quadrature(coefficients[: max(0, len(beta) - steps)], curve.above)
        error = max(error, floor + blur + over_peak(np.abs(now - absorption(probes, *earlier, width, curve.shape))))
        if error > curve.tol:
            return found._replace(error=error)
    return found._replace(error=error + over_peak(_unresolved(coefficients, curve, lines, weights, probes, width)))


def _lost(nodes: Array, weights: Array, curve: Curve) -> float:
    """The share of the weight that a raised cut has taken more than a width above zero, if that matters."""
    if not (least := max(curve.asked, curve.width or 0.0)) < curve.above or curve.width is None:
        return 0.0
    lines, weights = nodes[nodes > least], weights[nodes > least]
    reach = np.inf if curve.energies is None else max(float(curve.energies.max()), curve.above)
    share = weights[lines <= curve.above].sum() / max(weights[lines <= reach].sum(), np.finfo(float).tiny)
    return float(share) if share > curve.tol else 0.0


def _lowest_seen(lines: Array, weights: Array, curve: Curve) -> float:
    """Rough products lend a dark state a weight below tol², and such a line must not set the default width or range."""
    if curve.width is not None and curve.energies is not None:
        return -np.inf
    return float(lines[weights.sum(axis=1) >= min(curve.tol**2 * weights.sum(), weights.max())].min())


def _sensitivity(probes: Array, lines: Array, weights: Array, width: float, peaks: Array) -> Array:
    """The change of the curve for a relative change of Ω.

    That moves the lines near ω by its share of ω, and mixes far lines into them in proportion to the Lorentzian curve.
    """
    lorentzian = absorption(probes, lines, weights, width, "lorentzian")
    return _NORM_OF_ERRORS * (1 + np.abs(probes) / width)[:, None] * np.sqrt(lorentzian) * np.sqrt(peaks)


def _probes(energies: Array, width: float) -> tuple[Array, slice]:
    """Some of the given energies, which come first, and neighbours where those are too far apart to show a ripple."""
    step = width / _PROBES_PER_WIDTH
    cells, first = np.unique(np.round(energies / step), return_index=True)
    neighbours = np.setdiff1d(np.concatenate([cells - 1, cells + 1]), cells)
    return np.concatenate([energies[first], step * neighbours]), slice(len(first))


def _unresolved(coefficients: Array, curve: Curve, lines: Array, weights: Array, probes: Array, width: float) -> Array:
    """What the curve may lack at each probe: a line that no node is near, and weight on the wrong side of the cut."""
    bounds = largest_weight_at(coefficients, np.append(probes, curve.above))
    height = absorption(np.zeros(1), np.zeros(1), np.ones(1), width, curve.shape)[0]
    for column, own in enumerate(weights.T > 0):
        nodes = np.concatenate([[-np.inf], np.sort(lines[own]), [np.inf]])
        after = np.searchsorted(nodes, probes)
        near = np.minimum(nodes[after] - probes, probes - nodes[after - 1]) < width
        bounds[:-1, column] *= ~near & (probes > curve.above + width * bool(curve.above))
    at_cut = absorption(probes, np.array([curve.above]), bounds[-1:], width, curve.shape)
    if (
        not curve.above and coefficients.ndim == 2
    ):  # this weight is not lost, but may belong anywhere below the first node
        at_cut = np.abs(at_cut - absorption(probes, lines.min(keepdims=True), bounds[-1:], width, curve.shape))
    return height * bounds[:-1] + at_cut


def _with_no_lines(coefficients: Array, curve: Curve) -> float:
    """The share of all weight that may still lie above the cut, over the share at which a curve counts as empty."""
    total = np.square(beta_and_alpha(coefficients)[0][0]).sum()
    return float(largest_weight_at(coefficients, np.array([curve.above])).sum() / (_LEAST_HEIGHT * total))
