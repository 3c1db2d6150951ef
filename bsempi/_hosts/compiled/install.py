"""Installing the library under a prefix, with what a program's build needs to find it."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from string import Template

from ..._errors import InputError
from ..._version import __version__
from . import build

_TEMPLATES = {
    "bsempi.pc.in": "lib/pkgconfig/bsempi.pc",
    "bsempi-config.cmake.in": "lib/cmake/bsempi/bsempi-config.cmake",
    "bsempi-config-version.cmake.in": "lib/cmake/bsempi/bsempi-config-version.cmake",
}


class _Template(Template):
    delimiter = "@"


def install(folder: str) -> Path:
    """Nothing under the prefix refers to the cache. It still needs this Python, where that is now."""
    prefix = Path(folder).expanduser().resolve()
    body, source = prefix / "lib/bsempi/libbsempi_body.so", build.fortran_module()
    files = {body: build.library_body(), prefix / "lib/libbsempi_host.so": build.library_entry(body)}
    files |= {prefix / "include" / path.name: path for path in (build.SHIM / "bsempi.h", source)}
    with tempfile.TemporaryDirectory() as scratch:
        module = _compiled_module(source, Path(scratch))
        files |= {prefix / place: Path(scratch, Path(place).name) for place in module}
        values = {"prefix": str(prefix).replace(" ", r"\ "), "version": __version__}
        values["fortran"] = "-lbsempi_fortran " if module else ""
        for name, place in _TEMPLATES.items():
            files[prefix / place] = Path(scratch, name)
            Path(scratch, name).write_text(_Template((build.SHIM / name).read_text()).substitute(values))
        try:
            for target, path in files.items():
                _put(path, target)
        except OSError as error:
            raise InputError(f"cannot install into {prefix}: {error.strerror} ({error.filename})") from None
    return prefix


def _compiled_module(source: Path, scratch: Path) -> list[str]:
    """For builds without CMake, by FC with FFLAGS. These are the places of its files, or none without a compiler."""
    compiler = shlex.split(os.environ.get("FC") or shutil.which("gfortran") or "")
    if not compiler:
        return []
    flags = shlex.split(os.environ.get("FFLAGS", ""))
    for words in (
        [*compiler, "-O1", "-fPIC", *flags, "-c", str(source)],
        ["ar", "rcs", "libbsempi_fortran.a", "bsempi.o"],
    ):
        if not shutil.which(words[0]):
            raise InputError(f"{words[0]}, which builds the Fortran module, was not found. FC names the compiler")
        if (done := subprocess.run(words, cwd=scratch, capture_output=True, text=True)).returncode:
            raise InputError(f"{words[0]} could not build the Fortran module. It said:\n{done.stderr.strip()[-3000:]}")
    return ["include/bsempi.mod", "lib/libbsempi_fortran.a"]


def _put(source: Path, target: Path) -> None:
    """A running program keeps the file that it has loaded."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        Path(shutil.copyfile(source, Path(scratch, target.name))).replace(target)
