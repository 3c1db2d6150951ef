"""The compiled kernel against NumPy. Instruction sets that this processor lacks run through an emulation."""

import ctypes
import os
import platform
import shutil
from pathlib import Path

import numpy as np
import pytest

import bsempi
from bsempi._kernels import native, packed
from tests.support import matrices, processes
from tests.support.kernels import needs_compiled

HERE, SOURCES = Path(__file__).parent, Path(native.__file__).parent
EMULATION = ["-include", HERE / "emulated.h", "-Wno-psabi"]
pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="the kernel is for x86-64")


def require(found, what):
    if not found and os.environ.get("BSEMPI_TEST_NEEDS_CHECKERS"):
        pytest.fail(f"{what} is not installed")
    if not found:
        pytest.skip(f"needs {what}")


def build(target, *words):
    require(shutil.which("gcc"), "gcc")
    require(EMULATION[1] not in words or Path("/usr/include/simde").is_dir(), "libsimde-dev")
    done = processes.run(["gcc", "-Wall", "-Wextra", "-Werror", "-I", SOURCES, *words, "-o", target, "-lm"])
    assert done.returncode == 0, done.stderr
    return target


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    target = tmp_path_factory.mktemp("kernel") / "emulated.so"
    return ctypes.CDLL(str(build(target, "-O1", "-fPIC", "-shared", *EMULATION, SOURCES / "packed.c")))


@pytest.fixture(params=native.INSTRUCTION_SETS)
def pack(request, monkeypatch):
    if request.param not in native.available():
        library = request.getfixturevalue("emulated")
        monkeypatch.setattr(native, "library", lambda: library)
    return lambda rows, diagonal=10**9, unit=1.0, threads=1: packed.Packed(
        rows, diagonal + np.arange(len(rows)), unit, request.param, lambda: threads
    )


def unit_vectors(count, length, real):
    vectors = matrices.gaussian(np.random.default_rng(1), (count, length), real) / np.sqrt(max(1, length))
    return vectors.astype(np.float32 if real else np.complex64)


@pytest.mark.parametrize(
    "shape", [(0, 5), (5, 0), (1, 1), (1, 70), (70, 1), (17, 63), (128, 128), (129, 257), (300, 65)]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("order", ["C", "F"])
def test_any_shape_type_and_order(pack, shape, dtype, order):
    real = np.dtype(dtype).kind == "f"
    wider = np.asarray(matrices.gaussian(np.random.default_rng(0), np.add(shape, 3), real), dtype, order)
    rows = wider[2:-1, 1:-2]
    product = pack(rows, unit=20.0)
    for count in (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 25) if shape == (17, 63) else (0, 1, 7):
        vectors = unit_vectors(count, shape[1], real)
        found = 20 * product(vectors)
        assert found.shape == (count, shape[0])
        np.testing.assert_allclose(found, vectors @ rows.T, rtol=0, atol=8 * packed.ROUNDING)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("diagonal", [-140, -5, 0, 3, 150])
def test_the_diagonal_is_left_out_however_large(pack, order, real, diagonal):
    rows = np.asarray(matrices.gaussian(np.random.default_rng(0), (150, 200), real), order=order)
    on_diagonal, vectors = np.eye(150, 200, diagonal, bool), unit_vectors(2, 200, real)
    rows.real[on_diagonal] = 0
    expected = vectors @ rows.T
    rows.real[on_diagonal] = 1e200
    np.testing.assert_allclose(20 * pack(rows, diagonal, 20.0)(vectors), expected, rtol=0, atol=8 * packed.ROUNDING)


@pytest.mark.parametrize(("scale", "dtype"), [(1e-150, float), (1e150, float), (1e-39, np.float32), (1e37, np.float32)])
def test_extreme_scales(pack, scale, dtype):
    rows = (scale * np.random.default_rng(0).standard_normal((40, 300))).astype(dtype)
    vectors = unit_vectors(3, 300, True)
    expected = vectors @ (rows.astype(float) / scale).T
    np.testing.assert_allclose(20 * pack(rows, unit=20 * scale)(vectors), expected, rtol=0, atol=8 * packed.ROUNDING)


def hard_matrices():
    rng = np.random.default_rng(0)
    yield "random", rng.standard_normal((512, 512)), rng.standard_normal((6, 512))
    yield "equal entries", np.ones((512, 512)), np.ones((6, 512))
    yield "parallel runs", np.tile(row := rng.standard_normal(512), (512, 1)), np.tile(row, (6, 1))
    yield "one entry a run", np.eye(512)[::-1].copy(), np.eye(6, 512)
    yield "equal entries beside a large one", 0.3 + 1e3 * np.eye(512), np.ones((6, 512))


@pytest.mark.parametrize(("name", "rows", "vectors"), list(hard_matrices()))
def test_no_sum_overflows_and_no_errors_add_up(pack, name, rows, vectors):
    """The rounding of a vector is one draw for a matrix of rank one, so the margin is that of a single number."""
    vectors = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)
    length = np.linalg.norm(rows) / np.sqrt(512)
    errors = length * pack(rows, unit=length)(vectors) - vectors @ rows.T
    assert np.linalg.norm(errors) / np.sqrt(6) < (1 if name == "random" else 2) * packed.ROUNDING * length


