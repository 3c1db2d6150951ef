"""Measuring and repairing the symmetry of a matrix that is distributed by rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product, zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._kernels.stacks import Array
from .._parallel.layout import Layout
from .rows import Rows

_TILE_ORDER = 256  # A tile of this order stays in the cache while it is compared with its mirror image.


class Entry(NamedTuple):
    size: float = 0.0
    row: int = 0
    column: int = 0


def largest_entry(matrix: Any, row: int = 0, column: int = 0, *, above: float = 0.0) -> Entry:
    """The largest modulus and its place, counted from (row, column), if it may be above `above`."""
    size = magnitude(matrix)
    if not np.isfinite(size):
        return Entry(np.inf, row, column)
    if 1.5 * size <= above:
        return Entry()
    if sparse.issparse(matrix):
        matrix = matrix.tocoo()
        at = np.abs(matrix.data).argmax()
        return Entry(float(abs(matrix.data[at])), row + int(matrix.row[at]), column + int(matrix.col[at]))
    i, j = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
    return Entry(float(abs(matrix[i, j])), row + int(i), column + int(j))


def magnitude(matrix: Any) -> float:
    """The largest real or imaginary part. It is NaN or infinite if an entry is."""
    values = matrix.data if sparse.issparse(matrix) else matrix
    if values.dtype.kind == "c":
        values = values if values.strides[-1] == values.itemsize else values.T
        values = (values if values.strides[-1] == values.itemsize else np.ascontiguousarray(values)).view(
            values.real.dtype
        )
    return float(np.maximum(values.max(initial=0.0), -values.min(initial=0.0)))


@dataclass
class Distributed:
    """This rank's rows of a matrix that should equal its transpose, conjugated if `hermitian`."""

    name: str
    local: Any
    layout: Layout
    hermitian: bool
    labels: Array | None = None
    """The user's index of each row and column, where it is not ours."""

    def label(self, index: Any) -> Any:
        return index if self.labels is None else self.labels[index]

    def diagonal(self) -> Array:
        return np.array(self.local.diagonal(self.layout.start) if self.layout.local else [])

    def scaled(self, factors: Array) -> Distributed:
        """A copy, with each of this rank's rows multiplied by its factor."""
        return replace(
            self, local=sparse.diags(factors, shape=(len(factors),) * 2) @ self.local if len(factors) else self.local
        )

    def magnitude(self) -> float:
        """Collective, and refuses a matrix that is not finite."""
        largest = magnitude(self.local)
        with self.layout.comm.together():
            if not np.isfinite(largest):
                entries = sparse.coo_matrix(self.local)
                at = np.flatnonzero(~np.isfinite(entries.data))[0]
                row, column = self.label(self.layout.start + entries.row[at]), self.label(entries.col[at])
                raise InputError(f"{self.name} holds NaN or infinity at row {row + 1}, column {column + 1} (from 1)")
        return self.layout.comm.max(largest)

    def defect(self, hermitian: bool | None = None, *, negligible: float = 0.0, diagonal: bool = True) -> Entry:
        """The largest difference between an entry and its mirror image. A negligible one may be given as 0."""
        conjugate = self.hermitian if hermitian is None else hermitian
        worst = Entry()
        for tile, mirror, row, column in self._tiles(both_triangles=False):
            with np.errstate(invalid="ignore"):
                difference = _difference(tile, mirror, conjugate)
            difference = difference if diagonal else _off_diagonal(difference, row - column)
            worst = max(worst, largest_entry(difference, row, column, above=max(worst.size, negligible)))
        size, row, column = max(self.layout.comm.collect(worst))
        return Entry(size, *sorted((int(self.label(row)), int(self.label(column))), reverse=True))

    def only_triangle(self) -> int:
        """1 if only the lower triangle has entries, −1 if only the upper one has, and otherwise 0."""
        lower = upper = False
        for start in range(0, self.layout.local, _TILE_ORDER):
            rows, columns = self.local[start : start + _TILE_ORDER].nonzero()
            side = self.label(self.layout.start + start + rows) - self.label(columns)
            lower, upper = lower or bool((side > 0).any()), upper or bool((side < 0).any())
        return int(self.layout.comm.any(lower)) - int(self.layout.comm.any(upper))

    def symmetrize(self, triangle: int) -> None:
        """Mirrors the lower (1) or upper (−1) triangle, or takes the mean of both (0). Dense rows change in place."""
        for tile, mirror, row, column in self._tiles(both_triangles=True):
            if sparse.issparse(tile):
                mirror, pieces = mirror.conj() if self.hermitian else mirror, []
                for sign, piece in ((triangle, tile.tocoo(copy=True)), (-triangle, mirror.tocoo(copy=True))):
                    piece.data *= (1 + sign * np.sign(self.label(row + piece.row) - self.label(piece.col))) / 2
                    pieces.append(piece)
                self.local = (pieces[0] + pieces[1]).tocsr()
            else:
                i, j = self.label(row + np.arange(tile.shape[0])), self.label(column + np.arange(tile.shape[1]))
                side = 1 if i.min() > j.max() else -1 if i.max() < j.min() else np.sign(i[:, None] - j)
                weight = (1 + triangle * side) / 2
                if np.ndim(weight) or weight == 0.5:
                    tile[:] = weight * tile + (1 - weight) * (mirror.conj() if self.hermitian else mirror)
                elif weight == 0:
                    tile[:] = mirror.conj() if self.hermitian else mirror

    def complete(self, source: Rows) -> None:
        """Makes the matrix of dense rows that were read `as_stored`, which may be a transpose or a triangle."""
        if source.columns:
            self.transpose()
        elif source.lower:
            self.symmetrize(1)

    def transpose(self) -> None:
        """Of dense rows, in place."""
        for tile, mirror, _, _ in self._tiles(both_triangles=True):
            tile[:] = mirror

    def _tiles(self, *, both_triangles: bool) -> Iterator[tuple[Any, Any, int, int]]:
        """Each tile of our rows, the same tile of the transpose, and the tile's first row and column."""
        layout, comm, local = self.layout, self.layout.comm, self.local
        if sparse.issparse(local):
            pieces = [local.T] if comm.size == 1 else comm.deal([local[:, owned].T for owned in layout.ranges])
            yield local, sparse.hstack(pieces, format="csr"), layout.start, 0
            return

        def tile(i: slice, j: slice) -> Array:
            return local[i.start - layout.start : i.stop - layout.start, j]

        for step in range(comm.size):
            partner = (step - comm.rank) % comm.size
            low, high = (_cut(layout.ranges[rank]) for rank in sorted((comm.rank, partner)))
            places = [(i, j) if comm.rank <= partner else (j, i) for i, j in product(low, high)]
            if partner == comm.rank:
                yield from _own_tiles(tile, places, both_triangles)
                continue
            # To see one triangle, the two ranks take the tiles by turns.
            ours, theirs = places[comm.rank > partner :: 2], places[comm.rank < partner :: 2]
            for kept, sent in zip(places, places, strict=True) if both_triangles else zip_longest(ours, theirs):
                nothing = local[:0, :0]
                mirror = comm.swap(
                    tile(*sent) if sent else nothing, partner, (tile(*kept) if kept else nothing).T.shape
                )
                if kept:
                    yield tile(*kept), mirror.T, kept[0].start, kept[1].start


