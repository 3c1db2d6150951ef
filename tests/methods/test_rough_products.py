"""Rough products may cost time, but never a digit."""

from dataclasses import replace

import numpy as np
import pytest

import bsempi
from bsempi._kernels import subnormal
from bsempi._operators import kernels as table
from bsempi._operators.dense_matrix import DenseMatrix
from tests.support import families, hosts, kernels, matrices, random_problems, reference
from tests.support.hosts import both_fields
from tests.support.judge import judge
from tests.support.kernels import every_kernel
from tests.support.methods import LOBPCG

pytestmark = pytest.mark.mpi
with_and_without_b = pytest.mark.parametrize("coupled", [True, False])
both_methods = pytest.mark.parametrize("method", ["adaptive", "gd"])


def counts_of(problem):
    return problem._operator.comm.profile.counts


@every_kernel
@both_fields
@with_and_without_b
@both_methods
@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_they_still_give_double_precision(kernel, real, coupled, method, scale):
    A, B = (scale * block for block in matrices.dominant(231, real=real))
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B if coupled else None), 6, method=method)
    reference.check(A, B * coupled, result)
    kernels.assert_used(kernel, result.counts, 0.7)
    assert (result.method, "finer_products" in result.counts) == (method, False)


@every_kernel
@both_methods
@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-10, 1e-12])
def test_the_returned_residuals_are_those_of_the_exact_matrix(kernel, method, tol):
    A, B = matrices.dominant(300, real=True)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 12, method=method, tol=tol)
    true = reference.residuals(A, B, result.eigenvalues, *result.gather())
    np.testing.assert_allclose(result.residuals, true, rtol=0, atol=0.04 * min(tol, 1e-5))
    assert true.max() <= tol
    kernels.assert_used(kernel, result.counts)


@every_kernel
def test_an_interrupted_run_reports_exact_residuals_too(kernel):
    A, B = matrices.dominant(300, real=True)
    for limit in range(2, 9):
        result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 4, max_iterations=limit, raise_unconverged=False)
        true = reference.residuals(A, B, result.eigenvalues, *result.gather())
        np.testing.assert_allclose(result.residuals, true, rtol=1e-6, atol=1e-15)


@every_kernel
@both_fields
@with_and_without_b
@pytest.mark.parametrize("origin", [0, 1e4])
def test_a_product_has_about_the_rounding_that_it_claims_at_any_origin(kernel, real, coupled, origin):
    A, B = matrices.dominant(230, real=real)
    exact = bsempi.Problem.from_blocks(A + origin * np.eye(230), B if coupled else None)._operator
    with exact.comm.working():
        rough, block = exact.within(np.inf, 12), exact.space.random(12, 0)
        error = exact.space.block(rough.apply(block).local - exact.apply(block).local)
        measured = np.sqrt(np.divide(*(exact.comm.sum(part.dots(part).sum())[0] for part in (error, block))))
        assert exact.within(0.9 * rough.rounding, 12).rounding < 0.01 * rough.rounding
    assert 0.15 * rough.rounding < measured < 1.1 * rough.rounding < 2e-5


def soft_mode():
    A, B = matrices.dominant(300, real=True)
    lowest = np.linalg.eigvalsh(A - B)[0]
    return A - (lowest - 1e-7) * np.eye(300), B


def huge_entry():
    A, B = matrices.dominant(300, real=True)
    A[np.ix_([7, 150], [7, 150])] += [[2e5, 1e5], [1e5, 2e5]]
    return A, B


def tight_cluster():
    return matrices.with_levels(
        np.concatenate([1 + 1e-8 * np.arange(14), np.linspace(2, 5, 286)]), real=True, mixing=0.3
    )


@every_kernel
@both_methods
@pytest.mark.parametrize("hard", [soft_mode, huge_entry, tight_cluster])
@pytest.mark.iterates
def test_where_they_do_not_help_the_solver_moves_up(kernel, method, hard, monkeypatch):
    A, B = hard()
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 4, method=method, tol=1e-13)
    reference.check(A, B, result, tol=1e-13, rtol=1e-7)
    monkeypatch.setattr(table, "KERNELS", [kernel for kernel in table.KERNELS if not kernel.rounding])
    exact = bsempi.solve(bsempi.Problem.from_blocks(A, B), 4, method=method, tol=1e-13)
    assert "single_precision_flops" not in exact.counts
    assert result.iterations <= 1.3 * exact.iterations + 6
    assert result.counts.get("packed_flops", 0) < 0.7 * result.counts["dense_product_flops"]


