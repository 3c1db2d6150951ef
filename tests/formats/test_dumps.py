"""Complex matrices as programs dump them: one sequence of text, or two real arrays."""

import gzip
import warnings

import h5py
import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

import bsempi
from bsempi._formats.files import open_matrix
from bsempi._formats.settings import FileSettings
from tests.formats.test_saved_forms import fortran, on_root, wrapped
from tests.support import hosts, jobs, matrices, reference

pytestmark = hosts.needs_complex
A, B = matrices.dominant(6)


def numbers(values):
    return [f"{x:.17E}" for x in np.ascontiguousarray(values).view(float)]


BODIES = {
    "re im": lambda values: wrapped(numbers(values), 2),
    "one number a line": lambda values: wrapped(numbers(values), 1),
    "two entries a line": lambda values: wrapped(numbers(values), 4),
    "five numbers a line": lambda values: wrapped(numbers(values), 5),
    "one line": lambda values: [" ".join(numbers(values))],
    "(re,im)": lambda values: wrapped(map(fortran, values), 1),
    "re,im": lambda values: [",".join(line.split()) for line in BODIES["re im"](values)],
}
HEADINGS = {"none": [], "n": ["6"], "n n": ["6 6"], "comment": ["# the kernel", "6 6"], "title": ["Block", " 6  6"]}


def read(path, lines, role="A", **settings):
    path.write_text("\n".join(lines) + "\n")
    rows = open_matrix(str(path), role, FileSettings(**settings))
    return rows.read(0, rows.shape[0])


@pytest.mark.parametrize("heading", HEADINGS)
@pytest.mark.parametrize("body", BODIES)
def test_a_sequence_in_either_order_or_packed(tmp_path, body, heading):
    for values, settings in (
        (A.ravel("F"), {"order": "fortran"}),
        (A.ravel(), {"order": "c"}),
        (A[np.triu_indices(6)], {"packed": "upper-rows"}),
    ):
        np.testing.assert_array_equal(read(tmp_path / "a", HEADINGS[heading] + BODIES[body](values), **settings), A)


@pytest.mark.parametrize("heading", [["6 6"], ["6 6 1"], ["2 3"]])
def test_real_numbers_after_a_line_of_sizes(tmp_path, heading):
    np.testing.assert_array_equal(read(tmp_path / "a", heading + numbers(A.real.ravel()), order="c"), A.real)


def test_counts_that_fit_two_shapes(tmp_path):
    """17² = 1 + 2·12², and 210 numbers are a real triangle of order 20 or a complex one of order 14."""
    M = np.eye(17) * 12 + 0.5 * (1 - np.eye(17))
    np.testing.assert_array_equal(read(tmp_path / "a", numbers(M.ravel()), order="c"), M)
    for n, real, width, dtype in (
        (14, False, 2, None),
        (20, True, 5, None),
        (14, False, 5, "c16"),
        (20, True, 2, "f8"),
    ):
        M = matrices.dominant(n, real=real)[0]
        lines = wrapped(numbers(M[np.tril_indices(n)]), width)
        np.testing.assert_array_equal(read(tmp_path / "a", lines, packed="lower-rows", dtype=dtype), M)


@pytest.mark.parametrize("heading", ["none", "n n"])
def test_the_order_is_asked_for_and_then_taken(tmp_path, heading):
    for name, M in (("a", A), ("b", B)):
        (tmp_path / name).write_text("\n".join(HEADINGS[heading] + BODIES["re im"](M.ravel("F"))))
    with pytest.warns(bsempi.StructureWarning, match="--order"):
        bsempi.Problem.from_file(tmp_path / "a", b=tmp_path / "b")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = bsempi.Problem.from_file(tmp_path / "a", b=tmp_path / "b", order="fortran")
    reference.check(A, B, bsempi.solve(problem, 3))


@pytest.mark.parametrize(
    "line", [lambda values: " ".join(map(fortran, values)), lambda values: " ".join(numbers(values))]
)
def test_a_table_from_fortran_may_have_a_column_on_each_line(tmp_path, line):
    (path := tmp_path / "a").write_text("\n".join(map(line, A.T)))
    with pytest.warns(bsempi.StructureWarning, match="--order"):
        bsempi.Problem.from_file(path, role="a")
    reference.check(A, 0 * A, bsempi.solve(bsempi.Problem.from_file(path, role="a", order="fortran"), 3))


