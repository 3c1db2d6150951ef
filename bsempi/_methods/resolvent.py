"""vᴴ(Ω − zC)⁻¹v for a few vectors v and many complex z, from one subspace that grows where the error is largest.

The projected equation is solved exactly, so the error of the entry (a, b) is r_a(z̄)ᴴ(Ω − zC)⁻¹r_b(z), which is of
second order in the residuals r. The norm of that inverse is at most ‖Ω⁻¹‖ max |λ/(λ − z)| over the eigenvalues λ of CΩ.
Both factors are taken from the projection, with a margin, and off the real axis the second is at most |z|/|Im z|.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._errors import NotDefiniteError
from .._kernels.stacks import Array, squares
from .._operators.probing import Scale
from .._parallel.communicator import Communicator

_MARGIN = 10.0  # on the norm of the inverse
_SAMPLE = 4, 64  # frequencies that are examined in one iteration, at least and at most
_DEPENDENT = 1e-10  # an eigenvalue of the Gram matrix of new unit vectors
_POWER_STEPS = 10
_FLOOR = 0.05  # of |z|: the least denominator of the preconditioner


class System(NamedTuple):
    """Vectors are rows, with this rank's entries."""

    comm: Communicator
    omega: Callable[[Array], Array]
    signs: Array
    """The diagonal of C."""
    diagonal: Array
    """That of Ω."""
    real: bool
    scale: Scale


class Values(NamedTuple):
    tensors: Array
    errors: Array
    """For each frequency, an estimate of the largest error of an entry."""
    floors: Array
    """The part of that which is the rounding in the products."""
    iterations: int


