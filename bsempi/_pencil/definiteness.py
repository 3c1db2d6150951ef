"""Refusing an Ω that is not positive definite, always with a vector that shows it."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from .._blocks.block import Block
from .._errors import NotDefiniteError, SwappedBlocksError
from .._operators.pairing import given_halves
from .pencil import Pencil

_LEAST_CURVATURE = 5e-13  # Below this share of ‖Ω‖, zᴴΩz/‖z‖² has fewer than three correct digits.
_UNSTABLE = (
    "The reference state is unstable: a rotation of its orbitals along this direction lowers its energy (a triplet or "
    "charge-density instability, for example), and an excitation energy is imaginary or negative. Find the stable, "
    "lower-symmetry reference state"
)
_SOFT = "This soft mode looks like a zero mode, as a continuous symmetry gives"
_SWAPPED = (
    "A and B look swapped: the diagonal of B outweighs that of A in every row, so Ω is not positive definite. "
    "A is the block with the transition energies on its diagonal, and it comes first"
)
_MOST_ZERO_MODE_CURVATURE = 1e-6  # A converged reference state leaves a zero mode up to this share of ‖Ω‖.
_NO_FORM = "Along z the quadratic energy has no minimum or the variance is not positive, so there is no Williamson form"


def least_curvature(pencil: Pencil) -> float:
    return max(_LEAST_CURVATURE, 5 * pencil.scale.noise) * pencil.scale.norm


def refuse_if_soft(pencil: Pencil, pair: Block) -> None:
    """Raises if a fresh product shows that the pair, or its u or v alone, has no curvature to speak of."""
    limit, z, image = least_curvature(pencil), *(part.local[0].view(float) for part in (pair, pencil.omega.apply(pair)))
    energy, length = pencil.comm.sum((z * image).sum(axis=1), np.square(z).sum(axis=1))
    curvature = np.divide(energy, length, out=np.full(len(z), np.inf), where=length > 0)
    worst = int(curvature.argmin())
    # A Ritz pair is judged as a whole, because the share of its u and its v depends on an arbitrary phase.
    if length.any() and not (energy.sum() > limit * length.sum() and curvature[worst] > limit / 4):
        witness = pair.space.block(pair.local * (np.arange(len(z)) == worst)[:, None])
        raise _error(pencil, witness, float(curvature[worst]))


def refuse_unfactored(pencil: Pencil, pair: Block) -> NoReturn:
    """After a failed Cholesky factorization, whose softest vector is `pair`."""
    refuse_if_soft(pencil, pair)
    finding = "is not positive definite to working precision: its Cholesky factorization failed"
    raise NotDefiniteError(f"M {finding}. {_NO_FORM}" if pencil.symplectic else f"Ω {finding}")


def _error(pencil: Pencil, witness: Block, curvature: float) -> NotDefiniteError:
    """`witness` is a pair of which u or v is zero."""
    sites, negative = pencil.space.sites, curvature < -least_curvature(pencil)
    if pencil.symplectic:
        z = np.empty(2 * sites.size)
        z[pencil.ordering.indices()] = sites.gather(
            np.concatenate(pencil.to_user(witness).phase_space()).sum(axis=1)
        ).ravel()
        curvature *= float(pencil.comm.sum(np.square(witness.local).sum())[0] / (z @ z))
        name, form, row, meaning = "M", "zᵀMz", np.abs(z).argmax(), f". {_NO_FORM}"
    else:
        X, Y = map(sites.gather, witness.halves())
        z = np.concatenate(given_halves(X + Y.conj(), Y + X.conj()) if pencil.paired else (X, Y)).ravel()
        name, form, row = "Ω", "zᴴΩz", np.abs(z).argmax() % (len(z) if pencil.paired else sites.size)
        meaning = f", with ‖Ω‖ ≈ {pencil.given_norm:.3e}. {_cause(pencil, curvature)}"
    return NotDefiniteError(
        f"{name} is not positive definite{'' if negative else ' to working precision'}: {form} = {curvature:.3e} for "
        f"a unit vector z whose largest entry is at row {row + 1} (from 1){meaning}",
        z / np.linalg.norm(z),
        curvature,
    )


def _cause(pencil: Pencil, curvature: float) -> str:
    if curvature < -_MOST_ZERO_MODE_CURVATURE * pencil.scale.norm:
        return f"{_UNSTABLE}, or use the Tamm–Dancoff approximation" if "tamm_dancoff" in pencil.advice else _UNSTABLE
    if "above" in pencil.advice:
        return f"{_SOFT}. To set it aside, name a small energy in `above` (--above). Otherwise stiffen the mode"
    return f"{_SOFT}. Stiffen the mode, or converge the reference state better"


def refuse_swapped(pencil: Pencil) -> NoReturn:
    """For blocks that look swapped. Such an Ω is not definite either, and the error says both."""
    try:
        check_diagonal(pencil)
    except NotDefiniteError as error:
        raise SwappedBlocksError(_SWAPPED, error.direction, error.curvature) from None
    raise SwappedBlocksError(_SWAPPED)


def check_diagonal(pencil: Pencil) -> None:
    """Tries the site whose 2×2 block is softest. An instability there may couple to nothing else."""
    space, comm = pencil.space, pencil.comm
    if pencil.scale.norm == 0:
        refuse_if_soft(pencil, space.random(1, 0))
    if pencil.omega.diagonal is None:
        return
    a, b = pencil.omega.diagonal
    softness = np.append(a - np.abs(b), np.inf)
    site = int(softness.argmin())
    value, rank = min(comm.collect((float(softness[site]), comm.rank)))
    if value <= least_curvature(pencil):
        X = np.zeros((1, space.sites.local))
        Y = np.zeros_like(X, dtype=b.dtype)
        if rank == comm.rank:
            X[0, site], Y[0, site] = 1, -np.conj(b[site]) / abs(b[site]) if b[site] else 0
        refuse_if_soft(pencil, space.from_halves(X, Y))
