"""From the local arrays of a matrix that the host holds block-cyclic, as ScaLAPACK and ELPA do."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._arguments import choice, integer, two_integers
from .._assembly import real_form
from .._assembly.rows import Rows, panels, require_numbers
from .._blocks.space import Space
from .._errors import InputError
from .._kernels.stacks import EPS, Array
from .._operators.borrowed import BorrowedOperator, is_usable
from .._operators.operator import Operator
from .._operators.probing import measure
from .._parallel.agreement import require_same
from .._parallel.block_cyclic import BlockCyclicLayout
from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from .._parallel.ordering import Ordering
from .._parallel.runtime import complex_build
from .matrices import MatrixOptions
from .validation import space_of

_MOST_TRAFFIC = 2  # With over so many times the messages of a square grid, a product is faster on a copy.
_MOST_ASYMMETRY = 4 * EPS  # The rounding of a probe explains this much.


def checked_layout(comm: Communicator, grid: Any, block: Any, order: Any) -> BlockCyclicLayout:
    with comm.together():
        grid, order = two_integers(grid, "grid"), choice(order, ("row", "column"), "order")
        block = two_integers((block, block) if isinstance(block, (int, np.integer)) else block, "block")
    require_same(comm, (grid, block, order), "grid, block and order")
    if grid[0] * grid[1] > comm.size:
        raise InputError(f"a grid of {grid[0]}×{grid[1]} needs {grid[0] * grid[1]} ranks, but there are {comm.size}")
    return BlockCyclicLayout.regular(comm.size, grid, block, order)


def blocks(A: Any, B: Any, n: int, layout: BlockCyclicLayout, options: MatrixOptions) -> tuple[Operator, Ordering]:
    comm = options.comm
    with comm.together():
        n = integer(n, "n", 1)
    require_same(comm, n, "n")
    sites, holds = Layout.even(comm, n), 0 not in layout.shape(comm.rank, n, n)
    if len(coupled := {given for given, counts in comm.collect((B is not None, holds)) if counts}) > 1:
        raise InputError("B_local is None on some of the ranks that hold a part of the matrix, and not on others")
    given = {"A": A, "B": B} if coupled.pop() else {"A": A}
    arrays = [_share(comm, array, layout, n, f"{name}_local") for name, array in given.items()]
    operator = copied(sites, arrays, layout, options) if options.copy else borrowed(sites, arrays, layout)
    return operator, Ordering.by_rank(sites)


def for_one_call(sites: Layout, arrays: list[Array], layout: BlockCyclicLayout, options: MatrixOptions) -> Operator:
    """For arrays that stay as they are meanwhile. They are only copied where that repairs them, or saves much time."""
    if not options.copy:
        return borrowed(sites, arrays, layout)
    comm, n, space = sites.comm, sites.size, Space(sites, split=not np.iscomplexobj(arrays[0]))
    traffic = comm.max(sum(layout.shape(comm.rank, n, n))) / (2 * n / comm.size**0.5)
    is_complex = not space.split and complex_build() and has_imaginary_parts(comm, arrays)
    if traffic <= _MOST_TRAFFIC and (space.split or is_complex) and is_usable(space, list(arrays)):
        with suppress(InputError):  # the check of the copy says which entry is at fault
            scale, unstructured, asymmetry = measure(operator := borrowed(sites, arrays, layout))
            if max(unstructured, asymmetry) <= _MOST_ASYMMETRY:
                operator.measured = scale._replace(noise=max(scale.noise, asymmetry))
                return operator
    return copied(sites, arrays, layout, options)


def copied(sites: Layout, arrays: list[Array], layout: BlockCyclicLayout, options: MatrixOptions) -> Operator:
    """The entries move to our own form a piece at a time, and are checked there."""
    sources = []
    for name, local in zip("AB", arrays, strict=False):
        local = local if has_imaginary_parts(sites.comm, [local]) else local.real
        single, fill = local.real.dtype == np.float32, partial(layout.to_rows, local, sites)
        shape = sites.size, sites.size
        sources.append(Rows(name, shape, np.iscomplexobj(local), False, by_columns=True, in_single=single, fill=fill))
    return real_form.from_blocks(sites, sources[0], sources[1] if sources[1:] else None, options.check)


def borrowed(sites: Layout, arrays: list[Array], layout: BlockCyclicLayout) -> BorrowedOperator:
    space = space_of(sites, not any(map(np.iscomplexobj, arrays)), "A or B")
    if not is_usable(space, list(arrays)):
        raise InputError(
            "with copy=False, A_local and B_local must have one type, which is real or complex in single or double "
            "precision, and their rows or their columns must be contiguous. Convert them, or allow a copy"
        )
    with np.errstate(invalid="ignore", over="ignore"):
        operator = BorrowedOperator(space, arrays, layout, may_be_copied=False)
    if not np.isfinite(operator.norm):
        raise InputError("A or B holds NaN or infinity")
    operator.if_asymmetric += ". Both triangles must be filled, and the grid, the blocks and the order must be right"
    return operator


def has_imaginary_parts(comm: Communicator, arrays: list[Array]) -> bool:
    found = (
        array[:, start:stop].imag.any()
        for array in filter(np.iscomplexobj, arrays)
        for start, stop in panels(slice(0, array.shape[1]), max(1, len(array)))
    )
    return comm.any(any(found))


def _share(comm: Communicator, given: Any, layout: BlockCyclicLayout, n: int, name: str) -> Array:
    """A view without the padding, of a type that all ranks share. A rank that holds nothing may give anything."""
    rows, columns = layout.shape(comm.rank, n, n)
    with comm.together():
        array = np.asarray(given) if rows and columns else np.empty((rows, columns), bool)
        if array.ndim != 2 or len(array) < rows or array.shape[1] != columns:
            raise InputError(
                f"{name} does not fit its layout: with n = {n} and blocks of {layout.blocks}, rank "
                f"{comm.rank} is at {layout.places[comm.rank]} in the grid and holds {rows} rows and {columns} "
                f"columns, but it gave {'None' if given is None else f'an array of shape {array.shape}'}. Only the "
                "rows may be padded"
            )
        require_numbers(array.dtype, name)
    return array[:rows].astype(np.result_type(*comm.collect(array.dtype)), copy=False)
