"""Calling code that is not ours on a block: PETSc Mats, PCs and KSPs, and Python functions.

An exception or a NaN there gives zeros for now, and is raised on every rank by the next reduction.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.space import Space
from .._errors import InputError
from .._kernels import subnormal
from .._kernels.stacks import Array
from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from .._parallel.runtime import PETSc, complex_build

_UNSUPPORTED = 56  # This is PETSC_ERR_SUP.
_SPARSE_PANEL_COLUMNS = 32  # A sparse product takes so many at a time, because PETSc keeps buffers for each width.
_PANEL_ENTRIES = 2**19  # So many entries of an array are converted at a time, so that the copy stays small.


def require_finite(values: Array, name: str) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{name} gave NaN or infinity")


def call_host(
    comm: Communicator, name: str, function: Callable[..., Any], *blocks: Array, extra: tuple = ()
) -> list[Array]:
    """`function` of rows × columns copies of `blocks`. It returns one such array for each."""
    results = [np.zeros_like(block) for block in blocks]
    if comm.failing:
        return results
    returned: Any = None
    with comm.foreign():
        returned = function(*(block.T.copy(order="F") for block in blocks), *extra)
    with comm.deferred():  # a bad value, unlike an exception, leaves this rank in step with the others
        returned = [returned] if len(blocks) == 1 else returned
        if not isinstance(returned, (tuple, list, np.ndarray)) or len(returned) != len(blocks):
            raise InputError(f"{name} must return {len(blocks)} arrays, not {type(returned).__name__}")
        for result, value in zip(results, map(np.asarray, returned), strict=True):
            if value.shape != result.T.shape:
                raise InputError(f"{name} returned shape {value.shape} for this rank's block of shape {result.T.shape}")
            require_finite(value, name)
            if np.iscomplexobj(value) and not np.iscomplexobj(result):
                if value.imag.any():
                    raise InputError(
                        f"{name} returned complex values for a real problem. Pass real=False, with a PETSc "
                        "configured with --with-scalar-type=complex"
                    )
                value = value.real
            result[:] = value.T
    return results


def is_stored(mat: Any) -> bool:
    return mat.getType().removeprefix("seq").removeprefix("mpi") in ("dense", "aij", "baij", "sbaij")


def local_rows(mat: Any) -> Any:
    """This rank's rows of a stored Mat. Those of a dense one are a view."""
    if mat.getType().endswith("dense"):
        return mat.getDenseArray(readonly=True)
    plain = mat if mat.getType() in ("seqaij", "mpiaij") else mat.convert("aij", PETSc.Mat())
    pointers, columns, values = plain.getValuesCSR()
    if plain is not mat:
        plain.destroy()
    return sparse.csr_matrix((values, columns, pointers), shape=(len(pointers) - 1, mat.getSize()[1]))


class MatProduct:
    """A square PETSc Mat, applied to local columns, real or complex.

    Columns of PETSc's scalar type are not copied: Mats or Vecs without memory of their own are pointed at them. Those
    are kept for each width, with the product's set-up. `real` says that the Mat has real entries. In a complex build
    two real columns then travel as one.
    """

    applied = 0
    """The vectors that all of these have multiplied in this process."""

    def __init__(
        self, mat: Any, rows: Layout, *, real: bool = False, name: str = "the operator", by_block: bool = True
    ) -> None:
        self.mat, self.rows, self.real, self.name = mat, rows, real, name
        self._by_block = by_block and (mat.getType() != "python" or hasattr(mat.getPythonContext(), "productNumeric"))
        self._views: dict[int, tuple[Any, Any]] = {}
        """The argument and the result for each width. Those of width 0 are Vecs."""
        self.imaginary_share = 0.0

    def detect_real(self) -> bool:
        """Whether a random real vector has a real image."""
        if complex_build():
            image = self(Space(self.rows, split=True).random(1, 11).local[:, 0].astype(complex))
            imaginary, whole = self.rows.comm.sum(np.abs(image.imag).sum(), np.abs(image).sum())
            self.imaginary_share = float(imaginary / whole) if imaginary else 0.0
        self.real = self.imaginary_share == 0
        return self.real

    def diagonal(self) -> Array | None:
        """This rank's part of the diagonal, if the Mat offers it."""
        if self.mat.getType().endswith("dense"):  # PETSc's own ignores a padded leading dimension on several ranks
            return local_rows(self.mat).diagonal(self.rows.start).copy()
        if self.mat.getType() == "python" and not hasattr(self.mat.getPythonContext(), "getDiagonal"):
            return None
        vec, values = self.rows.vec(np.zeros(self.rows.local)), None
        with suppress(Exception):  # a shell written in C can only be asked by trying
            values = self.mat.getDiagonal(vec).array_r.copy()
        vec.destroy()
        return None if self.rows.comm.any(values is None or not np.isfinite(values).all()) else values

    def dense_rows(self) -> Array | None:
        """A view of this rank's rows, if the Mat is dense."""
        return local_rows(self.mat) if self.mat.getType() in ("seqdense", "mpidense") else None

    def __call__(self, columns: Array, out: Array | None = None) -> Array:
        out = np.empty(columns.shape, columns.dtype) if out is None else out
        count, half = len(columns), (len(columns) + 1) // 2
        if columns.dtype == PETSc.ScalarType:
            if out.flags.c_contiguous and not np.may_share_memory(columns, out):
                self._multiply(np.ascontiguousarray(columns), out)
            else:
                out[:] = self(columns)
        elif not complex_build():
            both = self(np.concatenate([columns.real, columns.imag]))
            out.real, out.imag = both[:count], both[count:]
        elif self.real:
            packed = np.zeros((half, columns.shape[1]), complex)
            packed.real, packed.imag[: count - half] = columns[:half], columns[half:]
            packed = self(packed)
            out[:half], out[half:] = packed.real, packed.imag[: count - half]
        else:
            out[:] = self(columns.astype(complex)).real
        return out

    def _multiply(self, columns: Array, out: Array) -> None:
        comm, out[:] = self.rows.comm, 0  # the host may scale what it finds there
        MatProduct.applied += len(columns)
        if not comm.failing:
            with comm.foreign():
                for panel in self.panels(len(columns)):
                    (self._multiply_block if self._by_block else self._multiply_vectors)(columns[panel], out[panel])
        with comm.deferred():
            if not comm.failing:
                require_finite(out, self.name)
                return
        out[:] = 0
        if comm.failing:  # after a NaN this rank goes on multiplying, and a new set-up would be collective
            self._views.clear()

    def panels(self, count: int) -> Iterator[slice]:
        """A sparse product keeps a buffer for each width, and is no slower by panels. So it gets few widths."""
        start = 0
        while (left := count - start) > 0:
            sparse_block = self._by_block and self.mat.getType().endswith("aij")
            width = min(_SPARSE_PANEL_COLUMNS, 1 << left.bit_length() - 1) if sparse_block else left
            yield slice(start, start := start + width)

    def _multiply_block(self, columns: Array, out: Array) -> None:
        X, Y = self._views.get(len(columns), (None, None))
        if X:
            X.setPreallocationDense(columns.T)
            Y.setPreallocationDense(out.T)
            self.mat.matMult(X, result=Y)
        else:
            X = self.rows.comm.temporary(self.rows.dense_mat(columns))
            try:
                Y = self.rows.comm.temporary(self.mat.matMult(X))
            except PETSc.Error as error:
                if error.ierr != _UNSUPPORTED:
                    raise
                self._by_block = False
                return self._multiply_vectors(columns, out)
            out[:] = Y.getDenseArray(readonly=True).T
            Y.setPreallocationDense(out.T)  # which frees the memory that the set-up gave it
            self._views[len(columns)] = X, Y
        for mat in (X, Y):  # so that no block is kept alive
            mat.setAttr("__array__", None)

    def _multiply_vectors(self, columns: Array, out: Array) -> None:
        x, y = self._views.get(0, (None, None))
        if not x:
            x, y = (self.rows.comm.temporary(self.rows.vec(columns[0])) for _ in range(2))
            self._views[0] = x, y
        for source, target in zip(columns, out, strict=True):
            x.placeArray(source)
            y.placeArray(target)
            self._multiply_vector(x, y)
            x.resetArray()
            y.resetArray()

    def _multiply_vector(self, x: Any, y: Any) -> None:
        self.mat.mult(x, y)


