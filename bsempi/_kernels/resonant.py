"""Small matrices of a basis whose pairs all have Y = 0.

Such a pair is (q, iq), so its two real coefficients are one complex coefficient of q. In a split space it is (q, q).
"""

from __future__ import annotations

import numpy as np

from .stacks import HERMITIAN, SPLIT, Array, Form, Stack, form_of, per_column
from .svqb import Normalization, svqb


def halves(coefficients: Stack) -> tuple[Array, Array]:
    """The coefficients of X and of Ȳ in the q's, a column for each pair."""
    if form_of(coefficients) is HERMITIAN:
        return coefficients[0], np.zeros_like(coefficients[0])
    if form_of(coefficients) is SPLIT:
        return (coefficients[0] + coefficients[1]) / 2, (coefficients[0] - coefficients[1]) / 2
    columns = coefficients[0, 0::2] + 1j * coefficients[0, 1::2]
    u, iv = columns[:, 0::2], 1j * columns[:, 1::2]
    return (u - iv) / 2, (u + iv) / 2


def from_halves(x: Array, y: Array | float, form: Form) -> Stack:
    """The inverse of `halves`."""
    if form is HERMITIAN:
        return x[None].astype(complex)
    if form is SPLIT:
        return np.stack([x + y, x - y])
    columns = np.stack([x + y, 1j * (x - y)], axis=2).reshape(len(x), 2 * x.shape[1])
    return np.stack([columns.real, columns.imag], axis=1).reshape(1, 2 * len(x), 2 * x.shape[1])


def resonant_svqb(gram: Stack) -> Normalization:
    """SVQB that leaves Y = 0."""
    form = form_of(gram)
    step = svqb(gram[:1] if form is SPLIT else halves(gram)[0][None])
    lost = np.tile(per_column(step.lost[0], form), (form.sectors, 1))
    return step._replace(transform=from_halves(step.transform[0], 0.0, form), lost=lost)
