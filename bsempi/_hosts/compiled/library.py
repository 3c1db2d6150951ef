"""The functions of shim/bsempi.h."""

from __future__ import annotations

import ctypes
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from ..._assembly import real_form, rows
from ..._assembly.structure import StructureCheck
from ..._errors import InputError, NotDefiniteError
from ..._kernels.stacks import Array
from ..._operators.operator import Operator
from ..._operators.products import require_finite
from ..._operators.shells import of_blocks
from ..._parallel.agreement import require_same
from ..._parallel.communicator import Communicator
from ..._parallel.layout import Layout
from ..._parallel.ordering import Ordering
from ..._parallel.runtime import MPI
from ..._problem.diagonals import as_diagonal
from ..._problem.problem import Problem
from ..._problem.validation import space_of
from ..._results.messages import negative_roots
from ..._solver.call import call
from ..._strategy.options import Options, from_text
from . import guest

_SCALARS = {1: np.float32, 2: np.float64, 3: np.complex64, 4: np.complex128}
_POINTER = ctypes.c_void_p
_PRODUCT = ctypes.CFUNCTYPE(ctypes.c_int, _POINTER, ctypes.c_int64, ctypes.c_int, _POINTER, _POINTER)
_OWN_OPTIONS = ("start", "repair", "n")


class Code(IntEnum):
    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    NOT_DEFINITE = 4


@dataclass(frozen=True)
class Request:
    """What shim/library.c sends. The pointers are integers."""

    comm: int
    scalar: int
    rows: int
    a: int
    b: int
    nev: int
    options: bytes
    values: int
    residuals: int
    x: int
    y: int
    context: int = 0
    diagonal: int = 0
    strides: tuple[int, int] = (0, 0)


def solve_products(keywords: dict[str, Any]) -> tuple[int, str]:
    return _answer(Request(**keywords), LibrarySolve.from_products)


def solve_rows(keywords: dict[str, Any]) -> tuple[int, str]:
    return _answer(Request(**keywords), LibrarySolve.from_rows)


def _answer(request: Request, operator: Callable[[LibrarySolve], Operator]) -> tuple[int, str]:
    comm = MPI.Comm.f2py(request.comm)
    with guest.own_petsc(), guest.visit(comm):
        try:
            return LibrarySolve(request, Communicator(comm)).run(operator)
        except InputError as error:
            return Code.BAD_INPUT, str(error)
        except NotDefiniteError as error:
            return Code.NOT_DEFINITE, str(error)
        except Exception as error:
            return Code.FAILED, f"{type(error).__name__}: {error}"


