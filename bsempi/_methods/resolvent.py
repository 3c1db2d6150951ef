"""vᴴ(Ω − zC)⁻¹v for a few vectors v and many complex z, from one subspace that grows where the error is largest.

The projected equation is solved exactly, so the error of the entry (a, b) is r_a(z̄)ᴴ(Ω − zC)⁻¹r_b(z), which is of
second order in the residuals r. The norm of that inverse is at most ‖Ω⁻¹‖ max |λ/(λ − z)| over the eigenvalues λ of CΩ.
Both factors are taken from the projection, with a margin, and off the real axis the second is at most |z|/|Im z|.

Where a rough product is cheaper, it finds the solutions first. Their span then starts the subspace of exact products,
from which all values and errors come.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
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
_ROUGH_RESIDUAL = 2  # times the rounding of a rough product: the least residual that it can reach
_NEARLY = 0.75  # of the digits that are asked for
_SPANNED = 1e-7  # the share of a rough solution that its compressed span may lose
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
    rounding: float = 0.0
    """The error of a product with a unit vector, if it is a rough one."""


class Values(NamedTuple):
    tensors: Array
    errors: Array
    """For each frequency, an estimate of the largest error of an entry."""
    floors: Array
    """The part of that which is the rounding in the products."""
    iterations: int


def resolvent(
    system: System, rough: System | None, sources: Array, frequencies: Array, tol: float, most_iterations: int
) -> Values:
    """`tol` is relative to the largest entry at each frequency."""
    subspace, start, spent = _Subspace(system, sources), np.concatenate([sources, sources / system.diagonal]), 0
    if rough is not None and most_iterations > 1:
        with suppress(NotDefiniteError):  # which only exact products may say
            start, subspace.guide, spent = _head_start(
                _Subspace(rough, sources), start, frequencies, tol, most_iterations - 1
            )
    found = _grow(subspace, start, frequencies, tol, most_iterations - spent)
    return found._replace(iterations=spent + found.iterations)


def _head_start(
    rough: _Subspace, start: Array, frequencies: Array, tol: float, most_iterations: int
) -> tuple[Array, _Spectrum | None, int]:
    """Vectors for the exact subspace to start from, what the rough one has seen, and the iterations that it took.

    If the exact one will have to grow much further, it gets the whole basis, without which it would converge slowly.
    """
    found = _grow(rough, start, frequencies, tol, most_iterations)
    if not found.iterations:
        return start, None, 0
    solved = (found.errors <= tol**_NEARLY * np.abs(found.tensors).max(axis=(1, 2))).all()
    return (
        rough.solutions(frequencies) if rough.system.comm.broadcast(solved) else rough.basis,
        rough.spectrum,
        found.iterations,
    )


def _grow(subspace: _Subspace, start: Array, frequencies: Array, tol: float, most_iterations: int) -> Values:
    system, count = subspace.system, len(subspace.sources)
    tensors, (errors, floors) = np.zeros((len(frequencies), count, count), complex), np.zeros((2, len(frequencies)))
    pending, iterations = np.arange(len(frequencies)), int(subspace.extend(start))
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


class _Spectrum(NamedTuple):
    """What a subspace has seen of the pencil."""

    least: float
    """The least eigenvalue of Ω."""
    inverses: Array
    """The 1/λ."""

    def weights(self, shifts: Array) -> Array:
        denominators = 1 - shifts[..., None] * self.inverses
        return 1 / np.where(denominators == 0, np.finfo(float).eps, denominators)

    def norm_of_inverse(self, frequencies: Array) -> Array:
        off_axis = np.abs(frequencies) / np.where(frequencies.imag == 0, np.inf, np.abs(frequencies.imag))
        unseen_may_be_near = np.abs(frequencies) * np.abs(self.inverses).max() > 1 / _MARGIN
        gain = np.maximum(np.maximum(off_axis * unseen_may_be_near, 1.0), np.abs(self.weights(frequencies)).max(axis=1))
        return _MARGIN * gain / self.least


@dataclass
class _Subspace:
    """An orthonormal basis with its product, and the eigenvectors of the projected pencil."""

    system: System
    sources: Array
    guide: _Spectrum | None = None
    """That of the larger subspace which this one was started from. It can only raise the errors."""

    def __post_init__(self) -> None:
        dtype = float if self.system.real else complex
        self.basis = self._image = np.zeros((0, self.sources.shape[1]), dtype)
        self._omega = self._signs = np.zeros((0, 0), dtype)

    @property
    def size(self) -> int:
        return len(self.basis)

    def _inner(self, left: Array, right: Array) -> Array:
        return self.system.comm.sum((left @ right.conj().T).conj())[0]  # the right one is the smaller

    def extend(self, new: Array) -> bool:
        """Whether they added a direction."""
        comm = self.system.comm
        new = np.concatenate([new.real, new.imag]) if self.system.real else new.astype(complex)
        for _ in range(3):
            lengths = np.sqrt(comm.sum(squares(new).sum(axis=1))[0])
            new = new[lengths > 0] / lengths[lengths > 0, None]
            new = new - self._inner(self.basis, new).T @ self.basis
            values, vectors = comm.agreed(np.linalg.eigh, self._inner(new, new))
            new = vectors[:, values > _DEPENDENT].T @ new
        if not len(new):
            return False
        new /= np.sqrt(comm.sum(squares(new).sum(axis=1))[0])[:, None]
        comm.require_memory(2.0 * (self.basis.nbytes + new.nbytes), f"a subspace of {self.size + len(new)} vectors")
        self.basis, self._image = np.vstack([self.basis, new]), np.vstack([self._image, self.system.omega(new)])
        self._omega = _bordered(self._omega, self._inner(self.basis, self._image[-len(new) :]))
        self._signs = _bordered(self._signs, self._inner(self.basis, new * self.system.signs))
        least, inverses, self._modes = comm.agreed(_decomposed, self._omega, self._signs)
        self.spectrum = _Spectrum(least, inverses)
        if not least > self.system.scale.noise * self.system.scale.norm:
            raise NotDefiniteError(
                f"Ω is not positive definite: zᴴΩz = {least:.3e} for a unit vector z. The reference state is "
                "unstable or has a zero mode, and so has no polarizability"
            )
        self._moments = self._modes.conj().T @ self._inner(self.basis, self.sources)
        return True

    def solve(self, frequencies: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The tensors, their errors and their floors. Then z and z̄, and the residuals of each source at those."""
        system, moments, shifts = self.system, self._moments, np.stack([frequencies, frequencies.conj()])
        x, weights = self._coefficients(shifts), self.spectrum.weights(frequencies)
        image, solution = np.tensordot(x, self._image, 1), np.tensordot(x, self.basis, 1)
        residuals = self.sources - image + shifts[..., None, None] * solution * system.signs
        lengths = np.sqrt(system.comm.sum(squares(residuals).sum(axis=-1))[0]).max(axis=-1)
        inverse = np.max([seen.norm_of_inverse(frequencies) for seen in (self.spectrum, self.guide) if seen], axis=0)
        sizes = np.linalg.norm(x, axis=-1).max(axis=-1).prod(axis=0)
        floors = (system.scale.noise * system.scale.norm + inverse * (_ROUGH_RESIDUAL * system.rounding) ** 2) * sizes
        errors = inverse * lengths.prod(axis=0) + floors
        return (moments.conj().T * weights[:, None]) @ moments, errors, floors, shifts, residuals

    def _coefficients(self, shifts: Array) -> Array:
        """Of the solution for each shift and source."""
        return np.tensordot(self.spectrum.weights(shifts)[..., None, :] * self._moments.T, self._modes.T, 1)

    def solutions(self, frequencies: Array) -> Array:
        """Few vectors that span the solutions at z and z̄."""
        x = self._coefficients(np.concatenate([frequencies, frequencies.conj()])).reshape(-1, self.size)
        x /= np.linalg.norm(x, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        x = np.concatenate([x.real, x.imag]) if self.system.real else x
        _, values, directions = self.system.comm.agreed(np.linalg.svd, x, full_matrices=False)
        return directions[values > _SPANNED] @ self.basis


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
