"""The two entry points."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypedDict, Unpack, cast

from .._errors import InputError
from .._methods.run import Iteration
from .._problem.problem import Problem, from_matrix
from .._results.result import Result, WilliamsonResult
from .._strategy.options import Options
from .call import call


class Keywords(TypedDict, total=False):
    """The options of `solve` that `williamson` passes on."""

    tol: float | None
    method: str
    preconditioner: Any
    max_iterations: int
    block_size: int | None
    seed: int
    criterion: str
    tamm_dancoff: bool
    orthogonalization: str
    slepc_variant: str
    options_prefix: str | None
    above: float | None
    up_to: float | None


def solve(
    problem: Problem,
    nev: int | None = None,
    *,
    tol: float | None = None,
    method: str = Options.method,
    preconditioner: Any = Options.preconditioner,
    max_iterations: int = Options.max_iterations,
    block_size: int | None = None,
    initial: Any = None,
    seed: int = Options.seed,
    monitor: Callable[[Iteration], Any] | None = None,
    raise_unconverged: bool = True,
    deflate: Any = None,
    criterion: str = Options.criterion,
    tamm_dancoff: bool = False,
    orthogonalization: str = Options.orthogonalization,
    slepc_variant: str = Options.slepc_variant,
    options_prefix: str | None = Options.options_prefix,
    above: float | None = None,
    up_to: float | None = None,
) -> Result:
    """Find the smallest positive eigenvalues λ of H = [[A, B], [−B̄, −Ā]], with their eigenvectors z = [X; Y].

    Call it on all ranks of the problem's communicator, with the same options.

    Parameters
    ----------
    problem : Problem
        The Hamiltonian.
    nev : int, optional
        The number of states. Give either this or `up_to`.
    tol : float, optional
        The largest residual that is accepted. The default is 1e-14, or as small as the rounding in the operator allows.
    method : str
        "default" and "auto" choose one. "adaptive", "cihl", "omega-ihl" and "c" are variants of LOBPCG, "gd" is
        Davidson's method, and the others are "lanczos", "slepc" and "dense".
    preconditioner : str, Problem, PETSc PC or KSP, or function
        A name from docs/python.md, a cheaper `Problem` of the same size, a PC or KSP of order n or 2n, or a function
        that maps the residuals and Ritz values (R_X, R_Y, θ) to directions (W_X, W_Y).
    max_iterations : int
        The most iterations of each stage of the solve.
    block_size : int, optional
        Iterate on exactly this many states. By default the block is chosen, and grows where a cluster needs it.
    initial : Result or (X, Y), optional
        Vectors to start from, such as the result for a nearby problem.
    seed : int
        The seed of the random start.
    monitor : function, optional
        It is called with each `Iteration`, and with the last one again while a search for lower roots runs. It stops
        the solve by returning True.
    raise_unconverged : bool
        With False, states that have not converged are returned, and no `NotConvergedError` is raised.
    deflate : Result, (X, Y), or a list of them, optional
        States that are already known. The solve returns the next ones.
    criterion : str
        With r = Ωz − λC_n z, the ratio ‖r‖/‖z‖ must be at most `tol` times ‖Ω‖ + λ ("normalized"), λ ("relative")
        or 1 ("absolute").
    tamm_dancoff : bool
        Solve with B = 0. Negative roots are then returned too, with an `InstabilityWarning`.
    orthogonalization : str
        "svqb", "cgs2" or "mgs2": how LOBPCG makes its basis orthonormal in the C_n inner product.
    slepc_variant : str
        "shao", "gruning" or "projected": the Lanczos method that `method="slepc"` uses.
    options_prefix : str or None
        PETSc options with this prefix, such as -bse_nev, override these arguments. With None they are ignored.
    above : float, optional
        Return only eigenvalues above this energy. A small value leaves out zero modes, for which Ω may be singular.
    up_to : float, optional
        Return every eigenvalue up to this energy. There may be none.

    Returns
    -------
    Result
        The eigenvalues in ascending order, the vectors, the residuals, and how the solve went.

    Raises
    ------
    InputError
        If an option is not valid, or fewer than `nev` eigenvalues exist.
    NotDefiniteError
        If Ω is not positive definite.
    NotConvergedError
        If the tolerance was not reached. The error holds the best states so far.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> problem = bsempi.Problem.from_blocks(np.diag([5.0, 13.0, 17.0]), np.diag([3.0, 5.0, 8.0]))
    >>> bsempi.solve(problem, nev=2).eigenvalues.round(12)
    array([ 4., 12.])
    >>> bsempi.solve(problem, above=5, up_to=20).eigenvalues.round(12)
    array([12., 15.])
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve takes a Problem, such as Problem.from_blocks(A, B), not {type(problem).__name__}")
    if problem._symplectic:
        raise InputError("this problem is a positive definite matrix; pass it to williamson")
    options = Options(
        nev,
        tol,
        method,
        preconditioner,
        max_iterations,
        block_size,
        seed,
        criterion,
        tamm_dancoff,
        orthogonalization,
        slepc_variant,
        options_prefix,
        above,
        up_to,
    )
    extras = {"initial": initial, "deflate": deflate, "monitor": monitor, "raise_unconverged": raise_unconverged}
    return cast(Result, call(problem, options, **extras))


