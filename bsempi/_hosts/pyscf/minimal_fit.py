"""A cheap model of a molecule's response problem, as its start and preconditioner.

The Coulomb and exchange integrals are fitted with one s, p and d Gaussian on each heavy atom and one s on hydrogen, and
the functional's kernel is left out. Z. Zhou and S. M. Parker, arXiv:2404.17133.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..._kernels.stacks import Array

# An atom of covalent radius R, in bohr, gets the exponent θ/R², which matches its size.
_THETA, _LEAST_RADIUS = 0.4, 1.0
_SINGLE = np.float32
# A direction below this share of the largest eigenvalue of the fit's metric is dependent, and is dropped.
_LEAST_METRIC_EIGENVALUE = 1e-7
# At least this share of max_memory counts as free, and the model may hold this share of that, since PySCF needs the
# rest.
_LEAST_FREE_SHARE, _MOST_HELD_SHARE = 0.5, 0.7
# Integrals come in batches of this size, so that they are never held whole, and a shell has up to so many functions.
_BATCH_BYTES, _LARGEST_SHELL = 2**25, 6
Products = list[tuple[Array, Array]]
"""Pairs of sets of orbitals."""


class Channel(NamedTuple):
    """One spin's orbital energy differences, and its (ij|P), (ia|P) and (ab|P) for the exchange, with P first."""

    gaps: Array
    holes: Array
    mixed: Array
    particles: Array


class MinimalFit:
    """It raises MemoryError where its integrals would not fit into `td.max_memory`."""

    def __init__(self, td: Any, restricted: bool) -> None:
        field, mol = td._scf, td.mol
        self._coulomb = (2.0 if td.singlet else 0.0) if restricted else 1.0
        spins = (field.mo_coeff, field.mo_energy, field.mo_occ, td.get_frozen_mask())
        orbitals, gaps = [], []
        for C, energies, occupations, mask in [spins] if restricted else zip(*spins, strict=True):
            occupied, virtual = mask & (occupations > 0), mask & (occupations == 0)
            orbitals.append((C[:, occupied], C[:, virtual]))
            gaps.append(energies[virtual] - energies[occupied, None])
        terms = [(share, omega) for share, omega in _exchange_terms(field) if share]
        rich, plain = _auxiliary(mol, highest=2), _auxiliary(mol, highest=0)
        products = [pair for o, v in orbitals for pair in ((o, o), (o, v), (v, v))]
        room = _room(td, 4.0 * (rich.nao * _width(orbitals) + len(terms) * plain.nao * _width(products)))

        self._pairs = np.zeros((rich.nao * bool(self._coulomb), _width(orbitals)), _SINGLE)
        if self._coulomb:
            _fit(mol, rich, 0.0, orbitals, self._pairs, room)
        self._shares = np.repeat([share for share, _ in terms], plain.nao).astype(_SINGLE)
        exchange = np.empty((len(terms), plain.nao, _width(products)), _SINGLE)
        for (_, omega), out in zip(terms, exchange, strict=True):
            _fit(mol, plain, omega, products, out, room)
        parts = _by_product(exchange.reshape(len(self._shares), _width(products)), products)
        self._channels = [Channel(gap, *parts[3 * spin : 3 * spin + 3]) for spin, gap in enumerate(gaps)]

    def diagonal(self) -> Array:
        direct = [
            (c.gaps - np.einsum("P,Pii,Paa->ia", self._shares, c.holes, c.particles)).ravel() for c in self._channels
        ]
        return np.concatenate(direct) + self._coulomb * np.einsum("Px,Px->x", self._pairs, self._pairs)

    def apply(self, rows: Array, sign: int) -> Array:
        """A + `sign` B on each row. The integrals are in single precision, which is far closer than the fit."""
        ends = np.cumsum([channel.gaps.size for channel in self._channels])
        parts = []
        for c, part in zip(self._channels, np.split(rows, ends[:-1], axis=1), strict=True):
            z = part.reshape(len(rows), *c.gaps.shape).astype(_SINGLE)
            exchange, stacked = np.zeros_like(z), z.reshape(len(rows) * c.gaps.shape[0], c.gaps.shape[1])
            for share, holes, mixed, particles in zip(self._shares, c.holes, c.mixed, c.particles, strict=True):
                exchange += (share * holes) @ (stacked @ particles).reshape(z.shape)
                if sign:
                    exchange += (sign * share * mixed) @ z.swapaxes(1, 2) @ mixed
            parts.append(c.gaps.ravel() * part - exchange.reshape(part.shape))
        coulomb = (rows.astype(_SINGLE) @ self._pairs.T) @ self._pairs if sign >= 0 else 0
        return np.hstack(parts) + (1 + sign) * self._coulomb * coulomb


