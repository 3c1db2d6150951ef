"""The problem to be solved, in whichever form the user has it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arguments import choice, integer
from .._blocks.block import Block
from .._blocks.space import Space
from .._errors import InputError
from .._kernels.stacks import Array
from .._operators import export
from .._operators.balancing import balanced, balancing_factors
from .._operators.misplaced import looks_swapped
from .._operators.operator import Operator
from .._operators.pairing import to_given, to_paired
from .._operators.probing import probe
from .._operators.structure import StructureCheck
from .._parallel.agreement import require_same
from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from .._parallel.lifetime import Closable
from .._parallel.ordering import Ordering
from .._pencil.definiteness import check_diagonal, refuse_swapped
from .._pencil.pencil import Pencil
from . import functions, matrices, validation
from . import general as general_forms
from .matrices import MatrixOptions

_LEAST_SHIFT = 0.02  # of the norm, which keeps the lowest shifted root clear of zero


class Problem(Closable):
    """A definite Bethe–Salpeter problem H = [[A, B], [−B̄, −Ā]]. Make one with a `from_…` method, on all ranks at once.

    Stored matrices are copied into a real form that is at least twice as fast, so later changes to them are not seen.
    Shells, functions, and matrices given with `copy=False` are called as they are. Nothing given is ever changed.
    `close()` or `with` frees the copy. Results stay usable.

    The constructors share these keywords:

    - `diagonal`: Diag(A) or (Diag(A), Diag(B)) of a shell, for the preconditioner. An approximation will do.
    - `comm`: the communicator, where no PETSc Mat says it. The default is PETSc's world.
    - `copy`: False to forgo the fast copy.
    - `repair`: True to symmetrize a stored matrix whose asymmetry is above 1e-4 of its largest entry.
    - `general`: True for any definite Ω = [[A, B], [Bᴴ, D]], whose lower half need not be the conjugate of its upper.
      Its `diagonal` is (Diag(A), Diag(D)).
    """

    def __init__(
        self, operator: Operator, ordering: Ordering, *, notes: list[str] | None = None, symplectic: bool = False
    ) -> None:
        self._held: Operator | None = operator
        self._ordering = ordering
        operator.comm.open_for(operator)  # which lasts as long as the problem or its `omega`
        self._notes, self._symplectic = notes or [], symplectic
        self._general = operator.space.n != ordering.sites.size
        """The operator holds k and −k."""

    @classmethod
    def from_blocks(
        cls, A: Any, B: Any = None, *, diagonal: Any = None, comm: Any = None, copy: bool = True, repair: bool = False
    ) -> Problem:
        """From Hermitian A and symmetric B: PETSc Mats of any type, or NumPy or SciPy matrices whole on every rank."""
        options = MatrixOptions(StructureCheck(validation.communicator(comm, A=A, B=B), repair), copy, diagonal)
        return build(options, matrices.blocks, A, B)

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
        general: bool = False,
    ) -> Problem:
        """From Ω = [[A, B], [B̄, Ā]].

        `ordering` is "stacked" for vectors [X; Y], and "by-rank" where each rank holds its part of X and then its
        part of Y. A nest knows its own.
        """
        options = MatrixOptions(StructureCheck(validation.communicator(comm, Omega=Omega), repair), copy, diagonal)
        return build(
            options,
            general_forms.whole if general else matrices.whole,
            Omega,
            1.0,
            choice(ordering, ("stacked", "by-rank"), "ordering"),
        )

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
        general: bool = False,
    ) -> Problem:
        """From H, such as what `SLEPc.Util.createMatBSE` returns. See `from_omega`."""
        options = MatrixOptions(StructureCheck(validation.communicator(comm, H=H), repair), copy, diagonal)
        return build(
            options,
            general_forms.whole if general else matrices.whole,
            H,
            -1.0,
            choice(ordering, ("stacked", "by-rank"), "ordering"),
        )

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        role: str | None = None,
        b: str | os.PathLike[str] | None = None,
        energies: str | os.PathLike[str] | None = None,
        order: str | None = None,
        dtype: Any = None,
        packed: str | None = None,
        comm: Any = None,
        repair: bool = False,
        general: bool = False,
    ) -> Problem:
        """From Abinit's BSR file, Yambo's ndb.BS_PAR_Q*, or any matrix file. Each rank reads its own part.

        A file whose arrays are called A and B, Omega or H speaks for itself. For any other, `role` is "a", "omega",
        "hamiltonian" or "bsepack", and `b` is the file of B. Without a B the problem is Tamm–Dancoff. The other
        keywords are the keys of a job, in docs/formats.md.
        """
        from .._formats.settings import FileSettings  # these load h5py, which a compiled host must be spared
        from .files import ProblemFiles, locations_of

        team, settings = Communicator(comm), FileSettings.checked(order, dtype, packed)
        if not all(isinstance(name, (str, os.PathLike)) for name in (path, b or "", energies or "")):
            raise InputError("from_file takes the names of files. For arrays use from_blocks")
        role = role or ("a" if b else None)
        role = role and choice(role, ("a", "omega", "hamiltonian", "bsepack", "abinit", "yambo"), "role")
        locations = team.on_root(lambda: locations_of(os.fspath(path), role))
        if (b and role != "a") or (energies and "yambo" not in locations):
            raise InputError("b only goes with role='a', and energies with Yambo's kernel")
        locations |= {key: os.fspath(name) for key, name in (("b", b), ("energies", energies)) if name}
        return from_files(ProblemFiles(locations, settings, team, general), team, repair)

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
        general: bool = False,
    ) -> Problem:
        """From `apply(X, Y)`, which returns (AX + BY, B̄X + ĀY) for a whole block.

        All four are NumPy arrays of this rank's `local_rows` rows (by default PETSc's even split). They are real if
        `real` says that A and B are, and by default of PETSc's scalar type.
        """
        return cls(
            *(general_forms if general else functions).callback(apply, _sites(comm, n, local_rows), real, diagonal)
        )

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
        return cls(*functions.sum_and_difference(plus, minus, _sites(comm, n, local_rows), real, diagonal))

    @property
    def n(self) -> int:
        """The order of A."""
        return self._ordering.sites.size

    @property
    def rows(self) -> range:
        """The rows of X and Y that this rank owns."""
        sites = self._ordering.sites
        return range(sites.start, sites.stop)

    @cached_property
    def omega(self) -> Any:
        """Ω as a PETSc shell Mat with block products, in the order of `Result.vectors`. The first use is collective."""
        if self._general:
            return export.general_omega_mat(self._operator, self._ordering)
        return export.omega_mat(self._operator, self._ordering, self._operator.diagonal)

    @property
    def _operator(self) -> Operator:
        if self._held is None:
            raise InputError("this problem is closed")
        return self._held

    @property
    def _space(self) -> Space:
        """That of the user's vectors."""
        space = self._operator.space
        return Space(self._ordering.sites, space.split) if self._general else space

    def _for_operator(self, block: Block) -> Block:
        return to_paired(block, self._operator.space) if self._general else block

    def _for_user(self, block: Block) -> Block:
        return to_given(block, self._space) if self._general else block

    def _pencil(
        self,
        tol: float,
        tamm_dancoff: bool,
        *,
        negative_root: float | None = None,
        balance: Array | None = None,
        definite: bool = True,
        advice: frozenset[str] = frozenset(),
    ) -> Pencil:
        """A Tamm–Dancoff problem with a root at or below `negative_root` is shifted well above that."""
        operator, ordering = (
            self._operator,
            Ordering.by_rank(self._operator.space.sites) if self._general else self._ordering,
        )
        if not self._symplectic and looks_swapped(operator.comm, operator.diagonal, self.n):
            refuse_swapped(Pencil.of(operator, probe(operator, tol), ordering, symplectic=False))
        omega = self._operator.without_coupling() if tamm_dancoff else self._operator
        omega = omega if balance is None else balanced(omega, balance)
        scale, shift = probe(omega, tol), 0.0
        if negative_root is not None and scale.norm > 0:
            shift = 2 * abs(negative_root) + _LEAST_SHIFT * scale.norm
            omega, scale = omega.shifted(shift), scale._replace(noise=scale.noise * (1 + shift / scale.norm))
        pencil = Pencil.of(omega, scale, ordering, self._symplectic)
        pencil = replace(pencil, shift=shift, balance=balance, paired=self._general, advice=advice)
        if definite or scale.norm == 0:
            check_diagonal(pencil)
        return pencil

    def _balance(self, allowed_spread: float) -> Array | None:
        return balancing_factors(self._operator, allowed_spread) if self._symplectic else None

    def _release(self) -> Any:
        operator, self._held = self._held, None
        if "omega" in vars(self):
            vars(self).pop("omega").destroy()
        return operator and operator.release()

    def __repr__(self) -> str:
        if self._held is None:
            return f"<Problem: closed, n = {self.n}>"
        operator = self._operator
        numbers = "symplectic" if self._symplectic else "real" if operator.space.split else "complex"
        kind = "general " * self._general + operator.kind
        return f"<Problem: {kind} {numbers}, n = {self.n}, on {operator.comm.size} rank(s)>"


