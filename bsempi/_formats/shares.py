"""A rank's rows of a matrix whose file can only be read as a stream of entries, such as text.

The ranks read different parts of the stream, and send each entry to the rank that owns its row.
"""

from __future__ import annotations

import math
import mmap
import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from .._assembly.rows import Owners, Rows, panels
from .._kernels.stacks import Array
from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from .._parallel.machine import readable_size
from .._parallel.runtime import MPI
from .failures import ScratchError

_MOST_BYTES_IN_MEMORY = 2**24  # A larger dense share waits in TMPDIR, so that it is not held beside the matrix.


def streamed(header: Rows, share_out: Callable[[Owners], Rows]) -> Rows:
    """`header` with rows. A rank that asks for some by itself reads the whole file."""
    whole = cache(lambda: share_out(alone(header.shape[0])))
    return replace(header, fetch=lambda start, stop: whole().fetch(start, stop), share_out=share_out)


def opened_together(comm: Communicator, open_file: Callable[[], Rows]) -> Rows:
    """Collective. A file that can only be read whole is read by rank 0 alone, which deals out the rows."""
    opened: list[Rows] = []

    def header_of_whole() -> Rows | None:
        opened.append(rows := open_file())
        return rows.header() if rows.in_memory else None

    if (header := comm.on_root(header_of_whole)) is None:
        with comm.together():
            opened = opened or [open_file()]
        return opened[0]

    def share_out(owners: Owners) -> Rows:
        share, (count, width) = Share(header, owners), header.shape
        for start, stop in panels(slice(0, count), 1 + header.entries // count if header.is_sparse else width):
            with comm.together():
                entries = sparse.coo_matrix(opened[0].as_stored().read(start, stop) if opened else (1, 1))
            i, j = start + entries.row.astype(np.int64), entries.col
            share.add(*((j, i) if opened and opened[0].columns else (i, j)), entries.data)
        opened.clear()
        return share.rows()

    return opened[0] if comm.size == 1 else replace(header, share_out=share_out)


def alone(rows: int) -> Owners:
    return Owners(Layout(Communicator(MPI.COMM_SELF), [rows]))


class Share:
    """Collective."""

    def __init__(self, header: Rows, owners: Owners) -> None:
        self._header, self._owners, self._comm = header, owners, owners.sites.comm
        self._shape = (owners.sites.local * header.shape[0] // max(1, owners.sites.size), header.shape[1])
        dtype = np.dtype(complex if header.is_complex else float)
        self._entries = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, dtype))]
        self._matrix: Any = None
        self._mapping: mmap.mmap | None = None
        with self._comm.together():
            if not header.is_sparse and (size := math.prod(self._shape) * dtype.itemsize) > _MOST_BYTES_IN_MEMORY:
                self._mapping = _scratch(size, header.name)
                self._matrix = np.frombuffer(self._mapping, dtype).reshape(self._shape)
            elif not header.is_sparse:
                self._matrix = np.zeros(self._shape, dtype)

    def add(self, rows: Array, columns: Array, values: Array) -> None:
        arrived: list[Any] = [(rows, columns, values)]
        if self._comm.size > 1:
            ranks = self._owners.ranks(rows)
            parts = np.split(np.argsort(ranks, kind="stable"), np.bincount(ranks, minlength=self._comm.size).cumsum())
            arrived = self._comm.deal([(rows[at], columns[at], values[at]) if len(at) else None for at in parts[:-1]])
        for i, j, entries in filter(None, arrived):
            if self._header.is_sparse:
                self._entries.append((self._owners.places(i), j, entries))
            else:
                self._matrix[self._owners.places(i), j] += entries  # an entry may come in two halves
        self._unmap_pages()

    def rows(self) -> Rows:
        if self._header.is_sparse:
            i, j, values = map(np.concatenate, zip(*self._entries, strict=True))
            self._matrix, self._entries = sparse.csr_matrix((values, (i, j)), self._shape), []

        def fetch(start: int, stop: int) -> Any:
            first = int(self._owners.places(np.array(start)))
            rows = self._matrix[first : first + stop - start].copy()
            self._unmap_pages()
            return rows

        return replace(self._header, fetch=fetch, share_out=None)

    def _unmap_pages(self) -> None:
        """They stay in the file, and no longer count as our memory."""
        if self._mapping is not None:
            self._mapping.madvise(mmap.MADV_DONTNEED)


def _scratch(size: int, name: str) -> mmap.mmap:
    """Its space is taken now, because a write to a mapping cannot report a full disk."""
    try:
        with tempfile.TemporaryFile() as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.truncate(size)
            return mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise ScratchError(
            f"the temporary folder {tempfile.tempdir or ''} cannot take the {readable_size(size)} that a rank needs to "
            f"read {name}: {error.strerror or error}. Name a larger one in TMPDIR"
        ) from None
