"""Families of problems whose whole spectrum is known, from a formula or from LAPACK."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import brentq

from . import matrices, reference


@dataclass(frozen=True)
class System:
    """Ω = [[A, B], [Bᴴ, D]].

    `D` is None where it is Ā, and `known` holds the eigenvalues where a formula gives them.
    """

    A: Any
    B: Any
    D: Any = None
    known: Any = None
    zero_modes: int = 0

    @property
    def n(self):
        return self.A.shape[0]

    @property
    def real(self):
        return not any(np.iscomplexobj(block) for block in (self.A, self.B))

    @cached_property
    def omega(self):
        return np.block([[self.A, self.B], [self.B.conj().T, self.A.conj() if self.D is None else self.D]])

    def times(self, X, Y):
        return tuple(np.vsplit(self.omega @ np.vstack([X, Y]), 2))

    @property
    def diagonal(self):
        return self.A.diagonal().real

    @cached_property
    def norm(self):
        return np.linalg.norm(self.omega) / np.sqrt(2 * self.n)

    @cached_property
    def condition(self):
        """Of Ω, without its zero modes."""
        values = np.abs(np.linalg.eigvalsh(self.omega))
        return max(
            1.0, values.max() / values[values > 1e-12 * values.max() * bool(self.zero_modes)].min(initial=np.inf)
        )

    @cached_property
    def values(self):
        """All n eigenvalues, ascending, with a zero for each zero mode."""
        if self.known is not None:
            return np.sort(self.known)
        if not self.zero_modes:
            return reference.general_eigenvalues(self.omega)
        return np.append(np.zeros(self.zero_modes), self.states[0][self.zero_modes - self.n :])

    @cached_property
    def states(self):
        """The eigenvalues that are not zero modes, and their vectors, from Ω^½ C Ω^½."""
        curvatures, axes = np.linalg.eigh(self.omega)
        root, signs = axes * np.sqrt(curvatures.clip(0)), np.repeat([1.0, -1.0], self.n)[:, None]
        values, vectors = np.linalg.eigh(root.conj().T @ (signs * root))
        values, vectors = values[self.n + self.zero_modes :], vectors[:, self.n + self.zero_modes :]
        return values, signs * (root @ vectors) / np.sqrt(values)

    def strengths(self, dipoles):
        values, Z = self.states
        return 4 / 3 * values * np.square(np.abs(Z.T @ np.vstack([dipoles.conj(), dipoles]))).sum(axis=1)

    def absorption(self, dipoles, energies, width, shape, above=0.0):
        """The sum over all states above an energy, by the formulas of docs/jobs.md."""
        values, strengths = self.states[0], self.strengths(dipoles)
        x = (energies[:, None] - values) / width
        lines = 1 / (np.pi * (1 + x**2)) if shape == "lorentzian" else np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        return lines @ (strengths * (values > above)) / width

    def tamm_dancoff(self):
        """The origin is taken out for LAPACK, which would round the gaps as coarsely as it."""
        origin = self.diagonal.min()
        values = np.linalg.eigvalsh(self.A - origin * np.eye(self.n)) + origin
        return System(self.A, 0 * self.B, self.D, values, int((np.abs(values) < 1e-7).sum()) * bool(self.zero_modes))

    def lowered(self, shift):
        unit = shift * np.eye(self.n)
        return System(self.A - unit, self.B, None if self.D is None else self.D - unit)

    def general(self, rng):
        """Another momentum: CΩC and a diagonal phase on each half keep Ω definite, and its zero modes."""
        upper, lower = (np.ones(self.n) if self.real else np.exp(2j * np.pi * rng.random(self.n)) for _ in range(2))
        lower = lower * np.sqrt(rng.choice([1.0, 1.02, 0.7, 1.5]) if not self.zero_modes else 1.0)
        order, scale = rng.permutation(self.n), np.append(upper, lower)
        omega = (scale[:, None] * self.omega * scale.conj())[:, np.append(np.arange(self.n), self.n + order)]
        (A, B), (_, D) = (np.hsplit(half, 2) for half in (omega[: self.n], omega[self.n + order]))
        return System(A, B, D, self.known if self.zero_modes else None, self.zero_modes)


@dataclass(frozen=True)
class Collective:
    """An aggregate of n molecules whose collective state lies just below 40 uncoupled traps. It is never stored.

    A = diag(d) − uuᵀ and B = −c uuᵀ. The lowest eigenvalues are those of the traps, and the root of a secular equation.
    """

    d: Any
    u: Any
    coupling: float
    values: Any
    real, D, zero_modes, condition = True, None, 0, 2.0

    @classmethod
    def draw(cls, rng, n, coupling, gap, shift=0.0, mask=None):
        """The highest trap is masked by a diagonal entry of that size."""
        energies = shift + 2.6 + 0.1 * rng.uniform(-1, 1, n - 40)

        def secular(x):
            forward, backward = (0.6 * np.mean(1 / (energies + sign * x)) for sign in (-1, 1))
            return (1 - forward) * (1 - backward) - coupling**2 * forward * backward

        root = brentq(secular, shift + 0.5, shift + 2.49, xtol=1e-15)
        traps = root + gap * (root - shift) + 0.01 * (np.arange(40) - rng.choice([0, 0, 3]))
        traps[-1] = mask or traps[-1]
        u, order = np.append(np.full(n - 40, np.sqrt(0.6 / (n - 40))), np.zeros(40)), rng.permutation(n)
        return cls(
            np.append(energies, traps)[order], u[order], coupling, np.sort(np.append(traps[: 40 - bool(mask)], root))
        )

    @property
    def n(self):
        return len(self.d)

    @property
    def diagonal(self):
        return self.d - self.u**2

    @property
    def norm(self):
        return np.sqrt(np.mean(self.d**2))

    def times(self, X, Y):
        x, y, d, u = self.u @ X, self.u @ Y, self.d[:, None], self.u[:, None]
        return d * X - u * (x + self.coupling * y), d * Y - u * (y + self.coupling * x)

    def stored(self):
        projector = np.outer(self.u, self.u)
        return System(np.diag(self.d) - projector, -self.coupling * projector)


def with_phases(system, rng, real):
    """The same spectrum in another gauge."""
    if real:
        return system
    phases = np.exp(2j * np.pi * rng.random(system.n))
    A, B = phases[:, None] * system.A * phases.conj(), phases[:, None] * system.B * phases
    return replace(system, A=(A + A.conj().T) / 2, B=(B + B.T) / 2)


def hopping(length, dimensions):
    """Between the neighbours of a periodic lattice, and its eigenvalues."""
    ring = sparse.csr_matrix(np.roll(np.eye(length), 1, 0) + np.roll(np.eye(length), -1, 0))
    matrix, band = ring, 2 * np.cos(2 * np.pi * np.arange(length) / length)
    for _ in range(dimensions - 1):
        matrix = sparse.kronsum(matrix, ring)
    return matrix.toarray(), np.sum(list(itertools.product(band, repeat=dimensions)), axis=1)


def magnet(length, dimensions, anisotropy, *, antiferromagnet=True):
    """Magnons, whose levels have up to 48 copies. Without anisotropy there are Goldstone modes."""
    T, band = hopping(length, dimensions)
    field = 2 * dimensions + anisotropy
    if antiferromagnet:
        A, B, values = field * np.eye(len(T)), T, np.sqrt(np.abs(field**2 - band**2))
    else:
        A, B, values = field * np.eye(len(T)) - T, 0 * T, field - band
    return System(A, B, known=np.where(values < 1e-6, 0, values), zero_modes=int((values < 1e-6).sum()))


def kagome(length, anisotropy):
    """An antiferromagnet with a flat lowest band. Without anisotropy that band consists of zero modes."""
    T = np.zeros((length, length, 3) * 2)
    bonds = (0, 1, 0, 0), (0, 2, 0, 0), (1, 2, 0, 0), (1, 0, 1, 0), (2, 0, 0, 1), (1, 2, 1, -1)
    for x, y, (s, t, dx, dy) in itertools.product(range(length), range(length), bonds):
        T[x, y, s, (x + dx) % length, (y + dy) % length, t] += 1
    T = T.reshape(3 * length**2, -1)
    T, band = T + T.T, np.linalg.eigvalsh(T + T.T)
    values = np.sqrt(np.abs((2 + anisotropy + band) * (2 + anisotropy - band / 2)))
    A, known = (2 + anisotropy) * np.eye(len(T)) + T / 4, np.where(values < 1e-6, 0, values)
    return System(A, 3 * T / 4, known=known, zero_modes=int((known == 0).sum()))


def _lattice(case, rng, anisotropy):
    dimensions = int(rng.integers(1, 4))
    length = max(3, round(case.n ** (1 / dimensions)))
    return with_phases(magnet(length, dimensions, anisotropy, antiferromagnet=rng.random() < 0.7), rng, case.real)


def _zero_modes(case, rng):
    """Goldstone modes of a lattice, or a few free motions among random vibrations."""
    if rng.random() < 0.5:
        return _lattice(case, rng, 0.0)
    count = int(rng.integers(1, 4))
    values = np.append(np.zeros(count), np.linspace(0.3, 3, case.n - count))
    T = linalg.expm(0.3 * rng.standard_normal((case.n, case.n)) / np.sqrt(case.n))
    plus, minus = T.T * values**2 @ T, np.linalg.inv(T.T @ T)
    A, B = (plus + plus.T + minus + minus.T) / 4, (plus + plus.T - minus - minus.T) / 4
    return with_phases(System(A, B, known=values, zero_modes=count), rng, case.real)


def _copies(case, rng):
    """Equal molecules that hardly feel each other."""
    count = int(rng.integers(2, 9))
    A, B = matrices.dominant(max(2, case.n // count), real=case.real, coupling=0.9 * case.coupling, seed=case.seed)
    chain = rng.choice([0, 1e-8, 1e-5, 1e-3]) * (np.eye(count, k=1) + np.eye(count, k=-1))
    return System(np.kron(np.eye(count), A) + np.kron(chain, np.ones_like(A) / len(A)), np.kron(np.eye(count), B))


def _levels(case, rng):
    """Of up to 12 copies, so that most edges of a window cut one."""
    values = np.repeat(np.sort(rng.uniform(1, 4, case.n)), rng.integers(1, 13, case.n))[: case.n]
    values = np.interp(values, values[[0, -1]], (1, 1 + 10 ** (case.decades / 8)))
    splitting = rng.choice([0, 0, 1e-12, 1e-7])
    values = rng.permutation(values * (1 + splitting * rng.random(case.n)))
    return System(*matrices.with_levels(values, mixing=0.1 * case.coupling, real=case.real, seed=case.seed))


def _hidden(case, rng):
    """Sectors with a high diagonal, each with one root among the wanted ones."""
    sizes, top = rng.integers(2, 13, rng.integers(1, 5)), 1 + 3 * case.nev / case.n
    sectors = [matrices.hidden_level(size, rng.uniform(0.9, top), rng.uniform(5, 50)) for size in sizes]
    visible = matrices.dominant(case.n - sizes.sum(), coupling=0.6 * case.coupling, real=case.real, seed=case.seed)
    return System(*matrices.direct_sum(visible, *sectors))


def _clustered(case, rng):
    levels = 10 ** (0.8 * case.decades * rng.random(1 + rng.integers(case.n)))
    splitting = rng.choice([0, 1e-12, 1e-9, 1e-6, 1e-3])
    values = rng.choice(levels, case.n) * (1 + splitting * rng.random(case.n))
    return System(*matrices.with_spectrum(values, squeeze=case.coupling, real=case.real, seed=case.seed))


def _collective(case, rng):
    coupling, gap = 0.5 * case.coupling * rng.integers(2), rng.choice([0.003, 0.01, 0.03])
    if case.n > 600:
        return Collective.draw(rng, case.n, coupling, gap, abs(case.options.get("shift", 0)), case.options.get("masks"))
    return with_phases(Collective.draw(rng, case.n, coupling, gap).stored(), rng, case.real)


FAMILIES = {
    "dominant": lambda case, rng: System(
        *matrices.dominant(case.n, coupling=0.99 * case.coupling, real=case.real, seed=case.seed)
    ),
    "banded": lambda case, rng: System(
        *matrices.banded(
            case.n, coupling=0.99 * case.coupling, mass=10 ** (-case.decades / 2), real=case.real, seed=case.seed
        )
    ),
    "clustered": _clustered,
    "conditioned": lambda case, rng: System(
        *matrices.conditioned(case.n, 10**case.decades, real=case.real, seed=case.seed)
    ),
    "levels": _levels,
    "hidden": _hidden,
    "lattice": lambda case, rng: _lattice(case, rng, rng.choice([0.01, 0.3, 2])),
    "flat band": lambda case, rng: with_phases(
        kagome(max(3, round(np.sqrt(case.n / 3))), rng.choice([0, 0.2])), rng, case.real
    ),
    "zero modes": _zero_modes,
    "copies": _copies,
    "collective": _collective,
}
