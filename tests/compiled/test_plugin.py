"""An unchanged SLEPc program with the plug-in, against LAPACK and against itself without it."""

import re

import numpy as np
import pytest
from petsc4py import PETSc

from tests.support import compiled, hosts, matrices, processes, reference
from tests.support.kernels import needs_compiled

A, B = matrices.dominant(150, real=not hosts.COMPLEX_BUILD)
COUPLED, RESONANT = reference.eigenvalues(A, B), np.linalg.eigvalsh(A)
NEV = ("-eps_nev", 6)
sweep = pytest.mark.sweep


def check(run, expected, tol=1e-8):
    """SLEPc's conventions: order, length 1, left vectors, and a tolerance relative to the eigenvalue."""
    assert run["reason"] == 1
    np.testing.assert_allclose(run.values, expected, rtol=10 * tol)
    for (value, error, estimate), (right, *left) in zip(run["pairs"], run.vectors, strict=True):
        assert max(error, estimate) <= tol
        assert np.linalg.norm([right, *left], axis=1) == pytest.approx(1)
        assert np.linalg.norm(run.H @ right - value * right) <= tol * abs(value)
        assert all(np.linalg.norm(y.conj() @ run.H - value * y.conj()) <= tol * abs(value) for y in left)


def both_signs(values):
    return np.outer(values, [1, -1]).ravel()


@pytest.mark.parametrize(
    ("form", "storage", "route", "ranks"),
    [
        ("bse", "shell", "type", 2),
        ("bse", "dense", "intercept", 1),
        ("stacked", "shell", "intercept", 2),
        ("by-rank", "shell", "type", 3),
        ("nest", "dense", "intercept", 2),
        ("hep", "shell", "intercept", 1),
        ("hep", "aij", "type", 2),
        *(
            pytest.param(form, storage, "type" if at % 2 else "intercept", 1 + at % 3, marks=sweep)
            for at, (form, storage) in enumerate(
                [
                    ("bse", "aij"),
                    ("by-rank", "dense"),
                    ("stacked", "aij"),
                    ("nest", "shell"),
                    ("bse", "shell"),
                    ("hep", "dense"),
                ]
            )
        ),
    ],
)
def test_each_form(host, form, storage, route, ranks):
    run = host(A, B, form, storage, *NEV, "-eps_view", route=route, ranks=ranks)
    check(run, RESONANT[:6] if form == "hep" else both_signs(COUPLED[:3]))
    assert (run.calm, len(run.stderr.splitlines())) == (True, route == "intercept")
    assert "solved by bsempi" in run.stdout
    assert run["monitored"] == run["its"] > 1
    assert run["shown"] == (3 if form == "bse" else 6)


@pytest.mark.parametrize("form", ["bse", "stacked", "hep"])
def test_the_same_answer_from_fewer_products(host, form):
    A, B = matrices.dominant(600, real=not hosts.COMPLEX_BUILD, coupling=0.1)
    ours, theirs = (host(A, B, form, "shell", *NEV, "-eps_ncv", 60, route=route) for route in ("intercept", "slepc"))
    np.testing.assert_allclose(np.sort(ours.values), np.sort(theirs.values[:6]), rtol=1e-8)
    assert ours["products"] < theirs["products"] / 1.5


@pytest.mark.parametrize(
    ("form", "target", "route"),
    [
        ("stacked", 0.003, "intercept"),
        ("stacked", COUPLED[0], "type"),
        ("hep", 0.5, "intercept"),
        ("hep", 1.5, "type"),
        ("stacked", 1.4, "intercept"),
        pytest.param("stacked", -0.9, "type", marks=sweep),
        pytest.param("hep", -3.0, "type", marks=sweep),
    ],
)
def test_a_target(host, form, target, route):
    run = host(A, B, form, "shell", "-eps_nev", 5, "-eps_target", target, "-eps_target_real", route=route)
    values = RESONANT if form == "hep" else both_signs(COUPLED)
    check(run, values[np.argsort(abs(values - target))[:5]])
    assert run.calm


