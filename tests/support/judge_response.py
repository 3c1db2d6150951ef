"""Judges `spectrum` and `polarizability`, and the errors that they claim, on a random problem."""

import numpy as np
from scipy import linalg

import bsempi

from . import matrices, scales

_FREQUENCIES_ON_THE_CURVE = 3


def dipoles_for(trial):
    rng = trial.rng
    count = rng.integers(1, 4) if rng.random() < 0.9 else 7
    dipoles = matrices.gaussian(rng, (trial.system.n, count), rng.random() < 0.5)
    dipoles = np.abs(dipoles) if rng.random() < 0.3 else dipoles  # which gives a collective state most weight
    return scales.weakened(dipoles, trial.system, trial.ways)


def window(trial):
    """A width, and energies somewhere in or around the spectrum."""
    rng, values = trial.rng, trial.values
    bottom = values[0] - scales.spread_of(values) if "shift" in trial.ways or values[0] < 0 else 0.0
    bottom = bottom if values[0] < 0 else max(bottom, 0.0)
    span, ends = values[-1] - bottom, np.sort(rng.uniform(0, 1.3, 2)) if rng.random() < 0.7 else (0, 1.1)
    return span * 10 ** rng.uniform(-2.5, -1), bottom + span * np.linspace(*ends, rng.choice([7, 60, 400]))


def spectrum(trial, dipoles, width, energies):
    system, shape = trial.system, str(trial.rng.choice(["lorentzian", "gaussian"]))
    tol = 1e-3 if trial.singular else max(trial.tol, 1e-6)  # rounding limits the accuracy with zero modes
    options = {"broadening": width, "shape": shape, "tol": tol, "tamm_dancoff": "tamm_dancoff" in trial.ways}
    above = 1e-3 if trial.singular else trial.values[0] / 2 if "above" in trial.ways else None
    found = bsempi.spectrum(trial.problem, dipoles, energies, **options, above=above)
    exact = system.absorption(dipoles, energies, width, shape, above or 0.0)
    empty = 1e-9 * system.strengths(dipoles).sum() / width
    error = np.abs(found.intensity - exact).max() / max(exact.max(), empty, np.finfo(float).tiny)
    rounding = 1e-9 + 1e-15 * (system.condition + 10 * trial.values[-1] / width)  # of the reference
    assert error <= found.error + rounding, f"the spectrum is off by {error:.1e}, but {found.message}"
    return found


def polarizability(trial, dipoles, width, energies):
    """On the curve, on both axes, and on the real axis just below the lowest line."""
    values, tol = trial.values, trial.case.tol and max(trial.tol, 1e-6)
    near = values[0] - min(scales.spread_of(values), abs(values[0])) * 10 ** trial.rng.uniform(-5, -1)
    curve = energies[:: len(energies) // _FREQUENCIES_ON_THE_CURVE] + 1j * width
    frequencies = np.append(curve, [0 if values[0] > 0 else 1j * width, 1j * values[0], near])
    chosen = frequencies if trial.rng.random() < 0.5 else frequencies[[trial.rng.choice([-1, -1, -3])]]
    found = bsempi.polarizability(trial.problem, dipoles, chosen, tol=tol, tamm_dancoff="tamm_dancoff" in trial.ways)
    for z, tensor, estimate in zip(chosen, found, found.error, strict=True):
        exact = 2 * exact_response(trial.system.omega, np.vstack([dipoles, dipoles.conj()]), z)
        error, size = np.abs(tensor - exact).max(), np.abs(exact).max()
        assert error <= estimate + 1e-13 * size, f"α({z}) is off by {error / size:.1e}, not {estimate / size:.1e}"


def exact_response(omega, sources, z):
    """By LAPACK's QR factors, and refined in extended precision.

    LU factors would not do, because their entries can grow exponentially on a ring of sites.
    """
    signs = np.repeat([1.0, -1.0], len(omega) // 2)[:, None]
    shifted, long = omega - z * np.diagflat(signs), omega.astype(np.result_type(omega, np.longdouble))
    rows = np.abs(shifted).max(axis=1, keepdims=True)
    Q, R = linalg.qr(shifted / rows)
    x = np.zeros(sources.shape, np.clongdouble)
    for _ in range(3):
        left = sources - long @ x.real - 1j * (long @ x.imag) + z * signs * x
        x += linalg.solve_triangular(R, Q.conj().T @ (left / rows).astype(complex))
    return (sources.conj().T @ x).astype(complex)