class LibrarySolve:
    """One call of the plain C library, on the arrays or the callback of the host."""

    def __init__(self, request: Request, comm: Communicator) -> None:
        self.request, self.comm = request, comm
        with comm.together():
            if request.scalar not in _SCALARS:
                raise InputError(f"scalar = {request.scalar} is none of BSEMPI_FLOAT to BSEMPI_DOUBLE_COMPLEX")
            if request.rows < 0:
                raise InputError(f"rank {comm.rank} has a negative number of rows, or arrays whose shapes disagree")
            if not request.values:
                raise InputError("values is NULL")
            self.options, self.own = _parsed(request.options.decode(errors="replace"))
        require_same(comm, (request.scalar, request.nev, self.own), "scalar, nev and the options")
        self.dtype, self.sites = np.dtype(_SCALARS[request.scalar]), Layout(comm, comm.collect(request.rows))
        if not self.sites.size or self.own.get("n", self.sites.size) != self.sites.size:
            raise InputError(
                f"the ranks own {self.sites.counts.tolist()} rows, but n is {self.own.get('n', 'at least 1')}"
            )
        self.check = StructureCheck(comm, bool(self.own.get("repair")))

    def run(self, operator: Callable[[LibrarySolve], Operator]) -> tuple[int, str]:
        request = self.request
        with self.comm.working():
            problem = Problem(operator(self), Ordering.by_rank(self.sites))
        with problem:
            options = replace(self.options, nev=request.nev)
            result = call(problem, options, initial=self._start(), raise_unconverged=False)
        with result:
            if len(result.eigenvalues) != request.nev:
                raise InputError(
                    f"-bse_nev asks for {len(result.eigenvalues)} pairs, but the arrays hold {request.nev}"
                )
            for address, values in ((request.values, result.eigenvalues), (request.residuals, result.residuals)):
                if address:
                    _view(address, np.dtype(float), (request.nev,))[:] = values
            for address, half in zip((request.x, request.y), result._vectors.halves(), strict=True):
                if address:
                    _view(address, self.dtype, half.shape)[:] = half
        notes = [result.message, *self.check.notes, *negative_roots(result.eigenvalues)]
        return Code.OK if result._answered else Code.NOT_CONVERGED, ". ".join(notes)

    def from_products(self) -> Operator:
        request, sites = self.request, self.sites
        require_same(self.comm, (bool(request.a), bool(request.b)), "which products are given")
        if not request.a:
            raise InputError("the product with A is NULL")
        space, diagonal = space_of(sites, self.dtype.kind == "f", "the operator"), None
        if self._given(request.diagonal, "diagonal"):
            values = _view(request.diagonal, np.dtype(float), (sites.local,))
            with self.comm.together():
                require_finite(values, "diagonal")
            diagonal = as_diagonal(space, values, None)
        B = self._product(request.b, "the product with B") if request.b else None
        return of_blocks(space, self._product(request.a, "the product with A"), B, diagonal)

    def _product(self, address: int, name: str) -> Callable[..., Array]:
        """A rank whose product fails stays in step with the others, until the next reduction tells them."""
        function, request = _PRODUCT(address), self.request

        def product(columns: Array, out: Array | None = None) -> Array:
            source, image = np.array(columns, self.dtype, order="C"), np.zeros(columns.shape, self.dtype)
            code = function(request.context, request.rows, len(source), source.ctypes.data, image.ctypes.data)
            out = np.empty(columns.shape, columns.dtype) if out is None else out
            out[:] = 0
            with self.comm.deferred():
                if code:
                    raise RuntimeError(f"{name} returned {code} on rank {self.comm.rank}")
                require_finite(image, name)
                out[:] = image
            return out

        return product

    def from_rows(self) -> Operator:
        request, sites = self.request, self.sites
        shape, (down, across) = (sites.local, sites.size), request.strides
        if not self._given(request.a, "a"):
            raise InputError("a is NULL")
        with self.comm.together():
            apart = down >= across * shape[1] or across >= down * shape[0] or 1 in shape
            if sites.local and (min(down, across) < 1 or not apart):
                raise InputError(
                    f"with the strides {request.strides}, the entries of {shape[0]}×{shape[1]} rows overlap"
                )
        A, B = (
            rows.from_local(_view(address, self.dtype, shape, request.strides), sites, name)
            if self._given(address, name.lower())
            else None
            for address, name in ((request.a, "A"), (request.b, "B"))
        )
        # Single-precision rows are converted a panel at a time.
        A, B = (M and replace(M, by_columns=M.by_columns and self.dtype in (float, complex)) for M in (A, B))
        assert A is not None
        return real_form.from_blocks(sites, A, B, self.check)

    def _start(self) -> Any:
        request, count = self.request, self.own.get("start", 0)
        if not count:
            return None
        if count > request.nev or not self._given(request.x, "x"):
            raise InputError(f"start = {count} needs that many columns in x, of its nev = {request.nev}")
        X, Y = (
            _view(address, self.dtype, (count, request.rows)).T if self._given(address, name) else None
            for address, name in ((request.x, "x"), (request.y, "y"))
        )
        return X, Y

    def _given(self, address: int, name: str) -> bool:
        """A rank without rows may pass anything."""
        given = {
            theirs for theirs, count in zip(self.comm.collect(bool(address)), self.sites.counts, strict=True) if count
        }
        if len(given) > 1:
            raise InputError(f"{name} is NULL on some ranks only")
        return given.pop()


def _parsed(text: str) -> tuple[Options, dict[str, int]]:
    """The solver's options, and the library's own."""
    changes: dict[str, Any] = {}
    known = [*(name for name in Options().plain() if name not in ("nev", "up_to")), *_OWN_OPTIONS]
    for word in re.sub(r"\s*=\s*", "=", text).replace(",", " ").split():
        name, _, value = word.partition("=")
        if (name := name.lower().replace("-", "_")) not in known:
            raise InputError(f"there is no option {name!r}; there are {', '.join(known)}")
        kind = {"start": "seed", "n": "seed", "repair": "tamm_dancoff"}.get(name, name)
        changes[name] = from_text(kind, value, f"the option {name}")
    own = {name: changes.pop(name) for name in _OWN_OPTIONS if name in changes}
    if own.get("start", 0) < 0:
        raise InputError(f"start must not be negative, but is {own['start']}")
    return Options(**changes), own


def _view(address: int, dtype: np.dtype, shape: tuple[int, ...], strides: tuple[int, ...] | None = None) -> Array:
    """The host's memory. `strides` count entries."""
    if 0 in shape:
        return np.empty(shape, dtype)
    in_bytes = strides and tuple(dtype.itemsize * stride for stride in strides)
    interface = {"version": 3, "data": (address, False), "typestr": dtype.str, "shape": shape, "strides": in_bytes}
    return np.asarray(_Memory(interface))


@dataclass
class _Memory:
    __array_interface__: dict[str, Any]