def test_an_odd_nev_an_absolute_tolerance_and_options_of_ours(host):
    words = "-eps_nev 3 -eps_conv_abs -eps_tol 1e-11 -bse_method cihl -bse_monitor -eps_monitor -eps_view"
    run = host(A, B, "bse", "dense", *words.split())
    check(run, both_signs(COUPLED[:2]), 1.1e-11)
    assert all(text in run.stdout for text in (": cihl", "iteration    2", "  2 EPS nconv=0 first unconverged"))


def test_the_iteration_limit_is_slepcs_reason(host):
    run = host(A, B, "bse", "dense", *NEV, "-eps_max_it", 3)
    assert (run["reason"], run["its"], run["pairs"]) == (-1, 3, [])


@pytest.mark.parametrize("form", ["bse", "hep"])
def test_an_initial_space_is_used(host, form):
    run = host(A, B, form, "dense", *NEV, "-warm", "-solves", 2, ranks=2)
    check(run, RESONANT[:6] if form == "hep" else both_signs(COUPLED[:3]))
    assert run["its"] <= 2 < run.reports[0]["its"]


def test_negative_values_of_a_hermitian_matrix(host):
    run = host(A - 1.05 * np.eye(150), B, "hep", "shell", *NEV, "-eps_smallest_real")
    check(run, RESONANT[:6] - 1.05)


def other_form(lower=0.1):
    H = matrices.hamiltonian(A, B)
    H[150:, 150:] -= lower * np.eye(150)
    return H


@pytest.mark.parametrize(("form", "storage", "lower"), [("stacked", "shell", 0.1), ("nest", "dense", 0.1)])
def test_a_general_problem(host, form, storage, lower):
    run = host(A, B, form, storage, *NEV, route="intercept", ranks=2, H=other_form(lower))
    values = np.linalg.eigvals(run.H).real
    check(run, values[np.argsort(abs(values))[:6]])
    assert run.calm


def test_a_defect_is_judged_by_what_it_does_to_the_eigenvalues(host):
    run = host(A, B, "stacked", "shell", *NEV, route="intercept", H=other_form(1e-5))
    values = np.linalg.eigvals(run.H).real
    np.testing.assert_allclose(run.values, values[np.argsort(abs(values))[:6]], rtol=1e-8)
    assert (run.calm, "the eigenvalues are right to about" in run.stderr) == (True, True)


@pytest.mark.skipif(PETSc.Sys.getVersion() < (3, 25), reason="needs SLEPc 3.25")
@pytest.mark.parametrize(("form", "storage", "ranks"), [("lrep", "shell", 1), ("reduced lrep", "dense", 2)])
def test_linear_response(host, form, storage, ranks):
    A, B = matrices.dominant(150, real=True)
    check(host(A, B, form, storage, *NEV, ranks=ranks), both_signs(reference.eigenvalues(A, B)[:3]))


@pytest.mark.skipif(PETSc.Sys.getVersion() < (3, 23), reason="needs SLEPc 3.23")
@pytest.mark.parametrize(("form", "route"), [("bse", "intercept"), ("hep", "type")])
def test_a_threshold(host, form, route):
    values = RESONANT if form == "hep" else COUPLED
    run = host(A, B, form, "shell", "-eps_threshold_absolute", values[6:8].mean(), route=route)
    check(run, values[:7] if form == "hep" else both_signs(values[:7]))
    assert run.calm


def test_shift_and_invert_by_iterations(host):
    words = (
        "-st_type sinvert -st_matmode shell -st_ksp_type gmres -st_pc_type none -eps_target 1.2 -eps_target_magnitude"
    )
    run = host(A, B, "stacked", "shell", "-eps_nev", 4, *words.split(), route="intercept")
    check(run, COUPLED[np.argsort(abs(COUPLED - 1.2))[:4]])
    assert run.calm


