"""The inner product that the basis is orthogonal in, and Algorithm 2, which changes it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._blocks.orthogonalization import Orthogonal, by_gram_schmidt, by_svqb
from ..._kernels.stacks import EPS
from ..._pencil.residuals import Residuals
from ..convergence import ConvergenceCurve
from .basis import Basis

# The loss of orthogonality may reach the paper's τ₀, or this share of the residual.
_LOSS_LIMIT, _LOSS_SHARE = EPS**0.5, 0.1
_LOSS_FLOOR = 40 * EPS  # For each unit of ‖z‖²√pairs, this is ten times what Gram–Schmidt itself would leave.


class Variant(NamedTuple):
    indefinite: bool
    """Starts in the C_n inner product."""
    ihl: bool
    adaptive: bool = False
    """Changes to the Ω inner product for good at the first sign of trouble."""


VARIANTS = {
    "adaptive": Variant(indefinite=True, ihl=True, adaptive=True),
    "cihl": Variant(indefinite=True, ihl=True),
    "omega-ihl": Variant(indefinite=False, ihl=True),
    "c": Variant(indefinite=True, ihl=False),
}


class InnerProduct:
    """Whether LOBPCG now orthogonalizes with C_n or with Ω, and when it changes over."""

    def __init__(self, variant: Variant, orthogonalization: str, curve: ConvergenceCurve) -> None:
        self._variant, self._curve = variant, curve
        self._algorithm = "cgs2" if not variant.ihl and orthogonalization == "svqb" else orthogonalization
        self.indefinite = variant.indefinite

    @property
    def name(self) -> str:
        return "C" if self.indefinite else "Omega"

    def fall_back(self) -> None:
        """Algorithm 2."""
        if self._variant.adaptive:
            self.indefinite = False

    def orthogonalize(self, basis: Basis, residuals: Residuals, *, precise: bool) -> None:
        """[Z, P] again if it needs that, and then W against it (section 3.3.2)."""
        if not self._variant.ihl:
            basis.absorb_directions()
        if precise:
            basis.deflate()
        if basis.indefinite and basis.loss >= self._allowed_loss(basis, residuals):
            basis.reorthogonalize()
        neutral = not orthonormalize(basis, self._algorithm, indefinite=self.indefinite) and self.indefinite
        if neutral:
            basis.profile.counts["neutral_remedies"] += 1
        if neutral or self._curve.off_course():
            self.fall_back()

    @staticmethod
    def _allowed_loss(basis: Basis, residuals: Residuals) -> float:
        papers = min(_LOSS_LIMIT, _LOSS_SHARE * float(residuals.normalized[: basis.nev].max()))
        return max(papers, _LOSS_FLOOR * float(residuals.lengths.max()) * np.sqrt(basis.size))


def orthonormalize(basis: Basis, algorithm: str, *, indefinite: bool) -> bool:
    """Prepares W. Returns whether that was done in the C_n inner product: a neutral pair rules it out."""
    pencil, W, U = basis.pencil, basis.W, basis.S[: basis.size]
    indefinite = indefinite and basis.indefinite
    if indefinite and algorithm != "svqb":
        indefinite = by_gram_schmidt(W, [Orthogonal(pencil.deflated), Orthogonal(U)], modified=algorithm == "mgs2")
    else:
        pencil.deflate(W)  # apart, because an Ω projection is not orthogonal to a C_n projection
        against = Orthogonal(U) if indefinite else Orthogonal(U, basis.OS[: basis.size], basis.energies)
        indefinite = by_svqb(W, [against] if len(U) else [], indefinite=indefinite)
    pencil.deflate_again(W)  # Rayleigh–Ritz does not see those vectors, so it cannot be their second pass
    return indefinite
