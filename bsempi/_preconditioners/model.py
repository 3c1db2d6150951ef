"""A cheaper model of the same problem as the start and the preconditioner.

The model's lowest eigenpairs are known, and on them the shifted equation is solved exactly, with Davidson's floor.
On the rest Ω − θC_n is positive definite, and a few steps of conjugate gradients solve it roughly.
"""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block
from .._blocks.orthogonalization import Orthogonal, project
from .._kernels import resonant, stacks
from .._kernels.stacks import Array
from .._pencil.pencil import Pencil
from .diagonal import ShiftedDiagonal

_ADMIXTURE = 0.05  # A starting vector gets this much of the further modes, among which a misplaced root may lie.
_STEPS = 4  # Each gains about as much as the model's own error leaves to gain.


class ModelInverse(ShiftedDiagonal):
    """The preconditioner that is built from a cheaper model of the problem and its lowest modes."""

    name = "model"
    noise = 0.02

    def __init__(self, model: Pencil, modes: Block, values: Array) -> None:
        super().__init__(model.diagonal, len(modes))
        self._model, self._modes, self._values = model, modes, values
        self._product = model.space.empty(0)

    def start(self, count: int, known: list[Block]) -> Block:
        overlap = np.concatenate(self._model.comm.sum(*(block.skew_gram(self._modes) for block in known)), axis=1)
        weights = stacks.squares(overlap).sum(axis=(0, 1)).reshape(len(self._modes), -1).sum(axis=1)
        covered = weights / self._modes.space.form.columns > 0.5
        order = np.argsort(covered, kind="stable")
        chosen, further = order[:count], order[count : len(order) - covered.sum()]
        # A root that the model puts too high is among its further modes, so most of the noise is made of those.
        x = np.eye(len(order))[:, chosen]
        x[further] = np.random.default_rng(0).normal(0, _ADMIXTURE / np.sqrt(max(1, len(further))), x[further].shape)
        return self._modes.combine(resonant.from_halves(x, 0.0, self._modes.space.form))

    def apply(self, R: Block, theta: Array, active: Array) -> None:
        modes, comm, form = self._modes, self._model.comm, R.space.form
        shifts, floors = self.shifts(theta, active)
        # R = C_n Z a + the rest, where the coefficients a hold a part x for each mode and ȳ for its partner.
        turned = R.signature().copy()
        coefficients = stacks.skew_solve(comm.sum(modes.skew_gram(turned))[0])
        turned.subtract(modes, coefficients)
        rest = self._conjugate_gradients(turned.signature().copy(), np.minimum(shifts, self._values[-1]), floors)
        x, y = resonant.halves(coefficients)
        x = x / np.maximum(np.abs(self._values - shifts), floors).T
        modes.combine(resonant.from_halves(x, -y / (self._values + shifts).T, form), out=R)
        R.local += rest.local

    def _conjugate_gradients(self, R: Block, shifts: Array, floors: Array) -> Block:
        """It uses up R."""
        space, comm = R.space, self._model.comm
        if len(self._product) < len(R):
            self._direction, self._product = space.empty(len(R)), space.empty(len(R))
        W, P, OP, before = space.zeros(len(R)), self._direction[: len(R)], self._product[: len(R)], None
        for _ in range(_STEPS):
            self._diagonal.solve_shifted(T := R.copy(), shifts, np.maximum(floors, self._values[-1] - shifts))
            project(T, [Orthogonal(self._modes)])
            energy = comm.sum(R.dots(T))[0]
            P.local[:] = T.local if before is None else T.local + P.scaled(_ratio(energy, before)).local
            OP.assign_residuals(P, self._model.omega.apply(P, OP), shifts[:, 0])
            step, before = _ratio(energy, comm.sum(P.dots(OP))[0]), energy
            W.local += P.scaled(step).local
            R.local -= OP.scaled(step).local
        return W


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where a column has converged, or the model has no curvature left."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
