"""Each form in which a host can hand over its problem, and what it gets back."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

import bsempi
from bsempi import Problem
from tests.support import hosts, matrices, reference
from tests.support.hosts import WORLD, both_fields, mat

pytestmark = pytest.mark.mpi
N = 48
layouts = pytest.mark.parametrize("layout", [hosts.even, hosts.uneven])


def by_rank(counts):
    """The indices of [X; Y] in the order of a nest."""
    ends = np.cumsum(counts)
    return np.concatenate([np.r_[end - m : end, N + end - m : N + end] for m, end in zip(counts, ends, strict=True)])


@both_fields
@layouts
@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "dense", "shell", "block-shell"])
@pytest.mark.parametrize("copy", [True, False])
@pytest.mark.iterates
def test_blocks_of_any_type_and_layout(real, layout, kind, copy):
    A, B = matrices.banded(N, real=real, mass=1)
    mats = mat(A, kind, layout(N)), mat(B, kind, layout(N))
    result = bsempi.solve(Problem.from_blocks(*mats, copy=copy), 3)
    reference.check(A, B, result, tol=1.1e-14)
    assert result.X.getType().endswith("dense")
    assert result.X.getOwnershipRange() == result.Y.getOwnershipRange() == mats[0].getOwnershipRange()
    np.testing.assert_array_equal(hosts.whole(result.X), result.gather()[0])
    x, y = mats[0].createVecs()
    for theirs, array in zip(mats, (A, B), strict=True):  # unchanged and alive
        x.array[:] = np.arange(N)[hosts.own(layout(N))]
        theirs.mult(x, y)
        np.testing.assert_allclose(hosts.whole(y), array @ np.arange(N), atol=1e-12)


@both_fields
@pytest.mark.parametrize(
    "convert", [np.asarray, np.asfortranarray, sparse.csr_matrix, sparse.coo_array, np.ndarray.tolist, mat]
)
@pytest.mark.parametrize("copy", [True, False])
@pytest.mark.iterates
def test_arrays_and_mixed_kinds(real, convert, copy):
    A, B = matrices.banded(N, real=real, mass=1)
    given = A.copy(order="F"), convert(B)
    reference.check(A, B, bsempi.solve(Problem.from_blocks(*given, copy=copy), 3), tol=1.1e-14)
    np.testing.assert_array_equal(given[0], A)


@both_fields
@layouts
@pytest.mark.parametrize("kind", ["aij", "sbaij", "dense", "shell", "numpy"])
@pytest.mark.parametrize("ordering", ["stacked", "by-rank"])
@pytest.mark.iterates
def test_matrices_of_order_2n(real, layout, kind, ordering):
    if kind == "numpy" and ordering == "by-rank":
        pytest.skip("an array has no ranks")
    A, B = matrices.banded(N, real=real, mass=1)
    order = by_rank(layout(N)) if ordering == "by-rank" else np.arange(2 * N)
    counts = [2 * m for m in layout(N)] if ordering == "by-rank" else layout(2 * N)
    H = matrices.hamiltonian(A, B)[np.ix_(order, order)]
    forms = [(Problem.from_omega, matrices.omega(A, B)[np.ix_(order, order)]), (Problem.from_hamiltonian, H)]
    for constructor, matrix in forms[: 1 if kind == "sbaij" else 2]:
        result = bsempi.solve(
            constructor(matrix if kind == "numpy" else mat(matrix, kind, counts), ordering=ordering), 3
        )
        reference.check(A, B, result, tol=1.1e-14)
        vectors = result.vectors()
        assert kind == "numpy" or vectors.getLocalSize()[0] == counts[WORLD.rank]
        np.testing.assert_allclose(H @ hosts.whole(vectors), hosts.whole(vectors) * result.eigenvalues, atol=1e-12)


@both_fields
@layouts
@pytest.mark.parametrize("kind", ["aij", "dense", "shell"])
@pytest.mark.parametrize("maker", ["nest", "slepc"])
@pytest.mark.iterates
def test_nests_keep_their_order(real, layout, kind, maker):
    A, B = matrices.banded(N, real=real, mass=1)
    a, b, c, d = (mat(block, kind, layout(N)) for block in (A, B, -B.conj(), -A.conj()))
    if maker == "slepc":
        H = pytest.importorskip("slepc4py.SLEPc").Util.createMatBSE(a, b)
    else:
        H = PETSc.Mat().createNest([[a, b], [c, d]], comm=WORLD)
    result = bsempi.solve(Problem.from_hamiltonian(H), 3)
    reference.check(A, B, result, tol=1.1e-14)
    np.testing.assert_array_equal(hosts.whole(result.vector(1)), np.vstack(result.gather())[by_rank(layout(N)), 1])
    if kind != "shell":
        z, image = result.vector(1), H.createVecLeft()
        H.mult(z, image)
        image.axpy(-result.eigenvalues[1], z)
        assert image.norm() < 1e-12
        with pytest.raises(bsempi.InputError, match="H given as Ω"):
            Problem.from_omega(H)


@both_fields
@pytest.mark.iterates
def test_a_block_product_is_used_where_there_is_one(real):
    A, B = (mat(block, "block-shell") for block in matrices.dominant(N, real=real))
    result = bsempi.solve(Problem.from_blocks(A, B), 3)
    assert A.getPythonContext().calls == 0
    assert A.getPythonContext().block_calls <= result.counts["operator_applications"] + 1


@both_fields
@layouts
@pytest.mark.iterates
def test_sum_and_difference(real, layout):
    A, B = matrices.dominant(N, real=real)
    rows = hosts.own(layout(N))

    def times(matrix):
        return lambda U: matrix[rows] @ np.concatenate(WORLD.allgather(U))

    keywords = {"local_rows": layout(N)[WORLD.rank], "real": real, "diagonal": A.diagonal()[rows]}
    reference.check(
        A, B, bsempi.solve(Problem.from_sum_difference(times(A + B), times(A - B), N, **keywords), 3), tol=1.1e-14
    )


@both_fields
def test_a_shell_without_a_diagonal_is_nearly_as_fast_as_with(real):
    A, B = matrices.dominant(300, real=real)
    blind, told = (
        bsempi.solve(hosts.callback(A, B, diagonal=diagonal), 4) for diagonal in (None, (A.diagonal(), B.diagonal()))
    )
    reference.check(A, B, blind, tol=1.1e-14)
    assert blind.preconditioner == "shifted-diagonal"
    assert blind.iterations <= told.iterations + 10


@both_fields
@pytest.mark.direct
def test_left_vectors_and_partners(real):
    A, B = matrices.dominant(N, real=real, coupling=0.9)
    H, result = matrices.hamiltonian(A, B), bsempi.solve(Problem.from_omega(matrices.omega(A, B)), 3)
    right, left = (
        np.hstack([hosts.whole(result.vectors(kind)) for kind in kinds])
        for kinds in (("right", "partner"), ("left", "left-partner"))
    )
    values = np.concatenate([result.eigenvalues, -result.eigenvalues])
    np.testing.assert_allclose(H @ right, right * values, atol=1e-12)
    np.testing.assert_allclose(H.conj().T @ left, left * values, atol=1e-12)
    np.testing.assert_allclose(left.conj().T @ right, np.eye(6), atol=1e-12)


@both_fields
@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_our_operator_is_a_petsc_shell_with_block_products(real, storage):
    A, B = matrices.banded(N, real=real)
    omega, order = hosts.problem(A, B, storage).omega, by_rank(hosts.even(N))
    Z = matrices.gaussian(np.random.default_rng(0), (2 * N, 2 * N), not hosts.COMPLEX_BUILD)
    product = omega.matMult(mat(Z, "dense", [2 * m for m in hosts.even(N)]))
    np.testing.assert_allclose(hosts.whole(product), matrices.omega(A, B)[np.ix_(order, order)] @ Z, atol=1e-13)


@layouts
@pytest.mark.parametrize("kind", ["numpy", "scipy", "aij", "dense", "shell"])
@pytest.mark.parametrize("ordering", ["xxpp", "xpxp"])
@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.iterates
def test_williamson_on_any_build(layout, kind, ordering, coupled):
    A, B = matrices.banded(N, real=not coupled, mass=1)
    M, order = matrices.real_form(A, B), np.arange(2 * N).reshape(2, N).ravel(order="F" if ordering == "xpxp" else "C")
    given = M[np.ix_(order, order)]
    given = (
        given if kind == "numpy" else sparse.csr_matrix(given) if kind == "scipy" else mat(given, kind, layout(2 * N))
    )
    result = bsempi.williamson(given, 3, ordering=ordering)
    np.testing.assert_allclose(result.eigenvalues, reference.eigenvalues(A, B)[:3], rtol=1e-12)
    reference.check_symplectic(M, result.eigenvalues, result.gather()[np.argsort(order)], tol=1.1e-14)
    np.testing.assert_array_equal(hosts.whole(result.S), result.gather())
    assert bsempi.williamson(given, 3, ordering=ordering, initial=result.gather(), tol=1e-13).iterations == 0


@pytest.mark.mpi(min_size=2)
@pytest.mark.iterates
def test_two_solves_at_once_on_disjoint_communicators():
    colour = WORLD.rank % 2
    comm = WORLD.Split(colour)
    A, B = matrices.dominant(50 + 20 * colour, real=True, seed=colour)
    for storage in ("dense", "omega", "shell", "callback")[: 3 + colour]:
        reference.check(A, B, bsempi.solve(hosts.problem(A, B, storage, comm), 2 + colour), tol=1.1e-14)
