"""Python as a guest in a compiled program, whose MPI and PETSc it joins and leaves as they were."""

from __future__ import annotations

import ctypes
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from ..._parallel import lifetime, profile
from ..._parallel.loader import file_of, pointer_in
from ..._parallel.runtime import MPI, PETSc
from .linking import load_petsc4py

Entry = Callable[[dict[str, Any]], tuple[int, str]]


def load(module: str, function: str, petsc_file: str) -> Entry:
    """What the shim calls. Nothing here communicates, so it may fail on one rank."""
    _join(Path(petsc_file))
    return getattr(_imported(module), function)


@cache
def _imported(module: str) -> Any:
    found = importlib.import_module(f"{__package__}.{module}")
    if sys.flags.isolated:  # the interpreter is ours, so the collection after each call can skip all that was imported
        gc.freeze()
    return found


@cache
def _join(ours: Path) -> None:
    settings = importlib.import_module("mpi4py").rc
    if "mpi4py.MPI" not in sys.modules:
        settings.initialize, settings.finalize, settings.errors = False, False, "default"
    if not MPI.Is_initialized():
        raise ImportError(f"the mpi4py of {sys.executable} is built on another MPI than this program")
    theirs, flags = file_of(ctypes.CDLL(None), "PetscInitialize"), sys.getdlopenflags()
    try:
        if theirs not in (None, ours):  # ours must not bind to the functions of that one
            _require_uncopied_handles()
            sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
        ctypes.CDLL(str(ours), sys.getdlopenflags())  # conda's petsc4py finds it only from within its own Python
        functions = load_petsc4py()[1]
    finally:
        sys.setdlopenflags(flags)
    if file_of(functions, "PetscInitialize") != ours:
        raise ImportError(f"this program's {theirs} has the library name of {ours}, so both cannot be loaded")


def _require_uncopied_handles() -> None:
    """Open MPI's handles are variables. A program may have its own copies, which a deeply bound PETSc would not see."""
    name, mpi = "ompi_mpi_comm_world", ctypes.CDLL(sys.modules["mpi4py.MPI"].__file__)
    if file_of(ctypes.CDLL(None), name) != file_of(mpi, name):
        raise ImportError("a program with Open MPI that exports a PETSc of its own must be compiled with -fPIC")


def _follow_restart() -> None:
    """PetscFinalize forgets the Mat type `python`, and with it our log events."""
    module, functions = load_petsc4py()
    types, known = ctypes.c_void_p.from_address(_variable("MatList")), ctypes.c_void_p()
    functions.PetscFunctionListFind_Private(types, b"python", ctypes.byref(known))
    if not known:
        module._initialize()
        functions.PetscPythonRegisterAll()
        profile.forget_events()


def _variable(name: str) -> int:
    """The address of one of our PETSc's. A program that links the same PETSc may have moved it into itself."""
    ours, program = load_petsc4py()[1], ctypes.CDLL(None)
    shared = file_of(program, "PetscInitialize") == file_of(ours, "PetscInitialize")
    return ctypes.addressof(ctypes.c_char.in_dll(program if shared else ours, name))


@contextmanager
def visit(comm: Any) -> Iterator[None]:
    """Surrounds a call on an mpi4py communicator. No PETSc or MPI object of ours outlasts it."""
    _follow_restart()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the callers word their own
            yield
    finally:
        gc.collect()
        lifetime.collect_garbage(comm)
        sys.stdout.flush()


@contextmanager
def own_petsc() -> Iterator[None]:
    """Starts and ends our PETSc, unless the host runs it. Other ranks may not be here, so its world is this one."""
    functions = load_petsc4py()[1]
    if ctypes.c_bool.from_address(_variable("PetscInitializeCalled")):
        yield
        return
    world = _variable("PETSC_COMM_WORLD")
    size = MPI._sizeof(MPI.Comm)
    before = ctypes.string_at(world, size)
    ctypes.memmove(world, MPI._addressof(MPI.COMM_SELF), size)
    words = (ctypes.c_char_p * 3)(b"bsempi", b"-no_signal_handler", None)
    if code := functions.PetscInitializeNoPointers(2, words, None, None):
        raise RuntimeError(f"PETSc did not start, with error {code}")
    try:
        yield
    finally:
        functions.PetscFinalize()
        ctypes.memmove(world, before, size)


def wrap_mat(address: int) -> Any:
    """A new reference to the host's Mat, by petsc4py's C interface."""
    _follow_restart()
    capsule = sys.modules[PETSc.Mat.__module__].__pyx_capi__["PyPetscMat_New"]
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p)(pointer_in(capsule))(address)


def say(rank: int, text: str) -> None:
    if rank == 0:
        print(f"bsempi: {text}", file=sys.stderr, flush=True)
