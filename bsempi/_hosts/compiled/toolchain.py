"""The compiler, headers and libraries that belong to this Python's petsc4py."""

from __future__ import annotations

import ctypes
import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..._errors import InputError
from ..._parallel.loader import file_of
from .linking import load_petsc4py


class Package(NamedTuple):
    includes: list[Path]
    library: Path

    def flags(self) -> list[str]:
        includes = (word for folder in self.includes if folder.is_dir() for word in ("-isystem", str(folder)))
        return [*includes, str(self.library), f"-Wl,-rpath,{self.library.parent}"]


def python() -> Package:
    include, version = Path(sysconfig.get_path("include")), sysconfig.get_config_var("LDVERSION")
    if not (include / "Python.h").exists():
        raise InputError(f"Python.h is not in {include}. Install Python's headers (on Debian, python3-dev)")
    for folder in (sysconfig.get_config_var("LIBDIR"), Path(sys.base_prefix, "lib")):
        for library in sorted(Path(folder).glob(f"libpython{version}.so*")):
            return Package([include], library)
    raise InputError(f"{sys.executable} has no libpython{version}.so. Use a Python built with --enable-shared")


def petsc() -> Package:
    library = file_of(load_petsc4py()[1], "PetscInitialize")
    assert library is not None
    return Package([root / "include" for root in _petsc_roots()], library)


def slepc() -> Package:
    """The first that is built on our PETSc."""
    ours, arch, tried = petsc().library, _petsc_config()["PETSC_ARCH"], []
    for root in _slepc_folders():
        includes = [root / "include", root / arch / "include"]
        tried.append(str(root))
        if any((folder / "slepc/private/epsimpl.h").exists() for folder in includes):
            for library in sorted((root / arch / "lib").glob("libslepc*.so*")):
                with suppress(OSError):
                    if file_of(ctypes.CDLL(str(library)), "PetscInitialize") == ours:
                        return Package(includes, library)
    raise InputError(
        f"found no shared SLEPc that is built on {ours} and has slepc/private/epsimpl.h, in "
        f"{', '.join(dict.fromkeys(tried))}. Install SLEPc with its headers, and name its folder in SLEPC_DIR"
    )


def compiler() -> list[str]:
    """MPICC, or the one that PETSc was built with."""
    command = shlex.split(os.environ.get("MPICC") or _petsc_variable("CC") or "mpicc")
    beside_python = str(Path(sys.base_prefix, "bin"))  # where conda has it, also if its environment is not active
    if not (found := shutil.which(command[0]) or shutil.which(Path(command[0]).name, path=beside_python)):
        raise InputError(f"the C compiler {command[0]} was not found. Load the MPI of your PETSc, or name it in MPICC")
    return [found, *command[1:]]


def environment(wrapper: str) -> dict[str, str]:
    """conda's mpicc names a compiler that is a package of its own. Without that, it is given the system's."""
    shown = subprocess.run([wrapper, "-show"], capture_output=True, text=True, check=False)
    if shown.returncode or not (words := shown.stdout.split()) or shutil.which(words[0]):
        return dict(os.environ)
    if not (own := shutil.which(words[0], path=Path(wrapper).parent) or shutil.which("cc") or shutil.which("gcc")):
        raise InputError(
            f"{wrapper} calls {words[0]}, which is not installed. Install conda's package c-compiler, or your "
            "system's gcc, or name a C compiler in MPICH_CC or OMPI_CC"
        )
    return os.environ | {"MPICH_CC": own, "OMPI_CC": own}


def other_includes() -> list[str]:
    """Of the packages that PETSc was built with, which may hold mpi.h."""
    words = _petsc_variable("PETSC_CC_INCLUDES").split()
    return [flag for word in words if word.startswith("-I/") for flag in ("-isystem", word[2:])]


def _petsc_config() -> dict[str, str]:
    return importlib.import_module("petsc4py").get_config()


def _petsc_roots() -> list[Path]:
    config = _petsc_config()
    return list(dict.fromkeys([Path(config["PETSC_DIR"], config["PETSC_ARCH"]), Path(config["PETSC_DIR"])]))


def _petsc_variable(name: str) -> str:
    with suppress(OSError):
        text = (_petsc_roots()[0] / "lib/petsc/conf/petscvariables").read_text()
        if found := re.search(rf"^{name} *= *(.*)$", text, re.MULTILINE):
            return found[1]
    return ""


def _slepc_folders() -> Iterator[Path]:
    if os.environ.get("SLEPC_DIR"):
        yield Path(os.environ["SLEPC_DIR"])
    with suppress(ImportError):
        yield Path(importlib.import_module("slepc4py").get_config()["SLEPC_DIR"])
    with suppress(ImportError, AttributeError):
        yield Path(importlib.import_module("slepc").get_slepc_dir())
    root = _petsc_roots()[-1]
    yield from (root, Path(str(root).replace("petsc", "slepc")))  # --download-slepc, and Debian's layout
