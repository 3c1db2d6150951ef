"""Recognizing a SLEPc host's matrix as ours, and measuring how far it is from the exact form."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._assembly.structure import MOST_DEFECT_UNASKED
from ..._blocks.space import Space
from ..._errors import InputError, OutOfMemoryError
from ..._kernels.stacks import Array
from ..._operators.export import apply_to_halves
from ..._operators.probing import measure
from ..._operators.products import MatProduct, is_stored
from ..._operators.shells import ShellOperator, by_sum_and_difference
from ..._problem import nests
from ..._problem.diagonals import as_diagonal
from ..._problem.problem import Problem
from ..._problem.validation import communicator, layout_of

_MOST_DEFECT = 0.02  # With a larger relative defect, no eigenvalue would meet a useful tolerance.
_SHARE_OF_DEFECT_IN_STATES = 0.1  # The positive states feel only this share of a defect, because their Y is small.
# With so many times the root of the tolerance as noise, a solve still gets the eigenvalues to that tolerance.
_MOST_NOISE_PER_ROOT_OF_TOL = 0.005


class Recognized(NamedTuple):
    """The host's matrix as a problem of ours, which may differ from it a little."""

    problem: Problem
    defect: float
    """That difference, relative to ‖Ω‖."""
    rounding: float
    """The same for the error of the host's products."""


def readings(mat: Any, form: str, tol: float) -> Iterator[Recognized]:
    """With the structure of H, and then as a general problem. Raises an InputError with the reason if it is neither."""
    both = form == "NHEP" and not nests.is_nest(mat) and mat.getComm().size > 1
    complaints, found = [], False
    for general in (False, True)[: 1 + (form == "NHEP")]:
        for ordering in ("stacked", "by-rank")[: 1 + both]:
            try:
                recognized = _measured(_problem(mat, form, ordering, general), mat, form, tol)
            except InputError as error:
                complaints.append(_first_sentence(error))
                continue
            found = True
            yield recognized
            break
    if not found:
        raise InputError(complaints[0])


def _first_sentence(error: InputError) -> str:
    """The advice that follows it names options of `Problem`, which a compiled host does not have."""
    return str(error).partition(". ")[0]


def _problem(mat: Any, form: str, ordering: str, general: bool) -> Problem:
    def made(copy: bool) -> Problem:
        if form == "HEP":
            return Problem.from_blocks(mat, copy=copy)
        if form == "reduced LREP":
            return _of_sum_and_difference(mat)
        return Problem.from_hamiltonian(mat, ordering=ordering, copy=copy, general=general)

    try:
        return made(copy=True)
    except OutOfMemoryError:
        return made(copy=False)


def _of_sum_and_difference(nest: Any) -> Problem:
    """From [[0, A − B], [A + B, 0]]."""
    plus, minus = nest.getNestSubMatrix(1, 0), nest.getNestSubMatrix(0, 1)
    ordering = nests.ordering_of(nest, layout_of(communicator(None, H=nest), nest, "H", even=True), "H")
    space = Space(ordering.sites, split=True)
    products = [MatProduct(mat, space.sites, real=True) for mat in (plus, minus)]
    p, m = (product.diagonal() for product in products)
    diagonal = None if p is None or m is None else as_diagonal(space, (p + m) / 2, (p - m) / 2)
    return Problem(ShellOperator(space, by_sum_and_difference(*products), diagonal), ordering)


def _measured(problem: Problem, mat: Any, form: str, tol: float) -> Recognized:
    operator, rounding, defect = problem._operator, 0.0, 0.0
    with operator.comm.working():
        if not operator.storage.has_entries:
            scale, unstructured, asymmetry = measure(operator)
            rounding, defect = scale.noise, max(unstructured, asymmetry)
        if form == "HEP" and is_stored(mat):
            defect = max(defect, _asymmetry_of_copy(problem, mat))
        elif problem._general:
            defect = max(defect, MOST_DEFECT_UNASKED * problem._repaired)
        elif form != "HEP" and (operator.storage.has_entries or (form == "NHEP" and nests.is_nest(mat))):
            defect = max(defect, nests.difference(mat, operator, problem._ordering, -1.0, "H"))
    if defect > _MOST_DEFECT:
        shape = "being Hermitian" if form == "HEP" else "the form [[A, B], [-conj(B), -conj(A)]]"
        raise InputError(f"the matrix misses {shape} by {defect:.1e}, relatively")
    if not operator.storage.has_entries:
        operator.measured = scale._replace(
            noise=max(rounding, min(_SHARE_OF_DEFECT_IN_STATES * defect, _MOST_NOISE_PER_ROOT_OF_TOL * np.sqrt(tol)))
        )
    return Recognized(problem, defect, rounding)


def _asymmetry_of_copy(problem: Problem, mat: Any) -> float:
    """Between a Hermitian problem's Mat and our symmetrized copy, on a random vector."""
    space = problem._operator.space
    g = space.random(1, 31).resonant()
    ours, theirs = problem._operator.apply(g).halves()[0], MatProduct(mat, space.sites, by_block=False)(g.halves()[0])
    difference, size = space.comm.sum(*(np.square(np.abs(part)).sum() for part in (ours - theirs, ours)))
    return float(np.sqrt(difference / max(size, np.finfo(float).tiny)))


def diagonal_leads(problem: Problem) -> bool:
    """Whether the diagonal of a Hermitian matrix varies by more than the length of the rest of a row.

    For random signs g, g∘Ag is the diagonal plus an error of that length. Two samples tell them apart.
    """
    operator, space = problem._operator, problem._operator.space
    with operator.comm.working():
        signs = np.sign(space.random(2, 41).columns[:: space.form.columns].real)
        first, second = signs * (operator.on_resonant or operator).apply(space.from_resonant(signs)).halves()[0]
        sums = (
            first.real.sum(),
            second.real.sum(),
            first.real @ second.real,
            np.square(np.abs(first - second)).sum() / 2,
        )
        mean, other_mean, product, rest = np.array(operator.comm.sum(*sums)) / space.n
    return bool(product - mean * other_mean > rest)


def omega_of(mat: Any, form: str, problem: Problem) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The host's own Ω on both halves. The lower blocks of a structured nest are by definition those that we apply."""
    ordering = problem._ordering
    if form == "HEP":
        return lambda X, Y: (MatProduct(mat, ordering.sites, by_block=False)(X), Y)
    if form != "NHEP" and not problem._operator.storage.has_entries:
        return partial(apply_to_halves, problem._operator)

    def omega(X: Array, Y: Array) -> tuple[Array, Array]:
        top, bottom = ordering.separate(MatProduct(mat, ordering.host, by_block=False)(ordering.join(X, Y)))
        return top, -bottom

    return omega
