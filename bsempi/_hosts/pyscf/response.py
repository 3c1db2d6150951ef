"""One of PySCF's response problems as ours: its product, its excitations, and the shapes of its amplitudes."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._kernels.stacks import Array
from ..._operators.operator import Diagonal
from ..._operators.probing import Scale
from ..._operators.products import call_host
from ..._operators.shells import of_blocks
from ..._parallel.communicator import Communicator
from ..._parallel.layout import Layout
from ..._parallel.ordering import Ordering
from ..._parallel.runtime import PETSc
from ..._problem.problem import Problem
from ..._problem.validation import space_of
from .minimal_fit import MinimalFit

_PRODUCT_NOISE = 1e-13  # PySCF's screening of integrals leaves at most this error in a product.
_OWN_MODULES = ("pyscf.tdscf.", "pyscf.pbc.tdscf.", "pyscf.x2c.")
_MODEL_NOISE = 1e-7  # The model is held in single precision, which leaves this error.
_MOLECULES = ("tdscf.uhf", "tdscf.ghf", "tdscf.rhf")
_CRYSTALS = ("pbc.tdscf.kuhf", "pbc.tdscf.krhf", "pbc.tdscf.uhf", "pbc.tdscf.rhf")


def require_response(td: Any) -> str:
    """Returns the name of its class."""
    kind = f"{type(td).__module__}.{type(td).__name__}"
    if not hasattr(td, "_scf") or not hasattr(td, "gen_vind"):
        raise InputError(f"expected one of PySCF's response objects, such as mf.TDDFT() or mf.TDA(), not {kind}")
    return kind


def is_pyscfs(td: Any, method: str) -> bool:
    """Whether neither a subclass nor the object itself has replaced this method."""
    owner = next(kind for kind in type(td).__mro__ if method in vars(kind))
    return method not in vars(td) and owner.__module__.startswith(_OWN_MODULES)


def family_of(td: Any) -> str:
    """The name of the module whose TDA or TDHF it is."""
    from pyscf.scf import rohf

    kind = require_response(td)
    if isinstance(td._scf, rohf.ROHF):
        raise InputError("PySCF has no response for a restricted open shell. Convert the reference by mf.to_uhf()")
    for name in _CRYSTALS if hasattr(td._scf, "cell") else _MOLECULES:
        module = importlib.import_module(f"pyscf.{name}")
        if isinstance(td, (module.TDA, module.TDHF)):
            return name
    raise InputError(
        f"{kind} is not supported. These are: TDA, TDHF and TDDFT on restricted, unrestricted, generalized and X2C "
        "molecules, and on restricted and unrestricted crystals"
    )


class Response:
    """The products with A and B that a PySCF object provides, with its orbital energy differences."""

    def __init__(self, td: Any, kshift: int = 0) -> None:
        self._td, self.family = td, family_of(td)
        self._module, field = importlib.import_module(f"pyscf.{self.family}"), td._scf
        self.coupled = isinstance(td, self._module.TDHF)
        self.with_k, self.unrestricted = ".k" in self.family, self.family.endswith("uhf")
        self.plain_molecule = self.family in ("tdscf.rhf", "tdscf.uhf")
        self._known = self.plain_molecule and is_pyscfs(td, "gen_vind")
        """Its product needs no probing, and our model resembles it."""
        self.scale = 0.5**0.5 if self.family.endswith("rhf") else 1.0
        """Restricted amplitudes are normalized to ½, for one spin."""
        if self.coupled and kshift:
            raise InputError("PySCF defines a finite momentum (kshift) only for TDA")
        self._vind, gaps = self._product(kshift)
        self.size = gaps.size // (1 + self.coupled)
        self.irreps = self._irreps()
        self.allowed = self._allowed_excitations()
        self._gaps, self._kshift = gaps[self.allowed].real, kshift
        self._norm = float(np.sqrt(np.mean(self._gaps**2)))
        at_gamma = not self.with_k and not np.any(getattr(field, "kpt", 0))
        self.real = at_gamma and not any(np.iscomplexobj(orbitals) for orbitals in field.mo_coeff)

    def _product(self, kshift: int) -> tuple[Any, Array]:
        """On a pure functional `td.gen_vind` is another operator, of order n, in ω²."""
        from pyscf import lib

        td = self._td
        if not any(kind.__name__ == "CasidaTDDFT" for kind in type(td).__mro__):
            return td.gen_vind(td._scf, *[kshift] * self.with_k)
        if not is_pyscfs(td, "gen_vind"):
            raise InputError(f"the gen_vind of {type(td).__name__} is its own, and gives the problem only in ω²")
        if self.family in _MOLECULES:
            return self._module.TDHF.gen_vind(td)
        with lib.temporary_env(td, _gen_vind=partial(self._module.TDHF._gen_vind, td)):
            return self._module.TDHF.gen_vind(td, td._scf)

    def _irreps(self) -> Array | None:
        if self.family not in _MOLECULES or not self._td.mol.symmetry:
            return None
        if self._td.wfnsym is None and not (self.plain_molecule and hasattr(self._td._scf, "get_orbsym")):
            return None
        tables = self._module._get_x_sym_table(self._td)
        return np.concatenate([table.ravel() for table in tables]) if isinstance(tables, tuple) else tables.ravel()

    def _allowed_excitations(self) -> Array:
        """With `wfnsym`, PySCF zeroes the other rows, which would be spurious roots at zero."""
        from pyscf import symm

        allowed, wanted = np.arange(self.size), self._td.wfnsym
        if wanted is not None and self.irreps is not None:
            irrep = symm.irrep_name2id(self._td.mol.groupname, wanted) if isinstance(wanted, str) else wanted
            allowed = np.flatnonzero(self.irreps == irrep % 10)
        if not len(allowed):
            raise InputError(f"there is no excitation to find (wfnsym = {wanted!r})")
        return allowed

    def expand(self, half: Array) -> Array:
        """From our columns to PySCF's rows."""
        full = np.zeros((half.shape[1], self.size), half.dtype)
        full[:, self.allowed] = half.T
        return full

    def problem(self) -> Problem:
        def A(X: Array) -> Array:
            return self._vind(self.expand(X))[:, self.allowed].T

        problem = self._coupled_problem() if self.coupled else self._tamm_dancoff_problem(A, self._gaps)
        if self._known:
            problem._operator.scale = Scale(self._norm, _PRODUCT_NOISE)
        return problem

    def _coupled_problem(self) -> Problem:
        def apply(X: Array, Y: Array) -> tuple[Array, Array]:
            image = self._vind(np.hstack([self.expand(X), self.expand(Y)]))
            return image[:, self.allowed].T, -image[:, self.size + self.allowed].T

        return Problem.from_callback(
            apply, len(self.allowed), real=self.real, diagonal=self._gaps, comm=PETSc.COMM_SELF
        )

    def _tamm_dancoff_problem(self, A: Callable[[Array], Array], gaps: Array) -> Problem:
        def apply(columns: Array, out: Array | None = None) -> Array:
            (image,) = call_host(sites.comm, "PySCF", A, columns)
            if out is not None:
                out[:] = image
            return image

        sites = Layout(Communicator(PETSc.COMM_SELF), [len(self.allowed)])
        diagonal = Diagonal(gaps, np.zeros(sites.size, float if self.real else complex))
        return Problem(of_blocks(space_of(sites, self.real, "A"), apply, None, diagonal), Ordering.by_rank(sites))

    def model(self) -> Problem | None:
        """None where it cannot be made. It only saves time, so no fault of its own may end the solve."""
        from pyscf import lib

        if not (self._known and self.real and self._td.mol.natm):
            return None
        try:
            fit, allowed = MinimalFit(self._td, restricted=not self.unrestricted), self.allowed
            A, plus, minus = (lambda U, sign=sign: fit.apply(self.expand(U), sign)[:, allowed].T for sign in (0, 1, -1))
            diagonal = fit.diagonal()[allowed]
            model = (
                Problem.from_sum_difference(plus, minus, len(allowed), diagonal=diagonal, comm=PETSc.COMM_SELF)
                if self.coupled
                else self._tamm_dancoff_problem(A, diagonal)
            )
        except Exception as error:
            lib.logger.info(self._td, "bsempi goes on without its model preconditioner: %s", error)
            return None
        model._operator.scale = Scale(self._norm, _MODEL_NOISE)
        return model

    def orbitals(self) -> list[tuple[Array, Array]]:
        """The occupied and the virtual ones of each spin, where there are no k-points."""
        field = self._td._scf
        spins = (field.mo_coeff, field.mo_occ, self._td.get_frozen_mask())
        channels = zip(*spins, strict=True) if self.unrestricted else [spins]
        return [(C[:, mask & (filling > 0)], C[:, mask & (filling == 0)]) for C, filling, mask in channels]

    def amplitudes(self, row: Array) -> Any:
        """One half of one state, as in `td.xy`."""
        if self.with_k:
            from pyscf.pbc.lib.kpts_helper import get_kconserv_ria

            field = self._td._scf
            partners = get_kconserv_ria(field.cell, field.kpts)[self._kshift]
            return self._module._unpack(self.scale * row, field.mo_occ, partners)
        parts = by_spin(self.scale * row[None], [(o.shape[1], v.shape[1]) for o, v in self.orbitals()])
        return tuple(part[0] for part in parts) if self.unrestricted else parts[0][0]


def by_spin(rows: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    """Each spin channel's amplitudes, as (states, occupied, virtual)."""
    parts = np.split(rows, np.cumsum([o * v for o, v in shapes])[:-1], axis=1)
    return [part.reshape(len(rows), *shape) for part, shape in zip(parts, shapes, strict=True)]