def build(options: MatrixOptions, form: Callable[..., tuple[Operator, Ordering]], *args: Any) -> Problem:
    with options.comm.working():
        operator, ordering = form(*args, options)
        operator.may_be_copied = options.copy
        return Problem(operator, ordering, notes=options.check.notes, symplectic=form is matrices.phase_space)


def from_files(files: Any, comm: Communicator, repair: bool, ordering: str = "xxpp") -> Problem:
    """From a `files.ProblemFiles`."""
    problem = build(MatrixOptions(StructureCheck(comm, repair)), files.operator, ordering.replace("xxpp", "stacked"))
    problem._symplectic = "spd" in files.locations
    return problem


def from_matrix(
    M: Any, ordering: str, *, diagonal: Any = None, comm: Any = None, copy: bool = True, repair: bool = False
) -> Problem:
    """The symplectic eigenvalue problem of M."""
    order = choice(ordering, ("xxpp", "xpxp"), "ordering").replace("xxpp", "stacked")
    return build(
        MatrixOptions(StructureCheck(validation.communicator(comm, M=M), repair), copy, diagonal),
        matrices.phase_space,
        M,
        order,
    )


def _sites(comm: Any, n: int, local_rows: int | None) -> Layout:
    team = Communicator(comm)
    require_same(team, (n, local_rows is None), "n, and whether local_rows is given,")
    n = integer(n, "n", 1)
    if local_rows is None:
        return Layout.even(team, n)
    counts = [integer(count, "local_rows", 0) for count in team.collect(local_rows)]
    if np.sum(counts) != n:
        raise InputError(f"local_rows and n disagree: the ranks own {counts} rows, which is not n = {n} in all")
    return Layout(team, counts)
