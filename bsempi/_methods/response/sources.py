"""The operators of a response, and how its tensors are put together from the sources that are solved for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._blocks.block import Block
from ..._kernels.stacks import Array, tr


class Sources(NamedTuple):
    """The operators as combinations of the pairs of a block.

    A tensor is the sum of one term for each mixing. The second, if there is one, is taken at −z̄ and conjugated.
    """

    block: Block
    mixings: Array
    """For each term, a matrix with a row for each pair and a column for each operator."""

    @property
    def terms(self) -> int:
        return len(self.mixings)

    def arguments(self, frequencies: Array) -> Array:
        """The argument of each term, for one frequency after another."""
        return np.stack([frequencies, -frequencies.conj()][: self.terms], axis=1).ravel()

    def tensors(self, of_sources: Array) -> Array:
        """The tensor of the operators at each frequency, from that of the sources at each argument."""
        count = len(self.block)
        terms = tr(self.mixings) @ of_sources.reshape(-1, self.terms, count, count) @ self.mixings
        return terms[:, 0] + terms[:, 1:].conj().sum(axis=1)

    def worst(self, figures: Array, factors: Array) -> Array:
        """For each frequency, the sum over the terms of the largest figure of an operator, times a factor.

        There is a factor for each argument. The figures start with one for each source at each argument.
        """
        count = len(self.block)
        weights = np.square(np.abs(self.mixings)) * np.count_nonzero(self.mixings, axis=1)[:, None]
        of_sources = figures[: count * len(factors)].reshape(-1, self.terms, count)
        of_operators = np.einsum("fts,tsa->fta", of_sources, weights)
        return (of_operators.max(axis=2) * factors.reshape(-1, self.terms)).sum(axis=1)