def _own_tiles(
    tile: Callable[[slice, slice], Array], places: list[tuple[slice, slice]], both_triangles: bool
) -> Iterator[tuple[Any, Any, int, int]]:
    for i, j in places:
        if i.start <= j.start:
            before = tile(i, j).copy() if both_triangles else tile(i, j)
            yield tile(i, j), (before if i == j else tile(j, i)).T, i.start, j.start
            if both_triangles and i != j:
                yield tile(j, i), before.T, j.start, i.start


def _difference(tile: Any, mirror: Any, conjugate: bool) -> Any:
    if sparse.issparse(tile):
        return tile - (mirror.conj() if conjugate else mirror)
    difference = np.conjugate(mirror, order="C") if conjugate else np.array(mirror, order="C")
    return np.subtract(tile, difference, out=difference)


def _off_diagonal(tile: Any, offset: int) -> Any:
    """`offset` is the tile's first row less its first column."""
    if sparse.issparse(tile):
        return sparse.triu(tile, offset + 1) + sparse.tril(tile, offset - 1)
    return np.where(np.eye(len(tile), tile.shape[1], offset, bool), 0, tile)


def _cut(owned: slice) -> list[slice]:
    return [slice(start, min(start + _TILE_ORDER, owned.stop)) for start in range(owned.start, owned.stop, _TILE_ORDER)]
