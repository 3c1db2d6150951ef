"""Which rank owns which rows, and moving rows between ranks.

Local arrays keep their rows on the last axis, which is PETSc's column-major order.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.stacks import Array
from . import messages
from .communicator import Communicator
from .runtime import PETSc


class Layout:
    """Consecutive ranges of rows, one for each rank. Any may be empty."""

    def __init__(self, comm: Communicator, counts: Any) -> None:
        self.comm = comm
        self.counts: Array = np.asarray(counts, np.int64)
        self.offsets: Array = np.concatenate([[0], np.cumsum(self.counts)])
        self.size = int(self.offsets[-1])
        self.start, self.stop = (int(offset) for offset in self.offsets[comm.rank : comm.rank + 2])
        self.local = self.stop - self.start

    @classmethod
    def even(cls, comm: Communicator, size: int) -> Layout:
        """PETSc's default."""
        return cls(comm, size // comm.size + (np.arange(comm.size) < size % comm.size))

    def scaled(self, factor: int) -> Layout:
        return Layout(self.comm, factor * self.counts)

    @property
    def own(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def ranges(self) -> list[slice]:
        return [slice(int(start), int(stop)) for start, stop in pairwise(self.offsets)]

    def local_among(self, indices: Array) -> Array:
        """The local numbers of those of these rows that are this rank's."""
        return indices[(self.start <= indices) & (indices < self.stop)] - self.start

    def gather(self, local: Array) -> Array:
        """All rows, on every rank."""
        if self.comm.size == 1:
            return local
        columns = int(np.prod(local.shape[:-1]))
        pieces = messages.gather_everywhere(self.comm.mpi, local.ravel(), columns * self.counts)
        self.comm.count_exchange([local.nbytes] * (self.comm.size - 1))
        return np.concatenate([p.reshape(*local.shape[:-1], m) for p, m in zip(pieces, self.counts, strict=True)], -1)

    def within(self, start: int, stop: int) -> tuple[Layout, slice]:
        """The layout of a range of the rows, and where this rank's part of that range is among its own."""
        offsets = np.clip(self.offsets, start, stop)
        first, last = (max(0, int(offset) - self.start) for offset in offsets[self.comm.rank :][:2])
        return Layout(self.comm, np.diff(offsets)), slice(first, last)

    def gather_matrix(self, rows: Any, *, on_root: bool = False) -> Any:
        """A whole matrix from each rank's rows, on every rank or on rank 0 alone. On one rank it is not a copy."""
        comm = self.comm
        if comm.size == 1:
            return rows
        if sparse.issparse(rows):
            pieces = comm.deal([rows, *[None] * (comm.size - 1)]) if on_root else comm.collect(rows)
            return None if on_root and comm.rank else sparse.vstack(pieces, format="csr")
        if on_root and comm.rank:
            messages.transfer(comm.mpi, {0: rows}, {})
            return None
        whole = np.empty((self.size, rows.shape[1]), rows.dtype)
        whole[self.own] = rows
        if on_root:
            messages.transfer(comm.mpi, {}, {rank: whole[at] for rank, at in enumerate(self.ranges) if rank})
        for rank, owned in enumerate(() if on_root else self.ranges):
            messages.broadcast_in_place(comm.mpi, whole[owned], rank)
        return whole

    def to_columns(self, local: Array) -> Array:
        """From some rows of all columns to all rows of some columns."""
        columns = Layout.even(self.comm, len(local))
        shapes = [(columns.local, *local.shape[1:-1], int(count)) for count in self.counts]
        pieces = self.comm.exchange([local[owned] for owned in columns.ranges], shapes)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=-1)

    def from_columns(self, whole: Array, out: Array) -> None:
        """The inverse of `to_columns`."""
        columns = Layout.even(self.comm, len(out))
        shapes = [(int(count), *out.shape[1:]) for count in columns.counts]
        pieces = self.comm.exchange([whole[..., owned] for owned in self.ranges], shapes)
        for owned, piece in zip(columns.ranges, pieces, strict=True):
            out[owned] = piece

    def dense_mat(self, columns: Array, comm: Any = None) -> Any:
        """A PETSc dense Mat with these local columns. It shares their memory if they are of PETSc's scalar type."""
        array = np.ascontiguousarray(columns, PETSc.ScalarType)
        sizes = ((self.local, self.size), (PETSc.DECIDE, len(array)))
        return PETSc.Mat().createDense(sizes, array=array.T, comm=comm or self.comm.petsc)

    def vec(self, values: Array) -> Any:
        array = np.array(values, PETSc.ScalarType)
        return PETSc.Vec().createWithArray(array, size=(self.local, self.size), comm=self.comm.petsc)

    def square_mat(self, rows: Any, comm: Any = None) -> Any:
        """A PETSc AIJ or dense Mat with a copy of these local rows, and columns laid out like the rows."""
        sizes, comm = ((self.local, self.size),) * 2, comm or self.comm.petsc
        if not sparse.issparse(rows):
            return PETSc.Mat().createDense(sizes, array=np.array(rows, PETSc.ScalarType, order="F"), comm=comm)
        rows = rows.tocsr().sorted_indices()
        csr = (
            rows.indptr.astype(PETSc.IntType),
            rows.indices.astype(PETSc.IntType),
            rows.data.astype(PETSc.ScalarType),
        )
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


class Permutation:
    """Brings the rows of given global indices to each rank, and takes them back. Each row goes to one rank."""

    def __init__(self, source: Layout, wanted: Array) -> None:
        self.source, self.size = source, len(wanted)
        owner = np.searchsorted(source.offsets, wanted, side="right") - 1
        self._arriving = [np.flatnonzero(owner == rank) for rank in range(source.comm.size)]
        self._leaving = [rows - source.start for rows in source.comm.deal([wanted[at] for at in self._arriving])]

    def fetch(self, local: Array) -> Array:
        return self._move(local, self._leaving, self._arriving, self.size)

    def put_back(self, fetched: Array) -> Array:
        return self._move(fetched, self._arriving, self._leaving, self.source.local)

    def fetch_matrix(self, rows: Any) -> Any:
        """The same for the rows of a matrix, which are on its first axis."""
        if sparse.issparse(rows):
            stacked = sparse.vstack(self.source.comm.deal([rows[at] for at in self._leaving]), format="csr")
            return stacked[np.argsort(np.concatenate(self._arriving))]
        out = np.empty((rows.shape[1], self.size), rows.dtype)
        for start in range(0, len(out), 256):
            out[start : start + 256] = self.fetch(rows.T[start : start + 256])
        return out.T

    def _move(self, array: Array, leaving: list[Array], arriving: list[Array], size: int) -> Array:
        lead = array.shape[:-1]
        pieces = self.source.comm.exchange([array[..., at] for at in leaving], [(*lead, len(at)) for at in arriving])
        out = np.empty((*lead, size), array.dtype)
        for at, piece in zip(arriving, pieces, strict=True):
            out[..., at] = piece
        return out
