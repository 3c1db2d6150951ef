"""Yambo's databases, which are NetCDF-4, and the signs that one of them was not finished."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._kernels.stacks import Array
from ..failures import reading
from ..hdf5 import names_in, open_hdf5

Head = dict[str, Array]
LEAST_UNWRITTEN = 1e30  # A larger number is NetCDF's fill value, and no entry of a kernel.
_READ_BYTES = 2**20  # So many are read at a time, so that the buffer stays small.


def variables(path: Path) -> Head:
    """All that a small database holds, each variable as a flat array."""
    with reading(path), open_hdf5(path) as file:
        return {name: file[name][...].ravel() for name in names_in(file) if "CLASS" not in file[name].attrs}


def text_of(head: Head, name: str) -> str:
    """Fortran pads it with blanks. It is empty if the variable is missing."""
    return head.get(name, np.zeros(0)).tobytes().strip(b" \0").decode(errors="replace")


def unfinished(path: Path, sign: str) -> InputError:
    return InputError(f"{path} is an unfinished kernel: {sign}. Run Yambo again, which continues it")


def zeroed(path: Path, name: str) -> InputError:
    return InputError(
        f"{path} is unfinished or damaged: {name} has zeros in place of its entries, as a killed run or a broken "
        "copy leaves them. Copy the file again, or remove it and run Yambo again"
    )


def _end_of_data(path: Path) -> int:
    """The length of the file without the zero bytes at its end."""
    with path.open("rb") as stream:
        end = stream.seek(0, 2)
        while end:
            start = stream.seek(max(0, end - _READ_BYTES))
            if kept := len(stream.read(end - start).rstrip(b"\0")):
                return start + kept
            end = start
    return 0


def _cuts(end: int, stop: int, itemsize: int) -> bool:
    """Whether data that end at `end` lack a part of the entry before `stop`. Its imaginary part may be a true zero."""
    return end < stop and end != stop - itemsize


def require_whole(path: Path, dataset: Any) -> None:
    """Refuses an array that the zeros at the end of its file reach into. Its own last entry must not be zero."""
    start = dataset.id.get_offset()
    if start is not None and _cuts(_end_of_data(path), start + dataset.nbytes, dataset.dtype.itemsize):
        raise zeroed(path, dataset.name[1:])


def require_block_whole(path: Path, block: Any, *, diagonal_only: bool) -> None:
    """The same for a block of the kernel, which may lie in the file in square chunks of any order.

    Only its upper triangle counts, and with `diagonal_only` the entries off the diagonal may be zero.
    """
    if block.chunks is None or block.ndim == 2:
        require_whole(path, block)
        return
    if (end := _end_of_data(path)) == path.stat().st_size:
        return

    def check(chunk: Any) -> None:
        column, row = chunk.chunk_offset[:2]
        if row == column or (row < column and not diagonal_only):
            columns, rows = np.minimum(block.chunks[:2], np.subtract(block.shape[:2], (column, row)))
            stop = chunk.byte_offset + 2 * block.dtype.itemsize * ((columns - 1) * block.chunks[1] + rows)
            if _cuts(end, stop, block.dtype.itemsize):
                raise zeroed(path, block.name[1:])

    block.id.chunk_iter(check)
