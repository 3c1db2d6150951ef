"""TDA, TDHF and TDDFT."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._errors import NotConvergedError, NotDefiniteError
from ..._kernels.stacks import Array
from ..._results.result import Result
from ..._solver.solve import solve as _solve
from .irreps import purified
from .response import Response, family_of

TOLERANCE = 1e-10  # This default lies well above the noise that the screening of integrals leaves.
_DIRECT = ("dense", "lanczos", "slepc")  # methods that take no preconditioner
_LEVEL_WIDTH = 1e-8  # States within so many hartree are one level, even at the tightest tolerance.


def solve(td: Any, nstates: int | None = None, **options: Any) -> Result:
    """Solve a PySCF response problem in place of `td.kernel()`, and fill in `td.e`, `td.xy` and `td.converged`.

    Parameters
    ----------
    td : a PySCF TDHF, TDDFT or TDA object
        As in PySCF, roots up to `td.positive_eig_threshold` are left out.
    nstates : int, optional
        The number of states, by default `td.nstates`. No more are returned than there are excitations.
    **options
        Those of `bsempi.solve`.

    Returns
    -------
    Result
        With k-points it is the result of the last `kshift`.

    Raises
    ------
    InputError, NotDefiniteError, NotConvergedError
        As for `bsempi.solve`.

    Examples
    --------
    >>> import bsempi.pyscf
    >>> from pyscf import gto, scf
    >>> mean_field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0)).run()
    >>> td = mean_field.TDHF()
    >>> bsempi.pyscf.solve(td, nstates=2).converged, len(td.e)
    (True, 2)
    """
    wanted = options.pop("nev", getattr(td, "nstates", None)) if nstates is None else nstates
    return fill(td, wanted, {"tol": TOLERANCE} | options, keep_negative=True)


def fill(td: Any, nstates: int, options: dict[str, Any], *, keep_negative: bool, start: Any = None) -> Result:
    """`start` gives the vectors to start from, for a `Response` and the index of its kshift."""
    with_k = ".k" in family_of(td)
    if td._scf.mo_energy is None:
        td._scf.run()
    found = []
    for index, kshift in enumerate(td.kshift_lst if with_k else [0]):
        response = Response(td, kshift)
        given = {"initial": start(response, index)} if start else {}
        result = _lowest(td, response, nstates, given | options, keep_negative)
        converged = result.converged | (result.residuals <= result.options["tol"])
        found.append((result.eigenvalues.copy(), _states(response, result), converged))
    td.e, td.xy, td.converged = map(list, zip(*found, strict=True)) if with_k else found[0]
    td.nstates = nstates
    return result


def _lowest(td: Any, response: Response, nstates: int, options: dict[str, Any], keep_negative: bool) -> Result:
    """Most problems have no root near zero, and are solved faster without looking for one."""
    problem, threshold = response.problem(), td.positive_eig_threshold
    options = options | ({} if response.coupled else {"tamm_dancoff": True})
    if options.get("preconditioner", "auto") == "auto" and options.get("method", "default") not in _DIRECT:
        options |= {"preconditioner": response.model() or "auto"}
    nev = min(nstates, problem.n)
    if options.get("above") is not None or not threshold > 0:
        return _solve(problem, nev, **options)
    try:
        result = _solve(problem, nev, **_with(options, raise_unconverged=False))
    except NotDefiniteError as error:
        try:
            return _solve(problem, min(nev, problem.n - 1), **_with(options, above=threshold))
        except NotDefiniteError:
            raise error from None
    values = result.eigenvalues
    if passed := int(((np.abs(values) if keep_negative else values) <= threshold).sum()):
        return _solve(problem, min(nev, problem.n - passed), **_with(options, above=threshold))
    if options.get("raise_unconverged", True) and not result._answered:
        raise NotConvergedError(result.message, result)
    return result


def _with(options: dict[str, Any], **changes: Any) -> dict[str, Any]:
    return options | changes


def _states(response: Response, result: Result) -> list[tuple[Any, Any]]:
    X, Y = map(response.expand, result.gather())
    if response.irreps is not None:
        absolute = result.options["criterion"] == "absolute"
        width = max(_LEVEL_WIDTH, float(result.residuals.max()) * (1.0 if absolute else result.norm))
        X, Y = purified(result.eigenvalues, X, Y, response.irreps, width)
    return [(response.amplitudes(x), _second_half(response, y)) for x, y in zip(X, Y, strict=True)]


def _second_half(response: Response, y: Array) -> Any:
    return response.amplitudes(y) if response.coupled else (0, 0) if response.unrestricted else 0
