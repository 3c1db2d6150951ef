"""Recognizing a SLEPc host's matrix as ours, and measuring how far it is from the exact form."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, OutOfMemoryError
from ..._operators.probing import measure
from ..._operators.products import MatProduct
from ..._operators.rows import is_stored
from ..._problem import nests
from ..._problem.problem import Problem

_MOST_DEFECT = 3e-5  # relative; a host that computes the blocks apart in single precision misses the form by less
_OF_TOLERANCE = 100  # times the tolerance: the most that is let through of an operator that rounds finely
_COARSE = 1e-9  # the rounding of a product that shows single precision
_ALWAYS = 1e-12
_FELT = 0.1  # of a defect: the positive pairs feel little of it, because their Y is small


class Recognized(NamedTuple):
    problem: Problem
    defect: float
    """Relative to ‖Ω‖."""


def recognize(mat: Any, form: str, tol: float) -> Recognized:
    """Raises an InputError with the reason where it is not ours."""
    both = form == "NHEP" and not nests.is_nest(mat) and mat.getComm().size > 1
    complaints = []
    for ordering in ("stacked", "by-rank")[: 1 + both]:
        try:
            return _measured(_problem(mat, form, ordering), mat, form, tol)
        except InputError as error:
            complaints.append(_first_sentence(error))
    raise InputError(complaints[0])


def _first_sentence(error: InputError) -> str:
    """The advice that follows it names options of `Problem`, which a compiled host does not have."""
    return str(error).partition(". ")[0]


def _problem(mat: Any, form: str, ordering: str) -> Problem:
    def made(copy: bool) -> Problem:
        if form == "HEP":
            return Problem.from_blocks(mat, copy=copy)
        return Problem.from_hamiltonian(mat, ordering=ordering, copy=copy)

    try:
        return made(copy=True)
    except OutOfMemoryError:
        return made(copy=False)


def _measured(problem: Problem, mat: Any, form: str, tol: float) -> Recognized:
    operator, rounding, defect = problem._operator, 0.0, 0.0
    with operator.comm.working():
        if operator.kind == "shell":
            scale, unstructured, asymmetry = measure(operator)
            rounding, defect = scale.noise, max(unstructured, asymmetry)
        if form == "HEP" and is_stored(mat):
            defect = max(defect, _asymmetry_of_copy(problem, mat))
        elif form != "HEP" and (operator.kind != "shell" or (form == "NHEP" and nests.is_nest(mat))):
            defect = max(defect, nests.difference(mat, operator, problem._ordering, -1.0, "H"))
    if max(defect, rounding) > (
        _MOST_DEFECT if rounding > _COARSE else np.clip(_OF_TOLERANCE * tol, _ALWAYS, _MOST_DEFECT)
    ):
        shape = "being Hermitian" if form == "HEP" else "the form [[A, B], [-conj(B), -conj(A)]]"
        raise InputError(f"the matrix misses {shape} by {max(defect, rounding):.1e}, relatively")
    if operator.kind == "shell":
        operator.measured = scale._replace(noise=max(rounding, _FELT * defect))
    return Recognized(problem, defect)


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
        signs = np.sign(space.random(2, 41).local[:, 0, :: space.width])
        first, second = signs * (operator.on_resonant or operator).apply(space.from_resonant(signs)).halves()[0]
        sums = (
            first.real.sum(),
            second.real.sum(),
            first.real @ second.real,
            np.square(np.abs(first - second)).sum() / 2,
        )
        mean, other_mean, product, rest = np.array(operator.comm.sum(*sums)) / space.n
    return bool(product - mean * other_mean > rest)
