"""A matrix from which a rank can read the rows that it needs: an array, a file, a formula or a PETSc Mat."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._kernels.stacks import Array
from .._parallel.layout import Layout

_PANEL_ENTRIES = 2**19  # So many entries are read at a time, so that the buffer stays small.


@dataclass(frozen=True)
class Owners:
    """Which rank needs each row of a matrix with one row for each site, or two."""

    sites: Layout
    interleaved: bool = False
    report: Callable[[float], object] = lambda share: None
    """It is told what share of a text file has been parsed."""

    def ranks(self, rows: Array) -> Array:
        sites = rows // 2 if self.interleaved else rows % self.sites.size
        return np.searchsorted(self.sites.offsets, sites, side="right") - 1

    def places(self, rows: Array) -> Array:
        """Of this rank's rows, among themselves."""
        if self.interleaved:
            return rows - 2 * self.sites.start
        half, site = np.divmod(rows, max(1, self.sites.size))
        return half * self.sites.local + site - self.sites.start


def _unread(start: int, stop: int) -> Any:
    raise LookupError("these rows are only a header")


@dataclass(frozen=True)
class Rows:
    """A matrix whose rows can be read in ranges, so that no rank needs to hold all of it."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    is_sparse: bool
    fetch: Callable[[int, int], Any] = _unread
    """The rows from `start` up to `stop`, in any precision."""
    by_columns: bool = False
    """This rank's rows are in memory in column-major order, and cost nothing to fetch all at once."""
    entries: int = 0
    """How many a sparse file holds."""
    in_single: bool = False
    """Its file holds single precision."""
    in_memory: bool = False
    """Its file can only be read whole, or is a copy on this rank's node."""
    order_unknown: bool = False
    """Its file does not say whether it holds the transpose."""
    units: str | None = None
    columns: Callable[[int, int], Array] | None = None
    """Fetches rows of the transpose, where a dense file holds those in one piece."""
    lower: Callable[[int, int], Array] | None = None
    """Fetches rows of the lower triangle, where the file holds no more."""
    share_out: Callable[[Owners], Rows] | None = None
    """Collective: the ranks read the file once between them, and can then fetch their own rows."""
    fill: Callable[[Array], object] | None = None
    """Collective, in place of `fetch`: writes this rank's rows to an array. A complex one has imaginary parts."""

    def header(self) -> Rows:
        return replace(self, fetch=_unread, columns=None, lower=None, share_out=None)

    def shared_among(self, owners: Owners) -> Rows:
        return self.share_out(owners) if self.share_out else self

    def as_stored(self) -> Rows:
        """The transpose or the triangle, if the file holds one."""
        return replace(self, fetch=self.columns or self.lower or self.fetch)

    def read(self, start: int, stop: int) -> Any:
        """Rows in double precision, as a NumPy or CSR array that the caller must not change."""
        dtype = complex if self.is_complex else float
        if self.is_sparse:
            return sparse.csr_matrix(self.fetch(start, stop) if stop > start else (0, self.shape[1]), dtype=dtype)
        return np.asarray(self.fetch(start, stop), dtype) if stop > start else np.empty((0, self.shape[1]), dtype)

    def read_dense(self, start: int, stop: int) -> Array:
        rows = self.read(start, stop)
        return rows.toarray() if self.is_sparse else rows

    def require_square(self, *, even: bool = False) -> int:
        if len(self.shape) != 2 or self.shape[0] != self.shape[1] or self.shape[0] == 0:
            raise InputError(f"{self.name} must be a square matrix with at least one row, but has shape {self.shape}")
        if even and self.shape[0] % 2:
            raise InputError(
                f"{self.name} must be of even order 2n, but has shape {self.shape}, so its halves are of unequal length"
            )
        return self.shape[0]


def panels(owned: slice, columns: int) -> Iterator[tuple[int, int]]:
    step = max(1, _PANEL_ENTRIES // columns)
    return ((start, min(start + step, owned.stop)) for start in range(owned.start, owned.stop, step))


def require_numbers(dtype: Any, name: str) -> bool:
    """Whether the type is complex."""
    if np.dtype(dtype).kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not values of type {dtype}")
    return bool(np.dtype(dtype).kind == "c")


def from_array(matrix: Any, name: str) -> Rows:
    """A whole NumPy or SciPy matrix."""
    if sparse.issparse(matrix):
        matrix = sparse.csr_matrix(matrix)
    else:
        try:
            matrix = np.asarray(matrix)
        except ValueError as error:
            raise InputError(f"{name} is not a matrix: {error}") from None
    is_sparse = sparse.issparse(matrix)
    by_columns = not is_sparse and matrix.flags.f_contiguous and matrix.dtype in (float, complex)
    return Rows(
        name, matrix.shape, require_numbers(matrix.dtype, name), is_sparse, lambda i, j: matrix[i:j], by_columns
    )


def from_local(local: Any, layout: Layout, name: str) -> Rows:
    """A distributed matrix, of which this rank can read only its own rows."""

    def fetch(start: int, stop: int) -> Any:
        return local[start - layout.start : stop - layout.start]

    is_sparse = sparse.issparse(local)
    return Rows(name, (layout.size, local.shape[1]), local.dtype.kind == "c", is_sparse, fetch, not is_sparse)


def zeros(n: int, name: str) -> Rows:
    return Rows(name, (n, n), False, True, lambda start, stop: sparse.csr_matrix((stop - start, n)))