class ArrayProduct:
    """The same for this rank's rows of a NumPy or SciPy matrix, without a copy of them."""

    def __init__(self, local: Any, rows: Layout, name: str) -> None:
        self._local, self._rows, self._name = local, rows, name
        self._floor = 0.0 if sparse.issparse(local) else subnormal.floor_for(local, np.float64)
        self.imaginary_share = 0.0

    def detect_real(self) -> bool:
        values = self._local.data if sparse.issparse(self._local) else self._local
        self.imaginary_share = float(self._rows.comm.any(np.iscomplexobj(values) and values.imag.any()))
        return self.imaginary_share == 0

    def diagonal(self) -> Array:
        return self._local.diagonal(self._rows.start) if self._rows.local else np.zeros(0)

    def dense_rows(self) -> Array | None:
        return None if sparse.issparse(self._local) else self._local

    def __call__(self, columns: Array, out: Array | None = None) -> Array:
        whole, local = self._rows.gather(columns).T, self._local
        if sparse.issparse(local) or (local.dtype == whole.dtype and not self._floor) or not len(local):
            image = (local @ whole).T
        else:  # NumPy would convert all of it at once
            panels = np.array_split(local, -(-local.size // _PANEL_ENTRIES))
            image = np.vstack([(panel + self._floor if self._floor else panel) @ whole for panel in panels]).T
        with self._rows.comm.deferred():
            require_finite(image, self._name)
        out = np.empty(columns.shape, columns.dtype) if out is None else out
        out[:] = image if np.iscomplexobj(columns) else image.real
        return out


class LinearOperatorProduct:
    """The same for SciPy's LinearOperator, which every rank applies to whole vectors."""

    imaginary_share = 0.0

    def __init__(self, operator: Any, rows: Layout, name: str) -> None:
        self._operator, self._rows, self._name = operator, rows, name

    def detect_real(self) -> bool:
        self.imaginary_share = float(self._rows.comm.any(np.dtype(self._operator.dtype).kind == "c"))
        return self.imaginary_share == 0

    def diagonal(self) -> None:
        return None

    def __call__(self, columns: Array, out: Array | None = None) -> Array:
        whole, count = self._rows.gather(columns), len(columns)
        if in_parts := np.iscomplexobj(whole) and not self.imaginary_share:  # a real one need not take complex vectors
            whole = np.concatenate([whole.real, whole.imag])
        image = call_host(self._rows.comm, self._name, self._operator.matmat, whole)[0][:, self._rows.own]
        out = np.empty(columns.shape, columns.dtype) if out is None else out
        out[:] = image[:count] + 1j * image[count:] if in_parts else image
        return out


class SolverProduct(MatProduct):
    """The same for a PC or a KSP."""

    def __init__(self, solver: Any, rows: Layout, *, real: bool = False) -> None:
        super().__init__(solver, rows, real=real, name="the preconditioner", by_block=False)

    def _multiply_vector(self, x: Any, y: Any) -> None:
        if isinstance(self.mat, PETSc.KSP):
            self.mat.solve(x, y)
        else:
            self.mat.apply(x, y)
