"""Where the low states of Ω lie and how closely, as far as its diagonal tells.

Neither ‖Ω‖ nor an eigenvalue says that. A core edge raises both and leaves the gaps as they are, and one transition
that is masked by a huge diagonal entry sets ‖Ω‖ alone. So the methods take their thresholds from here.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._kernels.stacks import Array
from .operator import Operator
from .probing import Scale

# The quantiles are taken from so many diagonal entries, so that no rank gathers the whole diagonal.
_SAMPLED_ENTRIES = 4096
_BAND_QUANTILES = 0.05, 0.15  # The width is measured between these, so that a few deep entries do not count.
_LEAST_MASK = 1e4  # An entry of so many times the norm of all else takes its transition out of the low states.
# The lowest entries, by the fewer of these, are never masks, since a few soft ones must not make all others so.
_LEAST_KEPT, _LEAST_KEPT_SHARE = 8, 0.1
# An optical gap of up to so many spreads counts as the spread, which saves ordinary problems some products.
_MOST_USUAL_GAP = 8
# Where the operator was not probed, the entries off the diagonal are taken to be this share of the norm.
_GUESSED_REST = 0.01


class Outline(NamedTuple):
    """The diagonal of A and the size of all other entries. Its figures leave the masks out, and only `diagonal`
    differs between the ranks.
    """

    diagonal: Array
    exact: bool
    """False where the diagonal is a random estimate, which is off by about `rest`."""
    lowest: float
    """The lowest entry, or what the low quantiles of an estimate lead one to expect."""
    width: float
    """The energy range of a tenth of the transitions, near the bottom."""
    rest: float
    """The root mean square length of a row without its diagonal entry."""
    deviation: float
    """The standard deviation of the diagonal."""

    @property
    def spread(self) -> float:
        """The energy range that the low states are spread over."""
        return max(2 * self.width, self.rest)


def outline_of(omega: Operator, scale: Scale, energy: float) -> Outline | None:
    """None for a shell that has neither been probed nor offers its diagonal."""
    if (diagonal := omega.diagonal.a if omega.diagonal else scale.sketch) is None:
        return None
    sites, exact = omega.space.sites, omega.diagonal is not None
    step = math.ceil(sites.size / _SAMPLED_ENTRIES)
    found = omega.comm.collect((diagonal[-sites.start % step :: step], diagonal.min(initial=np.inf)))
    rest = _GUESSED_REST * scale.norm if scale.rest is None else scale.rest
    sample, least = np.concatenate([sample for sample, _ in found]), min(least for _, least in found)
    sample = np.append(sample[sample <= _cap(omega, diagonal, rest, energy)[0]], least)
    low, high = np.quantile(sample, _BAND_QUANTILES, method="higher")
    return Outline(
        diagonal, exact, float(least if exact else 1.5 * low - high / 2), float(high - low), rest, float(sample.std())
    )


def scale_of(
    omega: Operator, given: Scale, outline: Outline, shift: float, energy: float
) -> tuple[Scale, Array | None]:
    """The scale of Ω + shift·I without its masks, which lie far above `energy` too.

    Where there are masks, it also gives about the size of a low state's entries on each local site.
    """
    diagonal, norm, damping = outline.diagonal + shift, given.norm, None
    cap, unmasked = _cap(omega, diagonal, outline.rest, energy + shift)
    if cap < np.inf:
        damping = np.divide(unmasked, diagonal, out=np.ones(len(diagonal)), where=diagonal > cap)
    if cap < np.inf or shift:
        norm = unmasked
    spread = max(outline.spread, given.noise * (norm + abs(shift)))
    if not shift and outline.lowest <= _MOST_USUAL_GAP * spread:
        spread = max(spread, outline.lowest)
    return Scale(norm, given.noise, given.coupling, outline.rest, spread=spread), damping


def _cap(omega: Operator, diagonal: Array, rest: float, energy: float) -> tuple[float, float]:
    """The size above which entries are masks, which is infinite if there are none, and the norm without them.

    There must be a gap below the masks. So the cap is raised for as long as that lets further entries in.
    """
    comm, count = omega.comm, min(_LEAST_KEPT, math.ceil(_LEAST_KEPT_SHARE * omega.space.n))
    lowest = np.sort(np.concatenate(comm.collect(np.sort(diagonal)[:count])))[:count]
    least, kept, norm = max(abs(energy), np.abs(lowest).max(initial=0.0)), -1.0, rest
    while True:
        cap = _LEAST_MASK * max(least, norm)
        inside = diagonal[diagonal <= cap]
        before, (kept, squares) = kept, map(float, comm.sum(len(inside), np.square(inside).sum()))
        norm = math.sqrt(squares / max(kept, 1) + rest**2)
        if kept == omega.space.n or kept == before:
            return cap if kept < omega.space.n and norm > 0 else np.inf, norm