def _exchange_terms(field: Any) -> list[tuple[float, float]]:
    """The share of exact exchange at all distances, and the further share at long range, each with its ω."""
    if not hasattr(field, "xc"):
        return [(1.0, 0.0)]
    omega, long_range, short_range = field._numint.rsh_and_hybrid_coeff(field.xc, field.mol.spin)
    return [(short_range, 0.0), *([(long_range - short_range, omega)] if omega else [])]


def _room(td: Any, held: float) -> float:
    """The bytes for one batch. Like PySCF's own steps, it goes on with a share where the limit is already passed."""
    from pyscf import lib

    free = 1e6 * max(td.max_memory - lib.current_memory()[0], _LEAST_FREE_SHARE * td.max_memory)
    if held > _MOST_HELD_SHARE * free:
        raise MemoryError(f"its integrals need {held / 1e6:.0f} MB, and max_memory leaves {free / 1e6:.0f} MB")
    return min(_BATCH_BYTES, (free - held) / 3)


def _auxiliary(mol: Any, highest: int) -> Any:
    """The fitting functions, up to this angular momentum."""
    from pyscf import df, gto
    from pyscf.data import radii

    basis = {}
    for atom in range(mol.natm):
        charge = max(1, gto.charge(mol.atom_pure_symbol(atom).rpartition("-")[2]))  # a ghost is called GHOST-H
        exponent = _THETA / max(_LEAST_RADIUS, radii.COVALENT[min(charge, len(radii.COVALENT) - 1)]) ** 2
        basis[mol.atom_symbol(atom)] = [[l, [exponent, 1.0]] for l in range(1 if charge == 1 else highest + 1)]
    return df.make_auxmol(mol, basis)


def _width(products: Products) -> int:
    return sum(a.shape[1] * b.shape[1] for a, b in products)


def _by_product(integrals: Array, products: Products) -> list[Array]:
    """Views of the columns, each as (P, p, q)."""
    parts = np.split(integrals, np.cumsum([_width([pair]) for pair in products])[:-1], axis=1)
    return [part.reshape(len(part), a.shape[1], b.shape[1]) for part, (a, b) in zip(parts, products, strict=True)]


def _fit(mol: Any, auxiliary: Any, omega: float, products: Products, out: Array, room: float) -> None:
    """Fills `out` with L, where (pq|rs) ≈ Σ L[P, pq] L[P, rs]. Only one batch is ever held over atomic orbitals."""
    from pyscf import df

    starts, step = auxiliary.ao_loc_nr(), max(1, int(room / (8 * _LARGEST_SHELL * mol.nao**2)))
    with mol.with_range_coulomb(omega), auxiliary.with_range_coulomb(omega):
        values, vectors = linalg.eigh(auxiliary.intor("int2c2e"))
        for first in range(0, auxiliary.nbas, step):
            last = min(first + step, auxiliary.nbas)
            batch = df.incore.aux_e2(mol, auxiliary, shls_slice=(0, mol.nbas, 0, mol.nbas, first, last)).T
            for part, (a, b) in zip(_by_product(out, products), products, strict=True):
                part[starts[first] : starts[last]] = a.T @ batch @ b
    inverse_root = (vectors / np.sqrt(np.where(values > _LEAST_METRIC_EIGENVALUE * values[-1], values, np.inf))).T
    for start in range(0, out.shape[1], step := max(1, int(room / (8 * len(out))))):
        out[:, start : start + step] = inverse_root @ out[:, start : start + step]
