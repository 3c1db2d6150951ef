"""The grid on which our own copy of a dense matrix multiplies, for any number of ranks.

The ranks form about √p teams of about √p. A team holds the rows of its members, and each member holds one range of the
columns of all those rows. Teams may differ in size by one, which is how a prime p is served.

Members of a team are √p ranks apart, so that a rank's columns lie around its own rows, which it need not fetch.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._kernels.stacks import Array
from .block_cyclic import COLUMNS, BlockCyclicLayout, as_slice
from .grid import Plan
from .layout import Layout
from .patches import Patch

# Ranks may differ by only so much, because what one has more than its partner is copied.
_MOST_UNEVEN_ROWS, _MOST_UNEVEN_SHARE = 2, 1 / 8
_SWAP_BYTES = 2**22  # Rectangles are swapped in pieces of this size, so that the buffer stays small.


def layout_in_teams(counts: Array) -> BlockCyclicLayout:
    """Few ranks, and ranks with very different numbers of rows, keep their rows."""
    even = np.ptp(counts) <= max(_MOST_UNEVEN_ROWS, _MOST_UNEVEN_SHARE * counts.max())
    ranks = len(counts)
    return BlockCyclicLayout.in_teams(counts, round(math.sqrt(ranks)) if ranks >= 4 and even else ranks)


class GridMatrix:
    """A matrix that moves between this rank's rows and its place in the grid, within the same memory.

    Each two members of a team swap the rectangles of their rows that lie in the other's columns. Where those differ in
    shape by a row or a column, that fringe is copied.
    """

    def __init__(self, rows: Array, layout: Layout, plan: Plan) -> None:
        self._local, self._comm, self._plan, self._counts = rows, layout.comm, plan, layout.counts
        places = [place and place[0] for place in plan.layout.places]
        self._team = [rank for rank, team in enumerate(places) if team == places[plan.rank]]
        self._columns = {member: as_slice(plan.layout.held(member, COLUMNS, layout.size)) for member in self._team}
        self._on_grid: bool | None = False
        self._fringes: dict[int, list[Patch]] | None = None

    def rows(self) -> Array:
        """Collective. They are valid until the next product."""
        self.move(on_grid=False)
        return self._local

    def patches(self) -> list[Patch]:
        """Collective. Those of the next member come first, and our own last, because they need not be sent."""
        if self._fringes is None:
            self._fringes = {member: list(self._copy_fringes(member)) for member in self._partners()}
        self.move(on_grid=True)
        return [
            patch
            for member in sorted(self._team, key=lambda member: (member <= self._plan.rank, member))
            for patch in (self._patch(member, 0, 0, self._common(member)), *self._fringes.get(member, ()))
        ]

    def _patch(self, member: int, row: int, column: int, values: Array) -> Patch:
        """`row` counts among the member's own."""
        row += self._plan.sums_leaving.get(member, slice(0, 0)).start
        return Patch(slice(row, row + len(values)), slice(column, column + values.shape[1]), values)

    def _partners(self) -> list[int]:
        """In rounds in which all members are paired off."""
        team = self._team
        partners = (team[(step - team.index(self._plan.rank)) % len(team)] for step in range(len(team)))
        return [member for member in partners if member != self._plan.rank]

    def _common(self, member: int) -> Array:
        return self._local[: self._counts[member], self._columns[member]][:, : len(self._plan.columns)]

    def _copy_fringes(self, member: int) -> Iterator[Patch]:
        height, width = self._common(member).shape
        for rows, columns in ((slice(height, None), slice(0, width)), (slice(0, None), slice(width, None))):
            sent = self._local[:, self._columns[member]][rows, columns]
            shape = len(range(self._counts[member])[rows]), len(self._plan.columns[columns])
            yield self._patch(member, rows.start, columns.start, self._comm.swap(sent, member, shape))

    def move(self, *, on_grid: bool) -> None:
        if self._on_grid is None:
            raise RuntimeError("this problem was interrupted while its matrix moved between ranks; make it again")
        if self._on_grid != on_grid:
            self._on_grid = None
            for member in self._partners():
                common = self._common(member)
                step = max(1, _SWAP_BYTES // (common.itemsize * max(1, common.shape[1])))
                for band in (common[start : start + step] for start in range(0, len(common), step)):
                    band[:] = self._comm.swap(band, member, band.shape)
            self._on_grid = on_grid
