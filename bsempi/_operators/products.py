"""Calling code that is not ours on a block: PETSc Mats, PCs and KSPs, and Python functions.

An exception or a NaN there gives zeros for now, and is raised on every rank by the next reduction.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.communicator import Communicator
from .._blocks.layout import Layout
from .._blocks.runtime import PETSc, complex_build
from .._blocks.space import Space
from .._errors import InputError
from .._kernels.stacks import Array
from .rows import Rows

_UNSUPPORTED = 56  # PETSC_ERR_SUP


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


class MatProduct:
    """A square PETSc Mat, applied to local columns, real or complex.

    `real` says that the Mat has real entries. In a complex build two real columns then travel as one.
    """

    def __init__(
        self, mat: Any, rows: Layout, *, real: bool = False, name: str = "the operator", by_block: bool = True
    ) -> None:
        self.mat, self.rows, self.real, self.name = mat, rows, real, name
        self._by_block = by_block and self._offers_block_product()
        self.imaginary_share = 0.0

    def detect_real(self) -> bool:
        """Whether a random real vector has a real image."""
        if complex_build():
            image = self._multiply(Space(self.rows, split=True).random(1, 11)[:, 0])
            imaginary, whole = self.rows.comm.sum(np.abs(image.imag).sum(), np.abs(image).sum())
            self.imaginary_share = float(imaginary / whole) if imaginary else 0.0
        self.real = self.imaginary_share == 0
        return self.real

    def diagonal(self) -> Array | None:
        """This rank's part of the diagonal, if the Mat offers it."""
        if self.mat.getType() == "python" and not hasattr(self.mat.getPythonContext(), "getDiagonal"):
            return None
        vec, values = self.rows.vec(np.zeros(self.rows.local)), None
        with suppress(Exception):  # a shell written in C can only be asked by trying
            values = self.mat.getDiagonal(vec).array_r.copy()
        vec.destroy()
        return None if self.rows.comm.any(values is None or not np.isfinite(values).all()) else values

    def _offers_block_product(self) -> bool:
        return self.mat.getType() != "python" or hasattr(self.mat.getPythonContext(), "productNumeric")

    def _multiply_vector(self, x: Any, y: Any) -> None:
        self.mat.mult(x, y)

    def __call__(self, columns: Array, out: Array | None = None) -> Array:
        out = np.empty(columns.shape, columns.dtype) if out is None else out
        half = (len(columns) + 1) // 2
        if np.iscomplexobj(columns) and not complex_build():
            both = self._multiply(np.concatenate([columns.real, columns.imag]))
            out.real, out.imag = both[: len(columns)], both[len(columns) :]
        elif np.iscomplexobj(columns) or not complex_build():
            out[:] = self._multiply(columns)
        elif self.real:
            packed = np.zeros((half, columns.shape[1]), complex)
            packed.real, packed.imag[: len(columns) - half] = columns[:half], columns[half:]
            packed = self._multiply(packed)
            out[:half], out[half:] = packed.real, packed.imag[: len(columns) - half]
        else:
            out[:] = self._multiply(columns).real
        return out

    def _multiply(self, columns: Array) -> Array:
        comm = self.rows.comm
        result = None
        if not comm.failing:
            with comm.foreign():
                result = self._block(columns) if self._by_block else self._loop(columns)
        if result is not None:
            with comm.deferred():
                require_finite(result, self.name)
                return result
        return np.zeros(columns.shape, PETSc.ScalarType)

    def _block(self, columns: Array) -> Array:
        X = self.rows.dense_mat(columns)
        try:
            Y = self.mat.matMult(X)
        except PETSc.Error as error:
            if error.ierr != _UNSUPPORTED:
                raise
            self._by_block = False
            X.destroy()
            return self._loop(columns)
        result = Y.getDenseArray(readonly=True).T.copy()
        Y.destroy()
        X.destroy()
        return result

    def _loop(self, columns: Array) -> Array:
        x, y = self.rows.vec(columns[0]), self.rows.vec(columns[0])
        result = np.empty(columns.shape, PETSc.ScalarType)
        for source, target in zip(columns, result, strict=True):
            x.array[:] = source
            self._multiply_vector(x, y)
            target[:] = y.array_r
        x.destroy()
        y.destroy()
        return result


class ArrayProduct:
    """The same for this rank's rows of a NumPy or SciPy matrix, without a copy of them."""

    def __init__(self, matrix: Rows, rows: Layout) -> None:
        self._local, self._rows, self._name = matrix.fetch(rows.start, rows.stop), rows, matrix.name
        self.imaginary_share = 0.0

    def detect_real(self) -> bool:
        values = self._local.data if sparse.issparse(self._local) else self._local
        self.imaginary_share = float(self._rows.comm.any(np.iscomplexobj(values) and values.imag.any()))
        return self.imaginary_share == 0

    def diagonal(self) -> Array:
        return self._local.diagonal(self._rows.start) if self._rows.local else np.zeros(0)

    def __call__(self, columns: Array) -> Array:
        image = (self._local @ self._rows.gather(columns).T).T
        with self._rows.comm.deferred():
            require_finite(image, self._name)
        return np.array(image if np.iscomplexobj(columns) else image.real, columns.dtype, order="C")


class SolverProduct(MatProduct):
    """The same for a PC or a KSP."""

    def _offers_block_product(self) -> bool:
        return False

    def _multiply_vector(self, x: Any, y: Any) -> None:
        if isinstance(self.mat, PETSc.KSP):
            y.zeroEntries()
            self.mat.solve(x, y)
        else:
            self.mat.apply(x, y)
