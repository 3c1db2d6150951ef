"""Checking what the user hands over, and reading this rank's part of it."""

from __future__ import annotations

import sys
import zlib
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._assembly import rows as row_sources
from .._assembly.rows import Rows
from .._blocks.space import Space
from .._errors import InputError
from .._kernels.stacks import Array
from .._operators.products import is_stored, local_rows
from .._parallel.agreement import require_comm, require_layout, require_same
from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from .._parallel.runtime import PETSc, require_complex_build

_DEVICES = ("cuda", "cusparse", "hip", "kokkos", "viennacl")


def is_mat(thing: Any) -> bool:
    return isinstance(thing, PETSc.Mat)


def is_linear_operator(thing: Any) -> bool:
    """SciPy's. Where its module has not been imported, there is none."""
    module = sys.modules.get("scipy.sparse.linalg")
    return module is not None and isinstance(thing, module.LinearOperator)


def communicator(given: Any, **matrices: Any) -> Communicator:
    """That of the PETSc matrices, which must all have the same, or else the given one."""
    mats = {name: matrix for name, matrix in matrices.items() if is_mat(matrix)}
    for name, mat in mats.items():
        if not mat:
            raise InputError(f"{name} is a PETSc Mat that has been destroyed or was never created")
    if not mats:
        return Communicator(given)
    first = next(iter(mats))
    comm = Communicator(mats[first].getComm() if given is None else given)
    for name, mat in mats.items():
        require_comm(comm, mat, name, first if given is None else "the argument comm")
    return comm


def layout_of(comm: Communicator, mat: Any, name: str, *, even: bool = False) -> Layout:
    if not mat.getType() or min(mat.getSize()) < 0 or (is_stored(mat) and not mat.isAssembled()):
        raise InputError(f"{name} is not assembled; call {name}.assemble() first")
    require_host_memory(mat, name)
    Rows(name, mat.getSize(), False, False, print).require_square(even=even)
    return Layout(comm, np.diff(mat.getOwnershipRanges()))


def require_host_memory(thing: Any, name: str) -> None:
    """Our blocks are in host memory, and PETSc would not copy a device's results there."""
    types = [thing.getType(), *([thing.getVecType()] if is_mat(thing) and hasattr(thing, "getVecType") else [])]
    if found := [kind for kind in types if kind and any(device in kind for device in _DEVICES)]:
        raise InputError(f"{name} has the PETSc type {found[0]}, which lives on a device. bsempi needs host memory")
    if is_mat(thing) and thing.getType() == "nest":
        for block in filter(None, (thing.getNestSubMatrix(*at) for at in np.ndindex(thing.getNestSize()))):
            require_host_memory(block, name)


def whole_matrix(comm: Communicator, matrix: Any, name: str, *, even: bool = False) -> Rows:
    """A NumPy or SciPy matrix that every rank holds, or a source of rows."""
    if isinstance(matrix, Rows):
        matrix.require_square(even=even)
        return matrix
    if is_linear_operator(matrix):
        require_same(comm, matrix.shape, f"the shape of {name}")
        (header := Rows(name, matrix.shape, False, False)).require_square(even=even)
        return header
    with comm.together():
        rows = row_sources.from_array(matrix, name)
        n = rows.require_square(even=even)
        if comm.size == 1:
            return rows
        sample = np.concatenate([rows.read_dense(at, at + 1) for at in (0, n // 2, n - 1)])
    require_same(comm, rows.shape, f"the shape of {name}")
    require_same(comm, "sparse" if rows.is_sparse else "dense", f"the storage of {name}")
    samples = comm.collect(zlib.crc32(sample.tobytes()))
    # Ranks that each computed the matrix may round differently.
    if len(set(samples)) > 1 and comm.any(np.abs(sample - comm.broadcast(sample)).max() > 1e-8 * np.abs(sample).max()):
        raise InputError(
            f"{name} differs between the ranks. A NumPy or SciPy matrix must be the same, and whole, on each"
        )
    return Rows(name, rows.shape, comm.any(rows.is_complex), rows.is_sparse, rows.fetch, rows.by_columns)


def local_columns(value: Any, layout: Layout, name: str, other: str) -> Array:
    """This rank's rows of a PETSc Mat or Vec, or of an array that is whole or local, as (columns, rows)."""
    comm = layout.comm
    if isinstance(value, (PETSc.Mat, PETSc.Vec)):
        require_comm(comm, value, name, other)
        require_host_memory(value, name)
        require_layout(value.getOwnershipRanges(), layout, f"the rows of {name}", f"those of {other}")
        if is_mat(value) and not is_stored(value):
            raise InputError(f"{name} must be a dense Mat, not one of type {value.getType()}")
        value = local_rows(value) if is_mat(value) else value.array_r
    with comm.together():
        array = value.toarray() if sparse.issparse(value) else np.asarray(value)
        dtype = complex if row_sources.require_numbers(array.dtype, name) else float
        if array.ndim not in (1, 2):
            raise InputError(f"{name} must be a vector or a matrix, but has shape {array.shape}")
        if not np.isfinite(array).all():
            raise InputError(f"{name} holds NaN or infinity")
    array = array[:, None] if array.ndim == 1 else array
    require_same(comm, array.shape[1], f"the number of columns of {name}")
    lengths = comm.collect(len(array))
    if set(lengths) == {layout.size}:
        array = array[layout.own]
    elif lengths != layout.counts.tolist():
        raise InputError(
            f"{name} has {lengths[0] if len(set(lengths)) == 1 else lengths} rows, but {other} has {layout.size}"
        )
    return np.array(array.T, complex if comm.any(dtype is complex) else float, order="C")


def dipole_columns(dipoles: Any, sites: Layout) -> Array:
    columns = local_columns(dipoles, sites, "dipoles", "A")
    if not len(columns):
        raise InputError("dipoles must have n rows and a column for each operator, but they have no column")
    return columns


def own_rows(comm: Communicator, given: dict[str, Any]) -> tuple[Layout, dict[str, Rows]]:
    """Matrices of which each rank has given its own rows."""
    with comm.together():
        parts = {name: row_sources.from_array(matrix, name) for name, matrix in given.items()}
        if odd := [part for part in parts.values() if len(part.shape) != 2]:
            raise InputError(f"{odd[0].name} must be a matrix, even if it has no rows, but has shape {odd[0].shape}")
    require_same(comm, list(parts), "the blocks that are given")
    shapes = {name: comm.collect(part.shape) for name, part in parts.items()}
    sites = Layout(comm, [rows for rows, _ in next(iter(shapes.values()))])
    if not sites.size or any(found != [(rows, sites.size) for rows in sites.counts] for found in shapes.values()):
        found = "; ".join(f"{name}: {found}" for name, found in shapes.items())
        raise InputError(f"the ranks' rows must add up to square matrices, split alike, but their shapes are {found}")
    sources = {}
    for name, part in parts.items():
        is_sparse, is_complex = comm.any(part.is_sparse), comm.any(part.is_complex)
        local = sparse.csr_matrix(given[name]) if is_sparse else np.asarray(given[name])
        rows = row_sources.from_local(local, sites, name)
        sources[name] = replace(rows, is_complex=is_complex, by_columns=False)
    return sites, sources


def space_of(sites: Layout, real: bool, name: str) -> Space:
    if not real:
        require_complex_build(name)
    return Space(sites, split=real)
