"""What `solve` and `williamson` return."""

from __future__ import annotations

import html
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from .._arguments import choice, integer
from .._errors import InputError
from .._kernels.stacks import Array
from .._methods.eigenpairs import Reason
from .._methods.run import Iteration
from .._parallel.lifetime import Closable
from .._problem.block_cyclic import checked_layout
from .vectors import Vectors

_MOST_SHOWN_ROWS = 40  # A longer table would fill a notebook.


class Counts(dict[str, int]):
    """It lists what a solve has done. The bytes that were gathered can also be read where there were none."""

    def __missing__(self, name: str) -> int:
        if name != "gathered_bytes":
            raise KeyError(name)
        return 0


@dataclass(eq=False)
class Solution(Closable):
    """What `Result` and `WilliamsonResult` have in common. `Result` describes the members."""

    eigenvalues: Array
    residuals: Array
    converged: bool
    reason: Reason
    iterations: int
    method: str
    preconditioner: str
    message: str
    norm: float = field(repr=False)
    history: list[Iteration] = field(repr=False)
    counts: dict[str, int] = field(repr=False)
    timings: dict[str, float] = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    below: int | None = field(repr=False)
    learned: list[str] = field(repr=False)
    _answered: bool = field(repr=False)
    """It has converged or, where no tolerance was named, is as accurate as the rounding in the operator allows."""
    _repaired: bool = field(repr=False)
    _held: Vectors | None = field(repr=False)
    _MATS: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        self._vectors.space.comm.open_for(self)

    @property
    def _vectors(self) -> Vectors:
        if self._held is None:
            raise InputError("this result is closed, and its vectors are freed; gather them before closing it")
        return self._held

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to an HDF5 file, which `load_result` reads. Call it on all ranks.

        A file of that name is replaced once the new one is whole. In a folder, the file is called result.h5.
        """
        from .saving import save  # it loads h5py, which a compiled host must be spared

        save(self, Path(path))

    def _repr_html_(self) -> str:
        """A notebook shows this table."""
        pairs = enumerate(zip(self.eigenvalues, self.residuals, strict=True), start=1)
        rows = [f"<tr><td>{j}</td><td>{value:.15g}</td><td>{residual:.1e}</td></tr>" for j, (value, residual) in pairs]
        if len(rows) > _MOST_SHOWN_ROWS:
            rows[_MOST_SHOWN_ROWS // 2 : -_MOST_SHOWN_ROWS // 2] = ["<tr><td>…</td><td></td><td></td></tr>"]
        head = "<tr><th></th><th>eigenvalue</th><th>residual</th></tr>"
        return f"<table>{head}{''.join(rows)}</table><p>{html.escape(self.message)}</p>"

    def _release(self) -> Any:
        held, self._held = self._held, None
        for name in self._MATS:
            getattr(self, name).destroy()
        return held and held.space.comm.close_for(self)


@dataclass(eq=False)
class Result(Solution):
    """The states H[X; Y] = [X; Y]Λ that `solve` has found.

    The members are the same on every rank, apart from the timings and the counts of messages. Call the methods on all
    ranks. `close()`, or the end of a `with` block, frees the vectors, and the other members stay readable.

    Attributes
    ----------
    X, Y : PETSc.Mat
        The halves of the eigenvectors, as dense n×nev matrices with the row layout of A. They are normalized so that
        XᴴX − YᴴY = I and XᵀY = YᵀX.
    eigenvalues : ndarray
        The eigenvalues, in ascending order.
    residuals : ndarray
        The residual of each state, by the criterion that was asked for. Fresh products with Ω have measured or
        confirmed it.
    converged : bool
        Every residual meets the tolerance, and the checks for a missed root have found none.
    reason : Reason
        Why the solve ended.
    message : str
        The same in words, with the figures. It also says if `nev` is known to cut through a degenerate level.
    iterations : int
        The number of iterations of all stages.
    method : str
        The methods that ran, in order. It names any step that formed, gathered or factored Ω.
    learned : list of str
        What the solve has found out that its plan could not know. If it is empty, `method` is the planned one.
    preconditioner : str
        The preconditioners that ran, in order.
    norm : float
        The estimate of ‖Ω‖ in the normalized residual.
    history : list of Iteration
        What the monitor was shown.
    counts, timings : dict
        The products, reductions and flops, and this rank's seconds in each phase.
    options : dict
        The options that were in force, after those of PETSc's database.
    below : int or None
        The number of states that `above` has set aside, where they were counted.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> result = bsempi.solve(bsempi.Problem.from_blocks(np.diag([5.0, 13.0]), np.diag([3.0, 5.0])), nev=2)
    >>> X, Y = result.gather()
    >>> result.converged, np.allclose(X.T @ X - Y.T @ Y, np.eye(2))
    (True, True)
    """

    X: Any = field(init=False, repr=False)
    Y: Any = field(init=False, repr=False)
    _MATS = ("X", "Y")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.X, self.Y = map(self._vectors.space.sites.dense_mat, self._vectors.halves_for_mats())

    def gather(self, kind: str = "right") -> tuple[Array, Array]:
        """Return (X, Y) as n×nev NumPy arrays on every rank.

        They are real if A and B are. `vectors` describes `kind`.
        """
        halves = map(self._vectors.ordering.sites.gather, self._halves(kind, slice(None)))
        top, bottom = (np.require(half, requirements="O").T for half in halves)  # never a view of the result's own
        return top, bottom

    def block_cyclic(
        self, *, grid: tuple[int, int], block: tuple[int, int] | int, order: str = "row", kind: str = "right"
    ) -> tuple[Array, Array]:
        """Return this rank's entries of the n×nev matrices X and Y, as ScaLAPACK holds them, in Fortran order.

        The layout is given as for `Problem.from_block_cyclic`, and need not be that of the problem. The arrays are
        real if A and B are. `vectors` describes `kind`.
        """
        sites = self._vectors.ordering.sites
        layout = checked_layout(sites.comm, grid, block, order)
        shape = layout.shape(sites.comm.rank, sites.size, len(self.eigenvalues))
        X, Y = (
            layout.from_rows(half.T, sites, np.empty(shape, half.dtype, "F"))
            for half in self._halves(kind, slice(None))
        )
        return X, Y

    def vectors(self, kind: str = "right") -> Any:
        """Return the eigenvectors as a dense 2n×nev PETSc Mat, laid out as the vectors of the matrix that was given.

        For a problem made from A and B, the layout is that of `SLEPc.Util.createMatBSE`.

        Parameters
        ----------
        kind : str
            "right" gives [X; Y], and "left" gives [X; −Y]. For the eigenvalues −λ, "partner" gives the right vectors
            [Ȳ; X̄], and "left-partner" gives [−Ȳ; X̄]. Left and right vectors are biorthonormal.
        """
        return self._vectors.ordering.host.dense_mat(self._vectors.ordering.join(*self._halves(kind, slice(None))))

    def vector(self, index: int, kind: str = "right") -> Any:
        """Return the column `index` of `vectors(kind)` as a PETSc Vec. The first column has the index 0."""
        if integer(index, "index", 0) >= len(self.eigenvalues):
            raise InputError(f"index = {index} is past the last of the {len(self.eigenvalues)} states")
        return self._vectors.ordering.host.vec(
            self._vectors.ordering.join(*self._halves(kind, slice(index, index + 1)))[0]
        )

    def _halves(self, kind: str, pairs: slice) -> tuple[Array, Array]:
        kind = choice(kind, ("right", "left", "partner", "left-partner"), "kind")
        if kind.endswith("partner") and self._vectors.general:
            raise InputError("the eigenvalues of a general problem have no partners; those of −k are another problem")
        X, Y = self._vectors.halves(pairs)
        Y = -Y if kind.startswith("left") else Y
        return (Y.conj(), X.conj()) if kind.endswith("partner") else (X, Y)


@dataclass(eq=False)
class WilliamsonResult(Solution):
    """The symplectic eigenvalues and vectors that `williamson` has found: SᵀJS = J and SᵀMS = diag(Λ, Λ).

    Apart from X and Y, it has the members that `Result` describes.

    Attributes
    ----------
    S : PETSc.Mat
        A dense 2n×2nev matrix with the row layout of M. Its columns j and nev + j belong to the eigenvalue j.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> M = np.diag([1.0, 4.0])
    >>> S = bsempi.williamson(M, nev=1).gather()
    >>> np.allclose(S.T @ M @ S, 2 * np.eye(2))
    True
    """

    S: Any = field(init=False, repr=False)
    _MATS = ("S",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.S = self._vectors.ordering.host.dense_mat(self._columns())

    def gather(self) -> Array:
        """Return S as a real NumPy array on every rank. Call it on all ranks."""
        return np.array(self._vectors.ordering.host.gather(self._columns()).T)

    def _columns(self) -> Array:
        S = self._vectors.ordering.join(*self._vectors.block.phase_space())
        return np.concatenate([S[:, 0], S[:, 1]])
