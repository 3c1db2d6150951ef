"""Yambo's kernel, ndb.BS_PAR_Q*, which is NetCDF-4. A block is [column, row, re/im], or a triangle by columns."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._assembly.rows import Rows
from .._errors import InputError
from .._kernels.stacks import Array
from .crystal import Crystal, with_phase
from .failures import reading
from .hdf5 import open_hdf5
from .settings import name_of
from .yambo_optics import YamboRun

_A, _B, _THIRD = "BSE_RESONANT", "BSE_COUPLING", "BSE_ANTI-RESONANT"
_PACKED = "_LINEARIZED1"
_LAYOUTS = (b"2D_standard", b"1D_linear")
_UNWRITTEN = 1e30


def is_yambo(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return any(name.startswith(_A) for name in file)


def open_kernel(path: Path, energies: Array | None) -> Crystal:
    """`energies` are those of the transitions, in place of the file's."""
    if not is_yambo(path):
        path.open("rb").close()
        raise InputError(f"{path} is not a kernel of Yambo 5, ndb.BS_PAR_Q*. The fragments of Yambo 4 cannot be read")
    with open_hdf5(path) as file:
        n, blocks = _order(file, path), [name for name in (_A, _B, _THIRD) if {name, name + _PACKED} & set(file)]
        stored = file["BS_EH_ENERGIES"][:].astype(float) if "BS_EH_ENERGIES" in file else None
        labels = file["BS_TABLE"][:n, :4].astype(int) if "BS_TABLE" in file else None
        in_single = file[_A if _A in file else _A + _PACKED].dtype.itemsize == 4
        whole_b = _THIRD in blocks and _B in file
    head, notes = _head(path, n, _B in blocks)
    run = YamboRun(path, head, labels)
    if energies is None:
        energies, more = run.energies(_energies(path, n, stored))
        notes += more
    kernel = _Kernel(path, n, _energies(path, n, energies))
    matrices = [Rows(f"A ({path})", (n, n), True, False, in_single=in_single, lower=kernel.lower_a)]
    if _B in blocks:
        B = Rows(f"B ({path})", (n, n), True, False, lower=lambda start, stop: kernel.lower(_B, start, stop))
        matrices.append(with_phase(replace(B, lower=None, columns=kernel.whole_b) if whole_b else B, -1j))
    crystal = Crystal(matrices, None, 2 / float(np.prod(head.get("SPIN_VARS", 1))), labels, _B in blocks, notes=notes)
    crystal.companions, crystal.yambo = [head_of(path)] * bool(head), run
    if whole_b:
        crystal.lower_block = Rows(f"{_THIRD} ({path})", (n, n), True, False, lower=kernel.lower_d)
    return run.complete(crystal, energies)


