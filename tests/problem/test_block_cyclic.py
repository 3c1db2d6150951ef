"""Matrices that the host holds as ScaLAPACK does."""

import tracemalloc

import numpy as np
import pytest

import bsempi
from tests.support import block_cyclic, kernels, matrices, reference
from tests.support.hosts import WORLD, both_fields

pytestmark = pytest.mark.mpi
LAYOUTS = {
    "a row of ranks": {"grid": (1, WORLD.size), "block": (8, 8)},
    "a column of ranks, with oblong blocks": {"grid": (WORLD.size, 1), "block": (3, 7), "order": "column"},
    "blocks of one entry": {"grid": (1, WORLD.size), "block": (1, 1)},
    "one block for all": {"grid": (WORLD.size, 1), "block": (200, 200)},
    "a rank outside the grid": {"grid": (1, max(1, WORLD.size - 1)), "block": (16, 5)},
}
ROW, COLUMN = list(LAYOUTS.values())[:2]


def assert_shares(result, layout):
    for local, whole in zip(result.block_cyclic(**layout), result.gather(), strict=True):
        assert local.flags.f_contiguous and local.dtype == whole.dtype
        np.testing.assert_array_equal(local, block_cyclic.share(WORLD, whole, layout))


@both_fields
@pytest.mark.parametrize("copy", [True, False])
@pytest.mark.parametrize("name", LAYOUTS)
def test_any_layout_goes_in_and_comes_out(name, copy, real):
    A, B = matrices.dominant(61, real=real)
    problem = block_cyclic.problem(WORLD, A, B, LAYOUTS[name], padding=3, copy=copy)
    result = bsempi.solve(problem, 4, method="adaptive")
    reference.check(A, B, result)
    for layout in LAYOUTS.values():
        assert_shares(result, layout)


@both_fields
@kernels.every_kernel
@pytest.mark.parametrize(("coupled", "single", "memory"), [(True, False, "F"), (True, True, "C"), (False, True, "F")])
def test_the_hosts_arrays_are_multiplied_where_they_lie(kernel, real, coupled, single, memory):
    """With a mask, which a rough product must leave out wherever the diagonal crosses a rank's array."""
    blocks = matrices.dominant(150, real=real)[: 1 + coupled]
    blocks[0][77, 77] = 1e9
    blocks = [block.astype((np.float32 if real else np.complex64) if single else block.dtype) for block in blocks]
    arrays = [block_cyclic.share(WORLD, block, COLUMN, 1, memory) for block in blocks]
    for array in arrays:
        array.flags.writeable = False
    problem = bsempi.Problem.from_block_cyclic(*arrays, n=150, copy=False, **COLUMN)
    result = bsempi.solve(problem, 12, tol=1e-12)
    A, B = (matrix.astype(float if real else complex) for matrix in (blocks[0], coupled * blocks[-1]))
    reference.check(A, B, result, tol=1e-12)
    kernels.assert_used("blas", result.counts, share=0.3)


@both_fields
@kernels.every_kernel
@pytest.mark.parametrize(("name", "memory"), [(list(LAYOUTS)[at], "FCF"[at % 3]) for at in (0, 1, 4)])
def test_the_only_copy_that_the_library_makes_is_a_rough_one(kernel, real, name, memory):
    A, B = matrices.dominant(150, real=real)
    problem = block_cyclic.problem(WORLD, A, B, LAYOUTS[name], 2, memory, copy=False)
    problem._operator.may_be_copied = True
    reference.check(A, B, result := bsempi.solve(problem, 6, method="adaptive", tol=1e-12), tol=1e-12)
    kernels.assert_used(kernel, result.counts)
    assert "finer_products" not in result.counts


@both_fields
@pytest.mark.parametrize(
    "options", [{"method": "dense"}, {"preconditioner": "cholesky"}, {"preconditioner": "shifted-factor"}], ids=str
)
def test_a_method_that_needs_a_copy_makes_one(options, real):
    A, B = matrices.dominant(70, real=real)
    problem = block_cyclic.problem(WORLD, A, B, ROW, copy=False)
    reference.check(A, B, bsempi.solve(problem, 3, tol=1e-10, **options), tol=1e-10)
    reference.check(A, 0 * B, bsempi.solve(problem, 3, tol=1e-10, tamm_dancoff=True, **options), tol=1e-10)


