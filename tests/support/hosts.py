"""Matrices as host codes hold them."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import bsempi

from . import block_cyclic
from .matrices import omega

WORLD = MPI.COMM_WORLD
COMPLEX_BUILD = np.dtype(PETSc.ScalarType).kind == "c"
needs_complex = pytest.mark.skipif(not COMPLEX_BUILD, reason="needs a complex PETSc")
both_fields = pytest.mark.parametrize(
    "real", [pytest.param(True, id="real"), pytest.param(False, id="complex", marks=needs_complex)]
)


def even(n, comm=WORLD):
    return [n // comm.size + (rank < n % comm.size) for rank in range(comm.size)]


def uneven(n, comm=WORLD):
    """Rank 0 is empty, unless it is alone, and the last rank has most."""
    counts = [0, *[n // 5] * (comm.size - 1)][: comm.size]
    counts[-1] += n - sum(counts)
    return counts


def own(counts, comm=WORLD):
    return slice(sum(counts[: comm.rank]), sum(counts[: comm.rank + 1]))


def mat(matrix, kind="aij", counts=None, comm=WORLD, **shell):
    counts = counts or even(len(matrix), comm)
    sizes, rows = ((counts[comm.rank], len(matrix)),) * 2, matrix[own(counts, comm)].astype(PETSc.ScalarType)
    if kind in ("shell", "block-shell"):
        context = (Shell if kind == "shell" else BlockShell)(rows, comm, **shell)
        return PETSc.Mat().createPython(sizes, context, comm=comm).setUp()
    if kind == "dense":
        return PETSc.Mat().createDense(sizes, array=np.asfortranarray(rows), comm=comm)
    csr = sparse.csr_matrix(rows)
    result = PETSc.Mat().createAIJ(
        sizes, csr=(csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data), comm=comm
    )
    if kind == "sbaij":
        symmetric = np.array_equal(matrix, matrix.T)
        result.setOption(PETSc.Mat.Option.SYMMETRIC if symmetric else PETSc.Mat.Option.HERMITIAN, True)
    return result if kind == "aij" else result.convert(kind)


class Shell:
    """MatMult and nothing else, as in Yambo. `after` may tamper with each product."""

    def __init__(self, rows, comm, after=None):
        self.rows, self.comm, self.after = rows, comm, after
        self.calls = self.block_calls = 0

    def times(self, local):
        image = self.rows @ np.concatenate(self.comm.allgather(np.array(local)))
        return self.after(image) if self.after else image

    def mult(self, mat, x, y):
        self.calls += 1
        y.array[:] = self.times(x.array_r)


class BlockShell(Shell):
    def productSetFromOptions(self, mat, kind, A, B, C):
        return kind == "AB"

    def productSymbolic(self, mat, product, kind, A, B, C):
        product.setType("dense")
        product.setSizes(B.getSizes())
        product.setUp()
        product.assemble()

    def productNumeric(self, mat, product, kind, A, B, C):
        self.block_calls += 1
        product.getDenseArray()[:] = self.times(B.getDenseArray(readonly=True))


def whole(thing, comm=WORLD):
    """A PETSc dense Mat or Vec as a NumPy array."""
    local = thing.array_r if isinstance(thing, PETSc.Vec) else thing.getDenseArray(readonly=True)
    return np.concatenate(comm.allgather(np.array(local)))


def callback(A, B, comm=WORLD, after=None, **keywords):
    rows, real = own(even(len(A), comm), comm), not (np.iscomplexobj(A) or np.iscomplexobj(B))

    def apply(X, Y):
        X, Y = (np.concatenate(comm.allgather(half)) for half in (X, Y))
        halves = A[rows] @ X + B[rows] @ Y, B[rows].conj() @ X + A[rows].conj() @ Y
        return tuple(map(after, halves)) if after else halves

    return bsempi.Problem.from_callback(apply, len(A), real=real, comm=comm, **keywords)


def problem(A, B, storage, comm=WORLD):
    if storage == "callback":
        return callback(A, B, comm)
    if storage == "no copy":
        return bsempi.Problem.from_blocks(A, B, comm=comm, copy=False)
    if "block-cyclic" in storage:
        layout = {"grid": (1, comm.size) if len(A) % 2 else (comm.size, 1), "block": (1 + len(A) % 7, 1 + len(A) % 5)}
        return block_cyclic.problem(comm, A, B, layout, len(A) % 3, copy="no copy" not in storage)
    if storage == "iterated":  # stored, as if it were too large for the dense method
        found = bsempi.Problem.from_blocks(A, B, comm=comm)
        found._operator.may_be_copied = False
        return found
    if storage == "omega":
        return bsempi.Problem.from_omega(mat(omega(A, B), comm=comm))
    if storage == "shell":
        shells = (mat(block, "block-shell", comm=comm) for block in (A, B) if block is not None)
        return bsempi.Problem.from_blocks(*shells, diagonal=A.diagonal())
    if storage == "linear operator":
        operators = (aslinearoperator(block) for block in (A, B) if block is not None)
        return bsempi.Problem.from_blocks(*operators, diagonal=A.diagonal(), comm=comm)
    convert = sparse.csr_matrix if "sparse" in storage else np.asarray
    if "rows" in storage:
        rows = (convert(np.array_split(block, comm.size)[comm.rank]) for block in (A, B) if block is not None)
        return bsempi.Problem.from_local_rows(*rows, comm=comm)
    return bsempi.Problem.from_blocks(convert(A), None if B is None else convert(B), comm=comm)
