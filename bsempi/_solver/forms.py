"""From each form in which a problem is given to an operator, and the order of the host's vectors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._blocks.communicator import Communicator
from .._blocks.layout import Layout
from .._blocks.ordering import Ordering
from .._blocks.runtime import PETSc, complex_build, require_complex_build
from .._blocks.space import Space
from .._errors import InputError
from .._kernels.stacks import Array
from .._operators import assembly, shells
from .._operators import rows as row_sources
from .._operators.base import Diagonal, Operator
from .._operators.products import ArrayProduct, MatProduct, call_host
from .._operators.rows import Rows, is_stored, local_rows
from .._operators.shells import ShellOperator
from .._operators.structure import Inspection
from . import intake
from .intake import is_mat

Form = tuple[Operator, Ordering]


@dataclass
class Request:
    """How the user wants the matrices taken."""

    inspection: Inspection
    copy: bool = True
    diagonal: Any = None

    @property
    def comm(self) -> Communicator:
        return self.inspection.comm


def blocks(A: Any, B: Any, request: Request) -> Form:
    comm = request.comm
    given = {name: matrix for name, matrix in (("A", A), ("B", B)) if matrix is not None or name == "A"}
    layouts = {name: intake.layout_of(comm, mat, name) for name, mat in given.items() if is_mat(mat)}
    arrays = {name: intake.whole_matrix(comm, matrix, name) for name, matrix in given.items() if name not in layouts}
    orders = [layouts[name].size if name in layouts else arrays[name].shape[0] for name in given]
    if len(set(orders)) > 1:
        raise InputError(
            f"A and B must be of the same size, but A is {orders[0]}×{orders[0]} and B is {orders[1]}×{orders[1]}"
        )
    sites = next(iter(layouts.values()), Layout.even(comm, orders[0]))
    if len(layouts) == 2:
        intake.require_layout(B.getOwnershipRanges(), sites, "the rows of B", "those of A")

    if request.copy and all(is_stored(given[name]) for name in layouts):
        sources = arrays | {name: row_sources.from_local(local_rows(given[name]), sites, name) for name in layouts}
        B_rows = sources.get("B", row_sources.zeros(sites.size, "B"))
        return assembly.from_blocks(sites, sources["A"], B_rows, request.inspection), Ordering.by_rank(sites)

    products: dict[str, Any] = {name: _product(given[name], sites, name) for name in layouts}
    products |= {name: ArrayProduct(rows, sites) for name, rows in arrays.items()}
    space = _space(sites, all([product.detect_real() for product in products.values()]), "A or B")  # noqa: C419
    diagonal = _given_diagonal(request.diagonal, space)
    if diagonal is None and (a := products["A"].diagonal()) is not None:
        b = products["B"].diagonal() if "B" in products else None
        diagonal = _diagonal(space, a, b)
    return ShellOperator(space, shells.by_blocks(space, products["A"], products.get("B")), diagonal), Ordering.by_rank(
        sites
    )


def whole(matrix: Any, sign: float, order: str, request: Request) -> Form:
    """Ω (`sign` 1) or H (`sign` −1)."""
    name = "Ω" if sign > 0 else "H"
    if is_mat(matrix) and matrix.getType() == "nest" and matrix.getNestSize() == (2, 2):
        return _nest(matrix, sign, name, request)
    ordering, source, quarters = _order_2n(matrix, name, order, request)
    if quarters is not None:
        return assembly.from_whole(ordering.sites, source, quarters, sign, request.inspection), ordering
    space = _space(ordering.sites, source.detect_real(), name)
    diagonal = _given_diagonal(request.diagonal, space, ordering)
    if diagonal is None and (values := source.diagonal()) is not None:
        diagonal = _diagonal(space, ordering.separate(values)[0], None)
    return ShellOperator(space, shells.by_whole(space, source, ordering, sign), diagonal), ordering


def phase_space(M: Any, order: str, request: Request) -> Form:
    ordering, source, quarters = _order_2n(M, "M", order, request)
    if quarters is not None:
        labels = ordering.indices().reshape(2, -1)
        return assembly.from_phase_space(ordering.sites, source, quarters, labels, request.inspection), ordering
    if not source.detect_real() and source.imaginary_share > 1e-12:
        raise InputError("M must be real, but it maps a real vector to a complex one")
    space, diagonal = Space(ordering.sites, split=False), None
    values = (
        source.diagonal()
        if request.diagonal is None
        else intake.local_columns(request.diagonal, ordering.host, "diagonal", "M")[0]
    )
    if values is not None:
        q, p = ordering.separate(values.real)
        diagonal = _diagonal(space, (q + p) / 2, (q - p) / 2)
    return ShellOperator(space, shells.by_phase_space(space, source, ordering), diagonal), ordering


def callback(function: Callable[..., Any], sites: Layout, real: bool | None, diagonal: Any) -> Form:
    space = _function_space(sites, real, function)
    product = shells.by_callback(space, function, "the operator")
    return ShellOperator(space, product, _given_diagonal(diagonal, space)), Ordering.by_rank(sites)


def sum_and_difference(plus: Any, minus: Any, sites: Layout, real: bool | None, diagonal: Any) -> Form:
    space = _function_space(sites, real, plus, minus)

    def guarded(function: Callable[..., Any], name: str) -> shells.BlockMap:
        return lambda columns: call_host(sites.comm, name, function, columns)[0]

    product = shells.by_sum_and_difference(space, guarded(plus, "A + B"), guarded(minus, "A − B"))
    return ShellOperator(space, product, _given_diagonal(diagonal, space)), Ordering.by_rank(sites)


def _function_space(sites: Layout, real: bool | None, *functions: Any) -> Space:
    if not all(map(callable, functions)):
        raise InputError(f"the operator must be a function, not {type(functions[-1]).__name__}")
    return _space(sites, not complex_build() if real is None else bool(real), "the operator")


def _space(sites: Layout, real: bool, name: str) -> Space:
    if not real:
        require_complex_build(name)
    return Space(sites, split=real)


def _product(mat: Any, rows: Layout, name: str) -> MatProduct:
    intake.require_layout(mat.getOwnershipRangesColumn(), rows, f"the columns of {name}", "its rows")
    return MatProduct(mat, rows, name=name)


def _order_2n(matrix: Any, name: str, order: str, request: Request) -> tuple[Ordering, Any, assembly.Quarters | None]:
    """The ordering of a matrix of order 2n, and either its rows and their quarters or a product with it."""
    comm = request.comm
    if not is_mat(matrix):
        rows = intake.whole_matrix(comm, matrix, name, even=True)
        if order == "by-rank":
            raise InputError(f"ordering 'by-rank' describes a PETSc Mat, but {name} is an array")
        ordering = Ordering.named(order, Layout.even(comm, rows.shape[0]))
        if not request.copy:
            return ordering, ArrayProduct(rows, ordering.host), None
        return ordering, rows, assembly.quarters_of(rows, interleaved=order == "xpxp")
    host = intake.layout_of(comm, matrix, name, even=True)
    if matrix.getType() == "nest" and matrix.getNestSize() == (2, 2):
        ordering = _nest_ordering(matrix, host, name)
        if request.copy and (quarters := _nest_quarters(matrix, ordering.sites, name)):
            return ordering, *quarters
    else:
        ordering = Ordering.named(order, host)
    if not (request.copy and is_stored(matrix)):
        return ordering, _product(matrix, host, name), None

    local = local_rows(matrix)
    local = local if comm.size == 1 and order != "xpxp" else ordering.permutation.fetch_matrix(local)
    sites, columns = ordering.sites, ordering.indices().reshape(2, -1)
    first, second = (slice(0, sites.size), slice(sites.size, None)) if order == "stacked" else columns

    def read(start: int, stop: int) -> tuple[Any, Any, Any, Any]:
        top, bottom = (local[start - sites.start + shift : stop - sites.start + shift] for shift in (0, sites.local))
        return top[:, first], top[:, second], bottom[:, first], bottom[:, second]

    return ordering, row_sources.from_local(local, host, name), read


def _nest_ordering(nest: Any, host: Layout, name: str) -> Ordering:
    first, second = (np.array(indices.getIndices(), np.int64) for indices in nest.getNestISs()[0])
    sites = Layout(host.comm, host.comm.collect(len(first)))
    lower = np.cumsum([0, *host.comm.collect(len(second))])
    intake.require_layout(lower, sites, f"the rows of the lower half of {name}", "those of its upper half")
    return Ordering(sites, host, first, second)


def _nest_quarters(nest: Any, sites: Layout, name: str) -> tuple[Rows, assembly.Quarters] | None:
    """None unless all four blocks are stored or absent."""
    mats = [nest.getNestSubMatrix(i, j) for i in (0, 1) for j in (0, 1)]
    if not all(is_stored(mat) for mat in mats if mat):
        return None
    parts = [
        row_sources.from_local(local_rows(m), sites, name) if m else row_sources.zeros(sites.size, name) for m in mats
    ]
    is_sparse = all(part.is_sparse for part in parts)

    def read(start: int, stop: int) -> Any:
        return tuple(part.read(start, stop) if is_sparse else part.read_dense(start, stop) for part in parts)

    return Rows(name, nest.getSize(), any(part.is_complex for part in parts), is_sparse, read), read


def _nest(nest: Any, sign: float, name: str, request: Request) -> Form:
    """The upper blocks say it all. The lower ones are only checked."""
    comm = request.comm
    ordering = _nest_ordering(nest, intake.layout_of(comm, nest, name, even=True), name)
    if request.copy and (quarters := _nest_quarters(nest, ordering.sites, name)):
        return assembly.from_whole(ordering.sites, *quarters, sign, request.inspection), ordering
    A, B, *lower = (nest.getNestSubMatrix(i, j) or None for i in (0, 1) for j in (0, 1))
    if A is None:
        raise InputError(f"the nest {name} has no upper left block")
    operator = blocks(A, B, request)[0]
    # MatCreateBSE applies its lower blocks as transposes of the upper ones, which a shell need not offer.
    transposed = any(mat is not None and "transpose" in mat.getType() for mat in lower)
    if not request.inspection.repair and not (transposed and not all(is_stored(mat) for mat in (A, B) if mat)):
        space, g = operator.space, operator.space.random(1, 31)
        theirs = MatProduct(nest, ordering.host, name=name, by_block=False)
        ours = operator.apply(g)
        error = shells.by_whole(space, theirs, ordering, sign)(g) - ours
        if (
            ratio := float(np.sqrt(np.divide(*comm.sum(space.dots(error, error), space.dots(ours, ours) + 1e-300)))[0])
        ) > 1e-3:
            raise InputError(
                f"the lower blocks of the nest {name} differ by {ratio:.1e}, relatively, from what its upper blocks "
                "imply. Is H given as Ω or the reverse, or is B Hermitian rather than symmetric?"
            )
    return operator, ordering


def _diagonal(space: Space, a: Array, b: Array | None) -> Diagonal:
    b = np.zeros(len(a)) if b is None else b
    return Diagonal(np.array(a.real), np.array(b.real) if space.split else np.array(b, complex))


def _given_diagonal(given: Any, space: Space, ordering: Ordering | None = None) -> Diagonal | None:
    """Diag(A), or (Diag(A), Diag(B)), or the diagonal of the matrix of order 2n."""
    if given is None:
        return None
    if ordering is not None and not isinstance(given, tuple):
        length = given.getSize() if isinstance(given, PETSc.Vec) else np.size(given)
        if space.comm.collect(length) == [ordering.host.size] * space.comm.size:
            values = intake.local_columns(given, ordering.host, "diagonal", "the operator")[0]
            return _diagonal(space, ordering.separate(values)[0], None)
    parts = [
        intake.local_columns(part, space.sites, "diagonal", "A")
        for part in (given if isinstance(given, tuple) else [given])
    ]
    if len(parts) > 2 or any(len(part) != 1 for part in parts):
        raise InputError("diagonal must be the vector Diag(A), or a tuple of the vectors Diag(A) and Diag(B)")
    return _diagonal(space, parts[0][0], parts[1][0] if len(parts) == 2 else None)
