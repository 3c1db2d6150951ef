"""The problem to be solved, in whichever form the user has it."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._arguments import choice, integer
from .._assembly.structure import StructureCheck
from .._blocks.block import Block
from .._blocks.space import Space
from .._errors import InputError
from .._operators import export
from .._operators.operator import Operator
from .._operators.pairing import to_given, to_paired
from .._parallel import limits
from .._parallel.agreement import require_same
from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from .._parallel.lifetime import Closable
from .._parallel.ordering import Ordering
from . import block_cyclic, functions, matrices, validation
from . import general as general_forms
from .matrices import MatrixOptions


class Problem(Closable):
    """A Bethe–Salpeter Hamiltonian H = [[A, B], [−B̄, −Ā]] whose Ω = [[A, B], [B̄, Ā]] is positive definite.

    Make one with a `from_…` method, on all ranks at once. Stored matrices are copied into the form that is fastest,
    so later changes to them are not seen. PETSc shell matrices, functions, and matrices given with
    `copy=False` are called as they are. Nothing that you pass is changed. `close()`, or the end of a `with` block,
    frees the copy, and results stay usable after that.

    The constructors share these parameters.

    Parameters
    ----------
    diagonal : array or pair of arrays, optional
        Diag(A), or (Diag(A), Diag(B)), where the matrix itself does not give it. The preconditioner is made from it, so
        an approximation will do. For a general problem it is (Diag(A), Diag(D)).
    comm : MPI or PETSc communicator, optional
        The ranks that share the problem, where no PETSc Mat says so. The default is PETSc's world.
    copy : bool
        With False the matrix is never copied, gathered or factored, unless you name a method that needs it. A large
        dense problem then takes about three times as long.
    repair : bool
        Asymmetry up to 1e-4 of the largest entry is always averaged away. With True, so is noise up to 1e-2, and an
        empty triangle is filled from the other one.
    general : bool
        With True, Ω = [[A, B], [Bᴴ, D]] has independent lower blocks: D need not equal Ā, nor B be symmetric.

    Raises
    ------
    InputError
        If the shapes do not fit, an entry is not finite, or a block lacks its symmetry.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> with bsempi.Problem.from_blocks(5 * np.eye(4), 3 * np.eye(4)) as problem:
    ...     problem.n, bsempi.solve(problem, nev=1).eigenvalues.round(12)
    (4, array([4.]))
    """

    def __init__(
        self, operator: Operator, ordering: Any = None, *, notes: list[str] | None = None, symplectic: bool = False
    ) -> None:
        if not isinstance(operator, Operator):
            raise InputError("make a problem from its matrices with Problem.from_blocks(A, B), or another from_ method")
        limits.require_petsc_indices(operator.space.n, operator.comm.size)
        self._held: Operator | None = operator
        self._ordering: Ordering = ordering
        self._crystal: Any = None
        """What the files of Yambo or Abinit say beyond the matrices, as a `Crystal`."""
        operator.comm.open_for(operator)  # which lasts as long as the problem or its `omega`
        self._notes, self._symplectic, self._repaired = notes or [], symplectic, False
        self._general = operator.space.n != ordering.sites.size
        """A general problem is solved as one of twice the order, which holds the momenta k and −k."""

    @classmethod
    def from_blocks(
        cls, A: Any, B: Any = None, *, diagonal: Any = None, comm: Any = None, copy: bool = True, repair: bool = False
    ) -> Problem:
        """Make the problem from its blocks. See `Problem` for the keywords and the errors.

        Parameters
        ----------
        A, B : PETSc Mat in host memory, NumPy array, SciPy sparse matrix or LinearOperator
            A is Hermitian and B is symmetric, both of order n. NumPy's and SciPy's are whole on every rank.
            Without B the problem is Tamm–Dancoff.

        Examples
        --------
        >>> import numpy as np, bsempi
        >>> bsempi.Problem.from_blocks(np.diag([1.0, 2.0]), 0.1 * np.ones((2, 2))).n
        2
        """
        options = MatrixOptions(StructureCheck(validation.communicator(comm, A=A, B=B), repair), copy, diagonal)
        return build(options, matrices.blocks, A, B)

    @classmethod
    def from_local_rows(cls, A_rows: Any, B_rows: Any = None, *, comm: Any = None, repair: bool = False) -> Problem:
        """Make the problem from each rank's own rows of A and B. See `Problem` for the keywords and the errors.

        Parameters
        ----------
        A_rows, B_rows : NumPy array or SciPy sparse matrix
            This rank's rows, with all n columns. Those of rank 0 come first, and a rank may have none.

        Examples
        --------
        >>> import numpy as np, bsempi
        >>> from mpi4py import MPI
        >>> rows = np.array_split(np.diag([1.0, 2.0, 3.0]), MPI.COMM_WORLD.size)[MPI.COMM_WORLD.rank]
        >>> bsempi.Problem.from_local_rows(rows, comm=MPI.COMM_WORLD).n
        3
        """
        return build(MatrixOptions(StructureCheck(Communicator(comm), repair)), matrices.local_blocks, A_rows, B_rows)

    @classmethod
    def from_block_cyclic(
        cls,
        A_local: Any,
        B_local: Any = None,
        *,
        n: int,
        grid: tuple[int, int],
        block: tuple[int, int] | int,
        order: str = "row",
        comm: Any = None,
        copy: bool = True,
        repair: bool = False,
    ) -> Problem:
        """Make the problem from A and B as ScaLAPACK holds them. See `Problem` for the other keywords and the errors.

        Parameters
        ----------
        A_local, B_local : NumPy array
            This rank's entries, of both triangles. Further rows are taken as the padding of a leading dimension, and
            are not read. A rank that holds no entries may give None.
        n : int
            The order of A.
        grid : pair of int
            The rows and the columns of the grid of ranks. Any ranks beyond it hold nothing.
        block : pair of int, or int
            The rows and the columns of a block. The first block is on rank 0.
        order : str
            How BLACS numbers the ranks of the grid: along a "row" first, or down a "column".

        Examples
        --------
        >>> import numpy as np, bsempi
        >>> from mpi4py import MPI
        >>> rank, ranks = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
        >>> local = np.diag(np.arange(1.0, 9.0))[np.arange(8) // 2 % ranks == rank]
        >>> problem = bsempi.Problem.from_block_cyclic(local, n=8, grid=(ranks, 1), block=(2, 2))
        >>> bsempi.solve(problem, nev=2).eigenvalues.round(12)
        array([1., 2.])
        """
        options = MatrixOptions(StructureCheck(Communicator(comm), repair), copy)
        layout = block_cyclic.checked_layout(options.comm, grid, block, order)
        return build(options, block_cyclic.blocks, A_local, B_local, n, layout)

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
        """Make the problem from Ω = [[A, B], [B̄, Ā]]. See `Problem` for the other keywords and the errors.

        Parameters
        ----------
        Omega : PETSc Mat, NumPy array or SciPy sparse matrix
            Its order is 2n.
        ordering : str
            "stacked" for vectors [X; Y]. "by-rank" where each rank holds its part of X and then its part of Y. A PETSc
            nest knows its own ordering.

        Examples
        --------
        >>> import bsempi
        >>> bsempi.solve(bsempi.Problem.from_omega([[5.0, 3.0], [3.0, 5.0]]), nev=1).eigenvalues.round(12)
        array([4.])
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
        """Make the problem from H, such as `SLEPc.Util.createMatBSE` returns. The parameters are those of `from_omega`.

        Examples
        --------
        >>> import bsempi
        >>> bsempi.solve(bsempi.Problem.from_hamiltonian([[5.0, 3.0], [-3.0, -5.0]]), nev=1).eigenvalues.round(12)
        array([4.])
        """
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
        scissor: str | float | None = None,
        order: str | None = None,
        dtype: Any = None,
        packed: str | None = None,
        comm: Any = None,
        repair: bool = False,
        general: bool = False,
    ) -> Problem:
        """Read the problem from files. Each rank reads its own part. See `Problem` for the other keywords.

        Parameters
        ----------
        path : str or path
            Abinit's BSR file, Yambo's ndb.BS_PAR_Q*, or a matrix in any format of docs/formats.md.
        role : str, optional
            What the matrix is: "a", "omega", "hamiltonian" or "bsepack". A file whose arrays are called A and B, Omega
            or H needs none.
        b : str or path, optional
            The file of B. Without a B the problem is Tamm–Dancoff.
        energies : str or path, optional
            The transition energies, which the kernels of Yambo 5.2 lack.
        scissor : str or float, optional
            For Yambo's kernel, in place of the scissor of its last run: a shift in eV, or "stored" for the energies
            that the kernel was made with.
        order, dtype, packed : optional
            How a file that does not say so is laid out: by rows ("c") or by columns ("fortran"), the type of its
            numbers, and the order of a packed triangle.

        Examples
        --------
        >>> import tempfile, numpy as np, bsempi
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/kernel.npz", A=5 * np.eye(3), B=3 * np.eye(3))
        ...     bsempi.Problem.from_file(f"{folder}/kernel.npz").n
        3
        """
        from .._formats.settings import FileSettings  # these load h5py, which a compiled host must be spared
        from .._formats.yambo.energies import checked_scissor
        from .files import ProblemFiles, locations_of

        team, settings = Communicator(comm), FileSettings.checked(order, dtype, packed)
        if not all(isinstance(name, (str, os.PathLike)) for name in (path, b or "", energies or "")):
            raise InputError("from_file takes the names of files. For arrays use from_blocks")
        role = role or ("a" if b else None)
        role = role and choice(role, ("a", "omega", "hamiltonian", "bsepack", "abinit", "yambo"), "role")
        locations = team.on_root(lambda: locations_of(os.fspath(path), role))
        if (b and role != "a") or ((energies or scissor is not None) and "yambo" not in locations):
            raise InputError("b only goes with role='a', and energies and scissor with Yambo's kernel")
        if energies and scissor is not None:
            raise InputError("energies and scissor both set the transition energies. Give one of them")
        locations |= {key: os.fspath(name) for key, name in (("b", b), ("energies", energies)) if name}
        shift = None if scissor is None else checked_scissor(scissor)
        return from_files(ProblemFiles(locations, settings, team, general, shift), team, repair)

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
        """Make the problem from a function that applies Ω. See `Problem` for the other keywords.

        Parameters
        ----------
        apply : function
            `apply(X, Y)` returns (AX + BY, B̄X + ĀY). All four are NumPy arrays of this rank's rows, with many columns.
        n : int
            The order of A.
        local_rows : int, optional
            The number of rows on this rank. The default is PETSc's even split.
        real : bool, optional
            Whether A and B are real, so that the arrays are. The default follows PETSc's scalar type.

        Examples
        --------
        >>> import bsempi
        >>> problem = bsempi.Problem.from_callback(lambda X, Y: (5 * X + 3 * Y, 3 * X + 5 * Y), n=10, real=True)
        >>> bsempi.solve(problem, nev=1).eigenvalues.round(12)
        array([4.])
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
        """Make the problem from `plus(U)` = (A + B)U and `minus(V)` = (A − B)V. The rest is as for `from_callback`.

        Examples
        --------
        >>> import bsempi
        >>> problem = bsempi.Problem.from_sum_difference(lambda U: 8 * U, lambda V: 2 * V, n=10)
        >>> bsempi.solve(problem, nev=1).eigenvalues.round(12)
        array([4.])
        """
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
        """The space of the user's vectors."""
        space = self._operator.space.full
        return Space(self._ordering.sites, space.split) if self._general else space

    def _for_operator(self, block: Block) -> Block:
        return to_paired(block, self._operator.space.full) if self._general else block

    def _for_user(self, block: Block) -> Block:
        return to_given(block, self._space) if self._general else block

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
        kind = f"general {operator.storage.name}" if self._general else operator.storage.name
        return f"<Problem: {kind} {numbers}, n = {self.n}, on {operator.comm.size} rank(s)>"


def build(options: MatrixOptions, form: Callable[..., tuple[Operator, Ordering]], *args: Any) -> Problem:
    with options.comm.working():
        operator, ordering = form(*args, options)
        operator.may_be_copied = options.copy
        problem = Problem(operator, ordering, notes=options.check.notes, symplectic=form is matrices.phase_space)
    problem._repaired = bool(options.check.notes)
    return problem


def from_files(files: Any, comm: Communicator, repair: bool, ordering: str = "xxpp") -> Problem:
    """From a `files.ProblemFiles`."""
    problem = build(MatrixOptions(StructureCheck(comm, repair)), files.operator, ordering.replace("xxpp", "stacked"))
    problem._symplectic, problem._crystal = "spd" in files.locations, files.crystal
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
