"""bsempi.h and the Fortran module, against LAPACK."""

import numpy as np
import pytest

from bsempi._hosts.compiled import toolchain
from tests.support import compiled, hosts, matrices, reference
from tests.support.kernels import needs_compiled

TYPES = {
    "float32": ("float", "BSEMPI_FLOAT", "real(real32)"),
    "float64": ("double", "BSEMPI_DOUBLE", "real(real64)"),
    "complex64": ("float complex", "BSEMPI_FLOAT_COMPLEX", "complex(real32)"),
    "complex128": ("double complex", "BSEMPI_DOUBLE_COMPLEX", "complex(real64)"),
}
A, B = matrices.dominant(300, real=True)
sweep = pytest.mark.sweep


def cases(*rows):
    """The first four run by default."""
    marks = [[hosts.needs_complex] * ("complex" in row[0]) + [sweep] * (at > 3) for at, row in enumerate(rows)]
    return [pytest.param(*row, marks=mark) for row, mark in zip(rows, marks, strict=True)]


def halves(folder, dtype, nev):
    parts = [np.fromfile(path, dtype) for path in sorted(folder.glob("out.?"))]
    return np.concatenate([part.reshape(2, nev, len(part) // (2 * nev)) for part in parts], axis=2).swapaxes(1, 2)


def check(A, B, values, X, Y):
    single = np.finfo(X.dtype).bits == 32
    np.testing.assert_allclose(values, reference.eigenvalues(A, B)[: len(values)], rtol=2e-6 if single else 1e-13)
    assert reference.residuals(A, B, np.array(values), X, Y).max() < (2e-6 if single else 1.3e-14)
    np.testing.assert_allclose(X.conj().T @ X - Y.conj().T @ Y, np.eye(len(values)), atol=1e-6 if single else 1e-13)


@pytest.fixture
def solve(tmp_path):
    def run(route, *options, A=A, B=B, dtype="float64", fault="none", ranks=1, nev=4, flags=()):
        defines = f"-DSCALAR={TYPES[dtype][0]}", f"-DKIND={TYPES[dtype][1]}"
        binary = compiled.library_program(compiled.PROGRAMS / "library_host.c", tmp_path, *defines, *flags)
        files = (
            compiled.save(tmp_path / "a", A, dtype),
            "none" if B is None else compiled.save(tmp_path / "b", B, dtype),
        )
        done = compiled.succeed(
            compiled.launched(binary, route, nev, fault, *files, tmp_path / "out", *options, ranks=ranks)
        )
        assert done.stderr == ""
        run.stdout, run.halves = done.stdout, halves(tmp_path, dtype, nev)
        return compiled.reports(done)

    return run


def values(report):
    return [value for value, _ in report["pairs"]]


@pytest.mark.parametrize(
    ("dtype", "route", "ranks"),
    cases(
        ("float32", "products", 1),
        ("float64", "rows", 3),
        ("complex64", "columns", 2),
        ("complex128", "products", 2),
        ("float32", "rows", 2),
        ("float64", "products", 3),
        ("complex64", "products", 1),
        ("complex128", "columns", 3),
        ("complex128", "rows", 1),
    ),
)
def test_from_c(solve, dtype, route, ranks):
    A, B = matrices.dominant(300, real="float" in dtype)
    reports = solve(route, "", A=A, B=B, dtype=dtype, ranks=ranks)
    assert [(report["code"], report["pairs"]) for report in reports] == [(0, reports[0]["pairs"])] * ranks
    check(A, B, values(reports[0]), *solve.halves)


@pytest.mark.parametrize(("dtype", "ranks"), cases(("float32", 2), ("complex128", 2), ("float64", 1), ("complex64", 3)))
def test_from_fortran(tmp_path, dtype, ranks):
    A, B = matrices.direct_sum(
        *(matrices.dominant(240 // ranks, real="float" in dtype, seed=at) for at in range(ranks))
    )
    binary = compiled.library_program(compiled.PROGRAMS / "library_host.F90", tmp_path, f"-DSCALAR={TYPES[dtype][2]}")
    files = compiled.save(tmp_path / "a", A, dtype), compiled.save(tmp_path / "b", B, dtype), tmp_path / "out"
    by_rows, narrow, not_square, warm = compiled.reports(
        compiled.succeed(compiled.launched(binary, *files, ranks=ranks))
    )
    assert [report["code"] for report in (by_rows, narrow, not_square, warm)] == [0, 2 * (ranks > 1), 2, 0]
    assert "but n is 239" in not_square["message"]
    np.testing.assert_allclose(by_rows["values"], warm["values"], rtol=2e-6)
    check(A, B, warm["values"], *halves(tmp_path, dtype, 3))


def test_options_a_warm_start_and_no_b(solve):
    options = "tol=1d-6 criterion=relative max_iterations=2", "TOL = 1e-12", "tol=1e-11, start=4"
    short, cold, warm = solve("products", *options, B=None, fault="bare")
    assert (short["code"], cold["code"], warm["code"]) == (3, 0, 0)
    assert "limit of 2 iterations" in short["message"]
    assert short["pairs"][0][1] > 1e-6
    assert "after 0 iterations" in warm["message"]
    np.testing.assert_allclose(values(warm), np.linalg.eigvalsh(A)[:4], rtol=1e-13)


@pytest.mark.parametrize(
    ("fault", "code", "words"),
    [("product", 1, "returned 17 on rank 1"), ("nan", 2, "gave NaN"), ("null", 2, "values is NULL")],
)
def test_a_fault_on_one_rank_is_an_error_on_all(solve, fault, code, words):
    reports = solve("products", "", "", fault=fault, ranks=2)
    assert [(report["code"], words in report["message"]) for report in reports] == [(code, True)] * 4


def test_bad_input_has_a_code_and_a_message(solve):
    wrong = {
        "speed=9": "no option 'speed'",
        "tol=small": "needs a number",
        "start=5": "start = 5",
        "method=qr": "one of",
    }
    *reports, unstable = solve("rows", *wrong, "", A=A - 1.1 * np.eye(300), fault="early")
    assert [
        (report["code"], words in report["message"]) for report, words in zip(reports, wrong.values(), strict=True)
    ] == [(2, True)] * 4
    assert (unstable["code"], "not positive definite" in unstable["message"]) == (4, True)
    assert solve.stdout.startswith("2 MPI is not running")


@pytest.mark.parametrize(
    ("fault", "ranks", "flags"), [("absent", 3, ()), ("trap", 1, ("-DOWN_PETSC", "-rdynamic", "-fPIC"))]
)
def test_some_ranks_only_traps_and_a_petsc_of_its_own(solve, fault, ranks, flags):
    check(A, B, values(solve("rows", "", fault=fault, ranks=ranks, flags=flags)[0]), *solve.halves)


@pytest.mark.sweep
def test_a_hundred_solves_leak_nothing(solve):
    heap = [report["heap"] for report in solve("products", *["tol=1e-3"] * 100, nev=1)]
    assert min(heap[-10:]) - min(heap[40:50]) < 50 * 1000


def test_a_host_that_links_the_same_petsc_keeps_its_world(tmp_path):
    flags = *toolchain.petsc().flags(), *toolchain.other_includes()
    binary = compiled.library_program(compiled.PROGRAMS / "same_petsc.c", tmp_path, *flags)
    assert compiled.succeed(compiled.launched(binary, ranks=2)).stdout.splitlines() == [3 * "3.000000000 " + "2"] * 2


@needs_compiled
def test_dense_rows_get_the_compiled_kernel(solve, monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-bse_view -bse_max_it 99")  # a limit asks for iterations
    A, B = matrices.dominant(700, real=True)
    report = solve("rows", "", A=A, B=B, ranks=2)[0]
    check(A, B, values(report), *solve.halves)
    assert "packed_flops" in solve.stdout