NOT_OURS = {
    "lifetimes": (
        (
            A - 0.3j * np.eye(150) if hosts.COMPLEX_BUILD else A + np.triu(np.full(A.shape, 0.1), 1),
            B,
            "stacked",
            "shell",
        ),
        {},
        "misses",
    ),
    "indefinite": ((A - 1.2 * np.eye(150), B, "hep", "shell", "-eps_smallest_real"), {}, "not definite"),
    "largest": ((A, B, "bse", "dense", "-eps_largest_magnitude"), {}, "other eigenvalues"),
    "sparse": ((A, B, "hep", "aij"), {}, "faster on a sparse"),
    "small": ((A, B, "hep", "dense"), {}, "faster on a small"),
    "a large share": ((A[:110, :110], B[:110, :110], "hep", "shell"), {}, "over 5%"),
    "cheap": ((A, B, "hep", "shell"), {"cheap": True}, "take so little time"),
    "a flat diagonal": ((*matrices.banded(150, real=True), "hep", "shell"), {}, "diagonal says little"),
    "an exception": ((A, B, "bse", "dense", "-bse_method", "nonsense"), {}, "method must be one of"),
}


@pytest.mark.parametrize("kind", NOT_OURS)
def test_what_is_not_ours_runs_on_the_original_solver(host, kind):
    words, keywords, why = NOT_OURS[kind]
    ours, theirs = (
        host(*words, *NEV, "-eps_ncv", 100, "-eps_max_it", 30, route=route, ranks=2, **keywords)
        for route in ("intercept", "slepc")
    )
    (line,) = ours.stderr.splitlines()
    assert line.startswith("bsempi: left to krylovschur: ")
    assert why in line
    assert len(theirs["pairs"]) >= 6
    assert (ours["pairs"], ours["its"]) == (theirs["pairs"], theirs["its"])


def test_the_type_bsempi_refuses_what_is_not_ours(host):
    run = host(A - 1.2 * np.eye(150), B, "bse", "dense", *NEV, code=1)
    assert "bsempi cannot solve this problem: the problem is not definite" in run.stderr


def test_one_eps_goes_from_us_to_the_original(host):
    run = host(A, B, "stacked", "dense", *NEV, "-then_largest", route="intercept")
    np.testing.assert_allclose(abs(run.values[:2]), COUPLED[-1], rtol=1e-8)
    assert max(error for _, error, _ in run["pairs"]) < 1e-7


def test_the_plugin_alone_changes_nothing(host):
    loaded, plain = (
        host(A, B, "bse", "dense", *NEV, *more, route="slepc") for more in (("-dll_append", compiled.plugin()), ())
    )
    assert (loaded["pairs"], loaded.stderr) == (plain["pairs"], "")


@pytest.mark.parametrize(("ranks", "log"), [(3, ""), (2, "-log_view")])  # PETSc's log takes a minute on too few cores
def test_restarts_subcommunicators_traps_and_the_log(host, ranks, log):
    words = f"-cycles 3 -split -trap {log}"
    run = host(A, B, "stacked", "shell", *NEV, *words.split(), route="intercept", ranks=ranks)
    assert (len(run.reports), run.calm) == (6, True)
    assert all(report["traps"] for report in run.reports)
    check(run, both_signs(COUPLED[:3]))
    assert len(re.findall(r"^BSESolve +1 ", run.stdout, re.MULTILINE)) == 3 * bool(log)


def test_a_host_with_its_own_hdf5_and_a_hostile_environment(host, tmp_path):
    (tmp_path / "hdf5.c").write_text(
        "void abort(void); void H5open(void) { abort(); } void H5get_libversion(void) { abort(); }"
    )
    compiled.succeed(["gcc", "-shared", "-fPIC", "hdf5.c", "-o", "libhdf5.so"], cwd=tmp_path)
    env = {"PYTHONHOME": "/nowhere", "PYTHONPATH": str(tmp_path), "LC_ALL": "C"}
    (tmp_path / "numpy.py").write_text("raise ImportError")
    compiled.plugin()
    check(host(A, B, "bse", "dense", *NEV, "-load", tmp_path / "libhdf5.so", env=env), both_signs(COUPLED[:3]))


