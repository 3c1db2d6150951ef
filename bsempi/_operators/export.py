"""Our operators as PETSc Mats in the host's coordinates, [X; Y]."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._blocks.block import Block
from .._blocks.space import Space
from .._kernels.stacks import Array
from .._parallel.layout import Layout
from .._parallel.ordering import Ordering
from .._parallel.runtime import PETSc, require_complex_build
from .operator import Diagonal, Operator
from .pairing import given_halves, paired_halves
from .shells import ShellOperator
from .stored import StoredOperator


class _Context:
    """The context of a shell Mat that is Hermitian or symmetric, and offers block products."""

    def __init__(
        self, rows: Layout, product: Callable[[Array], Array], diagonal: Array | None, hermitian: bool
    ) -> None:
        self._rows, self._product, self._diagonal, self._hermitian = rows, product, diagonal, hermitian

    def _image(self, columns: Array, conjugate: bool = False) -> Array:
        image = self._product(columns.conj()).conj() if conjugate else self._product(columns)
        self._rows.comm.sum()
        return image

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        y.array[:] = self._image(x.array_r[None])[0]

    def multTranspose(self, mat: Any, x: Any, y: Any) -> None:
        y.array[:] = self._image(x.array_r[None], self._hermitian)[0]

    def multHermitian(self, mat: Any, x: Any, y: Any) -> None:
        y.array[:] = self._image(x.array_r[None], not self._hermitian)[0]

    def getDiagonal(self, mat: Any, result: Any) -> None:
        if self._diagonal is None:
            raise NotImplementedError("this operator has no diagonal")
        result.array[:] = self._diagonal

    def productSetFromOptions(self, mat: Any, kind: str, A: Any, B: Any, C: Any) -> bool:
        return kind == "AB" and mat == A and B.getType().endswith("dense")

    def productSymbolic(self, mat: Any, product: Any, kind: str, A: Any, B: Any, C: Any) -> None:
        product.setType(B.getType())
        product.setSizes(B.getSizes())
        product.setUp()
        product.assemble()

    def productNumeric(self, mat: Any, product: Any, kind: str, A: Any, B: Any, C: Any) -> None:
        product.getDenseArray()[:] = self._image(B.getDenseArray(readonly=True).T).T


def _shell(rows: Layout, product: Callable[[Array], Array], diagonal: Array | None, hermitian: bool = True) -> Any:
    sizes = ((rows.local, rows.size),) * 2
    return PETSc.Mat().createPython(sizes, _Context(rows, product, diagonal, hermitian), comm=rows.comm.petsc).setUp()


def apply_to_halves(operator: Operator, X: Array, Y: Array) -> tuple[Array, Array]:
    """Both halves of Ω[X; Y], for real or complex local columns."""
    operator, space, count = operator.with_y(), operator.space.full, len(X)
    if not (space.split and (np.iscomplexobj(X) or np.iscomplexobj(Y))):
        operator.comm.profile.counts.update(operator_applications=1, operator_vectors=count)
        with operator.comm.profile.phase("operator"):
            operator.multiply(space.from_halves(X, Y), image := space.empty(count))
        return image.halves()
    top, bottom = apply_to_halves(operator, np.concatenate([X.real, X.imag]), np.concatenate([Y.real, Y.imag]))
    return top[:count] + 1j * top[count:], bottom[:count] + 1j * bottom[count:]


def in_space(operator: Operator, space: Space) -> Operator:
    """A real Ω on complex vectors, or the real part of a complex one on real vectors."""

    def product(block: Block, out: Block) -> None:
        halves = apply_to_halves(operator, *block.halves())
        operator.comm.sum()
        out.assign(space.from_halves(*(half.real if space.split else half for half in halves)))

    known = operator.diagonal
    return ShellOperator(space, product, known and Diagonal(known.a, known.b.real if space.split else known.b + 0j))


def _require_scalars(operator: Operator) -> None:
    """Only `williamson` can hold such a problem in a real build."""
    if not operator.space.split:
        require_complex_build("the Bethe–Salpeter form of an M that couples positions to momenta")


def omega_mat(operator: Operator, ordering: Ordering, known: Diagonal | None) -> Any:
    _require_scalars(operator)
    diagonal = known and ordering.join(known.a, known.a)
    return _shell(ordering.host, lambda z: ordering.join(*apply_to_halves(operator, *ordering.separate(z))), diagonal)


def general_omega_mat(paired: Operator, ordering: Ordering) -> Any:
    def product(z: Array) -> Array:
        return ordering.join(*given_halves(*apply_to_halves(paired, *paired_halves(*ordering.separate(z)))))

    known = paired.diagonal
    return _shell(ordering.host, product, known and ordering.join(known.a[0::2], known.a[1::2]))


def block_mats(operator: Operator, failures: list[Exception]) -> tuple[Any, Any]:
    """A and B: stored copies of a stored operator, and shells of a shell.

    SLEPc cannot be unwound by an exception. So one from the host goes into `failures`, on every rank, and from then on
    the shells are the identity.
    """
    _require_scalars(operator)
    sites, diagonal = operator.space.sites, operator.diagonal
    if isinstance(operator, StoredOperator):
        A, B = operator.blocks()
        return sites.square_mat(A), sites.square_mat(B)

    def upper_half(X: Array, Y: Array) -> Array:
        try:
            broken = operator.comm.any(not (np.isfinite(X).all() and np.isfinite(Y).all()))  # SLEPc's fault, not Ω's
            image = X if failures or broken else apply_to_halves(operator, X, Y)[0]
            operator.comm.sum()
        except Exception as error:
            failures.append(error)
            return X
        return image

    A = _shell(sites, lambda X: upper_half(X, np.zeros_like(X)), diagonal and diagonal.a)
    return A, _shell(sites, lambda Y: upper_half(np.zeros_like(Y), Y), diagonal and diagonal.b, hermitian=False)