def test_zeros_and_subnormal_numbers_give_zeros(pack):
    rows = np.zeros((20, 200))
    rows[::2] = 1e-310
    assert not pack(rows)(unit_vectors(3, 200, True)).any()
    assert not pack(rows + 0.01)(np.full((2, 200), 1e-42, np.float32)).any()


def test_threads_give_the_same_numbers(pack, monkeypatch):
    monkeypatch.setattr(packed, "_LEAST_ENTRIES_PER_THREAD", 1)
    rows, vectors = matrices.dominant(400)[0], unit_vectors(3, 400, False)
    np.testing.assert_array_equal(pack(rows, 0, threads=3)(vectors), pack(rows, 0)(vectors))


def test_valgrind_finds_no_fault(tmp_path):
    require(shutil.which("valgrind"), "valgrind")
    program = build(tmp_path / "checked", "-O3", "-g", HERE / "exact_buffers.c")
    done = processes.run(["valgrind", "-q", "--error-exitcode=9", "--partial-loads-ok=no", program])
    assert (done.returncode, done.stdout.split()[:1]) == (0, ["1"]), done.stderr


@pytest.mark.sweep
def test_the_sanitizers_find_no_fault_in_any_instruction_set(tmp_path):
    """Valgrind has no AVX-512."""
    flags = "-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", *EMULATION
    done = processes.run([build(tmp_path / "checked", *flags, HERE / "exact_buffers.c")], env={"LD_PRELOAD": ""})
    assert done.returncode == 0, done.stderr
    sets, totals = zip(*map(str.split, done.stdout.splitlines()), strict=True)
    assert (sets, len(set(totals))) == (("1", "2", "4"), 1)


def test_it_builds_for_another_processor_and_then_offers_nothing(tmp_path):
    (source := tmp_path / "other.c").write_text(
        '#include <string.h>\n#include <stdint.h>\n#undef __x86_64__\n#include "packed.c"\n'
    )
    assert ctypes.CDLL(str(build(tmp_path / "other.so", "-fPIC", "-shared", source))).bsempi_instruction_sets() == 0


@needs_compiled
def test_the_setting_chooses_the_kernel_and_info_names_it():
    for setting, expected in (("auto", native.available()[-1]), ("blas", "blas"), ("AVX2", "avx2")):
        assert processes.cli("info", env={"BSEMPI_KERNEL": setting})["kernel"] == expected


def test_a_kernel_that_is_unknown_or_absent_is_refused(monkeypatch):
    monkeypatch.setenv("BSEMPI_KERNEL", "sse9")
    with pytest.raises(bsempi.InputError, match="BSEMPI_KERNEL must be auto, blas, avx2"):
        bsempi.Problem.from_blocks(np.eye(3))
    monkeypatch.setattr(native, "library", lambda: None)
    monkeypatch.setenv("BSEMPI_KERNEL", "avx512")
    with pytest.raises(bsempi.InputError, match=r"without a C compiler\. Set it to auto or blas"):
        bsempi.Problem.from_blocks(np.eye(3))
    monkeypatch.setenv("BSEMPI_KERNEL", "auto")
    assert native.chosen() == "blas"


@pytest.mark.skipif("_BSEMPI_BASE_PYTHON" not in os.environ, reason="run this through launch/test")
def test_the_launcher_has_built_it():
    require(shutil.which("gcc"), "gcc")
    flags = Path("/proc/cpuinfo").read_text().split()
    assert ("avx2" in native.available(), "avx512" in native.available()) == ("avx2" in flags, "avx512bw" in flags)
