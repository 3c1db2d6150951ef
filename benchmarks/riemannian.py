"""Trace minimization on the symplectic Stiefel manifold, as the paper compares with.

It is a gradient method in the canonical-like metric, with Cayley steps of Barzilai–Borwein length and a non-monotone
line search. It is compact rather than tuned.
"""

import time

import numpy as np
from scipy import linalg


def j_times(S):
    half = len(S) // 2
    return np.vstack([S[half:], -S[:half]])


def ritz_pairs(S, MS):
    """Williamson's form of SᵀMS, as (eigenvalues, U, V)."""
    k = S.shape[1] // 2
    inverse, vectors = linalg.eigh(-1j * S.T @ j_times(S), S.T @ MS)
    z = S @ vectors[:, : k - 1 : -1]
    return 1 / inverse[: k - 1 : -1], z.real, z.imag


def minimize(M, nev, residual, *, tol, seconds):
    """Returns (eigenvalues, U, V) and the number of steps. `residual` judges such a triple."""
    n, deadline = M.shape[0] // 2, time.monotonic() + seconds
    start = np.linalg.qr(np.random.default_rng(0).standard_normal((n, nev)))[0]
    S = linalg.block_diag(start, start)
    MS = M @ S
    level, weight, length, before = np.vdot(S, MS), 1.0, 1 / np.linalg.norm(MS), None
    for count in range(10**9):
        if count % 20 == 0 and (time.monotonic() > deadline or residual(*ritz_pairs(S, MS)) <= tol):
            break
        JS = j_times(S)
        H = 2 * (0.25 * S @ (S.T @ MS) + MS - JS @ np.linalg.solve(S.T @ S, JS.T @ MS))
        # The gradient is (H (SJ)ᵀ + SJ Hᵀ) J S, of low rank, so its Cayley transform needs a solve of order 4 nev only.
        SJ = -j_times(S.T).T
        left, right = np.hstack([H, SJ]), -j_times(np.hstack([SJ, H]))
        projected, coupling = right.T @ S, right.T @ left
        gradient = left @ projected
        if before is not None:
            moved, changed = S - before[0], gradient - before[1]
            product = abs(np.vdot(moved, changed)) + 1e-300
            length = np.vdot(moved, moved) / product if count % 2 else product / (np.vdot(changed, changed) + 1e-300)
        slope = 2 * np.vdot(MS, gradient)
        for _ in range(20):
            trial = S - length * left @ np.linalg.solve(np.eye(4 * nev) + length / 2 * coupling, projected)
            image = M @ trial
            if (value := np.vdot(trial, image)) <= level * (1 + 1e-14) - 1e-4 * length * slope:
                break
            length *= 0.2
        before, S, MS = (S, gradient), trial, image
        level, weight = (0.85 * weight * level + value) / (0.85 * weight + 1), 0.85 * weight + 1
    return ritz_pairs(S, MS), count
