"""Compressed files and archives, which are unpacked into TMPDIR to be read."""

from __future__ import annotations

import tarfile
import tempfile
import weakref
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

from .._assembly.rows import Rows
from .failures import ScratchError
from .parts import pick
from .text import is_compressed, open_unpacked

_PIECE_BYTES = 2**20  # A file is unpacked in pieces of this size, so that it is never held whole.
_NO_MATRIX = ("readme", "license", "licence", ".")


def is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


def read(path: Path, part: str | None, role: str, open_inner: Callable[[Path, str | None], Rows]) -> Rows:
    """`part` names a member of an archive, or a part of the one file that is compressed."""
    folder = tempfile.TemporaryDirectory(prefix="bsempi-")
    with ExitStack() as stack:
        stream: IO[bytes] | None = stack.enter_context(open_unpacked(path))
        assert stream is not None
        member, start = path.stem, stream.read(512)
        stream.seek(0)
        if is_tar(start):
            tar = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))
            member = _choose([item.name for item in tar if item.isfile()], part, role, path)
            stream, part = tar.extractfile(member), None
        elif start.startswith(b"PK") and not is_compressed(path):
            archive = stack.enter_context(zipfile.ZipFile(path))
            member = _choose([item.filename for item in archive.infolist() if not item.is_dir()], part, role, path)
            stream, part = archive.open(member), None
        assert stream is not None
        _copy(stream, copy := Path(folder.name, PurePosixPath(member).name.strip(".") or "member"), path)
    rows = open_inner(copy, part)
    weakref.finalize(rows.fetch, folder.cleanup)  # every copy of `rows` holds that function
    return replace(rows, in_memory=True)


def _choose(names: list[str], part: str | None, role: str, path: Path) -> str:
    """SuiteSparse ships name/name.mtx, with any right-hand sides and coordinates beside it."""
    members = {name: PurePosixPath(name) for name in names}
    members = {name: at for name, at in members.items() if not at.name.lower().startswith(_NO_MATRIX)}
    if part is not None:
        found = [name for name, at in members.items() if part in (name, at.name)]
    else:
        found = [name for name, at in members.items() if at.name.split(".")[0].lower() == role.lower()]
        found = found or [name for name, at in members.items() if at.stem == at.parent.name]
    return found[0] if len(found) == 1 else pick(list(members), part, role, path)


def _copy(stream: IO[bytes], copy: Path, path: Path) -> None:
    with copy.open("wb", buffering=0) as target:
        while piece := stream.read(_PIECE_BYTES):
            try:
                while piece:
                    piece = piece[target.write(piece) :]
            except OSError as error:
                raise ScratchError(
                    f"the temporary folder {tempfile.gettempdir()} cannot take the contents of {path}: "
                    f"{error.strerror}. Name a larger one in TMPDIR"
                ) from None
