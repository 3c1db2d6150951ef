"""Ten states above an energy, against finding all states below it, and against SLEPc's shift and invert."""

import sys
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import linalg
from slepc4py import SLEPc

import bsempi

from . import problems
from .common import timed
from .tables import row, table


def shift_and_invert(A, B, energy, nearest, form):
    """It is told how many of the nearest eigenvalues it takes to reach the wanted ones."""
    signs = np.repeat([1.0, -1.0], len(A))
    omega = np.asfortranarray(np.block([[A, B], [B.conj(), A.conj()]]))
    eps, definite = SLEPc.EPS().create(), form == "(C, Ω)"
    arrays = (np.diag(signs + 0j).T, omega) if definite else (np.multiply(signs[:, None], omega, out=omega),)
    eps.setOperators(*(PETSc.Mat().createDense(array.shape, array=array) for array in arrays))
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP if definite else SLEPc.EPS.ProblemType.NHEP)
    eps.setTarget(1 / energy if definite else energy)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.getST().setType("sinvert")
    eps.setDimensions(nearest, 3 * nearest)
    eps.setTolerances(1e-13)
    eps.solve()
    values = np.array([eps.getEigenvalue(index).real for index in range(eps.getConverged())])
    eps.destroy()
    values = np.sort(1 / values if definite else values)
    return values[values > energy]


def main(grid, energy=12.0, nev=10):
    A, B = problems.crystal(f"hbn{grid}")

    def ours(count, **options):
        return bsempi.solve(bsempi.Problem.from_blocks(A, B), count, **options).eigenvalues

    signs = np.diag(np.repeat([1.0 + 0j, -1.0], n := len(A)))
    every = 1 / linalg.eigh(signs, np.block([[A, B], [B.conj(), A.conj()]]), eigvals_only=True)[: n - 1 : -1]
    below = int((every <= energy).sum())
    wanted = every[below : below + nev]
    nearest = int((np.abs(every - energy) <= wanted[-1] - energy + 1e-9).sum())
    ways = {
        "`above`": partial(ours, nev, above=energy),
        f"All {below + nev} from the lowest": lambda: ours(below + nev)[below:],
    }
    ways |= {
        f"SLEPc's shift and invert on {form}": partial(shift_and_invert, A, B, energy, nearest, form)
        for form in ("H", "(C, Ω)")
    }
    table(f"hbn{grid}, {nev} states above {energy:g} eV", "Way", "Seconds", "Over `above`", "Right")
    first = None
    for name, way in ways.items():
        seconds, values = timed(way)
        first = first or seconds
        right = len(values) >= nev and np.allclose(values[:nev], wanted, rtol=1e-11, atol=0)
        row(name, f"{seconds:.3g}", f"{seconds / first:.1f}×", "Yes" if right else "No")


if __name__ == "__main__":
    main(int(sys.argv[1]))
