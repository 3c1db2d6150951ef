"""Finding ELPA, which is optional. The ScaLAPACK that it is linked with comes with it.

It is looked for in the Python environment, in LD_LIBRARY_PATH and in the system's folders. BSEMPI_ELPA names
another library file, or turns ELPA off with the value "off".
"""

from __future__ import annotations

import ctypes
import importlib
import os
import sys
import sysconfig
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from .communicator import Communicator
from .loader import file_of
from .runtime import MPI, PETSc

_NAMES = ("libelpa.so*", "libelpa_openmp.so*")
_IN_PLACE = {"mpipriv1_": 4, "mpi_fortran_in_place_": 0}  # in MPICH and in Open MPI, with its offset in bytes
_API_VERSION = 20200417
_NEEDED = ("elpa_skew_eigenvectors_a_h_a_d", "Csys2blacs_handle", "pzpotrf_")


class Finding(NamedTuple):
    library: Any
    """None where there is no ELPA that can be used."""
    description: str
    unusable: bool = False


def elpa_for(comm: Communicator) -> Any:
    """The library, if every rank can use it. Collective."""
    finding = find()
    if finding.unusable and comm.rank == 0:
        _warn_once(f"ELPA is not used: {finding.description}")
    return None if comm.any(finding.library is None) else finding.library


@cache
def _warn_once(message: str) -> None:
    print(f"bsempi: {message}", file=sys.stderr, flush=True)


def find() -> Finding:
    return _find(os.environ.get("BSEMPI_ELPA", ""))


@cache
def _find(given: str) -> Finding:
    if given.lower() == "off":
        return Finding(None, "turned off by BSEMPI_ELPA")
    if (path := given or _installed()) is None:
        return Finding(None, "not found")
    mpi, petsc = (str(sys.modules[kind.__module__].__file__) for kind in (MPI.Comm, PETSc.Mat))
    _share_fortran_constants(petsc)
    try:
        return _checked(ctypes.CDLL(path), file_of(ctypes.CDLL(mpi), "PMPI_Comm_rank"))
    except OSError as error:
        return Finding(None, f"{path} cannot be loaded, and may be built on another MPI ({error})", True)


def _installed() -> str | None:
    system = ["/usr/local/lib", f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}", "/usr/lib64"]
    folders = [f"{sys.prefix}/lib", *filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(":")), *system]
    return next((str(path) for folder in folders for name in _NAMES for path in sorted(Path(folder).glob(name))), None)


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


def _checked(library: Any, ours: Path | None) -> Finding:
    if (path := file_of(library, "elpa_init")) is None:
        return Finding(None, f"{library._name} is not ELPA", True)
    theirs, fortran = file_of(library, "PMPI_Comm_rank"), file_of(library, "pmpi_comm_rank_")
    # Two MPIs may have one file name. The loader then gives ELPA ours, but still the Fortran part of its own.
    if ours is None or theirs != ours or (fortran or ours).parent != ours.parent:
        built = f"on another MPI ({fortran or theirs})" if theirs else "without MPI"
        return Finding(None, f"{path} is built {built}, but this program runs on {ours}", True)
    if not _reduces_in_place(library):
        return Finding(None, f"{path} and another library of this program do not share MPI's Fortran constants", True)
    if missing := [name for name in _NEEDED if not hasattr(library, name)]:
        return Finding(None, f"{path} is older than 2022, or is built without {missing[0]}", True)
    if library.elpa_init(_API_VERSION):
        return Finding(None, f"{path} does not offer the interface of version {_API_VERSION}", True)
    return Finding(library, str(path))
