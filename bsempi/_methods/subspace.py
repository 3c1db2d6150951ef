"""The search space S = [Z, P, W] of LOBPCG, with its products ΩS.

S and ΩS each sit in one preallocated block and are updated in place. Z holds C_n-orthonormal Ritz vectors. P is
orthogonal to Z in both inner products and Ω-orthogonal in itself; in the C_n inner product it is C_n-orthonormal too.
"""

from __future__ import annotations

import numpy as np

from .._kernels import stacks
from .._kernels.ritz import Directions, Ritz, ihl_directions, rayleigh_ritz, softest_direction
from .._kernels.skew import gram_schmidt
from .._kernels.stacks import EPS, Array, per_column, tr
from .._steps import orthogonalize
from .._steps.definiteness import refuse_if_soft
from .._steps.evaluate import Residuals, check_curvature, evaluate
from .._steps.orthogonalize import Basis
from .task import Task

_LOSS_LIMIT = EPS**0.5  # the paper's τ₀


class Breakdown(Exception):
    """The projected Ω is not positive definite, though Ω may well be."""


class Subspace:
    def __init__(self, task: Task, S: Array, OS: Array) -> None:
        self.task, self.operator, self.space, self.comm = task, task.operator, task.operator.space, task.operator.comm
        self.S, self.OS = S, OS
        self.k = self.p = self.w = 0
        """Pairs in Z, P and W."""
        self.theta = self.energies = np.zeros(0)
        """The Ritz values, and the diagonal of the Ω Gram matrix of [Z, P]."""
        self.K = stacks.unit_skew(0, self.space.sector_count)
        """The C_n Gram matrix of [Z, P]."""
        self.indefinite = True
        """[Z, P] is C_n-orthonormal."""
        self.loss = 0.0
        """What the probe last found of its loss of C_n-orthogonality."""
        self.growth = 1.0
        """By how much the last update magnified the errors of the carried products."""
        self.drifted = False
        """The carried products are off by enough to matter."""
        self._drift = 0.0  # this rank's part of the probe's squared error, until the next reduction
        self._stale = 0  # leading pairs whose Gram matrices must be measured, and not taken as known
        self._random = np.random.default_rng([task.seed, 19])

    @property
    def size(self) -> int:
        return self.k + self.p

    @property
    def Z(self) -> Array:
        return self.S[: self.k]

    @property
    def W(self) -> Array:
        return self.S[self.size : self.size + self.w]

    def new_directions(self, count: int) -> Array:
        self.w = count
        return self.W

    def residuals(self) -> Residuals:
        """Writes the residuals of Z where W will be. The probe of orthogonality shares their reduction."""
        space, R = self.space, self.new_directions(self.k)
        space.residual(self.Z, self.OS[: self.k], self.theta, out=R)
        g = self._random.uniform(-1, 1, (space.sector_count, self.size * space.width, space.width))
        basis = self.S[: self.size]
        probe = space.skew_gram(basis, space.combine(basis, g)) - (self.K @ g[::-1] if self.comm.rank == 0 else 0)
        squares, lengths, probe = self.comm.sum(space.dots(R, R), space.dots(self.Z, self.Z), probe)
        self.loss = float(np.abs(probe).max())
        residuals = Residuals.from_squares(self.theta, squares, lengths, self.task.scale)
        check_curvature(self.operator, self.task.scale, self.Z, residuals)
        return residuals

    def keep_residuals(self, active: Array) -> Array:
        R = self.W
        for target, source in enumerate(active):
            if target != source:
                R[target] = R[source]
        return self.new_directions(len(active))

    def confirm(self) -> Residuals:
        """The wanted pairs by a fresh product. It overwrites the residuals in W."""
        nev = self.task.nev
        self._stale = max(self._stale, nev)
        return evaluate(
            self.operator, self.task.scale, self.S[:nev], self.OS[:nev], self.S[self.size : self.size + nev]
        )

    def refresh(self) -> None:
        self.operator.apply(self.S[: self.size], self.OS[: self.size])
        self.comm.ledger.counts["refreshes"] += 1
        self._stale, self.drifted = self.size, False

    def renew(self, count: int) -> None:
        """Fresh products of the leading vectors alone."""
        self.operator.apply(self.S[:count], self.OS[:count])
        self.comm.ledger.counts["renewals"] += 1
        self._stale = max(self._stale, count)

    def needs_reorthogonalization(self, residuals: Residuals) -> bool:
        """The paper's rule, unless the loss is no more than Gram–Schmidt itself would leave."""
        rounding = 4 * EPS * float(residuals.lengths.max()) * np.sqrt(self.size)
        threshold = min(_LOSS_LIMIT, 0.1 * float(residuals.normalized[: self.task.nev].max()))
        return self.indefinite and self.loss >= max(threshold, 10 * rounding)

    def reorthogonalize(self) -> None:
        basis, products = self.S[: self.size], self.OS[: self.size]
        T = self.comm.agreed(gram_schmidt, self.comm.sum(self.space.skew_gram(basis, basis))[0])
        self.space.combine(basis, T, out=basis)
        self.space.combine(products, T, out=products)
        self.comm.ledger.counts["reorthogonalizations"] += 1
        self._stale = self.size

    def deflate(self) -> None:
        """Takes out of [Z, P] what rounding has brought back of the deflated vectors. No later direction could."""
        space, D, size = self.space, self.task.deflated, self.size
        coefficients = stacks.skew_solve(self.comm.sum(space.skew_gram(D, self.S[:size]))[0])
        space.subtract(self.S[:size], D, coefficients)
        space.subtract(self.OS[:size], space.signature(D) * self.task.deflated_values[:, None, None], coefficients)

    def orthonormalize(self, algorithm: str, *, indefinite: bool) -> bool:
        """Prepares W. Returns whether that was done in the C_n inner product: a neutral pair rules it out."""
        space, size, W = self.space, self.size, self.W
        deflated = [Basis(self.task.deflated)] if len(self.task.deflated) else []
        indefinite = indefinite and self.indefinite
        if indefinite and algorithm != "svqb":
            bases = [*deflated, Basis(self.S[:size])]
            indefinite = orthogonalize.by_gram_schmidt(space, W, bases, modified=algorithm == "mgs2")
        else:
            basis = Basis(self.S[:size]) if indefinite else Basis(self.S[:size], self.OS[:size], self.energies)
            if deflated:  # apart, because an Ω projection is not orthogonal to a C_n projection
                orthogonalize.project(space, W, deflated)
            indefinite = orthogonalize.by_svqb(space, W, [basis] if size else [], indefinite=indefinite)
        if deflated:  # Rayleigh–Ritz does not see these vectors, so it cannot be their second pass
            orthogonalize.project(space, W, deflated)
        return indefinite

    def multiply(self, *, single: bool = False) -> None:
        self.operator.apply(self.W, self.OS[self.size : self.size + self.w], single=single)

    def multiply_with_probe(self, residuals: Residuals, goals: Array) -> None:
        """Applies Ω to W, and to one random combination of the wanted vectors.

        That is weighted so that its carried product is off by about 1 when theirs have drifted by a twentieth of
        their residuals.
        """
        S, OS, size, end, scale = self.S, self.OS, self.size, self.size + self.w, self.task.scale
        theta, normalized, lengths = residuals.first(nev := self.task.nev)
        allowed = np.maximum(np.maximum(0.05 * normalized, 0.3 * goals[:nev]), 10 * scale.noise)
        weights = self._random.choice([-1, 1], nev) / (allowed * (scale.norm + theta) * np.sqrt(lengths * nev))
        weights /= (largest := np.abs(weights).max())
        S[end] = np.tensordot(weights, S[:nev], axes=1)
        self.operator.apply(S[size : end + 1], OS[size : end + 1])
        error = largest * (OS[end : end + 1] - np.tensordot(weights, OS[:nev], axes=1))
        self._drift = float(self.space.dots(error, error)[0])

    def project(self, *, precise: bool) -> tuple[Array, Array]:
        """The Gram matrices (G, K) of [Z, P, W]. Those of [Z, P] are known, unless `precise` or stale."""
        space, S, OS, size, end = self.space, self.S, self.OS, self.size, self.size + self.w
        stale = max(self._stale, min(self.k, self.task.nev) if precise else 0)
        with self.comm.ledger.phase("rayleigh_ritz"):
            # Each entry takes the product of the earlier vector. That is the one whose residual is being removed.
            drift, G_new, K_new, G_old, K_old = self.comm.sum(
                self._drift,
                space.gram(self.W, OS[:end]),
                space.skew_gram(self.W, S[:end]),
                space.gram(S[:size], OS[:stale]),
                space.skew_gram(S[:size], S[:stale]),
            )
        self.drifted, self._drift, self._stale = bool(drift > 1), 0.0, 0
        old, measured = size * space.width, stale * space.width
        G, K = np.zeros((2, space.sector_count, end * space.width, end * space.width))
        G[:, :old, :old], K[:, :old, :old] = np.diag(per_column(self.energies, space.sector_count)), self.K
        G[:, :old, :measured], K[:, :old, :measured] = G_old, K_old
        G[:, old:], K[:, old:] = G_new, K_new
        return stacks.mirror_lower(G, skew=False), stacks.mirror_lower(K, skew=True)

    def advance(self, G: Array, K: Array, active: Array, *, indefinite: bool, ihl: bool, precise: bool) -> None:
        """Replaces [Z, P] by the new Ritz vectors and their directions.

        Without the IHL update, the directions are left at the front of W, to be orthogonalized with it.
        """
        space, end, k = self.space, self.size + self.w, self.task.block_size
        with self.comm.ledger.phase("rayleigh_ritz"):
            step = self.comm.agreed(_small_step, G, K, k, active, indefinite, ihl, precise)
        if step is None:
            direction = self.comm.agreed(softest_direction, G)
            refuse_if_soft(self.operator, self.task.scale, space.combine(self.S[:end], direction))
            raise Breakdown
        self.theta, coefficients, directions = step
        self.k, self.p, self.w = k, len(directions.energies), 0
        with self.comm.ledger.phase("update"):
            space.combine(self.S[:end], coefficients, out=self.S[: self.size])
            space.combine(self.OS[:end], coefficients, out=self.OS[: self.size])
        self.energies = np.concatenate([self.theta, directions.energies])
        self.K = stacks.block_diagonal(stacks.unit_skew(k, space.sector_count), directions.K)
        self.indefinite = indefinite and not directions.neutral
        without_cancellation = np.einsum("si,sij->sj", stacks.diagonal(G), np.square(coefficients))
        self.growth = float(np.sqrt((without_cancellation / per_column(self.energies, space.sector_count)).max()))

    def absorb_directions(self) -> None:
        """Counts P as a part of W, for the variant that has no IHL update to keep it orthogonal."""
        self.w, self.p = self.w + self.p, 0
        self._forget_directions()

    def drop_directions(self) -> None:
        self.p = self.w = 0
        self._forget_directions()

    def _forget_directions(self) -> None:
        self.energies, self.K = self.theta, stacks.unit_skew(self.k, self.space.sector_count)
        self._stale, self.indefinite = min(self._stale, self.k), True

    def load(self, basis: Array, theta: Array, indefinite: bool) -> None:
        """Takes [Z, P] from a checkpoint."""
        space = self.space
        self.k, self.p, self.theta, self.indefinite = len(theta), len(basis) - len(theta), theta, indefinite
        self.S[: self.size] = basis
        self.refresh()
        self.energies, self.K = self.comm.sum(space.dots(basis, self.OS[: self.size]), space.skew_gram(basis, basis))


def _small_step(
    G: Array, K: Array, k: int, active: Array, indefinite: bool, ihl: bool, precise: bool
) -> tuple[Array, Array, Directions] | None:
    """Ritz values, the coefficients of [Z, P], and P's Gram matrices."""
    ritz = rayleigh_ritz(G, K, k, refine=precise)
    if ritz is None:
        return None
    directions = ihl_directions(G, ritz, active, indefinite=indefinite) if ihl else _plain_directions(K, ritz, active)
    return ritz.theta, np.concatenate([ritz.Z, directions.P], axis=2), directions._replace(P=np.zeros(0))


def _plain_directions(K: Array, ritz: Ritz, active: Array) -> Directions:
    """Knyazev's P: the part of the new Ritz vectors that lies outside the old."""
    w = stacks.width(K)
    P = ritz.Z[:, :, (active[:, None] * w + np.arange(w)).ravel()].copy()
    P[:, : ritz.Z.shape[2]] = 0
    return Directions(P, np.ones(len(active)), tr(P) @ K @ P[::-1])
