"""From the arguments of a solve to what the methods are given."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._errors import InputError, NotDefiniteError
from .._kernels import stacks
from .._methods.slepc import require_slepc, slepc_options
from .._operators.balancing import MOST_UNBALANCED_SPREAD
from .._operators.export import in_space
from .._parallel.agreement import require_layout, require_same
from .._pencil.origin import Origin
from .._pencil.pencil import Pencil
from .._pencil.residuals import evaluate
from .._preconditioners.selection import is_external
from .._problem.pencils import balance_of, pencil_of
from .._problem.problem import Problem
from .._results.given_vectors import to_block
from .._strategy.options import Options

# They run on M as given for as long as they can, which is up to this spread of its diagonal.
_SPREAD_FOR_NAMED_METHODS = 1e10
_MOST_LOSS_OF_ORTHOGONALITY = 1e-2  # No tolerance explains a larger one.


def options_in_force(problem: Problem, options: Options, deflated: int) -> tuple[Options, Problem | None]:
    """The options in force, and the model that they name as the preconditioner."""
    comm, model = problem._operator.comm, None
    with comm.together():
        options = options.overridden()
        if isinstance(options.preconditioner, Problem):
            model, options = options.preconditioner, replace(options, preconditioner="auto")
        if problem._symplectic and options.tamm_dancoff:
            raise InputError(
                "a symplectic problem has no Tamm–Dancoff form: without the coupling, the values would not be "
                "symplectic eigenvalues of M. Leave tamm_dancoff out"
            )
        if problem._general and is_external(options.preconditioner):
            raise InputError("a general problem takes a preconditioner's name, or another general Problem")
        named, options = options.tol is not None, options.checked(problem.n - deflated)
        if options.method == "slepc":
            require_slepc()
    everyones = comm.collect(options.plain() | {"whether there is a model": model is not None})
    for name in everyones[0]:
        if len(set(values := [theirs[name] for theirs in everyones])) > 1:
            raise InputError(f"{name} must be the same on every rank, but the ranks have {values}")
    if options.method != "slepc" and comm.rank == 0 and (unused := slepc_options(options.options_prefix)):
        warnings.warn(
            f"only method 'slepc' reads -{', -'.join(unused)}, but the method is '{options.method}'", stacklevel=4
        )
    return replace(options, accept_rounding=not comm.any(named) or options.accept_rounding), model


def pencil_for(problem: Problem, options: Options, origin: Origin) -> Pencil:
    definite, tamm_dancoff = options.above is None, options.tamm_dancoff
    spread = MOST_UNBALANCED_SPREAD if options.method in ("default", "auto") else _SPREAD_FOR_NAMED_METHODS
    balance = balance_of(problem, spread, tamm_dancoff)
    advice = frozenset(["above"] * definite + ["tamm_dancoff"] * (not tamm_dancoff))
    return pencil_of(
        problem,
        options.tol,
        tamm_dancoff,
        origin=origin,
        energy=options.highest_energy,
        balance=balance,
        definite=definite,
        advice=advice,
    )


def model_for(pencil: Pencil, model: Problem, options: Options) -> Pencil | None:
    """In the coordinates of `pencil`. None where its diagonal shows that it is not definite."""
    space, theirs = pencil.space, model._operator.space
    if not pencil.comm.congruent(theirs.comm.petsc):
        raise InputError("the preconditioner and the problem are on different communicators")
    if model._general != pencil.paired:
        raise InputError("the preconditioner and the problem must both be general, or neither")
    require_layout(theirs.sites.offsets, space.sites, "the rows of the preconditioner", "those of the problem")
    if model._symplectic != pencil.symplectic:
        raise InputError(
            "the preconditioner must be a problem of the same kind: both for solve, or both for williamson"
        )
    if theirs.split != space.split:
        model = Problem(in_space(model._operator, space.full), model._ordering, symplectic=model._symplectic)
    elif theirs.hermitian and not space.hermitian:
        model = Problem(model._operator.with_y(), model._ordering)
    try:
        return pencil_of(model, options.tol, space.hermitian, balance=pencil.balance, origin=Origin(pencil.shift))
    except NotDefiniteError:
        return None


def deflating(pencil: Pencil, D: Block) -> Pencil:
    """Any normalization is accepted, but the vectors must be C_n-orthogonal, as eigenvectors are."""
    signs = pencil.comm.sum(D.signed_dots(D))[0]
    if (signs > 0).all():
        D.local /= np.sqrt(signs)[:, None, None]
    loss = np.abs(pencil.comm.sum(D.skew_gram(D))[0] - stacks.unit_skew(len(D), D.space.form)).max()
    if not (signs > 0).all() or loss > _MOST_LOSS_OF_ORTHOGONALITY:
        raise InputError(
            "deflate must hold eigenvectors of positive eigenvalues with XᴴX − YᴴY diagonal, as a result does"
        )
    return pencil.deflating(D, evaluate(pencil, D))


def starting_block(problem: Problem, initial: Any) -> Block | None:
    """Scaled so that squares of a start of any size neither overflow nor vanish."""
    comm = problem._operator.comm
    require_same(comm, initial is None, "whether there is no initial")
    if initial is None:
        return None
    block = problem._for_operator(to_block(problem, initial, "initial"))
    largest = np.max(comm.collect(np.abs(block.local).max(axis=(1, 2), initial=0.0)), axis=0)
    block.local /= np.where(largest > 0, largest, 1.0)[:, None, None]
    return block
