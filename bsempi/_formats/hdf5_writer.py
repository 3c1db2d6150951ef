"""Writing an HDF5 file with distributed matrices: by all ranks where h5py is built for MPI, and otherwise by rank 0.

Every dataset has a checksum, so it is read a chunk at a time. The chunks are low, so that a rank reads little beyond
its own rows, on any number of ranks.
"""

from __future__ import annotations

import json
import math
import os
import resource
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from .._kernels.stacks import Array
from .._parallel import messages
from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from . import storage

_CHUNK_COLUMNS = 32  # A chunk has so many columns, so that a few vectors are read without all the others.
_CHUNK_ROWS = 16, 1024  # It has at least and at most so many rows, which keeps both the index and each chunk small.
_MOST_READERS = 1024  # The chunks are low enough that so many ranks can each read chunks of their own.
_BAND_BYTES = 2**23  # Rank 0 holds so many at a time, so that it needs no room for the whole result.
_LIBRARY = ("v110", "v110")
# So many times the matrices' size must be free, because parallel HDF5 does not survive a failed write.
_LEAST_FREE_ROOM = 2

Columns = dict[str, tuple[Layout, Array]]
"""Distributed matrices by name, each as this rank's (columns, rows)."""


class Contents(NamedTuple):
    kind: str
    header: dict[str, Any]
    arrays: dict[str, Array]
    distributed: Columns


def write(comm: Communicator, path: Path, contents: Contents, before_replacing: Callable[[], None]) -> None:
    if empty := {name: matrix for name, matrix in contents.distributed.items() if not len(matrix[1])}:
        arrays = {name: np.zeros((layout.size, 0), local.dtype) for name, (layout, local) in empty.items()}
        contents = contents._replace(arrays=contents.arrays | arrays, distributed={})
    if h5py.get_config().mpi and comm.size > 1 and comm.on_root(lambda: _has_room(path, contents)):
        with suppress(OSError):  # MPI-IO does not work on every file system
            return _by_all_ranks(comm, path, contents, before_replacing)
    return _by_root(comm, path, contents, before_replacing)


def _by_root(comm: Communicator, path: Path, contents: Contents, before_replacing: Callable[[], None]) -> None:
    bands = _gathered_bands(contents.distributed)
    with comm.together():
        try:
            if comm.rank == 0:
                with storage.atomic(path, before_replacing) as stream, h5py.File(stream, "w", libver=_LIBRARY) as file:
                    _write_small_parts(file, contents)
                    datasets = {name: _dataset(file, name, *matrix) for name, matrix in contents.distributed.items()}
                    for name, start, rows in bands:
                        if stream.failure is None:
                            datasets[name][start : start + len(rows)] = rows
        finally:
            for _ in bands:  # the other ranks send theirs whatever has happened here
                pass


def _gathered_bands(distributed: Columns) -> Iterator[tuple[str, int, Any]]:
    for name, (layout, local) in distributed.items():
        height = _chunks(layout, local)[0]
        step = height * max(1, _BAND_BYTES // (height * len(local) * local.itemsize))
        for start in range(0, layout.size, step):
            band, own = layout.within(start, min(start + step, layout.size))
            yield name, start, band.gather_matrix(local[:, own].T, on_root=True)


def _by_all_ranks(comm: Communicator, path: Path, contents: Contents, before_replacing: Callable[[], None]) -> None:
    def begin() -> None:
        with storage.new_file(partial) as stream, h5py.File(stream, "w", libver=_LIBRARY) as file:
            _write_small_parts(file, contents)

    partial = comm.broadcast(storage.temporary_name(path))
    try:
        comm.on_root(begin)
        with comm.together():
            os.close(os.open(partial, os.O_RDWR))  # a rank that cannot see it would leave the others waiting
        with comm.together(), h5py.File(partial, "r+", driver="mpio", comm=comm.mpi, libver=_LIBRARY) as file:
            for name, (layout, local) in contents.distributed.items():
                _write_own_rows(_dataset(file, name, layout, local), layout, local)
            file.flush()  # which syncs every rank's writes
        comm.on_root(lambda: storage.put_in_place(partial, path, before_replacing))
    finally:
        with suppress(OSError):
            if comm.rank == 0:
                partial.unlink()


def _write_own_rows(dataset: Any, layout: Layout, local: Array) -> None:
    """h5py's indexing skips an empty selection, but every rank must take part.

    MPI-IO counts the bytes of one write in 32 bits, so the columns go a few chunks at a time.
    """
    transfer, width = h5py.h5p.create(h5py.h5p.DATASET_XFER), dataset.chunks[1]
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    step = messages.PIECE_BYTES // (int(layout.counts.max()) * local.itemsize)
    step = max(1, step // width * width or step)
    for start in range(0, len(local), step):
        rows, target = np.ascontiguousarray(local[start : start + step].T), dataset.id.get_space()
        target.select_hyperslab((min(layout.start, layout.size - 1), start), rows.shape)
        dataset.id.write(h5py.h5s.create_simple(rows.shape), target, rows, dxpl=transfer)


def _has_room(path: Path, contents: Contents) -> bool:
    size = sum(layout.size * len(local) * local.itemsize for layout, local in contents.distributed.values())
    needed, limit = _LEAST_FREE_ROOM * size + _BAND_BYTES, resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return shutil.disk_usage(path.parent).free > needed and (limit == resource.RLIM_INFINITY or limit > needed)


def _write_small_parts(file: Any, contents: Contents) -> None:
    file.attrs.update(format=np.bytes_(f"bsempi {contents.kind}"), format_version=storage.VERSIONS[contents.kind])
    text = np.frombuffer(json.dumps(contents.header).encode(), np.uint8)
    for name, values in {"header": text, **contents.arrays}.items():
        file.create_dataset(name, data=values, fletcher32=values.size > 0)


def _chunks(layout: Layout, local: Array) -> tuple[int, int]:
    height = min(layout.size, int(np.clip(layout.size // _MOST_READERS, *_CHUNK_ROWS)))
    return height, math.ceil(len(local) / math.ceil(len(local) / _CHUNK_COLUMNS))


def _dataset(file: Any, name: str, layout: Layout, local: Array) -> Any:
    return file.create_dataset(
        name, (layout.size, len(local)), local.dtype, chunks=_chunks(layout, local), fletcher32=True
    )
