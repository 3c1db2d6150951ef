"""EPSSolve for a SLEPc host, in SLEPc's conventions."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._direct.interface import Direct
from ..._errors import InputError, NotDefiniteError
from ..._kernels.stacks import Array, squares
from ..._methods.eigenpairs import Reason
from ..._methods.run import Iteration
from ..._operators.probing import estimate_diagonal
from ..._operators.products import MatProduct
from ..._parallel.ordering import Ordering
from ..._parallel.runtime import PETSc
from ..._plan.plan import Route
from ..._plan.routes import plan
from ..._problem.problem import Problem
from ..._results.result import Result
from ..._solver.call import call, facts_and_request
from ..._strategy.options import Options
from ..._version import __version__
from . import guest
from .defects import on_host
from .forms import Recognized, diagonal_leads, omega_of, readings
from .selection import InteriorError, Selection
from .states import States, of_both_momenta

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
_REPORT = ctypes.CFUNCTYPE(_INT, _POINTER, _INT, _INT, _INT, _POINTER, _POINTER, _INT)
_MOVE_COLUMN = ctypes.CFUNCTYPE(_INT, _POINTER, _INT, _INT, _POINTER, _INT)
_RESERVE = ctypes.CFUNCTYPE(_INT, _POINTER, _INT)
_LEAST_ERROR_IN_ROUNDINGS = 3  # No eigenvalue is asked to be more exact than so many roundings of a product allow.


class Uncertainty(NamedTuple):
    """The largest error that a defect of the host's matrix may leave in an eigenvalue."""

    excess: float
    """Over what the tolerance allows."""
    relative: float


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
    reserve: int
    form: str
    order: str
    target: float
    threshold: float
    """NaN where there is none."""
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
        threshold = None if np.isnan(request.threshold) else request.threshold
        self.selection = Selection(request.form, request.nev, target, threshold)
        self._shown, self._iterations = -1, 0
        self._results: list[Result] = []
        self._products = MatProduct.applied

    def run(self) -> tuple[int, str]:
        """With the first reading of the matrix whose eigenvalues are the host's own, to its tolerance."""
        for recognized in readings(self.mat, self.request.form, self.request.tol):
            with recognized.problem as problem:
                if self.request.intercepting and self.request.form == "HEP" and not diagonal_leads(problem):
                    raise InputError("SLEPc is faster on a Hermitian matrix whose diagonal says little")
                states, uncertainty = self._judged(recognized, self._states(problem))
                if uncertainty is None or uncertainty.excess <= 1:
                    return self._deliver(problem, states, uncertainty)
                moved = uncertainty.relative
        raise InputError(
            f"the matrix misses the form by {recognized.defect:.1e}, which may move an eigenvalue by "
            f"{moved:.1e} of itself, and the tolerance is {self.request.tol:.1e}"
        )

    def _states(self, given: Problem) -> States:
        """The wanted ones. A general problem is solved for k and −k together, which gives both signs."""
        selection, operator, self._results = self.selection, given._operator, []
        with operator.comm.working():
            if not operator.storage.has_entries and operator.diagonal is None:
                operator.diagonal = estimate_diagonal(operator, operator.measured)
        problem = Problem(operator, Ordering.by_rank(operator.space.sites)) if given._general else given
        count, found = min(problem.n, selection.pairs * (1 + given._general)), []

        def solve(**wanted: Any) -> Array:
            found.append(States.of(result := self._solve(problem, wanted, None if given._general else given)))
            return result.eigenvalues

        try:
            if selection.threshold is not None:
                solve(up_to=selection.threshold)
            elif selection.is_interior(solve(nev=count)) and count < problem.n:
                raise InteriorError
        except InteriorError:
            problem, found[:], self._results = self._for_target(problem, count), [], []
            selection.around_target(solve, count, problem.n)
        states = States.joined(found)
        if given._general:
            states = of_both_momenta(operator.comm, states)
        elif self.request.form == "NHEP":
            states = states.with_partners()
        return states.chosen(selection.order(states.values))

    def _for_target(self, problem: Problem, count: int) -> Problem:
        """Two solves follow. So a shell is formed once for both, if the plan of the first would form it."""
        operator = problem._operator
        if operator.storage.has_entries:
            return problem
        options = self._options({"nev": count, "above": self.selection.energy}).checked(problem.n)
        with operator.comm.working():
            if plan(*facts_and_request(problem, options)).route is not Route.FORMING:
                return problem
            return Problem(Direct(operator).matrix(), problem._ordering)

    def _options(self, wanted: dict[str, Any]) -> Options:
        request = self.request
        return Options(
            tol=request.tol,
            criterion=request.criterion,
            # Krylov–Schur's limit counts restarts, which say nothing of our iterations.
            max_iterations=max(request.max_it, Options.max_iterations) if request.intercepting else request.max_it - 1,
            tamm_dancoff=request.form == "HEP" and request.order != "magnitude" and not request.intercepting,
            accept_rounding=True,
            **wanted,
        )

    def _solve(self, problem: Problem, wanted: dict[str, Any], started: Problem | None) -> Result:
        """`started` is the problem that the host's initial space is meant for, if that can be used."""
        request, lowest = self.request, set(wanted) == {"nev"} and not self._iterations
        start, monitor = self._start(started) if started and lowest else None, partial(self._monitor, lowest)
        result = call(problem, self._options(wanted), initial=start, monitor=monitor, raise_unconverged=False)
        assert isinstance(result, Result)
        self._results.append(result)
        if request.intercepting and not result._answered:
            raise InputError(f"bsempi {result.message}")
        return result

    def _start(self, problem: Problem) -> Any:
        if self.request.starts <= 0:
            return None
        columns = np.empty((self.request.starts, self.mat.getLocalSize()[0]), PETSc.ScalarType)
        for index, column in enumerate(columns):
            self._move(column, index, store=False)
        if self.request.form == "HEP":
            return columns.T, None
        first, second = (half.T for half in problem._ordering.separate(columns))
        return (first + second, first - second) if self.request.form == "reduced LREP" else (first, second)

    def _monitor(self, lowest: bool, record: Iteration) -> None:
        """A search for lower roots shows its last iteration again."""
        self._iterations += not (lowest and record.iteration < self._iterations)
        if lowest and self.selection.is_interior(record.eigenvalues):
            raise InteriorError
        done = (record.residuals <= self.request.tol) | (record.converged == len(record.residuals))
        signs = [1.0, -1.0][: 1 + (self.request.form == "NHEP")]
        order = self.selection.order(values := np.outer(record.eigenvalues, signs).ravel())[: self.request.ncv]
        self._report(done[order // len(signs)], values[order], record.residuals[order // len(signs)])

    def _judged(self, recognized: Recognized, states: States) -> tuple[States, Uncertainty | None]:
        """The states on the host's own operator, where its defect could matter at all."""
        (problem, defect, rounding), result, request = recognized, self._results[-1], self.request
        units = self._units(states.values)
        allowed = np.maximum(
            request.tol * units, _LEAST_ERROR_IN_ROUNDINGS * rounding * (result.norm + abs(states.values))
        )
        if not self._answered or (defect * result.norm <= allowed).all():
            return states, None
        operator = problem._operator
        assert operator.diagonal is not None
        with operator.comm.working():
            diagonal = operator.diagonal.a[:: 1 + problem._general]
            states, residuals, errors = on_host(
                operator.comm, states, omega_of(self.mat, request.form, problem), diagonal
            )
        order = self.selection.order(states.values)
        states, errors = states._replace(errors=residuals / self._units(states.values)).chosen(order), errors[order]
        return states, Uncertainty(float((errors / allowed).max()), float((errors / abs(states.values)).max()))

    def _units(self, values: Array) -> Array:
        result, sizes = self._results[-1], np.abs(values)
        unit = {"relative": sizes, "absolute": np.ones_like(sizes), "normalized": result.norm + sizes}
        return unit[result.options["criterion"]]

    @property
    def _answered(self) -> bool:
        return all(result._answered for result in self._results)

    def _deliver(self, problem: Problem, states: States, uncertainty: Uncertainty | None) -> tuple[int, str]:
        request, result = self.request, self._results[-1]
        if code := _RESERVE(request.reserve)(request.eps, len(states.values)):
            raise PETSc.Error(code)
        for index, state in enumerate(zip(*states[:3], strict=True)):
            self._store(problem, index, *state)
        done = self._answered | (states.errors <= request.tol)
        if self._shown < _leading(done):  # a direct method has shown nothing
            self._report(done, states.values, states.errors)
        self._report(done, states.values, states.errors, last=True)
        if request.intercepting:
            guest.say(self.mat.getComm().rank, self._success(states, uncertainty))
        summary = f"solved by bsempi {__version__}: {result.method}, preconditioner {result.preconditioner}"
        if self._answered:
            return Outcome.CONVERGED, summary
        return Outcome.ITERATION_LIMIT if result.reason is Reason.ITERATION_LIMIT else Outcome.STALLED, summary

    def _success(self, states: States, uncertainty: Uncertainty | None) -> str:
        count, worst = len(states.values) * (1 + self.selection.structured), states.errors.max(initial=0.0)
        methods = ", then ".join(dict.fromkeys(result.method for result in self._results))
        products = f"{MatProduct.applied - self._products} products with the program's matrix"
        accuracy = f"the residuals are at most {worst:.1e}"
        if worst > self.request.tol:
            accuracy += ", which is as far as that matrix is exact"
        if uncertainty is not None:
            accuracy += f", and the eigenvalues are right to about {uncertainty.relative:.0e} of their size"
        return f"found {count} eigenvalues by {methods}, with {products}; {accuracy}"

    def _store(self, problem: Problem, index: int, value: float, X: Array, Y: Array) -> None:
        """With length 1. The left vector differs in the sign of its lower half."""
        ordering, form, sign = problem._ordering, self.request.form, np.sign(value)
        right, left = ((X + Y, X - Y), (X - Y, X + Y)) if form == "reduced LREP" else ((X, Y), (sign * X, -sign * Y))
        for side, halves in enumerate((right, left)[: 1 + self.request.two_sided]):
            column = X if form == "HEP" else ordering.join(*halves)
            column = column / np.sqrt(ordering.host.comm.sum(squares(column).sum())[0])
            self._move(np.ascontiguousarray(column, PETSc.ScalarType), index, store=True, left=side)

    def _move(self, column: Array, index: int, *, store: bool, left: int = 0) -> None:
        if code := _MOVE_COLUMN(self.request.move_column)(self.request.eps, left, index, column.ctypes.data, store):
            raise PETSc.Error(code)

    def _report(self, done: Array, values: Array, errors: Array, *, last: bool = False) -> None:
        """To the host's monitors, or as the `last` word. SLEPc counts iterations from 1."""
        self._shown, arrays = _leading(done), (values.ctypes.data, errors.ctypes.data)
        if code := _REPORT(self.request.report)(
            self.request.eps, max(1, self._iterations), self._shown, len(values), *arrays, last
        ):
            raise PETSc.Error(code)


def _leading(done: Array) -> int:
    return int(np.cumprod(done).sum())
