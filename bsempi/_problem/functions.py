"""From the host's functions to an operator, and the order of its vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._assembly.structure import OR_GENERAL
from .._blocks.space import Space
from .._errors import InputError
from .._operators import shells
from .._operators.operator import Operator
from .._operators.products import call_host
from .._operators.shells import ShellOperator
from .._operators.stored import ColumnMap
from .._parallel.layout import Layout
from .._parallel.ordering import Ordering
from .._parallel.runtime import complex_build
from .diagonals import given_diagonal
from .validation import space_of


def callback(
    function: Callable[..., Any], sites: Layout, real: bool | None, diagonal: Any
) -> tuple[Operator, Ordering]:
    space = function_space(sites, real, function)
    operator = ShellOperator(space, shells.by_callback(function, "the operator"), given_diagonal(diagonal, space))
    operator.if_unstructured = f"Does the function apply H, and so give the lower half the wrong sign? {OR_GENERAL}"
    return operator, Ordering.by_rank(sites)


def sum_and_difference(
    plus: Any, minus: Any, sites: Layout, real: bool | None, diagonal: Any
) -> tuple[Operator, Ordering]:
    space = function_space(sites, real, plus, minus)

    def guarded(function: Callable[..., Any], name: str) -> ColumnMap:
        return lambda columns: call_host(sites.comm, name, function, columns)[0]

    product = shells.by_sum_and_difference(guarded(plus, "A + B"), guarded(minus, "A − B"))
    operator = ShellOperator(space, product, given_diagonal(diagonal, space))
    operator.by_sum_and_difference = True
    return operator, Ordering.by_rank(sites)


def function_space(sites: Layout, real: bool | None, *functions: Any) -> Space:
    if not all(map(callable, functions)):
        raise InputError(f"the operator must be a function, not {type(functions[-1]).__name__}")
    return space_of(sites, not complex_build() if real is None else bool(real), "the operator")