@every_kernel
@both_methods
def test_a_product_that_is_rougher_than_it_claims_is_left(kernel, method, monkeypatch):
    A, B = matrices.dominant(230, real=True)
    honest = bsempi.solve(bsempi.Problem.from_blocks(A, B), 6, method=method)
    rounding = DenseMatrix.rounding
    monkeypatch.setattr(DenseMatrix, "rounding", lambda *given: 1e-6 * rounding(*given))
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 6, method=method)
    reference.check(A, B, result)
    assert result.counts.get("finer_products", 0) + result.counts.get("renewals", 0) > 0
    assert result.iterations <= honest.iterations + 15
    assert kernel == "blas" or result.counts["finer_products"] > 0


@every_kernel
@pytest.mark.parametrize("seed", range(3))
def test_adaptive_leaves_a_basis_that_magnifies_their_errors(kernel, seed):
    E = np.random.default_rng(seed).standard_normal((2, 400, 400))
    E, B = 0.1 * (E + E.swapaxes(1, 2)) / np.sqrt(800)
    A = np.diag(np.geomspace(1, 30, 400)) + E
    result, definite = (bsempi.solve(bsempi.Problem.from_blocks(A, B), 30, method=m) for m in ("adaptive", "omega-ihl"))
    reference.check(A, B, result)
    assert result.counts["refreshes"] == 0
    assert result.iterations <= definite.iterations + 1


@kernels.needs_compiled
def test_errors_that_grow_a_little_in_each_update_are_caught():
    options = {"preconditioner": "none", "criterion": "relative", "block_size": 1, "kernel": "auto"}
    case = random_problems.Case(
        "copies", 106, 5, True, 0.7266788043686626, 6.7748970865755105, "dense", "default", 1077, 1e-6, options
    )
    outcome = judge(case)
    assert (outcome.verdict, outcome.rough) == ("right", True), outcome.details


@every_kernel
@pytest.mark.parametrize(("seed", "most"), [(1120, 40), (1138, 45), (1493, 40), (1264, 1000)])
@pytest.mark.direct
def test_no_stale_product_holds_back_a_degenerate_or_a_tighter_pair(kernel, seed, most):
    """The highest pairs have tighter goals than the others. The last case is a flat band, which may take two runs."""
    case = random_problems.draw_dense(seed)
    outcome = judge(replace(case, options=case.options | {"kernel": kernel}))
    assert outcome.verdict == "right", outcome.details
    assert outcome.iterations <= most


@every_kernel
@pytest.mark.parametrize("method", LOBPCG)
def test_variants_that_stay_in_the_indefinite_product_stay_exact(kernel, method):
    A, B = matrices.dominant(150, real=True)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 5, method=method)
    reference.check(A, B, result)
    assert ("single_precision_flops" in result.counts) == (method in ("adaptive", "omega-ihl"))


@every_kernel
@both_fields
def test_ranks_without_rows(kernel, real):
    A, B = matrices.dominant(151, real=real)
    own = slice(None) if hosts.WORLD.rank == hosts.WORLD.size // 2 else slice(0)
    result = bsempi.solve(bsempi.Problem.from_local_rows(A[own], B[own]), 3, method="adaptive")
    reference.check(A, B, result)
    kernels.assert_used(kernel, result.counts)


@kernels.needs_compiled
@pytest.mark.mpi(min_size=2)
def test_a_rank_without_the_compiled_kernel_takes_all_to_blas():
    A, B = matrices.dominant(150, real=True)
    with kernels.at_any_size("blas" if hosts.WORLD.rank == 1 else "auto"):
        result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 3, method="adaptive")
    reference.check(A, B, result)
    kernels.assert_used("blas", result.counts)


