"""Where a compiled host keeps a matrix: in consecutive rows, or block-cyclic as a descriptor says."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._kernels.stacks import Array
from ..._parallel.block_cyclic import BlockCyclicLayout
from ..._parallel.communicator import Communicator
from ..._parallel.layout import Layout
from .request import NO_BLACS, Descriptor, view


class Placement(NamedTuple):
    """The layout of a matrix, and this rank's array for it."""

    comm: Communicator
    layout: BlockCyclicLayout
    shape: tuple[int, int]
    strides: tuple[int, int]

    def array(self, address: int, dtype: Any, name: str) -> Array | None:
        """None for NULL. A rank that holds nothing may pass anything. Collective."""
        return (
            view(address, dtype, self.shape, self.strides) if is_given(self.comm, address, self.shape, name) else None
        )


def is_given(comm: Communicator, address: int, shape: tuple[int, ...], name: str) -> bool:
    given = {theirs for theirs, holds in comm.collect((bool(address), 0 not in shape)) if holds}
    if len(given) > 1:
        raise InputError(f"{name} is NULL on some ranks only")
    return True in given


def in_rows(rows: Layout, width: int, strides: tuple[int, int]) -> Placement:
    shape, (down, across) = (rows.local, width), strides
    with rows.comm.together():
        apart = down >= across * width or across >= down * rows.local or 1 in shape
        if rows.local and (min(down, across) < 1 or not apart):
            raise InputError(f"with the strides {strides}, the entries of {rows.local}×{width} rows overlap")
    return Placement(rows.comm, BlockCyclicLayout.by_rows(rows.counts), shape, strides)


def described(
    comm: Communicator, descriptor: Descriptor, name: str, width: int | None, allocated: tuple[int, int] | None
) -> tuple[Placement, int]:
    """For the first columns of the matrix, or for a square one. It also gives the rows of the matrix.

    `allocated` is the shape of this rank's array, where that is known.
    """
    layout, height, columns = _layout(comm, descriptor, name)
    if columns != height if width is None else columns < width:
        needed = "square" if width is None else f"at least {width} columns wide"
        raise InputError(f"{name} must be {needed}, but its descriptor says {height}×{columns}")
    shape, leading = layout.shape(comm.rank, height, height if width is None else width), descriptor.leading
    with comm.together():
        misfit = allocated is not None and (allocated[0] != leading or allocated[1] < shape[1])
        if 0 not in shape and (leading < shape[0] or misfit):
            array = f", and its array is {allocated[0]}×{allocated[1]}" if allocated else ""
            raise InputError(
                f"the descriptor of {name} does not fit its array: rank {comm.rank} holds {shape[0]} rows and "
                f"{shape[1]} columns, but its leading dimension is {leading}{array}"
            )
    return Placement(comm, layout, shape, (1, leading)), height


def _layout(comm: Communicator, given: Descriptor, name: str) -> tuple[BlockCyclicLayout, int, int]:
    """With the rows and the columns of the matrix. The ranks of the grid must agree on all but their own place."""
    sizes = given.height, given.width, given.block_height, given.block_width, given.grid_height, given.grid_width
    everyones = comm.collect(((given.row, given.column), (*sizes, given.first_row, given.first_column)))
    if any(row == NO_BLACS for (row, _), _ in everyones):
        raise InputError("the program has no blacs_gridinfo that the library can see. Give the grid as an argument")
    places = [place if min(place) >= 0 else None for place, _ in everyones]
    if not any(places):
        raise InputError(f"no rank is in the grid of {name}: each has a negative row, column or context")
    if len(shared := {numbers for place, numbers in everyones if min(place) >= 0}) > 1:
        found = f"the ranks give (rows, columns, block, grid, first place) as {sorted(shared)}"
        raise InputError(f"the descriptor of {name} must be the same on all ranks of one grid, but {found}")
    height, width, *block, grid_height, grid_width, first_row, first_column = shared.pop()
    grid = list(np.ndindex(max(0, min(grid_height, comm.size + 1)), max(0, min(grid_width, comm.size + 1))))
    if sorted(filter(None, places)) != grid:
        raise InputError(f"the ranks must fill the {grid_height}×{grid_width} grid of {name}, but are at {places}")
    if min(height, *block) < 1 or (first_row, first_column) not in grid:
        raise InputError(
            f"the descriptor of {name} needs a positive order and block, and a first place in the grid, but has "
            f"{height}, {block[0]}×{block[1]} and {(first_row, first_column)}"
        )
    return BlockCyclicLayout(places, (block[0], block[1]), (first_row, first_column)), height, width