@pytest.mark.parametrize(
    ("route", "storage", "repeat", "ranks"),
    [
        ("intercept", "shell", "-solves", 1),
        pytest.param("type", "aij", "-solves", 2, marks=sweep),
        pytest.param("type", "dense", "-cycles", 1, marks=sweep),
    ],
)
def test_a_hundred_solves_leak_nothing(host, route, storage, repeat, ranks):
    A, B = matrices.dominant(100, real=not hosts.COMPLEX_BUILD)
    run = host(A, B, "bse", storage, "-eps_nev", 2, repeat, 100, "-objects_dump", route=route, ranks=ranks)
    heap = [report["heap"] for report in run.reports]
    assert (len(heap), run.calm) == (100, True)
    assert "never freed" not in run.stdout
    assert min(heap[-10:]) - min(heap[40:50]) < 50 * 1000  # under a vector for each solve


@pytest.mark.parametrize(
    ("env", "flag", "words"),
    [
        ({"MPICC": "no-such-cc"}, [], "no-such-cc was not found"),
        ({"BSEMPI_CFLAGS": "-nostdinc"}, ["--libs"], "headers of MPI"),
    ],
)
def test_a_missing_compiler_or_header_is_named(env, flag, words, tmp_path):
    done = processes.python("-m", "bsempi", "plugin", *flag, env=env | {"BSEMPI_CACHE": str(tmp_path)})
    assert (done.returncode, done.stdout) == (2, "")
    assert words in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.usefixtures("build")
def test_a_host_that_is_itself_in_python():
    code = compiled.examples("embedding.md", "python")[0].split("# With bsempi.")[0].replace("import bsempi", "")
    env = {"PETSC_OPTIONS": f"-dll_append {compiled.plugin()} -bsempi_intercept"}
    done = compiled.succeed(processes.command("-c", code + "eps.view(); print(theirs)", ranks=2), env=env)
    A = np.diag(1 + np.arange(300) / 10) - 0.1 * (np.eye(300, k=1) + np.eye(300, k=-1))
    assert "solved by bsempi" in done.stdout
    assert float(done.stdout.split()[-1]) == pytest.approx(reference.eigenvalues(A, 0.2 * np.eye(300))[0], rel=1e-10)


IN_PYTHON = """
import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc
from tests.support import matrices

H = matrices.hamiltonian(*matrices.dominant(100, real=True))

class Shell:
    def mult(self, mat, x, y):
        y.array[:] = H @ x.array_r + {bend} * abs(x.array_r)

eps = SLEPc.EPS().create()
eps.setOperators(PETSc.Mat().createPython(H.shape, Shell()).setUp())
eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_MAGNITUDE)
eps.setDimensions(6, 100)
eps.setTolerances(max_it=5)
eps.solve()
if not {bend}:
    Q = np.transpose([vector.array for vector in eps.getInvariantSubspace()])
    print(Q.shape[1], abs(Q.conj().T @ Q - np.eye(6)).max(), abs(H @ Q - Q @ Q.conj().T @ H @ Q).max())
"""


def in_python(bend):
    env = {"PETSC_OPTIONS": f"-dll_append {compiled.plugin()} -bsempi_intercept"}
    return compiled.succeed(processes.command("-c", IN_PYTHON.format(bend=bend)), env=env, cwd=reference.ROOT)


@pytest.mark.usefixtures("build")
def test_the_invariant_subspace_is_orthonormal():
    count, skew, residual = map(float, (done := in_python(0)).stdout.split())
    assert (count, skew < 1e-13, residual < 1e-7, done.stderr[:13]) == (6, True, True, "bsempi: found")


@pytest.mark.usefixtures("build")
def test_a_shell_that_is_not_linear_is_left_alone():
    assert "left to krylovschur: the operator is not linear" in in_python(0.01).stderr


@needs_compiled
@pytest.mark.parametrize("form", ["hep", "bse"])
def test_a_dense_mat_gets_the_compiled_kernel(host, form):
    A, B = matrices.dominant(700, real=True)
    run = host(A, B, form, "dense", "-eps_nev", 4, "-eps_tol", 1e-10, "-bse_view")
    expected = np.linalg.eigvalsh(A) if form == "hep" else reference.eigenvalues(A, B)
    np.testing.assert_allclose(run.values[run.values.real > 0][:2], expected[:2], rtol=1e-10)
    assert "packed_flops" in run.stdout
