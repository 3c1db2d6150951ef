"""EPSSolve for a SLEPc host, in SLEPc's conventions."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from ..._errors import InputError, NotDefiniteError
from ..._kernels.stacks import Array
from ..._methods.request import Reason
from ..._methods.run import Iteration
from ..._parallel.runtime import PETSc
from ..._problem.problem import Problem
from ..._results.result import Result
from ..._solver.call import call
from ..._strategy.options import Options
from ..._version import __version__
from . import guest
from .forms import diagonal_leads, recognize
from .selection import Selection

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
_REPORT = ctypes.CFUNCTYPE(_INT, _POINTER, _INT, _INT, _INT, _POINTER, _POINTER, _INT)
_MOVE_COLUMN = ctypes.CFUNCTYPE(_INT, _POINTER, _INT, _INT, _POINTER, _INT)
_INTERIOR = "its target is above the lowest states"


class Outcome(IntEnum):
    DECLINED = 0
    CONVERGED = 1
    ITERATION_LIMIT = 2
    STALLED = 3


@dataclass(frozen=True)
class Request:
    """What shim/plugin.c sends."""

    eps: int
    mat: int
    report: int
    move_column: int
    form: str
    order: str
    target: float
    nev: int
    ncv: int
    tol: float
    criterion: str
    max_it: int
    starts: int
    two_sided: int
    intercepting: int


def solve(keywords: dict[str, Any]) -> tuple[int, str]:
    """The outcome, with the line for -eps_view or the reason for declining."""
    request = Request(**keywords)
    mat = guest.wrap_mat(request.mat)
    with guest.visit(mat.getComm().tompi4py()):
        try:
            return EpsSolve(request, mat).run()
        except NotDefiniteError:
            return Outcome.DECLINED, "the problem is not definite"
        except Exception as error:
            return Outcome.DECLINED, str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        finally:
            mat.destroy()


class EpsSolve:
    """One call of EPSSolve in a SLEPc host, from recognizing its matrix to handing back the pairs."""

    def __init__(self, request: Request, mat: Any) -> None:
        self.request, self.mat = request, mat
        target = {"magnitude": 0.0, "lowest": -np.inf, "target": request.target}[request.order]
        self.selection = Selection(request.form, request.nev, target)
        self._shown = -1

    def run(self) -> tuple[int, str]:
        request, selection = self.request, self.selection
        problem, defect = recognize(self.mat, request.form, request.tol)
        if request.intercepting and request.form == "HEP" and not diagonal_leads(problem):
            raise InputError("SLEPc is faster on a Hermitian matrix whose diagonal says little")
        options = Options(
            min(selection.pairs, problem.n),
            request.tol,
            criterion=request.criterion,
            # Krylov–Schur's limit counts restarts, which say nothing of our iterations.
            max_iterations=max(request.max_it, Options.max_iterations) if request.intercepting else request.max_it - 1,
            tamm_dancoff=request.form == "HEP" and request.order != "magnitude" and not request.intercepting,
            accept_rounding=True,
        )
        with problem:
            start = self._start(problem)
            result = call(problem, options, initial=start, monitor=self._monitor, raise_unconverged=False)
        assert isinstance(result, Result)
        with result:
            if selection.is_interior(result.eigenvalues) and len(result.eigenvalues) < problem.n:
                raise InputError(_INTERIOR)
            if request.intercepting and not result._answered:
                raise InputError(f"bsempi {result.message}")
            return self._deliver(result, defect)

    def _start(self, problem: Problem) -> Any:
        if self.request.starts <= 0:
            return None
        columns = np.empty((self.request.starts, self.mat.getLocalSize()[0]), PETSc.ScalarType)
        for index, column in enumerate(columns):
            self._move(column, index, store=False)
        if self.request.form == "HEP":
            return columns.T, None
        return tuple(half.T for half in problem._ordering.separate(columns))

    def _monitor(self, record: Iteration) -> None:
        if self.selection.is_interior(record.eigenvalues):
            raise InputError(_INTERIOR)
        pairs, signs = self.selection.columns(record.eigenvalues, self.request.ncv)
        done = (record.residuals <= self.request.tol) | (record.converged == len(record.residuals))
        self._report(record.iteration, done[pairs], signs * record.eigenvalues[pairs], record.residuals[pairs])

    def _deliver(self, result: Result, defect: float) -> tuple[int, str]:
        request, values = self.request, result.eigenvalues
        pairs, signs = self.selection.columns(values, request.ncv)
        for index, (pair, sign) in enumerate(zip(pairs, signs, strict=True)):
            self._store(result, int(pair), sign, index)
        unit = {"relative": abs(values), "absolute": np.ones_like(values), "normalized": result.norm + abs(values)}
        errors = np.maximum(result.residuals, defect * result.norm / unit[result.options["criterion"]])[pairs]
        done = result._answered | (errors <= request.tol)
        if self._shown < _leading(done):  # a direct method has shown nothing
            self._report(result.iterations, done, signs * values[pairs], errors)
        self._report(result.iterations, done, signs * values[pairs], errors, last=True)
        if result._answered and errors.max() > max(request.tol, result.options["tol"]):
            guest.warn(
                self.mat.getComm().rank,
                f"the operator is not exact enough for the tolerance {request.tol:.1e}. It was solved as accurately "
                f"as it allows, and the residuals are up to about {errors.max():.1e}",
            )
        summary = f"solved by bsempi {__version__}: {result.method}, preconditioner {result.preconditioner}"
        if result._answered:
            return Outcome.CONVERGED, summary
        return Outcome.ITERATION_LIMIT if result.reason is Reason.ITERATION_LIMIT else Outcome.STALLED, summary

    def _store(self, result: Result, pair: int, sign: float, index: int) -> None:
        """With length 1. The left vector differs in the sign of its lower half."""
        ordering, (X, Y) = result._vectors.ordering, result._vectors.halves(slice(pair, pair + 1))
        X, Y = (X, 0 * Y) if self.request.form == "HEP" else (X, Y) if sign > 0 else (Y.conj(), X.conj())
        length = np.sqrt(ordering.host.comm.sum(np.square(np.abs([X, Y])).sum())[0])
        for left in range(1 + self.request.two_sided):
            column = (
                X if self.request.form == "HEP" else ordering.join(sign * X, -sign * Y) if left else ordering.join(X, Y)
            )
            self._move(np.ascontiguousarray(column / length, PETSc.ScalarType), index, store=True, left=left)

    def _move(self, column: Array, index: int, *, store: bool, left: int = 0) -> None:
        if code := _MOVE_COLUMN(self.request.move_column)(self.request.eps, left, index, column.ctypes.data, store):
            raise PETSc.Error(code)

    def _report(self, iteration: int, done: Array, values: Array, errors: Array, *, last: bool = False) -> None:
        """To the host's monitors, or as the `last` word. SLEPc counts iterations from 1."""
        self._shown, arrays = _leading(done), (values.ctypes.data, errors.ctypes.data)
        if code := _REPORT(self.request.report)(
            self.request.eps, iteration + 1, self._shown, len(values), *arrays, last
        ):
            raise PETSc.Error(code)


def _leading(done: Array) -> int:
    return int(np.cumprod(done).sum())
