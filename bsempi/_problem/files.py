"""A problem in files: opening them, which reads little more than headers, and then building it."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from .._assembly.rows import Rows
from .._errors import InputError
from .._formats import abinit, hdf5
from .._formats.bsepack import Bsepack
from .._formats.crystal import Crystal
from .._formats.failures import reading
from .._formats.files import array_names, guarded, open_matrix, split_location
from .._formats.settings import ORDERS, FileSettings, name_of
from .._formats.shares import opened_together
from .._formats.text import is_compressed
from .._formats.yambo import kernel as yambo
from .._formats.yambo.folders import require_one_kernel
from .._operators.operator import Operator
from .._parallel.communicator import Communicator
from .._parallel.ordering import Ordering
from . import general, matrices

ROLES = {"a": "A", "b": "B", "omega": "Omega", "hamiltonian": "H", "spd": "M"}
"""The keys that name a plain matrix. The others are abinit, yambo, bsepack and energies."""


@dataclass
class ProblemFiles:
    """Opening them is collective if there is a communicator."""

    locations: dict[str, str]
    settings: FileSettings
    comm: Communicator | None = None
    general: bool = False
    scissor: str | None = None

    def __post_init__(self) -> None:
        given, comm = self.locations, self.comm
        files = [partial(open_matrix, given[key], role, self.settings) for key, role in ROLES.items() if key in given]
        self.matrices = [opened_together(comm, file) if comm else file() for file in files]
        self.bsepack: Bsepack | None = None
        self.crystal: Crystal | None = None
        with comm.together() if comm else nullcontext():
            for key in {"abinit", "yambo", "bsepack"} & set(given):
                with reading(path := split_location(given[key])[0]):
                    self.matrices = [guarded(rows, path) for rows in self._open_own_format(key, path)]
            self.whole = bool({"omega", "hamiltonian", "spd"} & set(given))
            self.n = self._order()
            self.unused_b = self._unused_b()
            """The file of a lone A, where that holds a B too."""
        self.general = self._is_general()
        self.uncoupled = len(self.matrices) == 1 and not self.whole
        self.units = "hartree" if self.crystal else self.matrices[0].units

    def _open_own_format(self, key: str, path: Path) -> list[Rows]:
        if key == "bsepack":
            self.bsepack = Bsepack(path)
            return [self.bsepack.rows(index) for index in (0, 1)]
        energies = None
        if "energies" in self.locations:
            rows = open_matrix(self.locations["energies"], "dipoles")
            energies = np.squeeze(rows.read_dense(0, rows.shape[0]))
        self.crystal = abinit.open_kernel(path) if key == "abinit" else yambo.open_kernel(path, energies, self.scissor)
        return self.crystal.matrices

    def _unused_b(self) -> Path | None:
        if set(self.locations) != {"a"}:
            return None
        with reading(path := split_location(self.locations["a"])[0]):
            if is_compressed(path):
                return None
            return path if {"b", hdf5.BERKELEYGW["B"]} & {name.lower() for name in array_names(path)} else None

    def _is_general(self) -> bool:
        """Yambo writes a third block both for problems of our form and for others."""
        if self.general and not {"omega", "hamiltonian", "yambo"} & set(self.locations):
            raise InputError(f"{name_of('general')} needs the whole of Ω or H, or Yambo's kernel")
        if self.crystal is None:
            return self.general
        lower = self.crystal.lower_block
        return lower is not None and (
            self.general or general.lacks_the_form(self.matrices[0], self.matrices[1], lower, self.comm)
        )

    def _order(self) -> int:
        orders = [rows.require_square(even=self.whole) for rows in self.matrices]
        if len(set(orders)) > 1:
            sizes = " and ".join(f"{rows.name} is {rows.shape[0]}×{rows.shape[1]}" for rows in self.matrices)
            listed = any("list of entries" in rows.name for rows in self.matrices)
            advice = ". End a list with its entry (n, n), even if zero" if listed else ""
            raise InputError(f"{sizes}: their sizes must agree{advice}")
        return orders[0] // (1 + self.whole)

    def operator(self, ordering: str, options: matrices.MatrixOptions) -> tuple[Operator, Ordering]:
        """`ordering` is that of an M."""
        check, first = options.check, self.matrices[0]
        check.lower_counts = self.bsepack is not None
        for note in self.crystal.notes if self.crystal else ():
            check.warn(note)
        if "spd" in self.locations:
            return matrices.phase_space(first, ordering, options)
        if self.general and self.crystal and self.crystal.lower_block:
            built = general.three_blocks(first, self.matrices[1], self.crystal.lower_block, options)
        elif self.whole:
            form = general.whole if self.general else matrices.whole
            built = form(first, 1.0 if "omega" in self.locations else -1.0, "stacked", options)
        else:
            built = matrices.blocks(first, self.matrices[-1] if not self.uncoupled else None, options)
        # A real A, B or Ω is its own transpose. That of H has the other sign of B.
        if first.order_unknown and ("hamiltonian" in self.locations or not built[0].space.split):
            check.warn(
                f"{first.name} does not say whether it is stored by rows, as C and Python write, or by columns, as "
                f"Fortran does, and that changes the results. Set {name_of('order', *ORDERS)}"
            )
        return built


def locations_of(path: str, role: str | None) -> dict[str, str]:
    """What a file holds, by its contents."""
    file, part = split_location(path)
    if role is not None:
        return {role: path}
    with reading(file):
        require_one_kernel(file)
        with file.open("rb") as stream:
            if abinit.is_abinit(stream.read(64)):
                return {"abinit": path}
        if part is None and yambo.is_yambo(file):
            return {"yambo": path}
        names = [] if part else [name.lower() for name in array_names(file)]
    found = {key: path for key, name in ROLES.items() if {name.lower(), hdf5.BERKELEYGW.get(name)} & set(names)}
    if set(found) in ({"a"}, {"a", "b"}, {"omega"}, {"hamiltonian"}):
        return found
    raise InputError(f"{path} does not say which matrix it holds. Pass role='a', 'omega', 'hamiltonian' or 'bsepack'")
