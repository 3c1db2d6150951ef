"""The smallest positive eigenpairs of a definite Bethe–Salpeter Hamiltonian, and symplectic eigenvalues, on MPI.

Importing the package starts neither MPI nor PETSc, and changes no setting of the process.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import InputError, InstabilityWarning, NotConvergedError, NotDefiniteError, StructureWarning
from ._methods.eigenpairs import Reason
from ._methods.run import Iteration
from ._output.optics import crystal_response, dielectric_function, oscillator_strengths, transition_dipoles
from ._problem.problem import Problem
from ._results.result import Result, WilliamsonResult
from ._results.verify import Verification, verify
from ._solver.polarizability import polarizability
from ._solver.solve import solve, williamson
from ._solver.spectrum import Spectrum, spectrum
from ._version import __version__

if TYPE_CHECKING:
    from . import models, pyscf
    from ._output.stored_result import StoredResult, load_result

__all__ = [
    "InputError",
    "InstabilityWarning",
    "Iteration",
    "NotConvergedError",
    "NotDefiniteError",
    "Problem",
    "Reason",
    "Result",
    "Spectrum",
    "StoredResult",
    "StructureWarning",
    "Verification",
    "WilliamsonResult",
    "__version__",
    "crystal_response",
    "dielectric_function",
    "load_result",
    "models",
    "oscillator_strengths",
    "polarizability",
    "pyscf",
    "solve",
    "spectrum",
    "transition_dipoles",
    "verify",
    "williamson",
]


def __getattr__(name: str) -> Any:
    """What a solve does not need is imported on first use. h5py cannot be, in a host that has loaded another HDF5."""
    if name in ("models", "pyscf"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in ("StoredResult", "load_result"):
        return getattr(importlib.import_module(f"{__name__}._output.stored_result"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
