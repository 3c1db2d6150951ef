"""Decompositions of real skew-symmetric matrices that keep the pairs exact."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from . import lapack
from .stacks import (
    EPS,
    HERMITIAN,
    SPLIT,
    Array,
    Stack,
    form_of,
    identity,
    per_column,
    real_if_it_is,
    skew_congruence,
    skew_solve,
    unit_skew,
    width,
)


def skew_pairs(K: Stack) -> tuple[Array, Stack]:
    """Descending σ ≥ 0 and orthogonal Q with QᵀKQ = σJ.

    A Hessenberg reduction makes a skew matrix tridiagonal, and then it only links even columns to odd ones: the
    pairs are the singular vectors of a bidiagonal matrix. They stay paired in clusters and near zero, which those of
    a complex Hermitian solver do not.
    """
    if form_of(K) is HERMITIAN:
        sigma, Q = lapack.eigh(real_if_it_is(1j * K[0]))
        return sigma[::-1].clip(0), Q[None, :, ::-1].astype(complex)
    if form_of(K) is SPLIT:
        left, sigma, right = lapack.svd(K[0])
        return sigma, np.stack([left, right.T])
    H, Q = linalg.hessenberg(K[0], calc_q=True, check_finite=False)
    t = -np.diagonal(H, -1)
    left, sigma, right = lapack.svd(np.diag(t[0::2]) - np.diag(t[1::2], -1))
    paired = np.empty_like(K)
    paired[0, :, 0::2] = np.asfortranarray(Q[:, 0::2]) @ left
    paired[0, :, 1::2] = np.asfortranarray(Q[:, 1::2]) @ right.T
    return sigma, paired


def gram_schmidt(K: Stack) -> Stack:
    """Upper triangular T ≈ I that makes a nearly C_n-orthonormal basis, of Gram matrix K, orthonormal.

    Each sweep is classical Gram–Schmidt for all pairs at once, and squares the error. No pair moves by more than it
    was off, so converged Ritz vectors stay converged; SVQB would rotate them.
    """
    form, pairs = form_of(K), K.shape[1] // width(K)
    index = per_column(np.arange(pairs), form)
    weight = (index[:, None] < index) + (index[:, None] == index) / 2
    J, T = unit_skew(pairs, form), identity(pairs, form)
    error = K - J
    for _ in range(8):
        T = T - T @ skew_solve(error * weight)
        if np.abs(error).max(initial=0.0) ** 2 * pairs < EPS:
            break
        error = skew_congruence(K, T) - J
    return T
