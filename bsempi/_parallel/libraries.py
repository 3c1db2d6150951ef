"""Finding ELPA and ScaLAPACK, which are optional.

ELPA is looked for in the Python environment, in LD_LIBRARY_PATH and in the system's folders, and brings the ScaLAPACK
that it is linked with. Without it, PETSc's ScaLAPACK serves, if it has one. BSEMPI_ELPA and BSEMPI_SCALAPACK name other
library files. The value "off" turns ScaLAPACK off in the second, and both libraries in the first.
"""

from __future__ import annotations

import ctypes
import glob
import importlib
import os
import sys
import sysconfig
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from .communicator import Communicator
from .loader import file_of
from .runtime import MPI, PETSc

_NAMES = ("libelpa.so*", "libelpa_openmp.so*")
_IN_PLACE = {"mpipriv1_": 4, "mpi_fortran_in_place_": 0}  # in MPICH and in Open MPI, with its offset in bytes
_API_VERSION = 20200417  # This is the version of ELPA's interface that is asked for.
_NEEDED = ("Csys2blacs_handle", "pzpotrf_", "numroc_")
_INTEL_FOLDERS = ("release", "release_mt", "debug", "debug_mt")  # hold its libmpi, one level below its Fortran library


class Library(NamedTuple):
    functions: Any
    """Those of ScaLAPACK, and of ELPA if it has them."""
    has_elpa: bool


class Finding(NamedTuple):
    library: Library | None
    description: str
    unusable: bool = False


def library_for(comm: Communicator) -> Library | None:
    """The one that every rank can use. Collective."""
    for name, find in (("ELPA", find_elpa), ("ScaLAPACK", find_scalapack)):
        finding = find()
        if finding.unusable and comm.rank == 0:
            _warn_once(f"{name} is not used: {finding.description}")
        if not comm.any(finding.library is None):
            return finding.library
    return None


@cache
def _warn_once(message: str) -> None:
    print(f"bsempi: {message}", file=sys.stderr, flush=True)


def find_elpa() -> Finding:
    return _find_elpa(os.environ.get("BSEMPI_ELPA", ""))


def find_scalapack() -> Finding:
    """The one that serves without ELPA."""
    if not (given := os.environ.get("BSEMPI_SCALAPACK", "")) and os.environ.get("BSEMPI_ELPA", "").lower() == "off":
        return find_elpa()
    return _find_scalapack(given)


@cache
def _find_elpa(given: str) -> Finding:
    if given.lower() == "off":
        return Finding(None, "turned off by BSEMPI_ELPA")
    if (path := given or _installed()) is None:
        return Finding(None, "not found")
    _share_fortran_constants(_file_with(PETSc.Mat))
    return _loaded(path, "elpa_init", _fault_of_elpa)


@cache
def _find_scalapack(given: str) -> Finding:
    if given.lower() == "off":
        return Finding(None, "turned off by BSEMPI_SCALAPACK")
    if not given and not hasattr(ctypes.CDLL(_file_with(PETSc.Mat)), "pzpotrf_"):
        return Finding(None, "not found")
    return _loaded(given or _file_with(PETSc.Mat), "pzpotrf_", _fault_of_scalapack)


def _file_with(kind: type) -> str:
    return str(sys.modules[kind.__module__].__file__)


def _installed() -> str | None:
    """The launchers may have put a small environment on top of the user's, which is then the base."""
    system = ["/usr/local/lib", f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}", "/usr/lib64"]
    named = filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(":"))
    for folder in (f"{sys.prefix}/lib", f"{sys.base_prefix}/lib", *named, *system):
        for name in _NAMES:
            if found := glob.glob(name, root_dir=folder):  # unlike pathlib, it passes over a folder that is forbidden
                return os.path.join(folder, min(found))
    return None


def _loaded(name: str, symbol: str, fault_of: Callable[[Any], str | None]) -> Finding:
    try:
        library = ctypes.CDLL(name)
    except OSError as error:
        return Finding(None, f"{name} cannot be loaded, and may be built on another MPI ({error})", True)
    if (path := file_of(library, symbol)) is None:
        return Finding(None, f"{name} is another library, because it has no {symbol}", True)
    if fault := fault_of(library):
        return Finding(None, f"{path} {fault}", True)
    return Finding(Library(library, symbol == "elpa_init"), str(path))


def _fault_of_scalapack(library: Any) -> str | None:
    ours = file_of(ctypes.CDLL(_file_with(MPI.Comm)), "PMPI_Comm_rank")
    theirs, fortran = file_of(library, "PMPI_Comm_rank"), file_of(library, "pmpi_comm_rank_")
    # Two MPIs may have one file name. The loader then gives the library ours, but still the Fortran part of its own.
    if ours is None or theirs != ours or (fortran and not _belong_together(ours, fortran)):
        built = f"on another MPI ({fortran or theirs})" if theirs else "without MPI"
        return f"is built {built}, but this program runs on {ours}"
    if missing := [name for name in _NEEDED if not hasattr(library, name)]:
        return f"is built without ScaLAPACK's {missing[0]}, or on one with 64-bit integers under other names"
    return "is built with 64-bit integers, and only 32-bit ones are supported" if _has_wide_integers(library) else None


def _belong_together(mpi: Path, fortran: Path) -> bool:
    return fortran.parent == mpi.parent or (mpi.parent.name in _INTEL_FOLDERS and fortran.parent == mpi.parent.parent)


def _has_wide_integers(library: Any) -> bool:
    """It is asked how many of 10 rows the first of 2³² + 1 ranks holds. A 32-bit build reads that number as 1."""
    numbers = (ctypes.c_int64(number) for number in (10, 1, 0, 0, 2**32 + 1))
    return bool(library.numroc_(*map(ctypes.byref, numbers)) != 10)


def _fault_of_elpa(library: Any) -> str | None:
    if fault := _fault_of_scalapack(library):
        return fault
    if not _reduces_in_place(library):
        return "and another library of this program do not share MPI's Fortran constants"
    if not hasattr(library, "elpa_skew_eigenvectors_a_h_a_d"):
        return "is older than 2022, or is built without the solver for skew matrices"
    return f"does not offer the interface of version {_API_VERSION}" if library.elpa_init(_API_VERSION) else None


def _share_fortran_constants(petsc: str) -> None:
    """Fortran's MPI_IN_PLACE is known by its address, and each Fortran library has a copy of it.

    Python loads libraries apart from each other, so MPI would know PETSc's copy while ELPA passes its own.
    """
    if _in_place(ctypes.CDLL(None)) is None and _in_place(ctypes.CDLL(petsc)) is not None:
        importlib.import_module("h5py")  # first, or it would bind to the HDF5 that PETSc may bring
        ctypes.CDLL(petsc, ctypes.RTLD_GLOBAL)


def _in_place(library: Any) -> int | None:
    names = (name for name in _IN_PLACE if hasattr(library, name))
    return next((ctypes.addressof(ctypes.c_int.in_dll(library, name)) + _IN_PLACE[name] for name in names), None)


def _reduces_in_place(library: Any) -> bool:
    """Whether MPI knows the MPI_IN_PLACE that ELPA will pass."""
    if (constant := _in_place(ctypes.CDLL(None)) or _in_place(library)) is None:
        return True
    handles = (thing.py2f() for thing in (MPI.INTEGER, MPI.SUM, MPI.COMM_SELF))
    value, *others = (ctypes.c_int(number) for number in (_API_VERSION, 1, *handles, 0))
    library.pmpi_allreduce_(ctypes.c_void_p(constant), *map(ctypes.byref, (value, *others)))
    return value.value == _API_VERSION
