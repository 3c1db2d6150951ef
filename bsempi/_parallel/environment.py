"""What bsempi runs on."""

from __future__ import annotations

import platform
from importlib import metadata
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from .._kernels import native
from .._version import __version__
from . import libraries
from .communicator import Communicator
from .runtime import MPI, PETSc


def versions(comm: Communicator) -> dict[str, Any]:
    found: dict[str, Any] = {"bsempi": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "h5py", "mpi4py", "petsc4py", "slepc4py", "scikit-sparse", "pyscf"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = None
    with comm.together():
        kernel = native.chosen()
    with comm.working():
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return found | {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "scalar_type": np.dtype(PETSc.ScalarType).name,
        "index_type": np.dtype(PETSc.IntType).name,
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
        "kernel": ", ".join(sorted(set(comm.collect(kernel)))),
        "elpa": libraries.find_elpa().description,
        "scalapack": "that of ELPA" if libraries.find_elpa().library else libraries.find_scalapack().description,
        "ranks": comm.size,
        "threads": max((pool["num_threads"] for pool in pools), default=comm.threads),
        "blas": sorted(
            {f"{pool['internal_api']} {pool['version']} {pool.get('architecture', '')}".strip() for pool in pools}
        ),
    }
