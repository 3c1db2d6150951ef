"""Eigenvectors of a host's H with either sign of the eigenvalue, as SLEPc hands them out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._kernels.stacks import Array, real_if_it_is
from ..._parallel.communicator import Communicator
from ..._results.result import Result

# A direction with this share of its norm at k is kept. Only a level that is cut at the top has shares between 0 and 1.
_LEAST_SHARE_OF_K = 0.4


class States(NamedTuple):
    """X and Y have a row for each state, with this rank's sites. ‖X‖² − ‖Y‖² has the sign of the value."""

    values: Array
    X: Array
    Y: Array
    errors: Array
    """The residuals, by the host's criterion."""

    @classmethod
    def of(cls, result: Result) -> States:
        return cls(result.eigenvalues, *result._vectors.halves(), result.residuals)

    @classmethod
    def joined(cls, parts: list[States]) -> States:
        return cls(*(np.concatenate(members) for members in zip(*parts, strict=True)))

    def chosen(self, indices: Array) -> States:
        return States(*(member[indices] for member in self))

    def partners(self) -> States:
        return States(-self.values, self.Y.conj(), self.X.conj(), self.errors)

    def with_partners(self) -> States:
        """Each is followed by its partner."""
        count = len(self.values)
        return States.joined([self, self.partners()]).chosen(np.arange(2 * count).reshape(2, count).T.ravel())


def of_both_momenta(comm: Communicator, both: States) -> States:
    """The states of a general H, from those of k and −k together. A state of −k is the partner of a negative one."""
    of_k = both._replace(X=both.X[:, 0::2], Y=both.Y[:, 1::2])
    of_minus_k = both._replace(X=both.X[:, 1::2], Y=both.Y[:, 0::2])
    return States.joined([_independent(comm, of_k), _independent(comm, of_minus_k).partners()])


def _independent(comm: Communicator, parts: States) -> States:
    """Where k and −k share a level, its vectors are any mixture of the two, and their parts repeat each other."""
    values, X, Y, errors = parts
    (gram,) = comm.sum(X.conj() @ X.T - Y.conj() @ Y.T)
    shares, mixtures = comm.agreed(np.linalg.eigh, real_if_it_is(gram))
    mixtures = mixtures[:, shares > _LEAST_SHARE_OF_K] / np.sqrt(shares[shares > _LEAST_SHARE_OF_K])
    if not mixtures.size:
        return parts.chosen(np.zeros(0, int))
    values, rotation = comm.agreed(linalg.eigh, real_if_it_is(mixtures.conj().T @ gram @ (values[:, None] * mixtures)))
    weights = (mixtures @ rotation).T
    return States(values, weights @ X, weights @ Y, np.sqrt(np.square(np.abs(weights)) @ np.square(errors)))
