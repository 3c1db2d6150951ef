"""From an Ω or H whose lower blocks are independent of its upper ones, to the operator of both k and −k."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from .._assembly.block_order import require_stacked_halves
from .._assembly.paired import from_general
from .._assembly.rows import Rows, panels
from .._assembly.symmetry import Distributed
from .._blocks.space import Space
from .._errors import InputError
from .._kernels.stacks import Array
from .._operators import pairing
from .._operators.operator import Diagonal, Operator
from .._operators.products import call_host
from .._operators.shells import ShellOperator
from .._parallel.communicator import Communicator
from .._parallel.layout import Layout
from .._parallel.ordering import Ordering
from . import validation
from .diagonals import as_diagonal
from .functions import function_space
from .matrices import MatrixOptions, order_2n

# Two blocks that were computed in single precision differ by a tenth of this share of the largest entry.
_MOST_BLOCK_DIFFERENCE = 1e-5


def whole(matrix: Any, sign: float, order: str, options: MatrixOptions) -> tuple[Operator, Ordering]:
    """Ω (`sign` 1) or H (`sign` −1)."""
    name = "Ω" if sign > 0 else "H"
    ordering, source, quarters = order_2n(matrix, name, order, options)
    if quarters is not None:
        labels = ordering.indices().reshape(2, -1)
        return from_general(ordering.sites, source, quarters, sign, labels, options.check), ordering

    def omega(X: Array, Y: Array) -> tuple[Array, Array]:
        top, bottom = ordering.separate(source(ordering.join(X, Y)))
        return top, sign * bottom

    space = validation.space_of(ordering.sites.scaled(2), source.detect_real(), name)
    diagonal = _given_diagonal(options.diagonal, space, ordering)
    if diagonal is None and (values := source.diagonal()) is not None:
        if sign < 0:
            require_stacked_halves(options.comm, *ordering.separate(values.real), name)
        diagonal = _diagonal(space, *ordering.separate(values))
    return _shell(space, omega, diagonal), ordering


def callback(
    function: Callable[..., Any], sites: Layout, real: bool | None, diagonal: Any
) -> tuple[Operator, Ordering]:
    space, ordering = function_space(sites.scaled(2), real, function), Ordering.by_rank(sites)
    given = _given_diagonal(diagonal, space, ordering)
    return _shell(space, lambda X, Y: call_host(sites.comm, "the operator", function, X, Y), given), ordering


def of_product(product: Callable[[Array], Array], sites: Layout, real: bool, diagonal: Array | None) -> Operator:
    """From a map of local columns that hold this rank's rows of X and then those of Y, as `diagonal` does."""
    space = Space(sites.scaled(2), real)
    given = None if diagonal is None else _diagonal(space, *np.split(diagonal, 2))
    return _shell(space, lambda X, Y: np.hsplit(product(np.hstack([X, Y])), 2), given)


def of_own_quarters(name: str, quarters: Sequence[Array], sites: Layout, options: MatrixOptions) -> Operator:
    """From this rank's rows of A, B, Bᴴ and D."""
    n, is_complex = sites.size, any(map(np.iscomplexobj, quarters))

    def read(start: int, stop: int) -> Any:
        return [quarter[start - sites.start : stop - sites.start] for quarter in quarters]

    omega, labels = Rows(name, (2 * n, 2 * n), is_complex, False), np.arange(2 * n).reshape(2, n)
    return from_general(sites, omega, read, 1.0, labels, options.check)


def _shell(space: Space, omega: pairing.HalvesMap, diagonal: Diagonal | None) -> Operator:
    operator = ShellOperator(space, pairing.by_pairing(omega), diagonal)
    operator.if_asymmetric = "A general Ω must be Hermitian too. Is H given as Ω or the reverse?"
    return operator


def three_blocks(A: Rows, B: Rows, D: Rows, options: MatrixOptions) -> tuple[Operator, Ordering]:
    """From the lower triangles of A and D, and the columns of B."""
    sites = Layout.even(options.comm, n := A.shape[0])
    options.comm.require_memory(16.0 * (4 + 8) * sites.local * n, f"a general problem of n = {n}")
    with options.comm.together():
        a, transposed, d = (rows.as_stored().read(sites.start, sites.stop) for rows in (A, B, D))
    for triangle in (a, d):
        Distributed("", triangle, sites, hermitian=True).symmetrize(1)
    Distributed("", b := transposed.copy(), sites, hermitian=False).transpose()

    adjoint = np.conjugate(transposed, out=transposed)
    return of_own_quarters(A.name, (a, b, adjoint, d), sites, options), Ordering.by_rank(sites)


def lacks_the_form(A: Rows, B: Rows, D: Rows, comm: Communicator | None) -> bool:
    """Whether D is not Ā, or B not symmetric. Collective if there is a communicator.

    A and D are compared entry by entry. B and Bᵀ are applied to random phases, so that no rank needs another's rows.
    """
    n, worst, largest = A.shape[0], 0.0, 0.0
    phases, skew = np.exp(2j * np.pi * np.random.default_rng(0).random((n, 2))), np.zeros((n, 2), complex)
    with comm.together() if comm else nullcontext():
        for start, stop in panels(Layout.even(comm, n).own if comm else slice(0, n), 3 * n):
            a, b, d = (rows.as_stored().read(start, stop) for rows in (A, B, D))
            worst, largest = max(worst, np.abs(a - d.conj()).max()), max(largest, np.abs(a).max())
            skew[start:stop] += b @ phases
            skew -= b.T @ phases[start:stop]
    if comm:
        worst, largest, skew = comm.max(worst), comm.max(largest), comm.sum(skew.view(float))[0]
    return bool(max(worst, np.abs(skew.view(float)).max()) > _MOST_BLOCK_DIFFERENCE * largest)


def _given_diagonal(given: Any, space: Space, ordering: Ordering) -> Diagonal | None:
    """(Diag(A), Diag(D)), or the diagonal of the matrix of order 2n."""
    if given is None:
        return None
    halves = given if isinstance(given, tuple) else [given]
    layout = ordering.sites if len(halves) == 2 else ordering.host
    parts = [validation.local_columns(part, layout, "diagonal", "the general operator") for part in halves]
    if len(parts) > 2 or any(len(part) != 1 for part in parts):
        raise InputError("diagonal must be a tuple of the vectors Diag(A) and Diag(D), or one vector of length 2n")
    return _diagonal(space, *(ordering.separate(parts[0][0]) if len(parts) == 1 else (parts[0][0], parts[1][0])))


def _diagonal(space: Space, a: Array, d: Array) -> Diagonal:
    """`d` may be that of H."""
    flipped = space.comm.sum(d.real.sum())[0] < 0
    return as_diagonal(space, pairing.side_by_side(a, -d if flipped else d), None)
