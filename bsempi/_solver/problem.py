"""The problem to be solved, in whichever form the user has it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._blocks.communicator import Communicator
from .._blocks.layout import Layout
from .._errors import InputError
from .._operators import export
from .._operators.structure import Inspection
from . import forms, intake
from .forms import Form, Request


class Problem:
    """A definite Bethe–Salpeter problem H = [[A, B], [−B̄, −Ā]]. Make one with a `from_…` method, on all ranks at once.

    Stored matrices are copied into a real form that is at least twice as fast, so later changes to them are not seen.
    Shells, functions, and matrices given with `copy=False` are called as they are. Nothing given is ever changed.

    The constructors share these keywords:

    - `diagonal`: Diag(A) or (Diag(A), Diag(B)) of a shell, for the preconditioner. An approximation will do.
    - `comm`: the communicator, where no PETSc Mat says it. The default is PETSc's world.
    - `copy`: False to forgo the fast copy.
    - `repair`: True to symmetrize a stored matrix whose asymmetry is above 1e-4 of its largest entry.
    """

    def __init__(self, form: Form, *, notes: list[str] | None = None, symplectic: bool = False) -> None:
        self._operator, self._ordering = form
        self._notes, self._symplectic = notes or [], symplectic

    @classmethod
    def from_blocks(
        cls, A: Any, B: Any = None, *, diagonal: Any = None, comm: Any = None, copy: bool = True, repair: bool = False
    ) -> Problem:
        """From Hermitian A and symmetric B: PETSc Mats of any type, or NumPy or SciPy matrices whole on every rank."""
        request = Request(Inspection(intake.communicator(comm, A=A, B=B), repair), copy, diagonal)
        return build(request, forms.blocks, A, B)

    @classmethod
    def from_omega(
        cls,
        Omega: Any,
        *,
        ordering: str = "stacked",
        diagonal: Any = None,
        comm: Any = None,
        copy: bool = True,
        repair: bool = False,
    ) -> Problem:
        """From Ω = [[A, B], [B̄, Ā]].

        `ordering` is "stacked" for vectors [X; Y], and "by-rank" where each rank holds its part of X and then its
        part of Y. A nest knows its own.
        """
        request = Request(Inspection(intake.communicator(comm, Omega=Omega), repair), copy, diagonal)
        return build(request, forms.whole, Omega, 1.0, intake.choice(ordering, ("stacked", "by-rank"), "ordering"))

    @classmethod
    def from_hamiltonian(
        cls,
        H: Any,
        *,
        ordering: str = "stacked",
        diagonal: Any = None,
        comm: Any = None,
        copy: bool = True,
        repair: bool = False,
    ) -> Problem:
        """From H, such as what `SLEPc.Util.createMatBSE` returns. See `from_omega`."""
        request = Request(Inspection(intake.communicator(comm, H=H), repair), copy, diagonal)
        return build(request, forms.whole, H, -1.0, intake.choice(ordering, ("stacked", "by-rank"), "ordering"))

    @classmethod
    def from_callback(
        cls,
        apply: Callable[..., Any],
        n: int,
        *,
        local_rows: int | None = None,
        real: bool | None = None,
        diagonal: Any = None,
        comm: Any = None,
    ) -> Problem:
        """From `apply(X, Y)`, which returns (AX + BY, B̄X + ĀY) for a whole block.

        All four are NumPy arrays of this rank's `local_rows` rows (by default PETSc's even split). They are real if
        `real` says that A and B are, and by default of PETSc's scalar type.
        """
        return cls(forms.callback(apply, _sites(comm, n, local_rows), real, diagonal))

    @classmethod
    def from_sum_difference(
        cls,
        plus: Callable[..., Any],
        minus: Callable[..., Any],
        n: int,
        *,
        local_rows: int | None = None,
        real: bool | None = True,
        diagonal: Any = None,
        comm: Any = None,
    ) -> Problem:
        """From `plus(U)` = (A + B)U and `minus(V)` = (A − B)V. See `from_callback`."""
        return cls(forms.sum_and_difference(plus, minus, _sites(comm, n, local_rows), real, diagonal))

    @property
    def n(self) -> int:
        """The order of A."""
        return self._operator.space.n

    @property
    def rows(self) -> range:
        """The rows of X and Y that this rank owns."""
        sites = self._operator.space.sites
        return range(sites.start, sites.stop)

    @cached_property
    def omega(self) -> Any:
        """Ω as a PETSc shell Mat with block products, in the order of `Result.vectors`. The first use is collective."""
        return export.omega_mat(self._operator, self._ordering, self._operator.diagonal)

    def __repr__(self) -> str:
        operator = self._operator
        numbers = "symplectic" if self._symplectic else "real" if operator.space.split else "complex"
        return f"<Problem: {operator.kind} {numbers}, n = {self.n}, on {operator.comm.size} rank(s)>"


def build(request: Request, form: Callable[..., Form], *args: Any) -> Problem:
    with request.comm.working():
        operator, ordering = form(*args, request)
        operator.may_be_copied = request.copy
        return Problem((operator, ordering), notes=request.inspection.notes, symplectic=form is forms.phase_space)


def from_matrix(
    M: Any, ordering: str, *, diagonal: Any = None, comm: Any = None, copy: bool = True, repair: bool = False
) -> Problem:
    """The symplectic eigenvalue problem of M."""
    order = intake.choice(ordering, ("xxpp", "xpxp"), "ordering").replace("xxpp", "stacked")
    return build(
        Request(Inspection(intake.communicator(comm, M=M), repair), copy, diagonal), forms.phase_space, M, order
    )


def _sites(comm: Any, n: int, local_rows: int | None) -> Layout:
    team = Communicator(comm)
    intake.require_same(team, (n, local_rows is None), "n, and whether local_rows is given,")
    n = intake.integer(n, "n", 1)
    if local_rows is None:
        return Layout.even(team, n)
    counts = [intake.integer(count, "local_rows", 0) for count in team.collect(local_rows)]
    if np.sum(counts) != n:
        raise InputError(f"local_rows and n disagree: the ranks own {counts} rows, which is not n = {n} in all")
    return Layout(team, counts)
