"""Loading petsc4py beside a host that has started PETSc, or will."""

from __future__ import annotations

import ctypes
import importlib
from functools import cache
from typing import Any


@cache
def load_petsc4py() -> tuple[Any, ctypes.CDLL]:
    """The module, and the C functions of it and of its PETSc. Nothing is initialized."""
    module = importlib.import_module("petsc4py.lib").ImportPETSc()
    return module, ctypes.PyDLL(module.__file__)
