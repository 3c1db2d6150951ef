"""What the coefficients of a Lanczos recurrence say about the spectrum: its Gauss nodes, and what may lie between.

The coefficients have a row for each step and a column for each dipole vector. They are the entries β beside the
diagonal of the tridiagonal matrix T, after the length of the start. T has no diagonal, except for a general problem
or one without B, whose coefficients have a last axis that holds β and the diagonal α.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..._kernels.stacks import Array


def beta_and_alpha(coefficients: Array) -> tuple[Array, Array]:
    if coefficients.ndim == 2:
        return coefficients, np.zeros_like(coefficients)
    return coefficients[..., 0], coefficients[..., 1]


def quadrature(coefficients: Array, above: float) -> tuple[Array, Array]:
    """The nodes λ > `above` of all dipole vectors, and the weights λ|d̄X + dY|² with a column for each vector."""
    rule = _symmetric_rule if coefficients.ndim == 2 else _general_rule
    nodes, weights = zip(*map(rule, coefficients.swapaxes(0, 1)), strict=True)
    columns = np.eye(len(nodes)).repeat([*map(len, nodes)], axis=0) * np.concatenate(weights)[:, None]
    energies = np.concatenate(nodes)
    return energies[energies > above], columns[energies > above]


def _symmetric_rule(lengths: Array) -> tuple[Array, Array]:
    """The even rows of −T² are a tridiagonal matrix of half the order, whose eigenvalues are λ²."""
    if not (order := np.count_nonzero(lengths) // 2):
        return np.zeros(0), np.zeros(0)
    beta = np.concatenate([[0.0], lengths[1 : 2 * order]])
    squares, vectors = linalg.eigh_tridiagonal(beta[0::2] ** 2 + beta[1::2] ** 2, beta[1:-1:2] * beta[2::2])
    return np.sqrt(np.maximum(squares, 0.0)), np.square(lengths[0] * vectors[0])


def _general_rule(coefficients: Array) -> tuple[Array, Array]:
    """The negative nodes are the states of the opposite momentum."""
    if not (order := np.count_nonzero(coefficients[:, 0])):
        return np.zeros(0), np.zeros(0)
    beta, alpha = coefficients[:order].T
    nodes, vectors = linalg.eigh_tridiagonal(alpha, beta[1:])
    return nodes, np.square(beta[0] * vectors[0])


def largest_weight_at(coefficients: Array, energies: Array) -> Array:
    """The most that a line at each of these energies can weigh, with a column for each dipole vector.

    This is the Christoffel function 1/Σp(ω)² of the recurrence's orthonormal polynomials. By the inequalities of
    Chebyshev, Markov and Stieltjes, it also bounds the error of the quadrature's total weight below that energy.
    """
    beta, alpha = beta_and_alpha(coefficients)
    p, before = np.ones((len(energies), beta.shape[1])), 0.0
    total = p.copy()
    with np.errstate(all="ignore"):  # the polynomials overflow where there is no line, and that gives a weight of zero
        for step in range(1, len(beta)):
            p, before = ((energies[:, None] - alpha[step - 1]) * p - beta[step - 1] * before) / beta[step], p
            total += p * p
        weights = np.where(np.isfinite(total), np.square(beta[0]) / total, 0.0)
    return weights * (2 if coefficients.ndim == 2 else 1)  # there, λ stands for −λ too
