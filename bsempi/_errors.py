"""The errors and the warnings of the public interface. Errors are raised on every rank alike."""

from __future__ import annotations

from typing import Any


class InputError(ValueError):
    """A matrix, file or option cannot be used as given. The message says what is wrong, and what would work.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> try:
    ...     bsempi.Problem.from_blocks(np.ones((2, 3)))
    ... except bsempi.InputError:
    ...     print("A must be square")
    A must be square
    """


class NotDefiniteError(ArithmeticError):
    """Ω is not positive definite, or is singular to working precision. The reference state is then unstable.

    Attributes
    ----------
    direction : ndarray or None
        A unit vector z that shows it, whole on every rank. For a Bethe–Salpeter problem it is [X; Y]. For `williamson`
        it is real, and in the order of M's rows.
    curvature : float or None
        zᴴΩz, which is negative or zero to working precision.

    Examples
    --------
    >>> import numpy as np, bsempi
    >>> try:
    ...     bsempi.solve(bsempi.Problem.from_blocks(np.eye(2), 2 * np.eye(2)), nev=1)
    ... except bsempi.NotDefiniteError as error:
    ...     print(error.curvature < 0)
    True
    """

    def __init__(self, message: str, direction: Any = None, curvature: float | None = None) -> None:
        Exception.__init__(self, message)
        self.direction = direction
        self.curvature = curvature


class SwappedBlocksError(InputError, NotDefiniteError):
    """A and B were given in the wrong order. That is bad input, and it also makes Ω indefinite."""

    __init__ = NotDefiniteError.__init__


class OutOfMemoryError(InputError, MemoryError):
    """A step needs more memory than is free."""


class AllocationError(OutOfMemoryError):
    """The memory has run out where no check had foreseen it."""


class TooFewError(InputError):
    """Fewer eigenvalues lie above the given energy than were asked for."""


class NotConvergedError(RuntimeError):
    """The solver stopped before it reached the tolerance.

    Attributes
    ----------
    result : Result or WilliamsonResult
        The best states so far. Pass it as `initial` to continue from there.

    Examples
    --------
    >>> import bsempi
    >>> try:
    ...     bsempi.williamson(bsempi.models.gauss(100), nev=2, method="adaptive", max_iterations=1)
    ... except bsempi.NotConvergedError as error:
    ...     print(error.result.reason.value)
    iteration limit
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class StructureWarning(UserWarning):
    """A matrix was only nearly Hermitian or symmetric, and its two triangles were averaged, or one was mirrored.

    Examples
    --------
    >>> import warnings, bsempi
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     problem = bsempi.Problem.from_blocks([[2.0, 1.0], [1.00001, 2.0]])
    >>> caught[0].category.__name__
    'StructureWarning'
    """


class InstabilityWarning(UserWarning):
    """A Tamm–Dancoff root is negative, so the reference state is not the ground state. The root is still returned.

    Examples
    --------
    >>> import warnings, numpy as np, bsempi
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     result = bsempi.solve(bsempi.Problem.from_blocks(np.diag([-1.0, 2.0])), nev=1, tamm_dancoff=True)
    >>> caught[0].category.__name__, result.eigenvalues.round(6)
    ('InstabilityWarning', array([-1.]))
    """
