"""Any range of eigenvectors of a dense Ω, refined by Newton steps. Ω may be general, and may have zero modes.

With Ω = FFᴴ, the Hermitian matrix FᴴC_nF has the eigenvalues of H, and its eigenvector u gives z = C_nFu/√λ. F is
never inverted, so a singular Ω does no harm. For a definite Ω, F⁻¹C_nF⁻ᴴ has the eigenvalues 1/λ, and keeps more digits
of the lowest states. Every matrix stays on the grid that it is given on.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._blocks.block import Block
from .._kernels.stacks import EPS, Array
from .._parallel.cyclic import Cyclic
from .cyclic_factors import cholesky
from .hermitian_form import HermitianForm

# These shares of the 1-norm are added in turn. An Ω that needs more has no mere zero modes.
_STIFFENINGS = (0.0, 1e-14, 1e-12)
_ZERO_MODE_CURVATURE = 4  # A state with less than so many times the stiffening as its curvature is a zero mode.
_CLUSTER_GAP = 1e-6  # Eigenvalues within this share of the largest, or of 1/λ itself, are too close to refine apart.
_NEWTON_STEPS = 2  # Each step squares the error, so the second reaches rounding.
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Range:
    """The lowest `count` eigenvalues above `bottom`, as far as they are at most `top`."""

    bottom: float
    top: float
    count: int


class Finding(NamedTuple):
    """The selected states, and what the diagonalization has shown about the others."""

    vectors: Block
    values: Array
    below: int
    """The states at or below the range, with the zero modes."""
    following: float
    """The next eigenvalue after the selected ones."""


class _Spectrum(NamedTuple):
    """A whole decomposition, in which the positive states come in ascending order."""

    values: Array
    """λ, with VᴴC_nV = Λ. If it is `inverted` they are 1/λ, with VᴴΩV = I."""
    V: Cyclic
    inverted: bool
    cluster: Array
    """A label for each state."""
    positive: Array
    """The indices of the positive states that are no zero modes."""
    reach: float
    """How far the energy of a state may be from its refined one."""

    @property
    def energies(self) -> Array:
        return 1 / self.values[self.positive] if self.inverted else self.values[self.positive]


def in_range(omega: Cyclic, form: HermitianForm, n: int, wanted: Range, *, definite: bool) -> Finding | None:
    """Of n positive states. None where Ω is not semidefinite, or has zero modes although the range starts at zero."""
    spectrum = _of_inverse(omega, form, n) if definite else _of_semidefinite(omega, form)
    if spectrum is None or (len(spectrum.positive) < n and not wanted.bottom):
        return None
    energies, reach, cluster = spectrum.energies, spectrum.reach, spectrum.cluster
    near, energies = (values[energies > wanted.bottom - reach] for values in (spectrum.positive, energies))
    # The candidates reach one state beyond the wanted ones, and end with a whole cluster.
    enough = int((energies <= wanted.bottom + reach).sum()) + min(wanted.count, len(near))
    last = min(enough, int((energies <= wanted.top + reach).sum()), len(near) - 1)
    if last < 0:
        return Finding(form.block(np.zeros((0, form.rows.local), form.dtype)), np.zeros(0), n, np.inf)
    theta, Z = _refined(omega, form, spectrum, near[cluster[near] <= cluster[near[last]]])
    passed = int((theta <= wanted.bottom).sum())
    end = min(passed + wanted.count, max(passed, int((theta <= wanted.top).sum())))
    vectors, following = form.eigenvectors(Z.first(end))[passed:].copy(), float(np.append(theta, np.inf)[end])
    return Finding(vectors, theta[passed:end], n - len(near) + passed, following)


def _of_semidefinite(omega: Cyclic, form: HermitianForm) -> _Spectrum | None:
    sums = np.zeros(omega.shape[1])
    sums[omega.columns] = np.abs(omega.local).sum(axis=0)
    norm = float(omega.grid.comm.sum(sums)[0].max())
    for share in _STIFFENINGS:
        (F := omega.copy()).local[omega.on_diagonal] += share * norm
        if cholesky(F):
            break
    else:
        return None
    if (found := _decomposed(F, form, "trmm", 1.0)) is None:
        return None
    values, U = found
    F.grid.call("trmm", "L", "L", "N", "N", *U.shape, 1.0, F, U)
    soft = np.square(values) <= _ZERO_MODE_CURVATURE * (share + 4 * EPS) * norm * U.column_dots(U)
    reach = _CLUSTER_GAP * float(np.abs(values).max())  # which also covers what the stiffening has moved
    cluster = np.cumsum(np.diff(values, prepend=-np.inf) > reach)
    return _Spectrum(values, form.signed(U), False, cluster, np.flatnonzero((values > 0) & ~soft), reach)


def _of_inverse(omega: Cyclic, form: HermitianForm, n: int) -> _Spectrum | None:
    if not cholesky(F := omega.copy()) or (found := _decomposed(F, form, "trsm", -1.0)) is None:
        return None
    values, U = -found[0], found[1]
    values[:n] = np.abs(values[:n]).clip(_TINY)  # that of a mask may have been lost in the rounding of the others
    F.grid.call("trsm", "L", "L", "C", "N", *U.shape, 1.0, F, U)
    cluster = np.cumsum(-np.diff(values, prepend=np.inf) > _CLUSTER_GAP * np.abs(values))
    return _Spectrum(values, U, True, cluster, np.arange(n), 0.0)


def _decomposed(F: Cyclic, form: HermitianForm, routine: str, sign: float) -> tuple[Array, Cyclic] | None:
    """All eigenpairs of ±FᴴC_nF by "trmm", or of ±F⁻¹C_nF⁻ᴴ by "trsm"."""
    grid, S = F.grid, F.grid.zeros(F.shape, F.local.dtype)
    form.add_signature(S, sign)
    for side, transposed in zip("LR", "CN" if routine == "trmm" else "NC", strict=True):
        grid.call(routine, side, "L", transposed, "N", *S.shape, 1.0, F, S)
    S.mirror_lower(1.0, scratch=grid.zeros(F.shape, F.local.dtype))
    found = grid.eigenpairs(S, S.shape[0])
    return found and (found[0], found[1][0])


def _refined(omega: Cyclic, form: HermitianForm, spectrum: _Spectrum, chosen: Array) -> tuple[Array, Cyclic]:
    """Newton steps on Ω itself. The part of a residual that belongs to the own cluster is left to Rayleigh–Ritz."""
    labels, Z = spectrum.cluster[chosen], _columns(spectrum.V, chosen)
    theta, R = _normalized(omega, form, Z)
    for _ in range(_NEWTON_STEPS):
        Z.local -= _correction(form, spectrum, labels, theta, R)
        theta, R = _normalized(omega, form, Z)
        if len(members := np.flatnonzero(np.bincount(labels)[labels] > 1)):
            rows = Z.to_rows()
            rows[:, members] = _within_clusters(omega, form, _columns(Z, members), labels[members]).to_rows()
            theta, R = _normalized(omega, form, Z := Z.grid.from_rows(rows))
    return theta, Z


def _columns(matrix: Cyclic, indices: Array) -> Cyclic:
    return matrix.grid.from_rows(matrix.first(int(indices[-1]) + 1).to_rows()[:, indices])


def _normalized(omega: Cyclic, form: HermitianForm, Z: Cyclic) -> tuple[Array, Cyclic]:
    """Scales Z to zᴴC_nz = 1, and gives its Rayleigh quotients and its residuals."""
    Z.local /= np.sqrt(np.abs(Z.column_dots(form.signed(Z))).clip(_TINY))[Z.columns]
    theta = Z.column_dots(R := omega @ Z)
    R.local -= form.signed(Z).local * theta[Z.columns]
    return theta, R


def _correction(form: HermitianForm, spectrum: _Spectrum, labels: Array, theta: Array, R: Cyclic) -> Array:
    """(Ω − θC_n)⁻¹R. That inverse is V(I − θΛ⁻¹)⁻¹Vᴴ for an inverted spectrum, and else (V(Λ − θ)⁻¹Vᴴ − C_n)/θ."""
    parts, theta = spectrum.V.adjoint_times(R), theta[R.columns]
    values, own = spectrum.values[parts.rows, None], spectrum.cluster[parts.rows, None] == labels[parts.columns]
    if spectrum.inverted:
        parts.local /= np.where(own, np.inf, 1 - values * theta)
        return (spectrum.V @ parts).local
    parts.local /= np.where(own, values, values - theta)  # C_n = VΛ⁻¹Vᴴ then cancels the own cluster
    return ((spectrum.V @ parts).local - form.signed(R).local) / theta


def _within_clusters(omega: Cyclic, form: HermitianForm, W: Cyclic, labels: Array) -> Cyclic:
    """Rayleigh–Ritz within each cluster. One block-diagonal problem serves them all, so that any size is shared.

    Each block is centred, scaled to a norm below 1, and moved clear of the one before. It then keeps its own digits.
    """
    labels = np.unique(labels, return_inverse=True)[1]
    overlaps = W.adjoint_times(form.signed(W))
    rows, columns = overlaps.rows[:, None], overlaps.columns
    own = labels[rows] == labels[columns]
    W = W @ overlaps.like(1.5 * (rows == columns) - 0.5 * own * overlaps.local)
    centres = np.bincount(labels, W.column_dots(R := omega @ W)) / np.bincount(labels)
    R.local -= form.signed(W).local * centres[labels[W.columns]]
    (G := W.adjoint_times(R)).local *= own
    G.mirror_lower(1.0, scratch=overlaps)
    norms = np.sqrt(np.bincount(labels, G.column_dots(G))).clip(_TINY)
    G.local /= norms[labels[columns]]
    G.local += 3.0 * labels[columns] * (rows == columns)
    found = W.grid.eigenpairs(G, len(labels))
    return W @ G.like(own * found[1][0].local) if found else W
