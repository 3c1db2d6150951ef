"""The one signature of a strategy, which carries out a plan by methods or by other strategies."""

from __future__ import annotations

from collections.abc import Callable

from .._methods.eigenpairs import Eigenpairs
from .._methods.run import Run
from .._pencil.pencil import Pencil
from .._plan.request import Request

Solver = Callable[[Pencil, Request, Run], Eigenpairs]
