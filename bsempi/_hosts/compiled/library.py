"""The functions of shim/bsempi.h."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np

from ..._assembly.structure import StructureCheck
from ..._errors import InputError, NotDefiniteError
from ..._kernels.stacks import Array
from ..._parallel.agreement import require_same
from ..._parallel.communicator import Communicator
from ..._parallel.layout import Layout
from ..._parallel.runtime import MPI
from ..._problem.matrices import MatrixOptions
from ..._problem.problem import Problem
from ..._results.messages import negative_roots
from ..._solver.call import call
from ..._solver.spectrum import spectrum
from ..._strategy.options import Options
from . import arrays, guest
from .matrices import SHAPES_DISAGREE, problem_of
from .request import SCALARS, Form, Request, parsed_options, view


class Code(IntEnum):
    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    NOT_DEFINITE = 4
    TOO_MANY = 5


def answer(keywords: dict[str, Any]) -> tuple[int, str]:
    request = Request.from_address(keywords["at"])
    comm = MPI.Comm.f2py(request.comm)
    with guest.own_petsc(), guest.visit(comm):
        try:
            return _answered(request, Communicator(comm))
        except InputError as error:
            return Code.BAD_INPUT, str(error)
        except NotDefiniteError as error:
            return Code.NOT_DEFINITE, str(error)
        except Exception as error:
            return Code.FAILED, f"{type(error).__name__}: {error}"


def _answered(request: Request, comm: Communicator) -> tuple[int, str]:
    with comm.together():
        if request.scalar not in SCALARS:
            raise InputError(f"scalar = {request.scalar} is none of BSEMPI_FLOAT to BSEMPI_DOUBLE_COMPLEX")
        if request.rows < 0:
            raise InputError(f"rank {comm.rank} {SHAPES_DISAGREE}")
        for name in ("energies", "intensity") if request.is_spectrum else ("values",):
            if not getattr(request, name):
                raise InputError(f"{name} is NULL")
        keywords, own = parsed_options(request)
    require_same(comm, (request.form, request.is_spectrum), "the function that is called")
    require_same(comm, (request.scalar, request.nev, own), "scalar, nev and the options")
    options = MatrixOptions(StructureCheck(comm, own.get("repair", False)), own.get("copy", True))
    with problem_of(request, own, options) as problem:
        if request.is_spectrum:
            code, notes = _spectrum(request, problem, keywords)
        else:
            code, notes = _states(request, problem, keywords, own.get("start", 0))
    return code, ". ".join([notes[0], *options.check.notes, *notes[1:]])


def _states(request: Request, problem: Problem, keywords: dict[str, Any], start: int) -> tuple[Code, list[str]]:
    """With `up_to`, nev is only the number of states that the host has room for."""
    nev, sites, in_range = request.nev, problem._ordering.sites, "up_to" in keywords
    if nev < 1:
        raise InputError(f"nev must be an integer of at least 1, not {nev}")
    vectors = HostsVectors(request, sites)
    options = Options(None if in_range else nev, **keywords)
    with call(problem, options, initial=vectors.first(start), raise_unconverged=False) as result:
        if (found := len(result.eigenvalues)) != nev and not in_range:
            raise InputError(f"-bse_nev asks for {found} states, but the arrays hold {nev}")
        for address, values in ((request.values, result.eigenvalues), (request.residuals, result.residuals)):
            if address:
                view(address, float, (min(nev, found),))[:] = values[:nev]
        vectors.write(result._vectors.halves(slice(nev)))
    request.found, notes = found, [result.message, *negative_roots(result.eigenvalues)]
    if result._answered and found > nev:
        return Code.TOO_MANY, [f"{found} states lie in the range, but the arrays hold only the lowest {nev}", *notes]
    return Code.OK if result._answered else Code.NOT_CONVERGED, notes


class HostsVectors:
    """The arrays x and y. Every method is collective."""

    def __init__(self, request: Request, sites: Layout) -> None:
        self._sites, self._nev = sites, request.nev
        allocated, comm = tuple(request.vectors_shape) if request.has_shapes else None, sites.comm
        if request.form == Form.BLOCK_CYCLIC:
            placement, height = arrays.described(comm, request.vectors, "x", request.nev, allocated)
            if height < sites.size:
                raise InputError(f"x must have n = {sites.size} rows, but its descriptor says {height}")
            placement = placement._replace(shape=placement.layout.shape(comm.rank, sites.size, request.nev))
        else:
            with comm.together():
                if allocated and allocated[1] < request.nev:
                    raise InputError(f"rank {comm.rank} {SHAPES_DISAGREE}")
            placement = arrays.in_rows(sites, request.nev, (1, sites.local))
        self._layout, dtype = placement.layout, SCALARS[request.scalar]
        self._arrays = [placement.array(request.x, dtype, "x"), placement.array(request.y, dtype, "y")]

    def first(self, count: int) -> Any:
        """So many starting vectors, as `solve` takes them."""
        if count and (count > self._nev or self._arrays[0] is None):
            raise InputError(f"start = {count} needs that many columns in x, of its nev = {self._nev}")
        return (
            tuple(None if local is None else self._own_rows(local, count) for local in self._arrays) if count else None
        )

    def _own_rows(self, local: Array, count: int) -> Array:
        return self._layout.to_rows(local, self._sites, np.empty((self._sites.local, count), local.dtype))

    def write(self, halves: tuple[Array, Array]) -> None:
        for local, half in zip(self._arrays, halves, strict=True):
            if local is not None:
                self._layout.from_rows(half.T, self._sites, local)


def _spectrum(request: Request, problem: Problem, keywords: dict[str, Any]) -> tuple[Code, list[str]]:
    comm, is_whole = problem._operator.comm, request.form == Form.BLOCK_CYCLIC
    rows = problem.n if is_whole else len(problem.rows)
    with comm.together():
        if min(request.points, request.operators) < 1 or (rows and not request.dipoles):
            raise InputError("a spectrum needs at least one energy, and the dipoles of at least one operator")
        if is_whole and request.has_shapes and request.rows != rows:
            raise InputError(f"dipoles must have all n = {rows} rows on every rank, but have {request.rows}")
    dipoles = view(request.dipoles, SCALARS[request.scalar], (request.operators, rows)).T
    energies = view(request.energies, float, (request.points,))
    found = spectrum(problem, dipoles, energies, raise_unconverged=False, **keywords)
    view(request.intensity, float, (request.operators, request.points))[:] = found.components.T
    return Code.OK if found.converged else Code.NOT_CONVERGED, [found.message]
