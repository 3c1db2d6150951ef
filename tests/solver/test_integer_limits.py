"""Where 32-bit integers end. No test here holds a large matrix: they query, lower the limit, or touch few pages."""

import io
import mmap
import os

import numpy as np
import pytest
from scipy import linalg, sparse

import bsempi
from bsempi._direct.routines import LAPACK, Routine
from bsempi._kernels import lapack, native, packed
from bsempi._parallel import scalapack
from bsempi._parallel.cyclic import largest_share
from bsempi._parallel.libraries import find_elpa
from bsempi._parallel.runtime import PETSc
from bsempi._plan import dense
from tests.support import hosts, matrices, plans, processes, reference
from tests.support.kernels import needs_compiled

narrow_petsc = pytest.mark.skipif(np.dtype(PETSc.IntType).itemsize > 4, reason="this PETSc has 64-bit indices")


def untouched(shape, dtype):
    """Zeros that take no memory until they are written."""
    size, without_reserving = int(np.prod(shape)) * np.dtype(dtype).itemsize, 0x4000
    try:
        memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | without_reserving)
    except OSError:
        pytest.skip("the address space is limited")
    memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, dtype).reshape(shape, order="F")


def wanted_by_stevd(n):
    work, small = np.zeros(1), np.zeros(1, np.intc)
    scalapack.call(None, "stevd", "V", n, work, work, untouched_square(n), work, -1, small, -1)
    return work[0]


def untouched_square(n):
    return scalapack.Submatrix(np.zeros((n, 1), order="F"), (0, 0), ())


@pytest.mark.parametrize(
    ("suits", "last", "wanted", "least"),
    [
        (lapack.suits_gesdd, 26_753, lambda n: linalg.lapack.dgesdd_lwork(n, n)[0], 3),
        (lapack.suits_heevd, 32_766, lambda n: linalg.lapack.dsyevd_lwork(n)[0], 2),
        (lapack.suits_heevd, 32_766, lambda n: linalg.lapack.zheevd_lwork(n)[2], 2),
        (lapack.suits_stevd, 46_338, wanted_by_stevd, 1),
    ],
    ids=["gesdd", "syevd", "heevd", "stevd"],
)
def test_each_driver_is_left_where_its_work_size_wraps(suits, last, wanted, least):
    assert suits(last) and not suits(last + 1)
    assert wanted(last) >= least * last**2
    assert not least * (last + 1) ** 2 <= wanted(last + 1) <= 2**31 - 1


@pytest.fixture
def lowered(monkeypatch):
    """Divide and conquer ends below the order 50, and fails there if it is called."""
    monkeypatch.setenv("BSEMPI_ELPA", "off")
    monkeypatch.setattr(lapack, "LARGEST_INTEGER", 50**2)

    def guarded(module, name, is_meant):
        def call(matrix, *more, **keywords):
            assert max(matrix.shape) < 50 or not is_meant(keywords), f"{name} was called"
            return function(matrix, *more, **keywords)

        if (function := getattr(module, name, None)) is not None:
            monkeypatch.setattr(module, name, call)

    guarded(linalg, "svd", lambda keywords: keywords.get("lapack_driver") != "gesvd")
    guarded(linalg, "eigh", lambda keywords: keywords.get("driver") == "evd")
    for module, name in ((np.linalg, "eigh"), (linalg, "eig_banded"), (linalg.lapack, "dstevd")):
        guarded(module, name, lambda keywords: True)


@pytest.mark.mpi
@hosts.both_fields
@pytest.mark.parametrize("coupled", [True, False])
def test_other_routines_take_over(lowered, real, coupled):
    A, B = matrices.dominant(60, real=real)
    problem, B = bsempi.Problem.from_blocks(A, B if coupled else None), coupled * B
    values = reference.eigenvalues(A, B)
    reference.check(A, B, first := bsempi.solve(problem, 55, method="dense"))
    reference.check(A, B, bsempi.solve(problem, 4, method="dense", deflate=first), skip=55)
    reference.check(A, B, bsempi.solve(problem, 9, method="dense", above=values[9:11].mean()), skip=10)
    reference.check(A, B, bsempi.solve(problem, 12, method="adaptive", preconditioner="diagonal"))
    Omega = matrices.omega(A, B)
    reference.check_general(Omega, bsempi.solve(bsempi.Problem.from_omega(Omega, general=True), 9, method="dense"))
    graded, expected = np.diag(values := np.logspace(-7, 0, 60)).astype(A.dtype), values * (0.8 if coupled else 1)
    result = bsempi.solve(bsempi.Problem.from_blocks(graded, 0.6 * graded if coupled else None), 60, method="dense")
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-12)
    assert result.counts["refined_solves"] == 1


