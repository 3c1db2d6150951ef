"""Compiling the shim for this Python, and keeping it in the cache."""

from __future__ import annotations

import compileall
import hashlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from string import Template

from ..._errors import InputError
from . import toolchain
from .toolchain import Package

SHIM = Path(__file__).parent / "shim"
_PACKAGE = Path(__file__).resolve().parents[2]
# `defs` finds SLEPc's hidden symbols now, and `nodelete` keeps Python loaded through PetscFinalize.
_FLAGS = "-std=gnu11 -O1 -Wall -Wextra -fPIC -shared -Wl,-z,defs -Wl,-z,nodelete -Wl,--as-needed"
_LOADER = """
import sys
sys.path += [folder for folder in {path!r} if folder not in sys.path]
if "bsempi" not in sys.modules:
    sys.path.sort(key=lambda folder: {path!r}.index(folder) if folder in {path!r} else len({path!r}))
    if sys.flags.isolated:
        exec(open({deferred!r}, encoding="utf-8").read(), {{}})
from bsempi._hosts.compiled.guest import load
found = load(module, function, {petsc!r})
"""
_FORTRAN_TYPES = {"s": "real(c_float)", "d": "real(c_double)", "c": "complex(c_float)", "z": "complex(c_double)"}


def plugin() -> Path:
    packages = [toolchain.slepc(), toolchain.petsc(), toolchain.python()]
    return _built("libbsempi.so", ["plugin.c", "interpreter.c"], packages, _python_settings())


def library_body() -> Path:
    return _built("libbsempi_body.so", ["library.c", "interpreter.c"], [toolchain.python()], _python_settings())


def library_entry(body: Path) -> Path:
    """What a program links. It loads the body from this place."""
    return _built("libbsempi_host.so", ["entry.c"], [], {"LIBRARY": str(body)})


def compile_flags() -> str:
    return f"-I{SHIM}"


def link_flags() -> str:
    folder = library_entry(library_body()).parent
    return f"-L{folder} -Wl,-rpath,{folder} -lbsempi_host"


def fortran_module() -> Path:
    """What stands between `!each` and `!end` in the template is written once for each scalar type."""

    def for_each_type(found: re.Match[str]) -> str:
        types = enumerate(_FORTRAN_TYPES.items(), start=1)
        return "".join(
            Template(found[1]).substitute(scalar=at, letter=letter, type=name) for at, (letter, name) in types
        )

    text = re.sub(r"!each\n(.*?)!end\n", for_each_type, (SHIM / "bsempi.f90.in").read_text(), flags=re.DOTALL)
    path = _folder([text]) / "bsempi.f90"
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, path.name).write_text(text)
            Path(scratch, path.name).replace(path)
    return path


def _built(name: str, files: list[str], packages: list[Package], strings: dict[str, str]) -> Path:
    escaped = {key: "".join(f"\\{byte:03o}" for byte in os.fsencode(text)) for key, text in strings.items()}
    settings = "".join(f'#define BSEMPI_{key} "{text}"\n' for key, text in escaped.items())
    command = [*toolchain.compiler(), *_FLAGS.split(), *shlex.split(os.environ.get("BSEMPI_CFLAGS", ""))]
    command += [*(str(SHIM / file) for file in files), *(flag for p in packages for flag in p.flags())]
    command += [*toolchain.other_includes(), "-ldl", "-lm"]
    sources = [path.read_text() for path in sorted(SHIM.glob("*.[ch]"))]
    path = _folder([settings, *command, *sources, *(str(p.library.stat().st_mtime_ns) for p in packages)]) / name
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, "settings.h").write_text(settings)
            words, environment = [*command, "-I.", "-o", name], toolchain.environment(command[0])
            done = subprocess.run(words, cwd=scratch, env=environment, capture_output=True, text=True)
            if done.returncode:
                raise InputError(
                    f"{command[0]} could not compile {files[0]}. It needs a C compiler, and the headers of MPI"
                    f"{', PETSc and SLEPc' if len(packages) > 1 else ''}. It said:\n{done.stderr.strip()[-3000:]}"
                )
            _compile_bytecode()
            Path(scratch, name).replace(path)
    return path


def _python_settings() -> dict[str, str]:
    """A host gets this process's Python and module path, whatever its own environment."""
    skipped = () if sys.flags.safe_path else sys.path[:1]  # the current folder, or the script's
    path = [str(Path(folder).resolve()) for folder in sys.path if folder and folder not in skipped]
    path, petsc = list(dict.fromkeys([*path, str(_PACKAGE.parent)])), str(toolchain.petsc().library)
    loader = _LOADER.format(path=path, petsc=petsc, deferred=str(SHIM / "defer_imports.py"))
    return {"PYTHON": sys.executable, "PETSC": petsc, "LOADER": loader}


def _compile_bytecode() -> None:
    """Where the host's Python will look for it. Without it, that takes twice as long to start."""
    prefix, sys.pycache_prefix = sys.pycache_prefix, None
    compileall.compile_dir(_PACKAGE, quiet=2)
    sys.pycache_prefix = prefix


def _folder(key: list[str]) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    cache = Path(os.environ.get("BSEMPI_CACHE") or Path(home, "bsempi")).absolute()
    folder = cache / "plugins" / hashlib.sha256(os.fsencode("\0".join(key))).hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {cache} ({error.strerror}); name another folder in BSEMPI_CACHE") from None
    return folder
