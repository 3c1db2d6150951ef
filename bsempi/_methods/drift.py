"""How far the carried products of a basis are from the exact ones, after rough products."""

from __future__ import annotations

import numpy as np

from .._kernels import stacks
from .._kernels.stacks import Array, Form, Stack


class Drift:
    """The Gram matrix of the errors, which changes with the basis as that of Ω does.

    The rounding errors of different products are taken to be orthogonal, as random vectors of this length nearly are.
    """

    def __init__(self, form: Form) -> None:
        self._form = form
        self._gram: Stack | None = None
        """None while every product is exact, so that this costs nothing then."""

    def add(self, pairs: int, squared_errors: Array) -> None:
        """After the first so many pairs come new columns, whose products have these errors."""
        if self._gram is None and not squared_errors.any():
            return
        old = self._form.zeros(pairs, pairs) if self._gram is None else self._leading(pairs)
        self._gram = stacks.block_diagonal(old, squared_errors[:, None] * np.eye(squared_errors.shape[1]))

    def _leading(self, pairs: int) -> Stack:
        assert self._gram is not None
        return self._gram[:, : pairs * self._form.width, : pairs * self._form.width]

    def combine(self, coefficients: Stack) -> None:
        if self._gram is not None:
            self._gram = stacks.congruence(self._gram, coefficients)

    def renew(self, pairs: Array) -> None:
        """These pairs have got exact products."""
        if self._gram is not None:
            columns = stacks.columns_of(pairs, self._form)
            self._gram[:, columns] = self._gram[:, :, columns] = 0

    def of(self, pairs: int, coefficients: Stack | None = None) -> Array:
        """The error of each leading pair of the basis, or of these combinations of it."""
        if self._gram is None:
            return np.zeros(pairs)
        if coefficients is None:
            squares = stacks.diagonal(self._leading(pairs))
        else:
            leading = coefficients[:, :, : pairs * self._form.width]
            squares = np.einsum("sij,sij->sj", leading.conj(), self._gram @ leading).real
        return np.sqrt(np.abs(squares).reshape(len(squares), pairs, -1).mean(axis=(0, 2)))