def williamson(
    M: Any,
    nev: int | None = None,
    *,
    ordering: str = "xxpp",
    diagonal: Any = None,
    comm: Any = None,
    copy: bool = True,
    repair: bool = False,
    initial: Any = None,
    deflate: Any = None,
    monitor: Callable[[Iteration], Any] | None = None,
    raise_unconverged: bool = True,
    **options: Unpack[Keywords],
) -> WilliamsonResult:
    """Find the smallest symplectic eigenvalues Λ of M, and columns S with SᵀJS = J and SᵀMS = diag(Λ, Λ).

    Call it on all ranks of the matrix's communicator, with the same options.

    Parameters
    ----------
    M : PETSc Mat in host memory, NumPy array, SciPy sparse matrix, or a symplectic problem from `models`
        It is real, symmetric and positive definite, of order 2n. NumPy and SciPy matrices are whole on every rank.
    nev : int, optional
        The number of eigenvalues. Give either this or `up_to`.
    ordering : str
        "xxpp" if M has all positions and then all momenta, and "xpxp" if they alternate. The rows of S follow it.
    diagonal : array, optional
        The diagonal of M, where M itself does not give it.
    comm, copy, repair
        As for `Problem`.
    initial, deflate
        As for `solve`. They may also be an array S.
    monitor, raise_unconverged, **options
        As for `solve`, but without `tamm_dancoff`. A preconditioning function maps (R, θ) to W, in the rows of M.

    Returns
    -------
    WilliamsonResult
        The eigenvalues in ascending order, S, the residuals, and how the solve went.

    Raises
    ------
    InputError, NotDefiniteError, NotConvergedError
        As for `solve`.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> bsempi.williamson(np.diag([1.0, 4.0, 4.0, 9.0]), nev=2).eigenvalues.round(12)
    array([2., 6.])
    """
    if unknown := set(options) - set(Keywords.__annotations__):
        raise TypeError(f"williamson() got an unexpected keyword argument {unknown.pop()!r}")
    if isinstance(M, Problem) and not M._symplectic:
        raise InputError("this problem is a Bethe–Salpeter problem; pass it to solve")
    keywords: dict[str, Any] = {"diagonal": diagonal, "comm": comm, "copy": copy, "repair": repair}
    extras = {"initial": initial, "deflate": deflate, "monitor": monitor, "raise_unconverged": raise_unconverged}
    with nullcontext(M) if isinstance(M, Problem) else from_matrix(M, ordering, **keywords) as problem:
        return cast(WilliamsonResult, call(problem, Options(nev, **options), **extras))
