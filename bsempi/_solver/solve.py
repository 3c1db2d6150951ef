"""The two entry points."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, cast

from .._errors import InputError
from .._methods.run import Iteration
from .._problem.problem import Problem, from_matrix
from .._results.result import Result, WilliamsonResult
from .._strategy.options import Options
from .call import call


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
) -> Result:
    """The `nev` smallest positive eigenpairs. Call it on all ranks of the problem's communicator.

    - `tol`, `criterion`: each r = Ωz − λC_n z must have ‖r‖/‖z‖ at most `tol` times ‖Ω‖ + λ ("normalized"),
      λ ("relative") or 1 ("absolute"). Without a `tol` it is 1e-14, or what the rounding of the products allows.
    - `method`: "default" and "auto" choose; or "adaptive", "cihl", "omega-ihl" or "c" (LOBPCG), "gd" (Davidson),
      "lanczos", "slepc" or "dense".
    - `preconditioner`: a name, a cheaper `Problem` of the same size, a PETSc PC or KSP of order n or 2n, or a function
      (R_X, R_Y, θ) ↦ (W_X, W_Y).
    - `block_size`: one block of this size, in place of a block that may grow, or of a window that moves.
    - `initial`: a result or (X, Y) to start from.
    - `deflate`: results or (X, Y) of pairs already found, to get the next `nev`.
    - `monitor`: called with each `Iteration`. It stops the solve by returning True.
    - `raise_unconverged`: False to get the best iterate returned, rather than inside a `NotConvergedError`.
    - `tamm_dancoff`: solve with B = 0.
    - `orthogonalization`: "svqb", "cgs2" or "mgs2", in the C_n inner product.
    - `slepc_variant`: "shao", "gruning" or "projected".
    - `above`: the lowest eigenvalues above this energy. A small one passes zero modes, for which Ω may be singular.
    - `options_prefix`: PETSc options under it, such as -bse_nev, override these arguments. None ignores them.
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
    **options: Any,
) -> WilliamsonResult:
    """The `nev` smallest symplectic eigenvalues of a real symmetric positive definite M of order 2n.

    M is a PETSc Mat of any type, or a NumPy or SciPy matrix that is whole on every rank. `ordering` says whether its
    rows are all positions and then all momenta ("xxpp"), or alternate ("xpxp"); the rows of S follow it. `diagonal`
    is that of M, for a shell. The other options are those of `Problem` and `solve`, except that `initial` and
    `deflate` also take an S, and a preconditioning function maps one array of M's rows: (R, θ) ↦ W.
    """
    extras = {
        name: options.pop(name) for name in ("initial", "deflate", "monitor", "raise_unconverged") if name in options
    }
    if unknown := set(options) - {*Options().plain(), "options_prefix"}:
        raise TypeError(f"williamson() got an unexpected keyword argument {unknown.pop()!r}")
    if isinstance(M, Problem) and not M._symplectic:
        raise InputError("this problem is a Bethe–Salpeter problem; pass it to solve")
    keywords: dict[str, Any] = {"diagonal": diagonal, "comm": comm, "copy": copy, "repair": repair}
    with nullcontext(M) if isinstance(M, Problem) else from_matrix(M, ordering, **keywords) as problem:
        return cast(WilliamsonResult, call(problem, Options(nev, **options), **extras))
