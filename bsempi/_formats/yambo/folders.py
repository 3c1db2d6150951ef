"""Which kernels a name stands for: one file, a pattern, or every q of a folder."""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path

from ..._errors import InputError

_KERNEL, _SERIAL = re.compile(r"ndb\.BS_PAR_Q(\d+)"), re.compile(r"ndb\.BS_Q\d+_CPU_\d+.*")


def sibling(kernel: Path, kind: str) -> Path:
    """The database of that kind, such as BS_head, which belongs to the kernel."""
    return kernel.with_name(kernel.name.replace("BS_PAR", kind))


def q_index(kernel: Path) -> int | None:
    """From 1, which is q = 0. It is None for a kernel that was renamed."""
    return int(found[1]) if (found := _KERNEL.match(kernel.name)) else None


def pattern_for(names: list[str]) -> str:
    """One name for the several kernels that a shell has made of a pattern."""
    paths = [Path(name) for name in names]
    if len(paths) == 1:
        return names[0]
    if len({path.parent for path in paths}) > 1 or not all(_KERNEL.fullmatch(path.name) for path in paths):
        raise InputError(f"several files after --yambo must be the ndb.BS_PAR_Q* of one folder, not {' '.join(names)}")
    return str(paths[0].with_name(f"ndb.BS_PAR_Q{{{','.join(str(q_index(path)) for path in paths)}}}"))


def kernels_in(location: Path) -> list[Path] | None:
    """In the order of q. It is None where the location names a single file.

    A folder is that of a job, or that of a run with one job in it. A pattern has wildcards or {1,2,3} in its last part.
    """
    if os.path.isdir(location):
        found = _of_folder(location)
    elif os.path.lexists(location):
        return None
    elif listed := re.fullmatch(r"(.*)\{([\d,]+)\}", location.name):
        return sorted({location.with_name(listed[1] + number) for number in listed[2].split(",")}, key=_place)
    elif glob.has_magic(location.name):
        found = _kernels(location.parent, location.name)
    else:
        return None
    if len(folders := sorted({str(path.parent) for path in found})) > 1:
        raise InputError(f"{location} holds the kernels of several jobs. Name one of them: {', '.join(folders)}")
    if not found:
        _require_parallel_layout(location)
        raise InputError(f"there is no kernel of Yambo 5, ndb.BS_PAR_Q*, in {location}")
    return found


def _place(kernel: Path) -> int:
    return q_index(kernel) or 0


def _kernels(folder: Path, pattern: str) -> list[Path]:
    return sorted((path for path in folder.glob(pattern) if _KERNEL.fullmatch(path.name)), key=_place)


def _of_folder(folder: Path) -> list[Path]:
    """Its own, or else those of the jobs in it."""
    return _kernels(folder, "*") or _kernels(folder, "*/*")


def require_one_kernel(path: Path) -> None:
    """Refuses a folder of kernels, and the files of a Yambo without parallel I/O, with what to do instead."""
    _require_parallel_layout(path)
    if path.is_dir() and (kernels := _of_folder(path)):
        raise InputError(f"{path} is a folder. Name one kernel, such as {kernels[0]}; a job can take them all")


def _require_parallel_layout(location: Path) -> None:
    """Refuses by name what a Yambo without parallel I/O writes in place of the kernel that was asked for."""
    if location.is_dir():
        others = [] if _kernels(location, "*") else sorted([*location.glob("ndb.BS_Q*"), *location.glob("*/ndb.BS_Q*")])
    else:
        others = [location] if location.exists() else sorted(location.parent.glob("ndb.BS_Q*"))
    if serial := [path for path in others if _SERIAL.fullmatch(path.name)]:
        raise InputError(
            f"{serial[0]} is the kernel of a Yambo that was built without parallel I/O. It holds one process's blocks "
            "without their places or the transition energies, so bsempi cannot read it. Use a Yambo that was "
            "configured with --enable-hdf5-par-io, such as conda-forge's, which writes ndb.BS_PAR_Q*"
        )
