"""Yambo's kernel, ndb.BS_PAR_Q*. A block is [column, row, re/im], or a triangle by columns."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._assembly.rows import Rows
from ..._errors import InputError
from ..._kernels.stacks import Array
from ..crystal import Crystal, with_phase
from ..failures import reading
from ..hdf5 import names_in, open_hdf5
from ..settings import name_of
from . import databases
from .databases import LEAST_UNWRITTEN, Head, unfinished
from .energies import energies_meant
from .folders import require_one_kernel, sibling
from .optics import with_optics
from .run import YamboRun

_A, _B, _THIRD = "BSE_RESONANT", "BSE_COUPLING", "BSE_ANTI-RESONANT"
_PACKED = "_LINEARIZED1"
_LAYOUTS = ("2D_standard", "1D_linear")
# So many zeros in a row were never written. Symmetry and spin give zeros too, but at most 48, which is the largest
# star.
_LEAST_HOLE = 128


def is_yambo(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return any(name.startswith(_A) for name in names_in(file))


def open_kernel(path: Path, energies: Array | None, scissor: str | None) -> Crystal:
    """`energies` are those of the transitions, in place of the file's. `scissor` is the user's choice of them."""
    require_one_kernel(path)
    if not is_yambo(path):
        path.open("rb").close()
        raise InputError(
            f"{path} is damaged, or is not a kernel of Yambo 5, ndb.BS_PAR_Q*. The fragments of Yambo 4 cannot be read"
        )
    with open_hdf5(path) as file:
        n = _order(file, path)
        blocks = {name: file[key] for name in (_A, _B, _THIRD) for key in (name, name + _PACKED) if key in file}
        head, notes = _head(path, n, _B in blocks)
        stored, table = _transitions(file, path, None if _THIRD in blocks else n)
        run = YamboRun(path, head, n, table)
        for name, block in blocks.items():
            if name != _B or run.has_exchange or head.get("CPL_CORR", [0])[0]:
                databases.require_block_whole(path, block, diagonal_only=run.has_true_zeros)
        in_single, whole_b = blocks[_A].dtype.itemsize == 4, _THIRD in blocks and _B in file
    correction = None if energies is not None or scissor or not run.record.has_run else run.record.correction
    if energies is None:
        energies, more = energies_meant(run, _checked(path, n, stored, table), scissor)
        notes += more
    else:
        energies = _checked(path, n, energies, None)
    kernel = _Kernel(path, n, energies, may_have_holes=run.has_true_zeros)
    matrices = [Rows(f"A ({path})", (n, n), True, False, in_single=in_single, lower=kernel.lower_a)]
    if _B in blocks:
        B = Rows(f"B ({path})", (n, n), True, False, lower=lambda start, stop: kernel.lower(_B, start, stop))
        matrices.append(with_phase(replace(B, lower=None, columns=kernel.whole_b) if whole_b else B, -1j))
    labels = None if table is None else table[:n, :4]
    crystal = Crystal(matrices, None, 2 / float(np.prod(head.get("SPIN_VARS", 1))), labels, _B in blocks, notes=notes)
    crystal.companions, crystal.yambo, crystal.gap = run.companions, run, float(energies[:n].min())
    crystal.correction = correction
    if whole_b:
        crystal.lower_block = Rows(f"{_THIRD} ({path})", (n, n), True, False, lower=kernel.lower_d)
    return with_optics(crystal, run, energies)


def _order(file: Any, path: Path) -> int:
    shapes = {name: file[name].shape for name in names_in(file) if name.startswith((_A, _B, _THIRD))}
    n = shapes[_A][0] if _A in shapes else math.isqrt(2 * shapes.get(_A + _PACKED, [0])[0])
    if _B not in shapes:
        shapes.pop(_THIRD, None)  # without a coupling it is a problem of its own, which has the negative energies
    elif _A in shapes and (lower := shapes.get(_THIRD, [n])[0]) != n:
        raise InputError(
            f"{path} couples {n} resonant transitions to {lower} antiresonant ones, as for magnons, and bsempi needs "
            'as many of each. Make the kernel with BSEmod="resonant"'
        )
    expected = dict.fromkeys((_A, _B, _THIRD), (n, n, 2)) | {
        name + _PACKED: (n * (n + 1) // 2, 2) for name in ((_A,) if _THIRD + _PACKED in shapes else (_A, _B))
    }
    if others := {name: shape for name, shape in shapes.items() if shape != expected.get(name)}:
        raise InputError(f'{path} has a layout that bsempi cannot read: {others}. Set BSKIOmode="2D_standard" in Yambo')
    return int(n)


def _head(path: Path, n: int, coupled: bool) -> tuple[Head, list[str]]:
    """What the companion file says, and a warning if there is none."""
    if (companion := sibling(path, "BS_head")) == path or not companion.exists():
        return {}, [f"{path} has no ndb.BS_head file beside it, so nothing confirms that Yambo finished it"]
    head = databases.variables(companion)
    if (version := head.get("HEAD_VERSION", np.array([5])))[0] != 5:
        raise InputError(f"{path} is of Yambo {'.'.join(f'{part:g}' for part in version)}; bsempi reads version 5")
    if head.get("BSE_KERNEL_COMPLETE", [1])[0] != 1:
        raise unfinished(path, f"{companion.name} does not have BSE_KERNEL_COMPLETE")
    mode = databases.text_of(head, "BSE_KERNEL_IO_MODE") or _LAYOUTS[0]
    if not any(layout in mode for layout in _LAYOUTS):
        raise InputError(f"{path} has the layout {mode}; bsempi reads 2D_standard and 1D_linear")
    if head.get("COUPLING", [0])[0] and not coupled:
        raise unfinished(path, f"{companion.name} announces a coupling, but there is no {_B}")
    if int(np.sum(head.get("Dimension", n))) != n:
        raise InputError(f"{companion} is of another run than {path}: its dimension is not {n}")
    return head, []


def _transitions(file: Any, path: Path, count: int | None) -> tuple[Array | None, Array | None]:
    """Their energies, and the first `count` rows of their table. Yambo leaves out any transition of zero energy."""
    energies = file["BS_EH_ENERGIES"][:].astype(float) if "BS_EH_ENERGIES" in file else None
    table = file["BS_TABLE"][:count].astype(int) if "BS_TABLE" in file else None
    for name, values in (("BS_EH_ENERGIES", energies), ("BS_TABLE", table)):
        if values is not None and not (len(values) >= (count or 1) and values[:count].all()):
            raise databases.zeroed(path, name)
    if table is not None and (table < 0).any():
        raise unfinished(path, "its table of transitions was never written")
    return energies, table


def _checked(path: Path, n: int, energies: Array | None, table: Array | None) -> Array:
    """The stored ones may also be as many as the rows of their `table`."""
    if energies is None:
        raise InputError(
            f"{path} lacks the transition energies, as files of Yambo 5.2 and earlier do. Set {name_of('energies')} "
            f"to a file with the {n} of them, in hartree and in the order of the kernel"
        )
    if energies.shape not in ((n,), (2 * n,), (n if table is None else len(table),)) or np.iscomplexobj(energies):
        raise InputError(f"{path} needs {n} real transition energies, but is given an array of shape {energies.shape}")
    if not (np.abs(energies) < LEAST_UNWRITTEN).all():
        raise unfinished(path, "some transition energies are missing")
    return energies


class _Kernel:
    def __init__(self, path: Path, n: int, energies: Array, *, may_have_holes: bool) -> None:
        self._path, self._n, self._energies, self._may_have_holes = path, n, energies, may_have_holes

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
        if (np.abs(columns.view(float)) > LEAST_UNWRITTEN).any():
            raise unfinished(self._path, f"{name} has entries that were never written")
        lengths = np.arange(start, stop) + 1 if triangle else np.full(stop - start, self._n)
        if not self._may_have_holes and _has_hole(columns, lengths):
            raise databases.zeroed(self._path, name)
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


def _has_hole(rows: Array, lengths: Array) -> bool:
    """Whether a row has a run of zeros within its length, as a page leaves it that never reached the disk.

    A row of nothing but zeros is no sign, because Yambo weighs each transition by its occupation.
    """
    starts = np.arange(0, rows.shape[1], _LEAST_HOLE)
    suspects = np.argwhere((rows[:, ::_LEAST_HOLE] == 0) & (starts + _LEAST_HOLE <= lengths[:, None]))
    return any(not rows[row, starts[at] :][:_LEAST_HOLE].any() and rows[row].any() for row, at in suspects)
