"""The CRC-32 of a range of a file, of which each rank reads a part."""

from __future__ import annotations

import zlib

import numpy as np

from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from .failures import reading
from .raw import RawFile

_PIECE_BYTES = 2**20  # A file is summed in pieces of this size, so that it is never held whole.
_POLYNOMIAL = 0xEDB88320  # This is that of CRC-32. Like all polynomials here, it has x⁰ in the highest bit.
_X_TO_THE_8 = 1 << 23  # Multiplying by it moves a checksum on by one byte.


def crc32(comm: Communicator, file: RawFile, start: int, length: int) -> int:
    parts, own = Layout.even(comm, length), 0
    with comm.together(), reading(file.path):
        for at in range(parts.start, parts.stop, _PIECE_BYTES):
            own = zlib.crc32(file.read(start + at, min(_PIECE_BYTES, parts.stop - at), np.uint8).data, own)
    total = 0
    for part in comm.collect(_followed_by(own, length - parts.stop)):
        total ^= part
    return total


def _followed_by(checksum: int, count: int) -> int:
    """What a part adds to the checksum of the whole, when so many bytes follow it: its own, times x^(8·count)."""
    power = _X_TO_THE_8
    while count:
        checksum = _product(checksum, power) if count & 1 else checksum
        power, count = _product(power, power), count >> 1
    return checksum


def _product(first: int, second: int) -> int:
    product = 0
    for bit in reversed(range(32)):
        product ^= second * (first >> bit & 1)
        second = second >> 1 ^ _POLYNOMIAL * (second & 1)
    return product