def resolvent(system: System, sources: Array, frequencies: Array, tol: float, most_iterations: int) -> Values:
    """`tol` is relative to the largest entry at each frequency."""
    subspace, count = _Subspace(system, sources), len(sources)
    tensors, (errors, floors) = np.zeros((len(frequencies), count, count), complex), np.zeros((2, len(frequencies)))
    pending, iterations = np.arange(len(frequencies)), int(subspace.extend(sources, sources / system.diagonal))
    exhausted = not iterations
    while len(pending) and iterations:
        size = min(len(pending), int(np.clip(subspace.size // (4 * count), *_SAMPLE)))
        sample = pending[np.linspace(0, len(pending) - 1, size).astype(int)]
        tensors[sample], errors[sample], floors[sample], shifts, residuals = subspace.solve(frequencies[sample])
        goals = np.maximum(tol * np.abs(tensors[sample]).max(axis=(1, 2)), 2 * floors[sample])
        done = system.comm.broadcast((errors[sample] <= goals) | exhausted | (iterations >= most_iterations))
        pending = np.setdiff1d(pending, sample[done])
        if not done.all():
            shifts, residuals = shifts[:, ~done].ravel(), np.concatenate(residuals[:, ~done])
            corrections = _preconditioned(system, residuals, shifts)
            exhausted = not (subspace.extend(corrections) or subspace.extend(np.concatenate(residuals)))
            iterations += not exhausted
    return Values(tensors, errors, floors, iterations)


def _preconditioned(system: System, residuals: Array, shifts: Array) -> Array:
    denominators, least = system.diagonal - shifts[:, None] * system.signs, _FLOOR * np.abs(shifts)[:, None]
    return np.concatenate(residuals / np.where(np.abs(denominators) < least, least, denominators)[:, None])


@dataclass
class _Subspace:
    """An orthonormal basis with its product, and the eigenvectors of the projected pencil."""

    system: System
    sources: Array

    def __post_init__(self) -> None:
        dtype = float if self.system.real else complex
        self._basis = self._image = np.zeros((0, self.sources.shape[1]), dtype)
        self._omega = self._signs = np.zeros((0, 0), dtype)

    @property
    def size(self) -> int:
        return len(self._basis)

    def _inner(self, left: Array, right: Array) -> Array:
        return self.system.comm.sum((left @ right.conj().T).conj())[0]  # the right one is the smaller

    def extend(self, *candidates: Array) -> bool:
        """Whether they added a direction."""
        comm, new = self.system.comm, np.concatenate(candidates)
        new = np.concatenate([new.real, new.imag]) if self.system.real else new.astype(complex)
        for _ in range(3):
            lengths = np.sqrt(comm.sum(squares(new).sum(axis=1))[0])
            new = new[lengths > 0] / lengths[lengths > 0, None]
            new = new - self._inner(self._basis, new).T @ self._basis
            values, vectors = comm.agreed(np.linalg.eigh, self._inner(new, new))
            new = vectors[:, values > _DEPENDENT].T @ new
        if not len(new):
            return False
        new /= np.sqrt(comm.sum(squares(new).sum(axis=1))[0])[:, None]
        comm.require_memory(2.0 * (self._basis.nbytes + new.nbytes), f"a subspace of {self.size + len(new)} vectors")
        self._basis, self._image = np.vstack([self._basis, new]), np.vstack([self._image, self.system.omega(new)])
        self._omega = _bordered(self._omega, self._inner(self._basis, self._image[-len(new) :]))
        self._signs = _bordered(self._signs, self._inner(self._basis, new * self.system.signs))
        self._least, self._inverses, self._modes = comm.agreed(_decomposed, self._omega, self._signs)
        if not self._least > self.system.scale.noise * self.system.scale.norm:
            raise NotDefiniteError(
                f"Ω is not positive definite: zᴴΩz = {self._least:.3e} for a unit vector z. The reference state is "
                "unstable or has a zero mode, and so has no polarizability"
            )
        self._moments = self._modes.conj().T @ self._inner(self._basis, self.sources)
        return True

    def solve(self, frequencies: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The tensors, their errors and their floors. Then z and z̄, and the residuals of each source at those."""
        system, moments, shifts = self.system, self._moments, np.stack([frequencies, frequencies.conj()])
        denominators = 1 - shifts[..., None] * self._inverses
        weights = 1 / np.where(denominators == 0, np.finfo(float).eps, denominators)
        x = np.tensordot(weights[:, :, None] * moments.T, self._modes.T, 1)
        image, solution = np.tensordot(x, self._image, 1), np.tensordot(x, self._basis, 1)
        residuals = self.sources - image + shifts[..., None, None] * solution * system.signs
        lengths = np.sqrt(system.comm.sum(squares(residuals).sum(axis=-1))[0]).max(axis=-1)
        off_axis = np.abs(frequencies) / np.where(frequencies.imag == 0, np.inf, np.abs(frequencies.imag))
        gain = np.maximum(np.maximum(off_axis * self._reaches(frequencies), 1.0), np.abs(weights[0]).max(axis=1))
        floors = system.scale.noise * system.scale.norm * np.linalg.norm(x, axis=-1).max(axis=-1).prod(axis=0)
        errors = _MARGIN * gain / self._least * lengths.prod(axis=0) + floors
        return (moments.conj().T * weights[0][:, None]) @ moments, errors, floors, shifts, residuals

    def _reaches(self, frequencies: Array) -> Array:
        """Whether an eigenvalue that the subspace has not yet seen may lie near z."""
        return np.abs(frequencies) * np.abs(self._inverses).max() > 1 / _MARGIN


def _bordered(matrix: Array, columns: Array) -> Array:
    """A Hermitian matrix with further columns."""
    old = len(matrix)
    return np.block([[matrix, columns[:old]], [columns[:old].conj().T, (columns[old:] + columns[old:].conj().T) / 2]])


def _decomposed(omega: Array, signs: Array) -> tuple[float, Array, Array]:
    """The least eigenvalue of Ω. Then the 1/λ, and their vectors, which are orthonormal under Ω."""
    try:
        inverses, modes = linalg.eigh(signs, omega)
    except linalg.LinAlgError:
        return min(0.0, float(linalg.eigvalsh(omega)[0])), omega[:0], omega[:0]
    probe = modes[:, np.argmax(squares(modes).sum(axis=0))]
    for _ in range(_POWER_STEPS):  # on Ω⁻¹, which is the modes times their adjoint
        probe = modes @ (probe.conj() @ modes).conj() / np.linalg.norm(probe)
    return 1 / float(np.linalg.norm(probe)), inverses, modes
