"""From A and B, Ω, H or M, as arrays or PETSc Mats, to an operator and the order of the host's vectors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._assembly import real_form
from .._assembly import rows as row_sources
from .._assembly.block_order import require_stacked_halves
from .._assembly.rows import Owners
from .._assembly.structure import OR_GENERAL, StructureCheck
from .._blocks.space import Space
from .._errors import InputError
from .._operators import shells
from .._operators.operator import Operator
from .._operators.products import ArrayProduct, LinearOperatorProduct, MatProduct, is_stored, local_rows
from .._operators.shells import ShellOperator
from .._parallel.agreement import require_layout
from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from .._parallel.ordering import Ordering
from . import nests, validation
from .diagonals import as_diagonal, given_diagonal
from .validation import is_linear_operator, is_mat, space_of


@dataclass
class MatrixOptions:
    """How the user wants the matrices taken."""

    check: StructureCheck
    copy: bool = True
    diagonal: Any = None

    @property
    def comm(self) -> Communicator:
        return self.check.comm


def blocks(A: Any, B: Any, options: MatrixOptions) -> tuple[Operator, Ordering]:
    comm = options.comm
    given = {name: matrix for name, matrix in (("A", A), ("B", B)) if matrix is not None or name == "A"}
    layouts = {name: validation.layout_of(comm, mat, name) for name, mat in given.items() if is_mat(mat)}
    arrays = {
        name: validation.whole_matrix(comm, matrix, name) for name, matrix in given.items() if name not in layouts
    }
    orders = [layouts[name].size if name in layouts else arrays[name].shape[0] for name in given]
    if len(set(orders)) > 1:
        raise InputError(
            f"A and B must be of the same size, but A is {orders[0]}×{orders[0]} and B is {orders[1]}×{orders[1]}"
        )
    sites = next(iter(layouts.values()), Layout.even(comm, orders[0]))
    if len(layouts) == 2:
        require_layout(B.getOwnershipRanges(), sites, "the rows of B", "those of A")

    if options.copy and all(is_stored(given[name]) for name in layouts) and not any(map(is_linear_operator, (A, B))):
        sources = arrays | {name: row_sources.from_local(local_rows(given[name]), sites, name) for name in layouts}
        return real_form.from_blocks(sites, sources["A"], sources.get("B"), options.check), Ordering.by_rank(sites)
    products: dict[str, Any] = {name: _product(given[name], sites, name) for name in layouts}
    products |= {name: _whole_product(given[name], rows, sites) for name, rows in arrays.items()}
    space = space_of(sites, all([product.detect_real() for product in products.values()]), "A or B")  # noqa: C419
    diagonal = given_diagonal(options.diagonal, space)
    if diagonal is None and (a := products["A"].diagonal()) is not None:
        b = products["B"].diagonal() if "B" in products else None
        diagonal = as_diagonal(space, a, b)
    return shells.of_blocks(space, products["A"], products.get("B"), diagonal), Ordering.by_rank(sites)


def local_blocks(A: Any, B: Any, options: MatrixOptions) -> tuple[Operator, Ordering]:
    sites, rows = validation.own_rows(options.comm, {"A": A} | ({} if B is None else {"B": B}))
    return real_form.from_blocks(sites, rows["A"], rows.get("B"), options.check), Ordering.by_rank(sites)


def whole(matrix: Any, sign: float, order: str, options: MatrixOptions) -> tuple[Operator, Ordering]:
    """Ω (`sign` 1) or H (`sign` −1)."""
    name = "Ω" if sign > 0 else "H"
    if nests.is_nest(matrix):
        return _nest(matrix, sign, name, options)
    ordering, source, quarters = order_2n(matrix, name, order, options)
    if quarters is not None:
        return real_form.from_whole(ordering.sites, source, quarters, sign, options.check), ordering
    space = space_of(ordering.sites, source.detect_real(), name)
    diagonal = given_diagonal(options.diagonal, space, ordering)
    if diagonal is None and (values := source.diagonal()) is not None:
        if sign < 0:
            require_stacked_halves(options.comm, *ordering.separate(values.real), name)
        diagonal = as_diagonal(space, ordering.separate(values)[0], None)
    operator = ShellOperator(space, shells.by_whole(source, ordering, sign), diagonal)
    other_order = ", or are the halves in another order (`ordering`)" if order == "stacked" else ""
    operator.if_unstructured = f"Is H given as Ω or the reverse{other_order}? {OR_GENERAL}"
    return operator, ordering


def phase_space(M: Any, order: str, options: MatrixOptions) -> tuple[Operator, Ordering]:
    ordering, source, quarters = order_2n(M, "M", order, options)
    if quarters is not None:
        labels = ordering.indices().reshape(2, -1)
        return real_form.from_phase_space(ordering.sites, source, quarters, labels, options.check), ordering
    if not source.detect_real() and source.imaginary_share > 1e-12:
        raise InputError("M must be real, but it maps a real vector to a complex one")
    space = Space(ordering.sites, split=False)
    operator = ShellOperator(space, shells.by_phase_space(source, ordering), None)
    operator.if_asymmetric = "M must be symmetric"
    values = (
        source.diagonal()
        if options.diagonal is None
        else validation.local_columns(options.diagonal, ordering.host, "diagonal", "M")[0]
    )
    if values is not None:
        q, p = operator.phase_diagonal = ordering.separate(values.real)
        operator.diagonal = as_diagonal(space, (q + p) / 2, (q - p) / 2)
    return operator, ordering


def _whole_product(matrix: Any, rows: row_sources.Rows, layout: Layout) -> Any:
    if is_linear_operator(matrix):
        return LinearOperatorProduct(matrix, layout, rows.name)
    return ArrayProduct(rows.fetch(layout.start, layout.stop), layout, rows.name)


def _product(mat: Any, rows: Layout, name: str) -> MatProduct:
    require_layout(mat.getOwnershipRangesColumn(), rows, f"the columns of {name}", "its rows")
    return MatProduct(mat, rows, name=name)


def order_2n(
    matrix: Any, name: str, order: str, options: MatrixOptions
) -> tuple[Ordering, Any, real_form.Quarters | None]:
    """The ordering of a matrix of order 2n, and either its rows and their quarters or a product with it."""
    comm = options.comm
    if not is_mat(matrix):
        rows = validation.whole_matrix(comm, matrix, name, even=True)
        if order == "by-rank":
            raise InputError(f"ordering 'by-rank' describes a PETSc Mat, but {name} is an array")
        ordering = Ordering.named(order, Layout.even(comm, rows.shape[0]))
        if not options.copy or is_linear_operator(matrix):
            return ordering, _whole_product(matrix, rows, ordering.host), None
        rows = rows.shared_among(Owners(ordering.sites, interleaved=order == "xpxp"))
        return ordering, rows, real_form.quarters_of(rows, interleaved=order == "xpxp")
    host = validation.layout_of(comm, matrix, name, even=True)
    if nests.is_nest(matrix):
        ordering = nests.ordering_of(matrix, host, name)
        if options.copy and (quarters := nests.stored_quarters(matrix, ordering.sites, name)):
            return ordering, *quarters
    else:
        ordering = Ordering.named(order, host)
    if not (options.copy and is_stored(matrix)):
        return ordering, _product(matrix, host, name), None

    local = local_rows(matrix)
    local = local if comm.size == 1 and order != "xpxp" else ordering.permutation.fetch_matrix(local)
    sites, columns = ordering.sites, ordering.indices().reshape(2, -1)
    first, second = (slice(0, sites.size), slice(sites.size, None)) if order == "stacked" else columns

    def read(start: int, stop: int) -> tuple[Any, Any, Any, Any]:
        top, bottom = (local[start - sites.start + shift : stop - sites.start + shift] for shift in (0, sites.local))
        return top[:, first], top[:, second], bottom[:, first], bottom[:, second]

    return ordering, row_sources.from_local(local, host, name), read


def _nest(nest: Any, sign: float, name: str, options: MatrixOptions) -> tuple[Operator, Ordering]:
    """The upper blocks say it all. The lower ones are only checked."""
    comm = options.comm
    ordering = nests.ordering_of(nest, validation.layout_of(comm, nest, name, even=True), name)
    if options.copy and (quarters := nests.stored_quarters(nest, ordering.sites, name)):
        return real_form.from_whole(ordering.sites, *quarters, sign, options.check), ordering
    A, B, *lower = (nest.getNestSubMatrix(i, j) or None for i in (0, 1) for j in (0, 1))
    if A is None:
        raise InputError(f"the nest {name} has no upper left block")
    operator = blocks(A, B, options)[0]
    # MatCreateBSE applies its lower blocks as transposes of the upper ones, which a shell need not offer.
    transposed = any(mat is not None and "transpose" in mat.getType() for mat in lower)
    if not options.check.repair and not (transposed and not all(is_stored(mat) for mat in (A, B) if mat)):
        nests.check_lower_blocks(nest, operator, ordering, sign, name)
    return operator, ordering