def test_columns_that_are_headed_im_and_re(tmp_path):
    lines = ["imag,real", *(f"{entry.imag!r},{entry.real!r}" for entry in B.ravel().tolist())]
    np.testing.assert_array_equal(read(tmp_path / "b", lines, "B"), B)


def test_a_truncated_dump_is_refused(tmp_path):
    with pytest.raises(bsempi.InputError, match="sequence of 35 numbers"):
        read(tmp_path / "a", BODIES["re im"](A.ravel()[:-1]), order="c")


@pytest.mark.mpi
@pytest.mark.parametrize(("real", "ending"), [(False, ""), (True, ""), (False, ".gz")])
def test_berkeleygws_dump_needs_no_setting(shared_path, real, ending):
    def write(path, M):
        text = "\n".join(["6 6", *wrapped(numbers(M.ravel("F")), 1 if real else 2)]).encode()
        path.write_bytes(gzip.compress(text) if ending else text)

    blocks = dict(zip("ab", matrices.dominant(6, real=real), strict=True))
    files = {key: on_root(write, shared_path / f"hbse_{key}.dat{ending}", M) for key, M in blocks.items()}
    summary = jobs.run(files, 3, shared_path / "o")
    assert (summary["warnings"], summary["units"]) == ([], "rydberg")
    reference.check(*blocks.values(), bsempi.load_result(shared_path / "o"))


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update({name: M.T for name, M in arrays.items()})


def netcdf(path, arrays):
    with scipy_io.netcdf_file(path, "w") as file:
        file.createDimension("n", 6)
        for name, M in arrays.items():
            file.createVariable(name, "d", ("n", "n"))[:] = M.T


def npz(save):
    def write(path, arrays):
        with path.open("wb") as stream:
            save(stream, **arrays)

    return write


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("write", "names"),
    [
        (hdf5, ("{}_re", "{}_im")),
        (hdf5, ("{}/real", "{}/imag")),
        (netcdf, ("Re{}", "Im{}")),
        (npz(np.savez), ("{}_real", "{}_imag")),
        (npz(np.savez_compressed), ("real_{}", "imag_{}")),
        (lambda path, arrays: scipy_io.savemat(path, arrays, False), ("{}re", "{}im")),
        (
            lambda path, arrays: scipy_io.savemat(path, {k: sparse.csc_matrix(M) for k, M in arrays.items()}, False),
            ("{}re", "{}im"),
        ),
    ],
)
def test_real_and_imaginary_parts_in_two_arrays(shared_path, write, names):
    arrays = {
        name.format(key): part(M)
        for key, M in (("A", A), ("B", B))
        for name, part in zip(names, (np.real, np.imag), strict=True)
    }
    path = on_root(write, shared_path / "kernel", arrays)
    reference.check(A, B, bsempi.solve(bsempi.Problem.from_file(path, order="fortran"), 3))
    named = bsempi.Problem.from_file(f"{path}:A", b=f"{path}:B", order="fortran")
    reference.check(A, B, bsempi.solve(named, 3))


def test_parts_without_a_name_alone_or_of_other_shapes(tmp_path):
    hdf5(path := tmp_path / "m.h5", {"re": A.real, "im": A.imag})
    np.testing.assert_array_equal(open_matrix(str(path), "A", FileSettings("fortran")).read(0, 6), A)
    np.testing.assert_array_equal(open_matrix(f"{path}:re", "A").read(0, 6), A.real)
    hdf5(path, {"A_re": A.real, "A_im": A.imag[:5, :5]})
    with pytest.raises(bsempi.InputError, match="same shape"):
        bsempi.Problem.from_file(path)


@pytest.mark.mpi
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("form", ["blocks", "sparse", "omega", "hamiltonian"])
def test_lifetimes_on_the_diagonal_are_named(real, form):
    H, K = matrices.dominant(6, real=real)
    H = H - 0.3j * np.eye(6)
    make = {
        "blocks": lambda: bsempi.Problem.from_blocks(H, K, repair=True),
        "sparse": lambda: bsempi.Problem.from_blocks(sparse.csr_matrix(H), sparse.csr_matrix(K)),
        "omega": lambda: bsempi.Problem.from_omega(np.block([[H, K], [K.conj(), H.conj()]])),
        "hamiltonian": lambda: bsempi.Problem.from_hamiltonian(np.block([[H, K], [-K.conj(), -H.conj()]])),
    }
    with pytest.raises(bsempi.InputError, match=r"diagonal is complex.*lifetimes") as caught:
        make[form]()
    assert "swapped" not in str(caught.value)
