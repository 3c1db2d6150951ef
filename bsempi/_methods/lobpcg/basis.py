"""The search space S = [Z, P, W] of LOBPCG, with its products ΩS.

S and ΩS each sit in one preallocated block and are updated in place. Z holds C_n-orthonormal Ritz vectors. P is
orthogonal to Z in both inner products and Ω-orthogonal in itself; in the C_n inner product it is C_n-orthonormal too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._blocks.block import Block
from ..._blocks.orthogonalization import reorthogonalize
from ..._kernels import stacks
from ..._kernels.ritz import Directions, ihl_directions, plain_directions, rayleigh_ritz, softest_direction
from ..._kernels.stacks import Array, Stack, per_column
from ..._operators.operator import Operator
from ..._pencil.definiteness import refuse_if_soft
from ..._pencil.pencil import Pencil
from ..._pencil.residuals import Residuals, check_curvature, evaluate, evaluate_by_sample, sample_may_suffice
from ..drift import Drift
from ..tolerance import Tolerance

# A carried product may drift by the largest of these, before it holds its pair back.
_DRIFT_OF_RESIDUAL, _DRIFT_OF_GOAL, _DRIFT_IN_ROUNDINGS = 0.05, 0.3, 10
# A sample saves time from so many pairs on. Below this tolerance, the carried products are seldom exact enough for it.
_SAMPLED_FROM, _SAMPLED_TOLERANCE = 6, 1e-12


class Step(NamedTuple):
    """The outcome of Rayleigh–Ritz."""

    theta: Array
    coefficients: Stack
    """Of the new [Z, P]."""
    directions: Directions
    indefinite: bool


class Basis:
    """Holds [Z, P, W] and their products, and does the Rayleigh–Ritz step and the update. It decides nothing."""

    def __init__(self, pencil: Pencil, tolerance: Tolerance, block_size: int, seed: int, *, ihl: bool) -> None:
        self.pencil, self.space, self.comm, self.profile = pencil, pencil.space, pencil.comm, pencil.comm.profile
        self.nev, self.block_size, self._ihl = tolerance.nev, block_size, ihl
        self.S, self.OS = (self.space.zeros(3 * block_size + 1) for _ in range(2))
        self._tolerance, self._carried = tolerance, Residuals.none()
        self.k = self.p = self.w = 0
        """Pairs in Z, P and W."""
        self.theta = self.energies = np.zeros(0)
        """The Ritz values, and the diagonal of the Ω Gram matrix of [Z, P]."""
        self.K = stacks.unit_skew(0, self.space.form)
        """The C_n Gram matrix of [Z, P]."""
        self.indefinite = True
        """[Z, P] is C_n-orthonormal."""
        self.loss = 0.0
        """What the probe last found of its loss of C_n-orthogonality."""
        self.drifted = False
        """The carried products are off by enough to matter."""
        self._probed = 0.0  # this rank's part of the probe's squared error, until the next reduction
        self._drift, self._rounding = Drift(self.space.form), 0.0  # of all carried products, and of those of W
        self._stale = 0  # leading pairs whose Gram matrices must be measured, and not taken as known
        self._random = np.random.default_rng([seed, 19])

    @property
    def size(self) -> int:
        return self.k + self.p

    @property
    def span(self) -> Block:
        return self.S[: self.size]

    @property
    def Z(self) -> Block:
        return self.S[: self.k]

    @property
    def wanted(self) -> Block:
        return self.S[: self.nev]

    @property
    def W(self) -> Block:
        return self.S[self.size : self.size + self.w]

    def new_directions(self, count: int) -> Block:
        self.w = count
        return self.W

    def residuals(self) -> Residuals:
        """Writes the residuals of Z where W will be. The probe of orthogonality shares their reduction."""
        space, Z, U, R = self.space, self.S[: self.k], self.S[: self.size], self.new_directions(self.k)
        self.pencil.residuals(Z, self.OS[: self.k], self.theta, R, self._tolerance.on_masks(self._carried))
        g = self._random.uniform(-1, 1, (space.form.sectors, self.size * space.width, space.width))
        probe = U.skew_gram(U.combine(g)) - (self.K @ g[::-1] if self.comm.rank == 0 else 0)
        squares, lengths, probe = self.comm.sum(R.dots(R), Z.dots(Z), probe)
        self.loss = float(np.abs(probe).max())
        self._carried = Residuals.from_squares(self.theta, squares, lengths, self.pencil.scale)
        check_curvature(self.pencil, Z, self._carried)
        return self._carried

    def keep_residuals(self, active: Array) -> Block:
        return self.new_directions(len(self.W.keep(active)))

    # Products with Ω.

    @property
    def drift(self) -> Array:
        """How wrong rough products may have made the normalized residual of each wanted pair."""
        return self._carried.first(self.nev).normalize(self._drift.of(self.nev), self.pencil.scale)

    def magnification(self, rounding: float) -> float:
        """The largest error of a carried product of [Z, P], over what one product with this rounding could have."""
        longest = np.sqrt(self.energies * (self._carried.lengths / self._carried.theta).max())
        return float((self._drift.of(self.size) / (rounding * longest)).max())

    def multiply(self, omega: Operator) -> None:
        omega.apply(self.W, self.OS[self.size : self.size + self.w])
        self._rounding = omega.rounding

    def multiply_with_probe(self, wanted: Residuals, goals: Array) -> None:
        """Applies Ω to W, and to one random combination of the wanted vectors.

        That is weighted so that its carried product is off by about 1 when theirs have drifted as far as allowed.
        """
        S, OS, size, end, nev, scale = self.S, self.OS, self.size, self.size + self.w, self.nev, self.pencil.scale
        allowed = np.maximum(_DRIFT_OF_RESIDUAL * wanted.normalized, _DRIFT_OF_GOAL * goals)
        allowed = np.maximum(allowed, _DRIFT_IN_ROUNDINGS * scale.noise)
        allowed = allowed * (scale.norm + wanted.theta) * np.sqrt(wanted.lengths * nev)
        weights = self._random.choice([-1, 1], nev) / allowed
        weights /= (largest := np.abs(weights).max())
        S[end : end + 1].assign(S[:nev].weighted_sum(weights))
        self.pencil.omega.apply(S[size : end + 1], OS[size : end + 1])
        error = self.space.block(largest * (OS.local[end : end + 1] - OS[:nev].weighted_sum(weights).local))
        self._probed, self._rounding = float(error.dots(error)[0]), 0.0

    def confirm(self, *, last: bool = False) -> Residuals:
        """The wanted pairs by a fresh product, or by one of a sample if that settles it. It may overwrite W."""
        self.deflate_if_needed()
        self._stale, OZ = max(self._stale, self.nev), self.OS[: self.nev]
        goals = self._tolerance.goals(self._carried.first(self.nev))
        few = self.nev < _SAMPLED_FROM or self._tolerance.tol < _SAMPLED_TOLERANCE
        by_sample = not (last or few) and sample_may_suffice(self.drift, goals)
        self._drift.renew(np.arange(self.nev))
        if not by_sample:
            return evaluate(self.pencil, self.wanted, OZ, self.S[self.size : self.size + self.nev])
        return evaluate_by_sample(self.pencil, self.wanted, OZ, goals)

    def refresh(self) -> None:
        """Exact products of [Z, P]."""
        self.pencil.omega.apply(self.span, self.OS[: self.size])
        self.profile.counts["refreshes"] += 1
        self._drift.renew(np.arange(self.size))
        self._stale, self.drifted = self.size, False

    def renew(self, pairs: Array) -> None:
        """Exact products of these pairs of Z. It overwrites W."""
        chosen, image = (block[self.size : self.size + len(pairs)] for block in (self.S, self.OS))
        np.take(self.Z.local, pairs, axis=0, out=chosen.local)
        self.OS.local[pairs] = self.pencil.omega.apply(chosen, image).local
        self.profile.counts["renewals"] += 1
        self._drift.renew(pairs)
        self._stale = max(self._stale, int(pairs.max()) + 1)

    # Changes of [Z, P] that leave its span.

    def reorthogonalize(self) -> None:
        reorthogonalize(self.S[: self.size], self.OS[: self.size])
        self.profile.counts["reorthogonalizations"] += 1
        self._stale = self.size

    def deflate(self) -> None:
        """Takes out what rounding has brought back of the deflated vectors. No later direction could."""
        if len(D := self.pencil.deflated):
            coefficients = stacks.skew_solve(self.comm.sum(D.skew_gram(self.S[: self.size]))[0])
            self.S[: self.size].subtract(D, coefficients)
            self.OS[: self.size].local -= self.pencil.image_of_deflated(coefficients).local

    def deflate_if_needed(self) -> None:
        """The same, if a sample shows such a part. The updates magnify it, and it need not show in any residual."""
        if self.pencil.has_deflated_part(self.span):
            self.deflate()

    # Rayleigh–Ritz and the update.

    def gram_matrices(self, *, precise: bool) -> tuple[Stack, Stack]:
        """(G, K) of [Z, P, W]. Those of [Z, P] are known, unless `precise` or stale."""
        space, S, OS, size, end = self.space, self.S, self.OS, self.size, self.size + self.w
        stale = max(self._stale, min(self.k, self.nev) if precise else 0)
        # Each entry takes the product of the earlier vector. That is the one whose residual is being removed.
        probed, squared_errors, G_new, K_new, G_old, K_old = self.comm.sum(
            self._probed,
            self._rounding**2 * (self.W if self._rounding else self.W.at(slice(0))).squared_lengths(),
            self.W.gram(OS[:end]),
            self.W.skew_gram(S[:end]),
            S[:size].gram(OS[:stale]),
            S[:size].skew_gram(S[:stale]),
        )
        self.drifted, self._probed, self._stale = bool(probed > 1), 0.0, 0
        self._drift.add(size, squared_errors)
        old, measured = size * space.width, stale * space.width
        G, K = space.form.zeros(end, end), space.form.zeros(end, end)
        G[:, :old, :old], K[:, :old, :old] = np.diag(per_column(self.energies, space.form)), self.K
        G[:, :old, :measured], K[:, :old, :measured] = G_old, K_old
        G[:, old:], K[:, old:] = G_new, K_new
        return stacks.mirror_lower(G, skew=False), stacks.mirror_lower(K, skew=True)

    def rayleigh_ritz(self, active: Array, *, indefinite: bool, precise: bool) -> Step | None:
        """None where the projected Ω is not positive definite, and no vector shows that of Ω itself."""
        with self.profile.phase("rayleigh_ritz"):
            G, K = self.gram_matrices(precise=precise)
            step = self.comm.agreed(small_problem, G, K, self.block_size, active, indefinite, self._ihl, precise)
        if step is None:
            refuse_if_soft(self.pencil, self.S[: self.size + self.w].combine(self.comm.agreed(softest_direction, G)))
        return step

    def update(self, step: Step) -> None:
        """Replaces [Z, P] by the new Ritz vectors and their directions."""
        end, directions = self.size + self.w, step.directions
        self.k, self.p, self.w = len(step.theta), len(directions.energies), 0
        with self.profile.phase("update"):
            for block in (self.S, self.OS):
                block[:end].combine(step.coefficients, out=block[: self.size])
        self._drift.combine(step.coefficients)
        self.theta, self.energies = step.theta, np.concatenate([step.theta, directions.energies])
        self.K = stacks.block_diagonal(stacks.unit_skew(self.k, self.space.form), directions.K)
        self.indefinite = step.indefinite

    def absorb_directions(self) -> None:
        """Counts P as a part of W, for the variant that has no IHL update to keep it orthogonal."""
        count = self.w + self.p
        self.drop_directions()
        self.w = count

    def drop_directions(self) -> None:
        self.p = self.w = 0
        self.energies, self.K = self.theta, stacks.unit_skew(self.k, self.space.form)
        self._stale, self.indefinite = min(self._stale, self.k), True

    def load(self, U: Block, theta: Array, indefinite: bool) -> None:
        """Takes [Z, P] from a checkpoint."""
        self.k, self.p, self.theta, self.indefinite = len(theta), len(U) - len(theta), theta, indefinite
        self.S[: self.size].assign(U)
        self.refresh()
        self.energies, self.K = self.comm.sum(U.dots(self.OS[: self.size]), U.skew_gram(U))


def small_problem(G: Stack, K: Stack, k: int, active: Array, indefinite: bool, ihl: bool, precise: bool) -> Step | None:
    """All that every rank solves for itself in one iteration."""
    ritz = rayleigh_ritz(G, K, k, refine=precise)
    if ritz is None:
        return None
    directions = ihl_directions(G, ritz, active, indefinite=indefinite) if ihl else plain_directions(K, ritz, active)
    coefficients = np.concatenate([ritz.Z, directions.P], axis=2)
    directions = directions._replace(P=np.zeros(0))
    return Step(ritz.theta, coefficients, directions, indefinite and not directions.neutral)
