"""Solving PySCF's response problems without forming their matrices. Needs the extra `bsempi[pyscf]`.

PySCF is not distributed, so each process solves its own object, and PySCF's threads do the heavy work.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ._blocks.runtime import PETSc
from ._errors import InputError
from ._kernels.stacks import Array
from ._solver.problem import Problem
from ._solver.result import Result
from ._solver.solve import solve as _solve

__all__ = ["solve", "solve_bse"]

_TOLERANCE = 1e-10  # PySCF's own integral screening limits the products to about 1e-13


def solve(td: Any, nstates: int | None = None, **options: Any) -> Result:
    """In place of `td.kernel()` for a TDHF or TDDFT object. Fills in `td.e`, `td.xy` and `td.converged`.

    The options are those of `bsempi.solve`. As in PySCF, there are no more states than excitations.
    """
    from pyscf.scf import rohf
    from pyscf.tdscf import rhf, uhf

    family = next((family for family in (uhf, rhf) if isinstance(td, family.TDHF)), None)
    if family is None or isinstance(td._scf, rohf.ROHF) or hasattr(td._scf, "cell"):
        raise InputError(
            f"expected a restricted or unrestricted molecular TDHF or TDDFT object, not {type(td).__name__}. "
            "For the Tamm–Dancoff approximation, pass one of those and tamm_dancoff=True"
        )
    if td._scf.mo_energy is None:
        td._scf.run()
    # Not td.gen_vind: on a pure functional that is another operator, of order n, in ω².
    vind, gaps = family.TDHF.gen_vind(td)
    n = gaps.size // 2
    allowed = _allowed_excitations(td, family, n)
    real = not any(np.iscomplexobj(orbitals) for orbitals in td._scf.mo_coeff)

    def expand(half: Array) -> Array:
        full = np.zeros((half.shape[1], n), half.dtype)
        full[:, allowed] = half.T
        return full

    def apply(X: Array, Y: Array) -> tuple[Array, Array]:
        image = vind(np.hstack([expand(X), expand(Y)]))
        return image[:, allowed].T, -image[:, n + allowed].T

    problem = Problem.from_callback(apply, len(allowed), real=real, diagonal=gaps[allowed].real, comm=PETSc.COMM_SELF)
    wanted = options.pop("nev", td.nstates) if nstates is None else nstates
    options.setdefault("tol", _TOLERANCE)
    result = _solve(problem, min(wanted, problem.n), **options)

    masks = td.get_frozen_mask()
    occupations = zip(td._scf.mo_occ, masks, strict=True) if family is uhf else [(td._scf.mo_occ, masks)]
    shapes = [(int((occupied[mask] > 0).sum()), int((occupied[mask] == 0).sum())) for occupied, mask in occupations]
    X, Y = (_by_spin(expand(half), shapes) for half in result.gather())
    states = range(len(result.eigenvalues))
    if family is uhf:
        td.xy = [((X[0][j], X[1][j]), (Y[0][j], Y[1][j])) for j in states]
    else:  # normalized to ½, for one spin
        td.xy = [(X[0][j] * 0.5**0.5, Y[0][j] * 0.5**0.5) for j in states]
    td.e, td.nstates = result.eigenvalues.copy(), len(states)
    td.converged = result.converged | (result.residuals <= result.options["tol"])
    return result


def solve_bse(bse: Any, multi: str = "s", nroot: int | None = None, **options: Any) -> Result:
    """In place of `bse.kernel(multi)` for a `pyscf.gw.bse.BSE`. Fills in `exci`, `X_vec` and `Y_vec`.

    `multi` is "s" (singlet), "t" (triplet) or "u" (unrestricted).
    """
    if not all(hasattr(bse, name) for name in ("Lpq", "nocc", "mo_energy", "nspin", "TDA")):
        raise InputError(f"expected a pyscf.gw.bse.BSE object, not {type(bse).__name__}")
    multi, fitting = str(multi)[:1].lower(), ("s", "t") if bse.nspin == 1 else ("u",)
    if multi not in fitting:
        raise InputError(
            f"multi = {multi!r} does not fit a reference with {bse.nspin} spin channel(s); use {' or '.join(fitting)}"
        )
    kernel = _ScreenedKernel(bse, exchange=0.0 if multi == "t" else 4.0 / bse.nspin)
    problem = Problem.from_sum_difference(
        lambda U: kernel.apply(U, 1),
        lambda V: kernel.apply(V, -1),
        len(kernel.gaps),
        diagonal=kernel.diagonal(),
        comm=PETSc.COMM_SELF,
    )
    wanted = options.pop("nev", bse.nroot) if nroot is None else nroot
    result = _solve(problem, min(wanted, problem.n), **{"tol": _TOLERANCE, "tamm_dancoff": bse.TDA} | options)
    bse.multi, bse.exci, bse.nroot = multi, result.eigenvalues.copy(), len(result.eigenvalues)
    bse.X_vec, bse.Y_vec = (_by_spin(half.T, kernel.shapes) for half in result.gather())
    return result


class _ScreenedKernel:
    """A ± B of the static GW-BSE, from the three-index integrals L: v = LᵀL and W = Lᵀε⁻¹L."""

    def __init__(self, bse: Any, exchange: float) -> None:
        self._exchange = exchange
        channels = list(zip(bse.Lpq, bse.mo_energy, bse.nocc, strict=True))
        self.shapes = [(int(o), len(e) - int(o)) for _, e, o in channels]
        self.gaps = np.concatenate([(e[o:] - e[:o, None]).ravel() for _, e, o in channels])
        self._pairs = np.hstack([L[:, :o, o:].reshape(len(L), -1) for L, _, o in channels])
        dielectric = np.eye(len(self._pairs)) + 4.0 / bse.nspin * (self._pairs / self.gaps) @ self._pairs.T
        inverse = np.linalg.inv(dielectric)
        self._blocks = [
            (np.tensordot(inverse, L[:, :o, :o], 1), L[:, o:, o:], np.tensordot(inverse, L[:, :o, o:], 1), L[:, :o, o:])
            for L, _, o in channels
        ]

    def diagonal(self) -> Array:
        direct = [np.einsum("Pii,Paa->ia", holes, particles).ravel() for holes, particles, _, _ in self._blocks]
        return self.gaps - np.concatenate(direct) + self._exchange / 2 * np.square(self._pairs).sum(axis=0)

    def apply(self, U: Array, sign: int) -> Array:
        image = self.gaps * U.T
        if sign > 0:
            image += self._exchange * (self._pairs @ U).T @ self._pairs
        screened = [
            np.reshape(
                [
                    np.tensordot(holes, z @ particles, ((0, 2), (0, 1)))
                    + sign * np.tensordot(mixed @ z.T, mixed_screened, ((0, 2), (0, 1)))
                    for z in channel
                ],
                (len(image), -1),
            )
            for (holes, particles, mixed_screened, mixed), channel in zip(
                self._blocks, _by_spin(U.T, self.shapes), strict=True
            )
        ]
        return (image - np.hstack(screened)).T


def _by_spin(rows: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    """Each spin channel's amplitudes, as (states, occupied, virtual)."""
    parts = np.split(rows, np.cumsum([o * v for o, v in shapes])[:-1], axis=1)
    return [part.reshape(len(rows), *shape) for part, shape in zip(parts, shapes, strict=True)]


def _allowed_excitations(td: Any, family: Any, n: int) -> Array:
    """With `wfnsym`, PySCF zeroes the other rows, which would be spurious roots at zero."""
    from pyscf import symm

    if td.wfnsym is None or not td.mol.symmetry:
        allowed = np.arange(n)
    else:
        irrep = symm.irrep_name2id(td.mol.groupname, td.wfnsym) if isinstance(td.wfnsym, str) else td.wfnsym
        tables = family._get_x_sym_table(td)
        labels = np.concatenate([table.ravel() for table in tables]) if isinstance(tables, tuple) else tables.ravel()
        allowed = np.flatnonzero(labels == irrep % 10)
    if not len(allowed):
        raise InputError(f"there is no excitation to find (wfnsym = {td.wfnsym!r})")
    return allowed
