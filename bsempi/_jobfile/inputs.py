"""From the `problem` section of a job to a problem, its dipoles, and what is known of its physics."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

from .. import models
from .._assembly.hermitian import may_stay_single
from .._assembly.rows import Rows
from .._errors import InputError
from .._formats.crystal import Crystal
from .._formats.dipoles import open_dipoles, own_entries
from .._formats.files import reported
from .._formats.settings import FileSettings
from .._kernels.stacks import Array
from .._models.hbn import Bands
from .._operators.storage import DENSE, SHELL, SPARSE, Storage
from .._parallel.communicator import Communicator
from .._problem.files import ProblemFiles
from .._problem.problem import Problem, from_files
from .schema import FILE_KEYS, ProblemSection


class Extent(NamedTuple):
    """What can be told of a problem from headers alone."""

    n: int
    real: bool
    stored_bytes: float
    storage: Storage = DENSE
    entries: float = 0.0
    """The real numbers in a sparse Ω."""
    in_single: bool = False


class Loaded(NamedTuple):
    """A problem that has been read, with what else its files hold."""

    problem: Problem
    dipoles: Array | None
    """This rank's rows, as (components, rows)."""
    broadening: float | None
    units: str | None
    crystal: Crystal | None


class Source:
    """Opening one reads headers only, where the format allows. It is collective if it is given a communicator."""

    def __init__(self, section: ProblemSection, comm: Communicator | None = None) -> None:
        self.section = section
        given = {key: file for key in FILE_KEYS if key != "dipoles" and (file := getattr(section, key))}
        settings = FileSettings.checked(section.order, section.dtype, section.packed)
        self.files = ProblemFiles(given, settings, comm, section.general, section.scissor) if given else None
        self.crystal = self.files.crystal if self.files else None
        self.uncoupled = bool(self.files and self.files.uncoupled)
        self.general = bool(self.files and self.files.general)
        self.extent = self._extent()
        with comm.together() if comm else nullcontext():
            self.units = self._units()
            self.dipoles = open_dipoles(section.dipoles, self.extent.n, self.crystal)

    def _extent(self) -> Extent:
        if self.files is None:
            model: Any = self.section.model
            n = model.n or (model.grid or 0) ** 2
            return Extent(n, False, 400.0 * n, SHELL) if model.matrix_free else Extent(n, False, 32.0 * n * n)
        n, matrices = self.files.n, self.files.matrices
        real = self.section.spd is None and not any(rows.is_complex for rows in matrices)
        if all(rows.is_sparse for rows in matrices):
            entries = sum(rows.entries for rows in matrices)
            size = (100.0 * n + (60 if real else 120) * entries) / (1 + self.uncoupled)
            return Extent(n, real, size, SPARSE, (2.0 if real else 4.0) * entries)
        if self.uncoupled:
            reals = (1.0 if real else 2.0) * n * n
            in_single = matrices[0].in_single and may_stay_single(reals)
            return Extent(n, real, (4 if in_single else 8) * reals, in_single=in_single)
        return Extent(n, real, (16.0 if real else 32.0) * n * n * (4 if self.general else 1))

    def states_below(self, energy: float) -> int:
        """An estimate. No header tells it, so files are taken to have half of their states below any energy."""
        model: Any = self.section.model
        if model and model.name == "hbn":
            return int((2 * Bands(model.grid).energy < energy).sum())
        return self.extent.n // 2

    def _units(self) -> str | None:
        said, own = self.section.units, self.files.units if self.files else None if self.section.symplectic else "ev"
        if said and own and said != own and (self.crystal or not self.files):
            raise InputError(f"this problem is in {own}, not {said}. To have its results in {said}, set output.units")
        return said or own

    def load(self, comm: Communicator, report: Callable[[float], None] | None = None) -> Loaded:
        """`report` is told what share of this rank's part of the files has been read."""
        section, bsepack = self.section, self.files and self.files.bsepack
        comm.require_memory(self._least_bytes() / comm.size, f"a problem of n = {self.extent.n}")
        if self.files is not None:
            self.files.matrices = reported(self.files.matrices, comm.size, report or (lambda share: None))
            problem = from_files(self.files, Communicator(comm.petsc), section.repair, section.ordering)
        else:
            assert section.model is not None
            problem = getattr(models, section.model.name)(**section.model.parameters, comm=comm.petsc)
        with comm.together():
            dipoles = self._own_dipoles(self.dipoles or (bsepack.dipoles() if bsepack else None), problem.rows)
        return Loaded(problem, dipoles, bsepack.broadening() if bsepack else None, self.units, self.crystal)

    def _least_bytes(self) -> float:
        """A complex file may prove to be real, and a dense A without B to be exact in single precision."""
        extent = self.extent
        if self.uncoupled and extent.storage.is_dense:
            return 4.0 * extent.n**2
        return extent.stored_bytes / (1 if extent.real else 2)

    def _own_dipoles(self, rows: Rows | None, own: range) -> Array | None:
        model: Any = self.section.model
        if rows is None:
            return Bands(model.grid, slice(own.start, own.stop)).dipoles() if model and model.name == "hbn" else None
        return own_entries(rows, self.extent.n, own)
