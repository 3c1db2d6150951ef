"""The static GW-BSE."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._errors import InputError
from ..._kernels.stacks import Array
from ..._parallel.runtime import PETSc
from ..._problem.problem import Problem
from ..._results.result import Result
from ..._solver.solve import solve as _solve
from .response import by_spin
from .tdscf import TOLERANCE


def solve_bse(bse: Any, multi: str = "s", nroot: int | None = None, *, e_min: float = 0.0, **options: Any) -> Result:
    """Solve PySCF's GW-BSE problem in place of `bse.kernel(multi)`, and fill in `exci`, `X_vec` and `Y_vec`.

    Parameters
    ----------
    bse : pyscf.gw.bse.BSE
        It holds the quasiparticle energies and the fitted integrals.
    multi : str
        "s" for singlets, "t" for triplets, or "u" for an unrestricted reference.
    nroot : int, optional
        The number of states, by default `bse.nroot`.
    e_min : float
        Only states above this energy are returned.
    **options
        Those of `bsempi.solve`.

    Returns
    -------
    Result

    Raises
    ------
    InputError, NotDefiniteError, NotConvergedError
        As for `bsempi.solve`.

    Examples
    --------
    >>> import bsempi.pyscf
    >>> from pyscf import gto, scf
    >>> mean_field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0)).run()
    >>> from pyscf.gw import bse, gw_ac
    >>> gw = gw_ac.GWAC(mean_field)
    >>> _ = gw.kernel()
    >>> len(bsempi.pyscf.solve_bse(bse.BSE(gw), "s", nroot=2).eigenvalues)
    2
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
    result = _solve(
        problem, min(wanted, problem.n), **{"tol": TOLERANCE, "tamm_dancoff": bse.TDA, "above": e_min or None} | options
    )
    bse.multi, bse.exci, bse.nroot = multi, result.eigenvalues.copy(), len(result.eigenvalues)
    bse.X_vec, bse.Y_vec = (by_spin(half.T, kernel.shapes) for half in result.gather())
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
                self._blocks, by_spin(U.T, self.shapes), strict=True
            )
        ]
        return (image - np.hstack(screened)).T
