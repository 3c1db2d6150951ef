"""The C sources of the compiled kernel, and the library that pip or the launchers have built from them."""

from __future__ import annotations

import ctypes
import hashlib
import os
import sys
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from ..._errors import InputError

INSTRUCTION_SETS = {"avx2": 1, "avx512": 2, "avx512vnni": 4}
"""From the slowest to the fastest, with the bit that stands for each in C."""
BLAS = "blas"
_INTERFACE = 2  # bsempi_interface() returns this, unless the library is left from another release.
_FOLDER = Path(__file__).parent


@cache
def library() -> Any:
    """None where it was not built. Nothing is ever compiled from here."""
    for path in _places():
        with suppress(OSError, AttributeError):
            if (found := ctypes.CDLL(str(path))).bsempi_interface() == _INTERFACE:
                return found
    return None


def _places() -> list[Path]:
    """pip builds it beside its sources. The launchers build it into their environment, which all clones share."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_FOLDER.glob("*.[ch]")))).hexdigest()
    by_launcher = Path(sys.prefix, "lib", "bsempi", f"kernel-{digest[:16]}.so")
    return [by_launcher, *(_FOLDER / f"kernel{suffix}" for suffix in EXTENSION_SUFFIXES)]


def available() -> list[str]:
    """The instruction sets that the library can use on this processor."""
    bits = library().bsempi_instruction_sets() if library() else 0
    return [name for name, bit in INSTRUCTION_SETS.items() if bits & bit]


def chosen() -> str:
    """The instruction set that BSEMPI_KERNEL asks for, or "blas"."""
    given = os.environ.get("BSEMPI_KERNEL", "")
    name = "".join(filter(str.isalnum, given.lower())) or "auto"
    name = "avx512vnni" if name == "vnni" else name
    if name == "auto":
        return [BLAS, *available()][-1]
    if name != BLAS and name not in INSTRUCTION_SETS:
        raise InputError(f"BSEMPI_KERNEL must be auto, blas, {', '.join(INSTRUCTION_SETS)}, or unset, not {given!r}")
    if name != BLAS and name not in available():
        cause = f"this processor lacks {name}" if library() else "bsempi was installed without a C compiler"
        raise InputError(
            f"BSEMPI_KERNEL is {given!r}, but {cause}. Set it to {' or '.join(['auto', BLAS, *available()])}"
        )
    return name
