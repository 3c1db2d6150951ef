"""From the products or the arrays of a compiled host to its problem."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._kernels.stacks import Array
from ..._operators.operator import Operator
from ..._operators.products import require_finite
from ..._operators.shells import of_blocks
from ..._parallel.agreement import require_same
from ..._parallel.layout import Layout
from ..._parallel.ordering import Ordering
from ..._problem import block_cyclic, general
from ..._problem.diagonals import as_diagonal
from ..._problem.matrices import MatrixOptions
from ..._problem.problem import Problem
from ..._problem.validation import space_of
from . import arrays
from .request import SCALARS, Form, Request, view

_POINTER = ctypes.c_void_p
_PRODUCT = ctypes.CFUNCTYPE(ctypes.c_int, _POINTER, ctypes.c_int64, ctypes.c_int, _POINTER, _POINTER)
SHAPES_DISAGREE = "has a negative number of rows, or arrays whose shapes disagree"


def problem_of(request: Request, own: dict[str, Any], options: MatrixOptions) -> Problem:
    """With the option `general`, a is the whole Ω, of which each rank has twice as many rows."""
    comm, halves = options.comm, 1 + own.get("general", False)
    shape = tuple(request.matrix_shape) if request.has_shapes else None
    with comm.working():
        if request.form == Form.BLOCK_CYCLIC:
            placement, order = arrays.described(comm, request.matrix, "a", None, shape)
            if order % halves:
                raise InputError(f"a general Ω must be of even order 2n, but its descriptor says {order}")
            operator = _of_arrays(request, placement, sites := Layout.even(comm, order // halves), halves, options)
        elif request.form == Form.ROWS:
            rows, n = (shape[0], shape[1] / halves) if shape else (None, own.get("n"))
            sites = _sites(request, options, halves, rows, n)
            placement = arrays.in_rows(sites.scaled(halves), halves * sites.size, tuple(request.strides))
            operator = _of_arrays(request, placement, sites, halves, options)
        else:
            sites = _sites(request, options, halves, shape[0] if shape and request.diagonal else None, own.get("n"))
            operator = _of_products(request, sites, halves)
        operator.may_be_copied = options.copy
        return Problem(operator, Ordering.by_rank(sites))


def _sites(request: Request, options: MatrixOptions, halves: int, rows: int | None, n: float | None) -> Layout:
    """`rows` and n are what the shapes of Fortran's arrays say."""
    comm = options.comm
    with comm.together():
        if rows not in (None, halves * request.rows):
            raise InputError(f"rank {comm.rank} {SHAPES_DISAGREE}")
    require_same(comm, n, "n")
    sites = Layout(comm, comm.collect(request.rows))
    if not sites.size or n not in (None, sites.size):
        raise InputError(
            f"the ranks own {sites.counts.tolist()} rows, but n is {'at least 1' if n is None else f'{n:g}'}"
        )
    return sites


def _of_arrays(
    request: Request, placement: arrays.Placement, sites: Layout, halves: int, options: MatrixOptions
) -> Operator:
    dtype = SCALARS[request.scalar]
    A, B = placement.array(request.a, dtype, "a"), placement.array(request.b, dtype, "b")
    _require_blocks(A is not None, B is not None, halves, "a")
    assert A is not None
    if halves == 1:
        return block_cyclic.for_one_call(sites, [A] if B is None else [A, B], placement.layout, options)
    if not options.copy:
        raise InputError("a general Ω is always copied from its array. For copy=false, give it by products")
    if request.form == Form.BLOCK_CYCLIC:
        local, A = A, np.empty((2 * sites.local, 2 * sites.size), dtype)
        for half, rows in enumerate(np.split(A, 2)):
            placement.layout.to_rows(local, sites, rows, top=half * sites.size)
    return general.of_own_quarters(
        "Ω", [part for rows in np.split(A, 2) for part in np.hsplit(rows, 2)], sites, options
    )


def _require_blocks(has_a: bool, has_b: bool, halves: int, name: str) -> None:
    if not has_a:
        raise InputError(f"{name} is NULL")
    if has_b and halves == 2:
        raise InputError("with general=true, a stands for the whole Ω of order 2n, so b must be NULL or absent")


def _of_products(request: Request, sites: Layout, halves: int) -> Operator:
    comm, diagonal = sites.comm, None
    require_same(comm, (bool(request.a), bool(request.b)), "which products are given")
    _require_blocks(bool(request.a), bool(request.b), halves, "the product with A")
    space = space_of(sites, np.dtype(SCALARS[request.scalar]).kind == "f", "the operator")
    if arrays.is_given(comm, request.diagonal, (sites.local,), "diagonal"):
        diagonal = view(request.diagonal, float, (halves * sites.local,))
        with comm.together():
            require_finite(diagonal, "diagonal")
    A = _product(request, sites, request.a, f"the product with {'A' if halves == 1 else 'Ω'}")
    if halves == 2:
        return general.of_product(A, sites, space.split, diagonal)
    B = _product(request, sites, request.b, "the product with B") if request.b else None
    return of_blocks(space, A, B, None if diagonal is None else as_diagonal(space, diagonal, None))


def _product(request: Request, sites: Layout, address: int, name: str) -> Callable[..., Array]:
    """A rank whose product fails stays in step with the others, until the next reduction tells them."""
    function, dtype, comm = _PRODUCT(address), SCALARS[request.scalar], sites.comm

    def product(columns: Array, out: Array | None = None) -> Array:
        source, image = np.array(columns, dtype, order="C"), np.zeros(columns.shape, dtype)
        code = function(request.context, source.shape[1], len(source), source.ctypes.data, image.ctypes.data)
        out = np.empty(columns.shape, columns.dtype) if out is None else out
        out[:] = 0
        with comm.deferred():
            if code:
                raise RuntimeError(f"{name} returned {code} on rank {comm.rank}")
            require_finite(image, name)
            out[:] = image
        return out

    return product
