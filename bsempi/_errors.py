"""The errors and the warnings of the public interface. Errors are raised on every rank alike."""

from __future__ import annotations

from typing import Any


class InputError(ValueError):
    """A matrix, file or option cannot be used as given."""


class NotDefiniteError(ArithmeticError):
    """Ω is not positive definite, or is singular to working precision.

    `direction` is a unit vector z, whole on every rank, and `curvature` is zᴴΩz. For a Bethe–Salpeter problem z is
    [X; Y]; for `williamson` it is real and in the order of M's rows.
    """

    def __init__(self, message: str, direction: Any = None, curvature: float | None = None) -> None:
        Exception.__init__(self, message)
        self.direction = direction
        self.curvature = curvature


class SwappedBlocksError(InputError, NotDefiniteError):
    """A and B were given in the wrong order. That is bad input, and it also makes Ω indefinite."""

    __init__ = NotDefiniteError.__init__


class TooFewError(InputError):
    """Fewer eigenvalues lie above the given energy than were asked for."""


class NotConvergedError(RuntimeError):
    """The solver stopped short of the tolerance. `result` holds the best iterate."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class StructureWarning(UserWarning):
    """A matrix was only nearly Hermitian or symmetric, and was repaired."""


class InstabilityWarning(UserWarning):
    """A Tamm–Dancoff root is negative, so the reference state is not the ground state."""