def _order(file: Any, path: Path) -> int:
    shapes = {name: file[name].shape for name in file if name.startswith((_A, _B, _THIRD))}
    n = shapes[_A][0] if _A in shapes else math.isqrt(2 * shapes.get(_A + _PACKED, [0])[0])
    expected = dict.fromkeys((_A, _B, _THIRD), (n, n, 2)) | {
        name + _PACKED: (n * (n + 1) // 2, 2) for name in ((_A,) if _THIRD + _PACKED in shapes else (_A, _B))
    }
    if others := {name: shape for name, shape in shapes.items() if shape != expected.get(name)}:
        raise InputError(f'{path} has a layout that bsempi cannot read: {others}. Set BSKIOmode="2D_standard" in Yambo')
    return int(n)


def head_of(kernel: Path) -> Path:
    return kernel.with_name(kernel.name.replace("BS_PAR", "BS_head"))


def _head(path: Path, n: int, coupled: bool) -> tuple[dict[str, Any], list[str]]:
    """What the companion file says, and a warning if there is none."""
    if (companion := head_of(path)) == path or not companion.exists():
        return {}, [f"{path} has no ndb.BS_head file beside it, so nothing confirms that Yambo finished it"]
    with reading(companion), open_hdf5(companion) as file:
        head = {name: values[...].ravel() for name, values in file.items() if "CLASS" not in values.attrs}
    if (version := head.get("HEAD_VERSION", np.array([5])))[0] != 5:
        raise InputError(f"{path} is of Yambo {'.'.join(f'{part:g}' for part in version)}; bsempi reads version 5")
    mode = head["BSE_KERNEL_IO_MODE"].tobytes().strip(b" \0") if "BSE_KERNEL_IO_MODE" in head else _LAYOUTS[0]
    if not any(layout in mode for layout in _LAYOUTS):
        raise InputError(
            f"{path} has the layout {mode.decode(errors='replace')}; bsempi reads 2D_standard and 1D_linear"
        )
    if head.get("BSE_KERNEL_COMPLETE", [1])[0] != 1:
        raise _unfinished(path, f"{companion.name} does not have BSE_KERNEL_COMPLETE")
    if head.get("COUPLING", [0])[0] and not coupled:
        raise _unfinished(path, f"{companion.name} announces a coupling, but there is no {_B}")
    if int(np.sum(head.get("Dimension", n))) != n:
        raise InputError(f"{companion} is of another run than {path}: its dimension is not {n}")
    return head, []


def _energies(path: Path, n: int, energies: Array | None) -> Array:
    if energies is None:
        raise InputError(
            f"{path} lacks the transition energies, as files of Yambo 5.2 and earlier do. Set {name_of('energies')} "
            f"to a file with the {n} of them, in hartree and in the order of the kernel"
        )
    if energies.shape not in ((n,), (2 * n,)) or np.iscomplexobj(energies):
        raise InputError(f"{path} needs {n} real transition energies, but is given an array of shape {energies.shape}")
    if not (np.abs(energies) < _UNWRITTEN).all():
        raise _unfinished(path, "some transition energies are missing")
    return energies


def _unfinished(path: Path, sign: str) -> InputError:
    return InputError(f"{path} is an unfinished kernel: {sign}. Run Yambo again, which continues it")


class _Kernel:
    def __init__(self, path: Path, n: int, energies: Array) -> None:
        self._path, self._n, self._energies = path, n, energies

    def _columns(self, name: str, start: int, stop: int, *, triangle: bool) -> Array:
        """As rows. In a triangle only row ≤ column was written."""
        values = np.zeros((stop - start, self._n, 2))
        with reading(self._path), open_hdf5(self._path) as file:
            if name in file:
                values[:, : stop if triangle else None] = file[name][start:stop, : stop if triangle else None]
            else:
                packed = file[name + _PACKED][start * (start + 1) // 2 : stop * (stop + 1) // 2]
                values[np.tri(stop - start, self._n, start, bool)] = packed
        columns = np.tril(values.view(complex)[..., 0], start) if triangle else values.view(complex)[..., 0]
        if (np.abs(columns.view(float)) > _UNWRITTEN).any():
            raise _unfinished(self._path, f"{name} has entries that were never written")
        return columns

    def lower(self, name: str, start: int, stop: int) -> Array:
        return self._columns(name, start, stop, triangle=True)

    def whole_b(self, start: int, stop: int) -> Array:
        return self._columns(_B, start, stop, triangle=False)

    def lower_a(self, start: int, stop: int) -> Array:
        return self._hermitian(_A, start, stop, self._energies[start:stop])

    def _hermitian(self, name: str, start: int, stop: int, energies: Array) -> Array:
        """Yambo drops the imaginary part of the diagonal too."""
        rows, diagonal = self.lower(name, start, stop).conj(), (np.arange(stop - start), np.arange(start, stop))
        rows[diagonal] = rows[diagonal].real + energies
        return rows

    def lower_d(self, start: int, stop: int) -> Array:
        """The third block is that of H, and takes the second half of the energies."""
        energies = self._energies[self._n :] if len(self._energies) > self._n else -self._energies
        return -self._hermitian(_THIRD, start, stop, energies[start:stop])