def test_the_plan_at_real_sizes():
    def routines(n):
        chosen = dense.for_lowest(plans.facts(n, real=True), 12_000, 0)
        return {attempt.routine for attempt in (*chosen.quick, chosen.refined)}

    def on(ranks):
        return dense.for_lowest(plans.facts(100_000, ranks=ranks, elpa=True), 100_000, 0)

    by_gesdd = {Routine.SINGULAR_VALUES, Routine.REFINED_ON_ROOT}
    assert not routines(30_000) & by_gesdd and routines(26_753) == by_gesdd
    assert not on(16).is_countable and on(1).library == LAPACK
    with pytest.raises(bsempi.InputError, match=r"32-bit integers of ELPA.*Run it on 38 ranks"):
        on(16).require_countable(100_000)
    assert on(38).is_countable and not on(37).is_countable
    assert largest_share(2 * 23_170, 1) < 2**31 <= largest_share(2 * 23_171, 1)


def with_hole(path, header, size):
    """A file of so many bytes after its header, which take no room on the disk."""
    path.write_bytes(header)
    os.truncate(path, len(header) + size)


@pytest.mark.skipif(find_elpa().library is None, reason="there is no ELPA")
def test_check_names_the_ranks_that_would_do(tmp_path):
    description = {"descr": "<f4", "fortran_order": False, "shape": (70_000, 70_000)}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), description)
    with_hole(tmp_path / "a.npy", header.getvalue(), 4 * 70_000**2)
    (job := tmp_path / "job.yaml").write_text("problem: {a: a.npy}\nsolver: {nev: 9000}\n")
    for option, enough in (("method=dense", 5), ("preconditioner=factor", 3)):
        refused = processes.cli("check", job, "--ranks", 2, f"solver.{option}", code=2)
        assert f"Run it on {enough} ranks" in refused["stderr"]
    assert "ELPA" in processes.cli("check", job, "--ranks", 5, "solver.method=dense")["cases"][0]["plan"][0]


@narrow_petsc
def test_a_sparse_matrix_that_petsc_cannot_index_is_refused(tmp_path, monkeypatch):
    header = b"%%MatrixMarket matrix coordinate real general\n9000000 9000000 5000000000\n" + b"1 1 1\n" * 10**5
    with_hole(tmp_path / "a.mtx", header, 6 * 5 * 10**9)
    (job := tmp_path / "job.yaml").write_text("problem: {a: a.mtx}\nsolver: {nev: 3}\n")
    assert "Run it on 3 ranks, or use a PETSc" in processes.cli("check", job, code=2)["stderr"]
    monkeypatch.setattr(lapack, "LARGEST_INTEGER", 500)
    with pytest.raises(bsempi.InputError, match=r"32-bit integers of PETSc.*Run it on 2 ranks"):
        bsempi.Problem.from_blocks(sparse.diags([0.1] * 3 + [2.0] + [0.1] * 3, range(-3, 4), (100, 100)))
    with pytest.raises(bsempi.InputError, match="too long for 32-bit indices"):
        bsempi.Problem.from_callback(lambda X, Y: (X, Y), 126, real=True)


def test_blas_and_lapack_reach_entries_beyond_their_integers():
    """The columns of a small matrix lie so far apart that the last is over 2³¹ entries from the first."""
    n, A = 140, matrices.dominant(140, real=True)[0]
    whole, pivots, work = untouched((2**24, n), np.float32), np.zeros(n, np.intc), np.zeros(64 * n, np.float32)
    far, ends = scalapack.Submatrix(whole, (0, 0), ()), np.zeros((3, n), np.float32)
    for name, arguments, spectrum in (
        ("potrf", ("L", n, far), lambda: np.linalg.svd(np.tril(whole[:n]))[1][::-1] ** 2),
        (
            "getrf",
            (n, n, far, pivots),
            lambda: np.linalg.eigvalsh((np.tril(whole[:n], -1) + np.eye(n)) @ np.triu(whole[:n])),
        ),
        ("sytrd", ("L", n, far, *ends, work, len(work)), lambda: linalg.eigvalsh_tridiagonal(ends[0], ends[1, :-1])),
    ):
        whole[:n] = A
        assert scalapack.call(None, name, *arguments) == 0
        np.testing.assert_allclose(spectrum(), np.linalg.eigvalsh(A), rtol=1e-4)


@needs_compiled
@pytest.mark.parametrize("by_rows", [True, False])
def test_our_kernel_does_too(by_rows):
    A, whole = matrices.dominant(140, real=True)[0], untouched((2**24, 140), np.float32)
    whole[:140] = A
    product = packed.Packed(
        whole[:140].T if by_rows else whole[:140], np.full(140, -1), 4.0, native.chosen(), lambda: 1
    )
    np.testing.assert_allclose(4 * product(np.eye(140, dtype=np.float32)), A, rtol=0, atol=1e-3)


def test_a_block_may_have_more_entries_than_petscs_indices_count():
    problem = bsempi.Problem.from_callback(lambda X, Y: (2 * X, 2 * Y), 50_000, real=True)
    operator = problem._operator
    with operator.comm.working():
        block, out = (operator.space.block(untouched((50_000, 2, 43_000), float).T) for _ in range(2))
        block.local[-1] = 1
        assert (operator.apply(block[-1:], out[-1:]).local == 2).all()