def test_changes_between_solves_are_seen_only_without_a_copy():
    A = matrices.dominant(80, real=True)[0]
    local = block_cyclic.share(WORLD, A, ROW)
    problems = [bsempi.Problem.from_block_cyclic(local, n=80, copy=copy, **ROW) for copy in (True, False)]
    local *= 2
    for factor, problem in enumerate(problems, start=1):
        reference.check(factor * A, 0 * A, bsempi.solve(problem, 2, method="adaptive"))


def test_a_solve_in_place_takes_a_small_share_of_the_hosts_memory():
    n = 2400
    down, across = block_cyclic.held(WORLD, (n, n), **ROW)
    A, B = (np.asfortranarray(size * np.cos(down + across)) for size in (1e-3, 1e-4))
    A += (down == across) * np.sqrt(1.0 + down)
    tracemalloc.start()
    result = bsempi.solve(bsempi.Problem.from_block_cyclic(A, B, n=n, copy=False, **ROW), 4, tol=1e-8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < (A.nbytes + B.nbytes) / 5


def test_a_single_precision_kernel_stays_one():
    A = (np.diag(np.linspace(1, 20, 1500)) + 1e-4).astype(np.float32)
    problem = block_cyclic.problem(WORLD, A, None, COLUMN)
    assert problem._operator.held.in_single
    result = bsempi.solve(problem, 2, method="adaptive")
    reference.check_vectors(A.astype(float), 0 * A, result.eigenvalues, *result.gather())


def test_a_triangle_is_mirrored_on_request_and_refused_otherwise():
    A, B = matrices.dominant(40, real=True)
    with pytest.raises(bsempi.InputError, match="Only the lower triangle"):
        block_cyclic.problem(WORLD, np.tril(A), B, ROW)
    with pytest.raises(bsempi.InputError, match="Both triangles must be filled"):
        bsempi.solve(block_cyclic.problem(WORLD, np.tril(A), B, ROW, copy=False), 2)
    with pytest.warns(bsempi.StructureWarning) if WORLD.rank == 0 else np.errstate():
        problem = block_cyclic.problem(WORLD, np.tril(A), B, ROW, repair=True)
    reference.check(A, B, bsempi.solve(problem, 2, method="adaptive"))


def test_a_layout_that_does_not_fit_is_refused_on_every_rank():
    """Only the last rank is at fault."""
    good, last = block_cyclic.share(WORLD, np.eye(40), ROW), WORLD.rank == WORLD.size - 1
    faults = [
        ({"A_local": good[:-1]}, rf"rank {WORLD.size - 1} is at \(0, {WORLD.size - 1}\) in the grid and holds 40 rows"),
        ({"A_local": good[:, 1:]}, "A_local does not fit its layout"),
        ({"A_local": None}, "but it gave None"),
        ({"B_local": good.ravel()}, "B_local does not fit its layout"),
        ({"A_local": good.astype(str)}, "must hold numbers"),
        ({"A_local": good * np.nan}, "NaN"),
        ({"A_local": good * np.nan, "copy": False}, "NaN"),
        ({"block": (0, 8)}, r"block\[0\] must be an integer of at least 1"),
        ({"grid": 4}, "grid must be two integers"),
        ({"order": "diagonal"}, "order must be one of row, column"),
        ({"n": 39}, "n must be the same on every rank|does not fit"),
        ({"grid": (2, WORLD.size)}, "must be the same on every rank|needs 2 ranks, but there are 1"),
        ({"B_local": np.kron(good, np.ones((2, 2)))[::2, ::2], "copy": False}, "must be contiguous"),
        *[({"B_local": None}, "None on some of the ranks")] * (WORLD.size > 1),
    ]
    for change, message in faults:
        given = {"A_local": good, "B_local": 0 * good, "n": 40, "copy": change.get("copy", True), **ROW}
        with pytest.raises(bsempi.InputError, match=message):
            bsempi.Problem.from_block_cyclic(**given | (change if last else {}))
