"""Built-in problems, for trying the solver and for benchmarks. Each rank builds only its own rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._arguments import integer
from ._assembly import real_form
from ._assembly.rows import Rows
from ._assembly.structure import StructureCheck
from ._errors import InputError
from ._models import hbn as _hbn
from ._models import symplectic as _symplectic
from ._models.hbn_fft import FFTOperator
from ._parallel.communicator import Communicator
from ._parallel.layout import Layout
from ._parallel.ordering import Ordering
from ._parallel.runtime import require_complex_build
from ._problem.problem import Problem

__all__ = ["gauss", "hbn", "wiresaw"]


def hbn(grid: int, *, matrix_free: bool = False, comm: Any = None) -> Problem:
    """Return the exciton problem of a boron nitride sheet, in eV, for `solve`.

    Parameters
    ----------
    grid : int
        The k-points form a grid×grid mesh, so n = grid².
    matrix_free : bool
        With True the kernel is applied by FFT, and is never stored.
    comm : communicator, optional
        The default is PETSc's world.

    Raises
    ------
    InputError
        If PETSc was built for real numbers, or the problem does not fit in memory.

    Examples
    --------
    >>> import bsempi
    >>> bsempi.models.hbn(6).n
    36
    """
    team, grid = Communicator(comm), integer(grid, "grid", 1)
    require_complex_build("the hbn model")
    team.require_memory(400.0 * grid**2 / team.size, f"the hbn model on a grid of {grid}")
    if matrix_free:
        operator = FFTOperator(team, grid)
        problem = Problem(operator, Ordering.by_rank(operator.space.sites))
    else:
        blocks = _hbn.DenseBlocks(grid)
        problem = Problem.from_blocks(blocks.rows("A"), blocks.rows("B"), comm=comm)
    return problem


def gauss(n: int, *, seed: int = 0, comm: Any = None) -> Problem:
    """Return a dense matrix of order 2n whose symplectic eigenvalues are 1, 2, …, n, for `williamson`.

    Parameters
    ----------
    n : int
        At least 10.
    seed : int
        It chooses the random symplectic transformation.
    comm : communicator, optional
        The default is PETSc's world.

    Examples
    --------
    >>> import bsempi
    >>> bsempi.williamson(bsempi.models.gauss(20), nev=3).eigenvalues.round(9)
    array([1., 2., 3.])
    """
    n, seed = integer(n, "n", 10), integer(seed, "seed", 0)
    return _from_quarters(n, lambda: _symplectic.gauss(n, seed), comm)


def wiresaw(n: int, *, speed: float = 0.0306, comm: Any = None) -> Problem:
    """Return the gyroscopic system of a wire that moves along its length, for `williamson`.

    Parameters
    ----------
    n : int
        The number of modes.
    speed : float
        The speed of the wire, in units of that of its waves. The system is stable below 1.
    comm : communicator, optional
        The default is PETSc's world.

    Examples
    --------
    >>> import bsempi
    >>> bsempi.williamson(bsempi.models.wiresaw(20, speed=0), nev=2).eigenvalues.round(4)
    array([3.1416, 6.2832])
    """
    if not isinstance(speed, (int, float)) or not np.isfinite(speed):
        raise InputError(f"speed must be a number, not {speed!r}")
    return _from_quarters(integer(n, "n", 1), lambda: _symplectic.wiresaw(n, speed), comm)


def _from_quarters(n: int, make: Any, comm: Any) -> Problem:
    team = Communicator(comm)
    team.require_memory(32.0 * n * n / team.size, f"a dense problem of n = {n}")
    with team.working():
        ordering, quarters = Ordering.named("stacked", Layout.even(team, 2 * n)), make()
        M, labels = Rows("M", (2 * n, 2 * n), False, False, quarters), np.arange(2 * n).reshape(2, n)
        operator = real_form.from_phase_space(ordering.sites, M, quarters, labels, StructureCheck(team))
    return Problem(operator, ordering, symplectic=True)
