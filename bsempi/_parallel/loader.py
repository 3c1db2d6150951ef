"""What the dynamic linker has loaded."""

from __future__ import annotations

import ctypes
import os
from pathlib import Path


def file_of(library: ctypes.CDLL, symbol: str) -> Path | None:
    """The file that defines a symbol, as `library` sees it."""
    if not hasattr(library, symbol):
        return None
    info = (ctypes.c_char_p * 4)()  # Dl_info, which starts with the name
    ctypes.CDLL(None).dladdr(library[symbol], info)
    return Path(os.fsdecode(info[0] or b"")).resolve()


def pointer_in(capsule: object) -> int:
    """The address of a C function that a Cython module exports."""
    api = ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return int(pointer(capsule, name))