@every_kernel
@pytest.mark.parametrize("why", ["copy=False", "no room on one rank"])
def test_no_copy_is_made_where_it_is_ruled_out(kernel, why, monkeypatch):
    A = matrices.dominant(300, real=True)[0]
    problem = bsempi.Problem.from_blocks(A, copy=why != "copy=False")
    if why != "copy=False" and hosts.WORLD.rank == 0:
        monkeypatch.setattr("bsempi._parallel.machine.available_memory", lambda sharing=1: 2.0**17)
    copied, prepare = [], DenseMatrix._prepared
    monkeypatch.setattr(DenseMatrix, "_prepared", lambda *given: copied.append(given[1].copy_bytes) or prepare(*given))
    result = bsempi.solve(problem, 8, method="adaptive")
    reference.check(A, 0 * A, result)
    assert copied == [0, 0]
    kernels.assert_used("blas", result.counts)


@every_kernel
def test_the_copy_is_made_once_for_all_calls(kernel, monkeypatch):
    copied, prepare = [], DenseMatrix._prepared
    monkeypatch.setattr(DenseMatrix, "_prepared", lambda *given: copied.append(given[1].copy_bytes) or prepare(*given))
    problem, dipoles = bsempi.Problem.from_blocks(*matrices.dominant(400, real=True)), np.ones(400)
    bsempi.solve(problem, 50, tol=1e-8, max_iterations=99, preconditioner="shifted-diagonal")
    bsempi.spectrum(problem, dipoles, np.linspace(0, 5, 50), broadening=0.2)
    bsempi.polarizability(problem, dipoles, [0.0])
    assert np.count_nonzero(copied) == 1


# Spectra and responses.


def spectrum_and_error(A, B, dipoles, energies, **options):
    problem = bsempi.Problem.from_blocks(A, B if B.any() else None)
    found = bsempi.spectrum(problem, dipoles, energies, **options)
    exact = families.System(A, B).absorption(dipoles, energies, found.broadening, options.get("shape", "lorentzian"))
    assert np.abs(found.intensity - exact).max() / exact.max() <= found.error <= options.get("tol", 1e-3)
    return found, counts_of(problem)


@every_kernel
@both_fields
@with_and_without_b
@pytest.mark.parametrize(("shape", "scale"), [("lorentzian", 1e-40), ("gaussian", 1e40)])
def test_a_spectrum_keeps_the_error_that_it_claims(kernel, real, coupled, shape, scale):
    A, B = matrices.dominant(301, real=real)
    dipoles = scale * matrices.gaussian(np.random.default_rng(0), (301, 3), real)
    _, counts = spectrum_and_error(A, B * coupled, dipoles, np.linspace(0, 5, 200), broadening=0.15, shape=shape)
    kernels.assert_used(kernel, counts, 0.75)  # The exact products of the check weigh more in so short a run.


@every_kernel
@pytest.mark.parametrize("tol", [1e-5, 1e-9])
def test_a_tight_spectrum_takes_a_finer_product(kernel, tol):
    A, B = matrices.dominant(300, real=True)
    _, counts = spectrum_and_error(A, B, np.ones((300, 1)), np.linspace(0, 5, 200), broadening=0.05, tol=tol)
    assert (counts["packed_flops"], counts["single_precision_flops"] > 0) == (0, tol > 1e-6)


@kernels.needs_compiled
@pytest.mark.parametrize("kernel", ["auto"], indirect=True)
@pytest.mark.parametrize("case", ["a soft mode", "a faint line"])
def test_the_exact_matrix_sends_a_blurred_spectrum_back(kernel, case):
    rng = np.random.default_rng(0)
    if case == "a soft mode":
        A, B = matrices.dominant(200, real=True, coupling=0.05)
        values, vectors = np.linalg.eigh(A)
        mode = vectors[:, :1]
        B, dipoles, energies = (values[0] - 1e-4) * mode @ mode.T, mode + 0.01, np.linspace(0, 0.1, 60)
        options = {"broadening": 0.02, "tol": 1e-2}
    else:
        A, B = matrices.with_levels(np.append(1.0, np.linspace(2, 3, 199)), real=True, mixing=0.05)
        vectors = np.linalg.eigh(A)[1]
        B, dipoles, energies = 0 * B, vectors @ np.append(1e-3, rng.random(199))[:, None], np.linspace(0.8, 1.2, 60)
        options = {"broadening": 0.1, "shape": "gaussian"}
    _, counts = spectrum_and_error(A, B, dipoles, energies, **options)
    assert counts["packed_flops"] > 0 < counts["finer_products"]


