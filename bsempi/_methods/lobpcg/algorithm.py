"""The structure-preserving LOBPCG algorithm.

X. Shan and M. Shao, A Structure-Preserving LOBPCG Algorithm for the Bethe–Salpeter Eigenvalue Problem, Algorithms 1
and 2. docs/method.md lists each departure from the paper, with its reason.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._pencil.pencil import Pencil
from ..._pencil.residuals import Residuals
from ..._plan.plan import Settings
from ..._plan.request import Start, Wanted
from ..._preconditioners.base import Preconditioner, Progress
from ..convergence import ConvergenceCurve
from ..eigenpairs import Eigenpairs
from ..locking import SoftLocking
from ..precision import Precision
from ..run import Checkpoint, Run
from ..stopping import Stopping
from ..tolerance import Tolerance
from .basis import Basis
from .inner_product import VARIANTS, InnerProduct
from .recovery import Recovery
from .start import first_ritz_vectors

# If a hidden root looks higher by this share of the distance to the top of the block, it loses a digit while the
# residuals lose eight.
_MOST_RISE = 0.25
_LEAST_RISE = 1e-9  # A rise below this share of the Ritz value is only rounding.
# A plain Rayleigh–Ritz step leaves at most so many times the noise, the spread of θ and ‖z‖².
_PLAIN_ERROR_IN_NOISES = 300
_MOST_GAIN_OF_A_STEP = 100  # One step takes at most this factor off a residual.


class Lobpcg:
    """One run with a block of k pairs. `iterate` is the algorithm, and the other methods serve it."""

    def iterate(self) -> Eigenpairs:
        """Algorithm 1."""
        basis, inner_product = self.basis, self.inner_product
        while not self.stopping.done(R := self.residuals(), inner_product.name, self.notes):
            active = self.locking.active(R, basis.drift)
            precise = self.needs_precise_step(R)

            # W ← T₊R
            with self.phase("preconditioner"):
                self.preconditioner.review(Progress(self.stopping.iterations_left, self.curve.excess, R))
                self.preconditioner.apply(basis.keep_residuals(active), R.theta, active)

            # Orthogonalize U = [Z, P, W]
            with self.phase("orthogonalization"):
                inner_product.orthogonalize(basis, R, precise=precise)

            # Rayleigh–Ritz for (Ω, C_n) on the span of Φ(U)
            self.multiply(R)
            ritz = basis.rayleigh_ritz(active, indefinite=inner_product.indefinite, precise=precise)

            # Z ← the k lowest Ritz vectors, and P ← their improved Hetmaniuk–Lehoucq directions
            if ritz is not None:
                basis.update(ritz)
            self.recovery.review(broke_down=ritz is None, iteration=self.run.next_iteration)
        return self.stopping.eigenpairs(self.preconditioner.name, self.cold and not self.may_damp_a_root(R))

    def __init__(
        self,
        pencil: Pencil,
        wanted: Wanted,
        start: Start,
        preconditioner: Preconditioner,
        settings: Settings,
        run: Run,
        method: str,
    ) -> None:
        variant, k = VARIANTS[method], settings.block_size
        tolerance = self.tolerance = Tolerance(pencil, wanted, iterating=True, guarded=start.guarded)
        self.preconditioner, self.run, self.phase = preconditioner, run, pencil.comm.profile.phase
        self.cold = start.given is None and k > wanted.count
        self.basis = Basis(pencil, tolerance, k, start.seed, ihl=variant.ihl)
        self.curve = ConvergenceCurve(tolerance)
        self.locking = SoftLocking(tolerance, self.curve)
        self.inner_product = InnerProduct(variant, settings.orthogonalization, self.curve)
        if pencil.masked:  # C_n does not feel a mask, so the basis would drift onto it
            self.inner_product.fall_back()
        self.precision = Precision(pencil, tolerance, self.curve, k, settings.kernel)
        self.recovery = Recovery(self.basis, self.inner_product, self.precision)
        self.stopping = Stopping(
            self.basis, wanted, start, settings, run, tolerance, self.curve, self.recovery.exhausted
        )
        if run.checkpoint is None:
            first_ritz_vectors(self.basis, wanted, start, preconditioner, self.precision, indefinite=variant.indefinite)
        else:
            self.restore(run.resume())

    def residuals(self) -> Residuals:
        """R = ΩZ − C_n ZΘ, from the carried products. Where those say that the work is done, fresh ones decide."""
        with self.phase("residual"):
            self.recovery.refresh_products()
            omega, residuals = self.precision.omega, self.renewed_if_due(self.basis.residuals())
            if self.stopping.confirmed:
                return residuals
            self.precision.review(residuals)
            if self.precision.omega is omega:
                return residuals
            self.basis.refresh()  # or the errors of the rougher product would come back from P and the spare vectors
            return self.basis.residuals()

    def renewed_if_due(self, carried: Residuals) -> Residuals:
        drift = self.basis.drift
        if self.stopping.looks_done(expected := carried.with_errors(drift)):
            if (confirmed := self.stopping.confirm()) is not None:
                return confirmed
            renewed = np.arange(self.basis.nev)
        elif self.precision.check_due():
            self.basis.renew(renewed := np.arange(self.locking.moving))
        elif self.locking.renewal_due(carried, drift):
            self.basis.renew(renewed := self.locking.drifted(carried, drift))
        else:
            return carried
        self.precision.renewed(expected, fresh := self.basis.residuals(), len(renewed))
        return fresh

    def multiply(self, residuals: Residuals) -> None:
        """ΩW. An exact product also probes the carried ones."""
        if self.precision.omega.rounding:
            self.basis.multiply(self.precision.omega)
        else:
            self.basis.multiply_with_probe(wanted := residuals.first(self.basis.nev), self.tolerance.goals(wanted))

    def needs_precise_step(self, residuals: Residuals) -> bool:
        """Whether a residual is near the error that a plain Rayleigh–Ritz step leaves, and its goal is too.

        One ill-conditioned step can leave far more in the Gram entries that are taken as known. That shows as a stall.
        """
        theta, normalized, lengths = wanted = residuals.first(self.basis.nev)
        error = _PLAIN_ERROR_IN_NOISES * self.tolerance.scale.noise * theta[-1] / theta[0] * lengths.max()
        near = np.maximum(normalized / _MOST_GAIN_OF_A_STEP, self.tolerance.goals(wanted)) < error
        return self.curve.struggling() or bool(near.any())

    def may_damp_a_root(self, residuals: Residuals) -> bool:
        """The partners in the basis give every part of a Ritz vector the ratio of Y to X that suits the found pairs.

        A hidden root with the opposite ratio then looks higher by 8‖Y‖²θ. If that is not small beside the distance to
        the top of the block, it fades with the other errors and leaves no trace in the residuals.
        """
        theta, nev = self.basis.theta, self.basis.nev
        lengths = residuals.lengths[:nev]
        y_squared = (max(lengths.mean(), lengths[-2:].max()) - 1) / 2
        return bool(
            8 * y_squared * theta[nev - 1] > _MOST_RISE * (theta[-1] - theta[nev - 1]) + _LEAST_RISE * theta[-1]
        )

    def notes(self) -> dict[str, Any]:
        """What a checkpoint keeps beside [Z, P]. Stored files fix these keys."""
        return {
            "method": "lobpcg",
            "guarded": self.cold,
            "indefinite": self.inner_product.indefinite,
            "normalized": self.basis.indefinite,
            "judge": self.curve.state(),
            "preconditioner": self.preconditioner.state(),
        }

    def restore(self, checkpoint: Checkpoint) -> None:
        notes = checkpoint.notes
        self.cold = notes["guarded"]
        if not notes["indefinite"]:
            self.inner_product.fall_back()
        self.curve.restore(notes["judge"])
        self.preconditioner.restore(notes["preconditioner"])
        self.basis.load(checkpoint.basis, checkpoint.theta, notes["normalized"])
