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
