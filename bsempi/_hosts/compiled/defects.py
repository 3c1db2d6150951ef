"""What it does to the eigenvalues that a host's operator misses the form in which it was solved.

The norm of such a defect says little. Yambo's B is unsymmetric by several percent, and the lowest states hardly feel
it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._kernels.stacks import Array, real_if_it_is, squares
from ..._parallel.communicator import Communicator
from .states import States

# The states beyond those that were found are unknown, and are taken to lie this share of an eigenvalue away.
_LEAST_GAP = 0.02
# A correction by the diagonal leaves this share of the error between states of opposite sign.
_SHARE_LEFT_OF_FAR_STATES = 0.2


class Judged(NamedTuple):
    states: States
    residuals: Array
    """‖Hz − λz‖/‖z‖ on the host's operator."""
    value_errors: Array
    """An estimate of the distance from each value to the host's own eigenvalue."""


def on_host(
    comm: Communicator, states: States, omega: Callable[[Array, Array], tuple[Array, Array]], diagonal: Array
) -> Judged:
    """Rayleigh–Ritz on the host's own Ω, and a correction of second order, for one product with each state.

    The half of a residual that belongs to the other sign is far from any resonance, so the diagonal can remove it.
    """
    Z, OZ, sites = np.hstack(states[1:3]), np.hstack(omega(*states[1:3])), len(diagonal)
    C = np.repeat([1.0, -1.0], sites)
    G, K = comm.sum(Z.conj() @ OZ.T, Z.conj() @ (C * Z).T)
    values, mixing = comm.agreed(_ritz_pairs, (G + G.conj().T) / 2, K)
    Z, sizes, signs = mixing.T @ Z, np.abs(values)[:, None], np.sign(mixing.conj().T @ K @ mixing).diagonal().real
    R, near = mixing.T @ OZ - values[:, None] * C * Z, signs[:, None] == C
    energies = np.tile(diagonal, 2)
    W = R / np.where(
        near, np.maximum(np.abs(energies - (signs * values)[:, None]), _LEAST_GAP * sizes), energies + sizes
    )
    gains = (R.conj() * W).real
    sums = (
        part.sum(axis=1)
        for part in (gains * near, gains * ~near, squares(R * np.where(near, 1, _SHARE_LEFT_OF_FAR_STATES)), squares(Z))
    )
    near_gain, far_gain, residuals, lengths = comm.sum(*sums)
    unsymmetric = np.linalg.norm(mixing.conj().T @ (G - G.conj().T) @ mixing, axis=0) / 2
    Z -= W * ~near
    corrected = States(values - signs * far_gain, Z[:, :sites], Z[:, sites:], states.errors)
    return Judged(
        corrected, np.sqrt(residuals / lengths), near_gain + _SHARE_LEFT_OF_FAR_STATES * far_gain + unsymmetric
    )


def _ritz_pairs(G: Array, K: Array) -> tuple[Array, Array]:
    """The states of one sign have a definite K, and those of both a definite G."""
    G, K = real_if_it_is(G), real_if_it_is(K)
    if (K.diagonal().real > 0).all():
        return linalg.eigh(G, K)
    inverses, mixing = linalg.eigh(K, G)
    return 1 / inverses, mixing / np.sqrt(np.abs(inverses))