@every_kernel
def test_a_dark_state_does_not_set_the_default_broadening(kernel):
    A = matrices.with_levels(np.append(2.0, np.linspace(3, 3.3, 199)), real=True, mixing=0.02, seed=1)[0]
    values, vectors = np.linalg.eigh(A)
    found, counts = spectrum_and_error(
        A, 0 * A, vectors[:, 1:2] * 9 + vectors[:, 2:].sum(axis=1, keepdims=True), np.linspace(1, 4, 300)
    )
    assert found.broadening == pytest.approx(0.005 * values[1], rel=1e-2)
    kernels.assert_used(kernel, counts)


@every_kernel
@both_fields
@with_and_without_b
@pytest.mark.parametrize("tol", [None, 1e-11])
def test_a_polarizability_rests_on_exact_products(kernel, real, coupled, tol):
    A, B = matrices.dominant(400, real=real)
    dipoles, frequencies = matrices.gaussian(np.random.default_rng(0), (400, 2), real), np.array([0, 1j, 0.7 + 0.1j])
    problem = bsempi.Problem.from_blocks(A, B if coupled else None)
    found = bsempi.polarizability(problem, dipoles, frequencies, tol=tol)
    omega, sources = matrices.omega(A, B * coupled), np.vstack([dipoles, dipoles.conj()])
    for z, tensor, estimate in zip(frequencies, found, found.error, strict=True):
        exact = 2 * sources.conj().T @ np.linalg.solve(omega - z * np.diag(np.repeat([1, -1], 400)), sources)
        assert (
            np.abs(tensor - exact).max()
            <= estimate + 1e-14 * np.abs(exact).max()
            < 2 * (tol or 1e-8) * np.abs(exact).max()
        )
    kernels.assert_used(kernel, counts_of(problem), 0.3)


# Subnormal numbers.


def decaying(n, decades, dtype):
    rng = np.random.default_rng(0)
    x, G = rng.random((n, 1)), matrices.gaussian(rng, (n, n), np.dtype(dtype).kind == "f")
    return (np.diag(np.linspace(3, 10, n)) + 0.02 * (G + G.conj().T) * 10 ** (-decades * abs(x - x.T))).astype(dtype)


def has_subnormals(array):
    sizes = np.abs(np.ascontiguousarray(array).view(array.real.dtype))
    return bool(((sizes > 0) & (sizes < np.finfo(sizes.dtype).tiny)).any())


@every_kernel
@pytest.mark.parametrize("copy", [True, False])
@pytest.mark.parametrize(
    ("dtype", "decades"),
    [(float, 60), (float, 400), (np.float32, 60), pytest.param(complex, 400, marks=hosts.needs_complex)],
)
def test_no_subnormal_number_reaches_blas(kernel, copy, dtype, decades, monkeypatch):
    A, seen = decaying(300, decades, dtype), []
    before, convert, resident = A.copy(), subnormal.convert, table.gemm.resident

    def watched(rows, *given, **named):
        product = resident(rows, *given, **named)
        return lambda source: seen.extend(map(has_subnormals, (rows, source))) or product(source)

    monkeypatch.setattr("bsempi._assembly.hermitian._LEAST_ENTRIES_IN_SINGLE", 0)
    monkeypatch.setattr(subnormal, "convert", lambda *given: seen.append(has_subnormals(out := convert(*given))) or out)
    monkeypatch.setattr(table.gemm, "resident", watched)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, copy=copy), 10, method="adaptive")
    reference.check(exact := A.astype(np.result_type(A, float)), 0 * exact, result)
    assert has_subnormals(A if decades == 400 else A.astype(np.float32))
    assert len(seen) > 3 and not any(seen)
    np.testing.assert_array_equal(A, before)
    assert np.float64(1e-300) * 1e-15 * 1e15 > 0  # the processor still computes with them


@pytest.mark.parametrize("storage", ["sparse", "dense", "no copy"])
def test_stored_and_borrowed_blocks_lose_their_subnormal_numbers(storage):
    A = decaying(300, 2500 if storage == "sparse" else 400, float)
    problem = hosts.problem(A, B := 0.1 * (A - np.diag(A.diagonal())), storage)
    reference.check(A, B, bsempi.solve(problem, 3, method="adaptive"))
    assert has_subnormals(A)
    if storage == "no copy":
        assert problem._operator._A._floor > 0
    else:
        assert problem._operator.storage.name == storage
        assert not any(has_subnormals(part.data if storage == "sparse" else part) for part in problem._operator.parts)
