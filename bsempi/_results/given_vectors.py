"""Vectors that the user hands in: a start, pairs to deflate, or pairs to verify."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._blocks.block import Block
from .._blocks.space import Space
from .._errors import InputError
from .._parallel.layout import Permutation
from .._problem import validation
from .._problem.problem import Problem
from .result import Solution


def to_block(problem: Problem, given: Any, name: str) -> Block:
    """From a result, (X, Y), the S of `williamson`, or a list of these."""
    space = problem._space
    if isinstance(given, list) and given and all(isinstance(item, (Solution, tuple)) for item in given):
        return space.join(*(to_block(problem, item, name) for item in given))
    if isinstance(given, Solution):
        return _from_result(space, given, name)
    if isinstance(given, (tuple, list)) and len(given) == 2:
        X = validation.local_columns(given[0], space.sites, f"X of {name}", "A")
        Y = (
            np.zeros_like(X)
            if given[1] is None
            else validation.local_columns(given[1], space.sites, f"Y of {name}", "A")
        )
        if len(X) != len(Y):
            raise InputError(f"X and Y of {name} have different numbers of columns: {len(X)} and {len(Y)}")
        # The paper's M acts on (Re u, −Im u), and we apply it to (Re u, Im u).
        return space.from_any_halves(X.conj(), Y.conj()) if problem._symplectic else space.from_any_halves(X, Y)
    if not problem._symplectic:
        raise InputError(f"{name} must be a result or a tuple (X, Y), not {type(given).__name__}")
    S = validation.local_columns(given, problem._ordering.host, name, "M")
    if len(S) % 2 or space.comm.any(S.imag.any()):
        raise InputError(f"{name} must be real and have an even number of columns, like the S of a result")
    q, p = (np.stack(np.split(half, 2), axis=1) for half in problem._ordering.separate(S.real))
    general = Space(space.sites, split=False)
    return space.from_any_halves(*general.from_phase_space(q, p).halves())


def _from_result(space: Space, result: Solution, name: str) -> Block:
    block, sites = result._vectors.block, space.sites
    theirs = block.space
    if theirs.n != space.n:
        raise InputError(f"{name} is a result with n = {theirs.n}, but the problem has n = {space.n}")
    if not space.comm.congruent(theirs.comm.petsc):
        raise InputError(
            f"{name} and the problem are on different communicators, of {theirs.comm.size} and {space.comm.size} ranks"
        )
    if (theirs.sites.counts != sites.counts).any():
        move = Permutation(theirs.sites, np.arange(sites.start, sites.stop))
        return space.from_any_halves(*map(move.fetch, block.halves()))
    return space.block(block.local.copy()) if theirs.form is space.form else space.from_any_halves(*block.halves())
