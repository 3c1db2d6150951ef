"""MPI calls for data of any size.

Before MPI 4, a count is 32 bits wide, and so is the length of a pickle. Everything here travels in pieces below that.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._kernels.stacks import Array
from .runtime import MPI

PIECE_BYTES = 2**30  # A message is cut into pieces of this size, because MPI counts in 32 bits.
_MEETING_TAG = 32_000  # Nothing else uses this tag.


def _pieces(array: Array) -> Iterator[Array]:
    """Flat views of a contiguous array."""
    assert array.flags.c_contiguous
    flat, step = array.reshape(-1), PIECE_BYTES // array.itemsize
    return (flat[start : start + step] for start in range(0, len(flat), step))


def start_sending(mpi: Any, array: Array, rank: int, tag: int = 0) -> list[Any]:
    return [mpi.Isend(piece.view(np.uint8), rank, tag) for piece in _pieces(np.ascontiguousarray(array))]


def start_receiving(mpi: Any, array: Array, rank: int, tag: int = 0) -> list[Any]:
    return [mpi.Irecv(piece.view(np.uint8), rank, tag) for piece in _pieces(array)]


def finish(requests: list[Any]) -> None:
    MPI.Request.Waitall(requests)


def advance(requests: list[Any]) -> None:
    """Most MPI libraries only move messages while they are being called."""
    MPI.Request.Testall(requests)


def transfer(mpi: Any, sent: dict[int, Array], received: dict[int, Array]) -> None:
    """Arrays to and from some ranks, which know each other's sizes."""
    requests = [request for rank, array in received.items() for request in start_receiving(mpi, array, rank)]
    finish(requests + [request for rank, array in sent.items() for request in start_sending(mpi, array, rank)])


def meet_apart(mpi: Any) -> None:
    """A barrier that no collective call can be mistaken for, in case some ranks are in one."""
    others, nothing = [rank for rank in range(mpi.size) if rank != mpi.rank], np.zeros(0, np.uint8)
    finish([start(nothing, rank, _MEETING_TAG) for start in (mpi.Irecv, mpi.Isend) for rank in others])


def reduce_in_place(mpi: Any, array: Array, operation: Any) -> None:
    for piece in _pieces(array):
        mpi.Allreduce(MPI.IN_PLACE, piece, op=operation)


def broadcast_in_place(mpi: Any, array: Array, root: int = 0) -> None:
    for piece in _pieces(array):
        mpi.Bcast(piece.view(np.uint8), root)


def gather_everywhere(mpi: Any, mine: Array, counts: Array) -> list[Array]:
    """Each rank's flat array, whose lengths are known."""
    whole = np.empty(int(counts.sum()), mine.dtype)
    parts = np.split(whole, np.cumsum(counts)[:-1])
    if whole.nbytes <= PIECE_BYTES:
        mpi.Allgatherv(np.ascontiguousarray(mine).view(np.uint8), [whole.view(np.uint8), counts * mine.itemsize])
    else:
        parts[mpi.rank][:] = mine
        for rank, part in enumerate(parts):
            broadcast_in_place(mpi, part, rank)
    return parts


def _packed(value: Any) -> Array:
    return np.frombuffer(pickle.dumps(value, protocol=5), np.uint8)


def broadcast(mpi: Any, value: Any) -> Any:
    """Rank 0's object. Every rank gets a copy, so that all have it in the same memory order."""
    data = _packed(None if mpi.rank else value)
    broadcast_in_place(mpi, size := np.array([len(data)]))
    broadcast_in_place(mpi, data := np.empty(size[0], np.uint8) if mpi.rank else data.copy())
    return pickle.loads(data.data)


def collect(mpi: Any, value: Any) -> list[Any]:
    data, sizes = _packed(value), np.empty(mpi.size, np.int64)
    if len(sizes) == 1:
        return [pickle.loads(data.copy().data)]
    mpi.Allgather(np.array([len(data)], np.int64), sizes)
    return [pickle.loads(part.data) for part in gather_everywhere(mpi, data, sizes)]


def deal(mpi: Any, values: list[Any]) -> list[Any]:
    """One object for each rank, and the one from each. None costs no message."""
    sent = {rank: _packed(value) for rank, value in enumerate(values) if value is not None and rank != mpi.rank}
    sizes = np.empty(mpi.size, np.int64)
    mpi.Alltoall(np.array([len(sent.get(rank, ())) for rank in range(mpi.size)], np.int64), sizes)
    received = {rank: np.empty(size, np.uint8) for rank, size in enumerate(sizes) if size}
    transfer(mpi, sent, received)
    objects = {rank: pickle.loads(data.data) for rank, data in received.items()} | {mpi.rank: values[mpi.rank]}
    return [objects.get(rank) for rank in range(mpi.size)]
