"""Recognizing a matrix whose blocks or rows are not where they should be, so that this is not taken for physics.

The diagonal shows most such mistakes. That of H is positive in its resonant rows and negative in its antiresonant ones,
and that of A outweighs that of B.
"""

from __future__ import annotations

import numpy as np

from .._errors import InputError
from .._kernels.stacks import Array
from .._operators.operator import Diagonal
from .._parallel.communicator import Communicator
from .structure import StructureCheck
from .symmetry import Distributed

# Two diagonal entries that differ by less than this share of the largest are copies of each other.
_MOST_MIRROR_DIFFERENCE = 1e-2
_LEAST_ORDER = 3  # In a smaller problem, an instability may well affect every transition.


def require_stacked_halves(comm: Communicator, upper: Array, lower: Array, name: str) -> None:
    """Refuses an H whose n resonant rows do not come first. `upper` and `lower` are this rank's parts of its diagonal.

    An unstable H may have entries of the other sign too, but then its lower diagonal mirrors its upper one.
    """
    if not comm.any((upper < 0).any() or (lower > 0).any()):
        return
    upper, lower = np.hstack(comm.collect(np.array([upper, lower])))
    resonant = np.concatenate([upper, lower]) > 0
    count, changes = int(resonant.sum()), int(np.count_nonzero(np.diff(resonant)))
    mirrored = np.abs(upper + lower).max() <= _MOST_MIRROR_DIFFERENCE * np.abs(upper).max()
    if changes == 0 or (mirrored and not changes == len(resonant) - 1 > 3) or len(upper) < 2:
        return
    if count == len(upper) and changes > 1:
        raise InputError(
            f"the resonant and antiresonant rows of {name} are interleaved: the sign of its diagonal changes {changes} "
            "times. Reorder its rows and columns alike, so that those with a positive diagonal come first, and the "
            "partner of row i is row n + i"
        )
    if count != len(upper) and (changes == 1 or changes > len(upper) / 4 + 3):
        raise InputError(
            f"the halves of {name} are of unequal length: by the sign of its diagonal it has {count} resonant and "
            f"{len(resonant) - count} antiresonant rows. Keep the same number of transitions in both, with the "
            "resonant ones first"
        )


def require_not_hamiltonian(A: Distributed, check: StructureCheck) -> None:
    """Refuses an A that is the whole H. That becomes Hermitian when its rows of negative diagonal change their sign."""
    comm, diagonal = A.layout.comm, A.diagonal().real
    if not 0 < 2 * comm.sum((diagonal < 0).sum())[0] == A.layout.size:
        return
    whole, signs = A.layout.gather(diagonal), np.where(diagonal < 0, -1.0, 1.0)
    advice = "Give it to Problem.from_hamiltonian (--hamiltonian, or `hamiltonian` in a job)"
    if (defect := A.defect().size) > 0 and A.scaled(signs).defect().size < defect / 2:
        raise InputError(f"{A.name} looks like the whole H given as A: half of its diagonal is negative. {advice}")
    upper, lower = np.split(whole, 2)
    if len(upper) >= _LEAST_ORDER and (upper > 0).all() and np.ptp(upper) > 0 and np.allclose(upper, -lower, atol=0):
        check.warn(
            f"{A.name} may be a whole H without coupling, because its diagonal repeats with the other sign. {advice}"
        )


def looks_swapped(comm: Communicator, diagonal: Diagonal | None, n: int) -> bool:
    """Whether the diagonal of B is positive and outweighs that of A at every site."""
    if diagonal is None or n < _LEAST_ORDER:
        return False
    return all(comm.collect(bool((diagonal.b.real > np.abs(diagonal.a)).all())))
