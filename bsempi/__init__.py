"""The smallest positive eigenpairs of a definite Bethe–Salpeter Hamiltonian, and symplectic eigenvalues, on MPI.

Importing the package starts neither MPI nor PETSc, and changes no setting of the process.
"""

from . import models, pyscf
from ._errors import InputError, NotConvergedError, NotDefiniteError, StructureWarning
from ._jobs.results import StoredResult, load_result
from ._methods.task import Iteration
from ._solver.problem import Problem
from ._solver.result import Result, WilliamsonResult
from ._solver.solve import solve, williamson
from ._solver.verify import Verification, verify
from ._version import __version__

__all__ = [
    "InputError",
    "Iteration",
    "NotConvergedError",
    "NotDefiniteError",
    "Problem",
    "Result",
    "StoredResult",
    "StructureWarning",
    "Verification",
    "WilliamsonResult",
    "__version__",
    "load_result",
    "models",
    "pyscf",
    "solve",
    "verify",
    "williamson",
]
