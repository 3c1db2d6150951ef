import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings

import bsempi
from bsempi._formats.files import open_matrix
from bsempi._formats.settings import FileSettings
from bsempi._problem.files import ProblemFiles
from tests.formats.test_parser_properties import damage, damages
from tests.support import hosts, matrices, reference
from tests.support.processes import cli


def write(path, matrix, spins, fform=1002, bands=0):
    """Fortran records as Abinit 9 writes them, with one pseudopotential."""
    sizes, up = np.zeros(60, "<i4"), spins[0]
    sizes[11], sizes[13], sizes[59] = len(spins), 1, bands
    records = [b"9.6.2   " + struct.pack("<2i", 80, fform), sizes.tobytes(), *(bytes(8 * j) for j in range(2, 6))]
    records.append(np.array([*spins, 8], "<i4").tobytes())
    columns = [matrix[0 if j < up else up : j + 1, j] for j in range(len(matrix))] + list(matrix[:up, up:].T)
    records += [column.astype("<c16").tobytes() for column in columns]
    path.write_bytes(b"".join(struct.pack(f"<i{len(data)}si", len(data), data, len(data)) for data in records))
    return str(path)


@pytest.mark.parametrize("spins", [[9], [4, 5]])
@pytest.mark.parametrize("role", "AB")
def test_any_range_of_rows(tmp_path, spins, role):
    matrix = matrices.dominant(9)["AB".index(role)]
    rows = open_matrix(write(tmp_path / "kernel", matrix, spins), role)
    for start, stop in ((0, 9), (2, 7), (4, 5), (6, 9)):
        np.testing.assert_array_equal(rows.read(start, stop), matrix[start:stop])


def test_bad_files_are_refused_by_name(tmp_path):
    A = matrices.dominant(9)[0]
    with pytest.raises(bsempi.InputError, match="BSR file as A"):
        open_matrix(write(tmp_path / "o_BSC", A, [9]), "A")
    with pytest.raises(bsempi.InputError, match="fform"):
        open_matrix(write(tmp_path / "o_WFK", A, [9], fform=2), "A")
    write(path := tmp_path / "o_BSR", A, [9])
    whole = path.read_bytes()
    for length in (30, 300, len(whole) - 5):
        path.write_bytes(whole[:length])
        with pytest.raises(bsempi.InputError, match="truncated"):
            open_matrix(str(path), "A")


def test_a_coupling_with_other_bands_is_of_another_calculation(tmp_path):
    A, B = matrices.dominant(9)
    write(tmp_path / "o_BSC", B, [9], bands=6)
    with pytest.raises(bsempi.InputError, match="another calculation"):
        ProblemFiles({"abinit": write(tmp_path / "o_BSR", A, [9], bands=7)}, FileSettings())


@reference.needs_data
@hosts.needs_complex
@pytest.mark.parametrize(("name", "ranks"), [("si128", 2), ("si_spin2", 3)])
def test_the_eigenvalues_are_abinits(name, ranks):
    folder = reference.DATA / "abinit" / name
    theirs = np.loadtxt(folder / "eigenvalues.txt")
    report = cli("solve", "--a", *folder.glob("*BSR"), "--b", *folder.glob("*BSC"), "--nev", 12, ranks=ranks)
    np.testing.assert_allclose(report["eigenvalues"], np.sort(theirs[theirs > 0])[:12], rtol=0, atol=1e-14)


@settings(max_examples=150)
@pytest.mark.filterwarnings("ignore")
@given(edits=damages)
def test_damage_is_refused_or_leaves_a_kernel(tmp_path, edits):
    write(path := tmp_path / "o_BSR", matrices.dominant(4)[0], [4])
    damage(path, edits)
    with suppress(bsempi.InputError):
        (rows,) = ProblemFiles({"abinit": str(path)}, FileSettings()).matrices
        assert rows.read(0, rows.shape[0]).shape == rows.shape
