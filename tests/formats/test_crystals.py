"""Abinit's and Yambo's files, against each code's own eigenvalues and dielectric function."""

import os
import shutil

import h5py
import numpy as np
import pytest

import bsempi
from tests.support import hosts, jobs, matrices, processes, reference
from tests.support.hosts import WORLD
from tests.support.reference import DATA, ROOT, needs_data

pytestmark = hosts.needs_complex
SETTINGS = ("lkind_full", "retarded", "norestart", "linear", "si_inversion", "spin")


def kernel(folder):
    code = folder.split("/")[0]
    return code, next((DATA / folder).glob("*BSR" if code == "abinit" else "ndb.BS_PAR*"))


def positive(path):
    values = np.loadtxt(path)
    return np.sort(values[values > 0])


@pytest.mark.mpi
@needs_data
@pytest.mark.filterwarnings("ignore::bsempi.StructureWarning")
@pytest.mark.parametrize(
    ("folder", "accuracy"),
    [
        *((f"abinit/{name}", 6e-15) for name in ("si128", "si128_tda", "si_spin2")),
        ("yambo/coupling_single", 3e-6),
        ("yambo/coupling_double", 6e-15),
        ("yambo/tda_single", 5e-7),
        ("yambo/coupling_slepc_threeblock", 1e-9),
        ("yambo/finite_q", 6e-15),
        ("yambo/finite_q_threeblock", 2e-9),
        ("yambo/asymmetric_b", 5e-8),
        *((f"yambo/{name}", 2e-14) for name in SETTINGS),
    ],
)
def test_the_eigenvalues_are_the_codes_own(folder, accuracy):
    theirs = positive(DATA / folder / "eigenvalues.txt")
    result = bsempi.solve(bsempi.Problem.from_file(kernel(folder)[1]), len(theirs))
    np.testing.assert_allclose(result.eigenvalues, theirs, rtol=0, atol=1.5 * accuracy)  # which is given to one digit


@pytest.mark.mpi
@needs_data
@pytest.mark.parametrize(
    ("folder", "dipoles", "accuracy"),
    [
        ("abinit/si128", "dipoles.npy", 5e-7),
        ("abinit/si128_tda", "../si128/dipoles.npy", 5e-7),
        ("yambo/coupling_double", "dipoles.npy", 1e-5),
        ("yambo/coupling_double", None, 1e-5),
        ("yambo/coupling_single", None, 2e-4),
        ("yambo/tda_single", None, 2e-4),
        ("yambo/asymmetric_b", None, 1e-4),
        ("abinit/si72_paw", "silicono_DS4_HAYDR_SAVE", 3e-6),
        *((f"yambo/{name}", None, 1e-5) for name in SETTINGS),
    ],
)
def test_the_dielectric_function_is_the_codes_own(shared_path, folder, dipoles, accuracy):
    code, path = kernel(folder)
    table = np.loadtxt(next(path.parent.glob("*EXC_MDF" if code == "abinit" else "o-*")))
    theirs = table[:, 1:13:2] + 1j * table[:, 2:13:2] if code == "abinit" else table[:, [2]] + 1j * table[:, [1]]
    hartree = 27.21138386 if code == "abinit" else 27.2113834  # each code's own, in eV
    width = 0.2 if "paw" in folder else 0.15
    spectrum = {"broadening": width / hartree, "range": [0, table[-1, 0] / hartree], "points": len(table)}
    problem = {code: path} | ({"dipoles": path.parent / dipoles} if dipoles else {})
    nev = 12 if "asymmetric" in folder else bsempi.Problem.from_file(path).n  # as many as the code found
    summary = jobs.run(problem, nev, shared_path, spectrum=spectrum)
    assert (summary["exit_code"], summary["warnings"], summary["units"]) == (0, [], "hartree")
    ours = bsempi.load_result(shared_path).dielectric_function
    np.testing.assert_allclose(ours[:, : theirs.shape[1]], theirs, rtol=0, atol=accuracy * np.abs(theirs).max())
    if "coupling" in folder or "tda_single" in folder:  # the crystal is cubic, and the bands are whole levels
        np.testing.assert_allclose(ours[:, 1:], ours[:, :2], rtol=0, atol=0.02 * np.abs(theirs).max())


@needs_data
def test_yambo_5_2_takes_its_energies_from_a_file(tmp_path):
    with pytest.raises(bsempi.InputError, match=r"lacks the transition energies.*--energies"):
        bsempi.Problem.from_file(old := kernel("yambo/coupling_v5.2.4")[1])
    with h5py.File((new := kernel("yambo/coupling_double")[1]), locking=False) as file:
        np.savetxt(tmp_path / "energies.txt", file["BS_EH_ENERGIES"][:108])
    found = jobs.run({"yambo": old, "energies": tmp_path / "energies.txt"}, 108)["eigenvalues"]
    np.testing.assert_allclose(found, positive(new.with_name("eigenvalues.txt")), atol=1e-9)


A, B = matrices.dominant(12)
FILL = 9.969209968386869e36


def write_yambo(folder, change=lambda kernel, head: None):
    def stored(matrix):
        return np.where(np.tri(12, dtype=bool)[..., None], np.stack([matrix.T.real, matrix.T.imag], -1), FILL)

    energies = np.linspace(1, 2, 12)
    kernel = {"BSE_RESONANT": stored(A - np.diag(energies - 1e-4j)), "BSE_COUPLING": stored(1j * B)}
    kernel |= {"BS_EH_ENERGIES": energies, "BS_TABLE": [[k + 1, 4, 5, 1, 1] for k in range(12)]}
    head = {"HEAD_VERSION": [5.0, 3, 0], "BSE_KERNEL_COMPLETE": [1], "COUPLING": [1], "Dimension": [12]}
    change(kernel, head)
    for name, contents in (("ndb.BS_PAR_Q1", kernel), ("ndb.BS_head_Q1", head)) if WORLD.rank == 0 else ():
        with h5py.File(folder / name, "w") as file:
            file.update(contents)
    WORLD.barrier()
    return folder / "ndb.BS_PAR_Q1"


@pytest.mark.mpi
def test_a_kernel_in_yambos_layout_with_its_leading_transitions(shared_path):
    summary = jobs.run({"yambo": write_yambo(shared_path)}, 3, shared_path / "o")
    reference.check(A, B, stored := bsempi.load_result(shared_path / "o"))
    weights = np.abs(stored.X) ** 2 - np.abs(stored.Y) ** 2
    table = np.genfromtxt(shared_path / "o/transitions.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["k"].reshape(3, 3), np.argsort(-weights, axis=0)[:3].T + 1)
    np.testing.assert_allclose(table["weight"][::3], weights.max(axis=0))
    assert summary["leading_transitions"][0][0].items() >= {"valence": 4, "conduction": 5}.items()


@pytest.mark.mpi
@pytest.mark.parametrize("general", [False, True])
def test_a_third_block_decides_whether_the_problem_is_general(shared_path, general):
    D, C = (matrices.dominant(12, seed=1)[0], np.triu(B) * 2) if general else (A.conj(), B)

    def three_blocks(kernel, head):
        kernel["BSE_COUPLING"] = np.stack([(1j * C.T).real, (1j * C.T).imag], -1)
        kernel["BSE_ANTI-RESONANT"] = np.stack([(2 * np.eye(12) - D.T).real, -D.T.imag], -1)
        kernel["BS_EH_ENERGIES"] = np.append(kernel["BS_EH_ENERGIES"], np.full(12, -2.0))

    problem = bsempi.Problem.from_file(write_yambo(shared_path, three_blocks))
    assert ("general" in repr(problem)) == general
    reference.check_general(np.block([[A, C], [C.conj().T, D]]), bsempi.solve(problem, 3))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda kernel, head: kernel["BSE_COUPLING"].__setitem__((11, 3), FILL), "unfinished kernel"),
        (lambda kernel, head: head.update(BSE_KERNEL_COMPLETE=[0]), "unfinished kernel"),
        (lambda kernel, head: kernel.pop("BSE_COUPLING"), "unfinished kernel"),
        (lambda kernel, head: head.update(HEAD_VERSION=[6.0, 0, 1]), "Yambo 6.0.1"),
        (lambda kernel, head: head.update(Dimension=[13]), "another run"),
        (lambda kernel, head: kernel.update(BS_EH_ENERGIES=np.ones(13)), "needs 12 real transition energies"),
        (
            lambda kernel, head: kernel.update(BSE_RESONANT_LINEARIZED1=kernel.pop("BSE_RESONANT")),
            "layout.*LINEARIZED1",
        ),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(shared_path, change, message):
    with pytest.raises(bsempi.InputError, match=message):
        bsempi.Problem.from_file(write_yambo(shared_path, change))


@needs_data
def test_what_is_assumed_without_yambos_report_is_said(tmp_path):
    shutil.copytree(DATA / "yambo/retarded", tmp_path / "job", ignore=shutil.ignore_patterns("o-*", "*.in"))
    (warning,) = jobs.run({"yambo": tmp_path / "job/ndb.BS_PAR_Q1"}, 3)["warnings"]
    assert all(words in warning for words in ("assumed", '"resonant"', "gauge", "lifetimes", "scissor"))


@needs_data
@pytest.mark.parametrize("sign", ["none", "older", "spectrum"])
def test_abinits_coupling_of_an_earlier_run_gets_a_warning(tmp_path, sign):
    for name in ("BSC", "BSR"):
        shutil.copy(DATA / f"abinit/si128/si128o_DS3_{name}", tmp_path / f"si_{name}")
    if sign == "older":
        os.utime(tmp_path / "si_BSC", (0, (tmp_path / "si_BSR").stat().st_mtime - 60))
    if sign == "spectrum":
        shutil.copy(DATA / "abinit/si128_tda/si128_tdao_DS3_EXC_MDF", tmp_path / "si_EXC_MDF")
    report = processes.cli("solve", "--abinit", tmp_path / "si_BSR", "--nev", 2)
    assert f"also reading {tmp_path / 'si_BSC'}" in report["stderr"]
    assert ["earlier run" in warning for warning in report["warnings"]] == [True] * (sign != "none")


@pytest.mark.skipif(not shutil.which("abinit"), reason="needs Debian's abinit and abinit-data")
def test_the_recipe_from_crystal_to_spectrum(tmp_path):
    shutil.copytree(ROOT / "configs/silicon", tmp_path, dirs_exist_ok=True)
    alone = ["env", "-i", "PATH=/usr/bin:/bin", "OMP_NUM_THREADS=1"]  # it has an MPI of its own
    assert processes.run([*alone, "abinit", "silicon.abi"], cwd=tmp_path).returncode == 0
    report = processes.cli("run", "silicon.yaml", cwd=tmp_path, ranks=2)
    theirs = np.fromfile(tmp_path / "silicono_DS3_BSEIG", complex, 144, offset=32).real
    np.testing.assert_allclose(report["eigenvalues"], np.sort(theirs)[72:], rtol=0, atol=1e-13)
    table = np.loadtxt(tmp_path / "silicono_DS3_EXC_MDF")[:, :13]
    ours = np.loadtxt(tmp_path / "out/silicon/spectrum.csv", delimiter=",", skiprows=1)[:, 5:]
    np.testing.assert_allclose(ours, table, rtol=0, atol=3e-6 * table.max())
    assert report["leading_transitions"][0][0].items() >= {"valence": 4, "conduction": 5}.items()
    assert processes.cli("verify", "out/silicon", cwd=tmp_path)["passed"]


@needs_data
def test_the_polarizability_of_a_long_range_kernel_says_how_it_gives_epsilon(tmp_path):
    spectrum = {"broadening": 0.01, "range": [0, 0.1], "points": 2, "polarizability": ["0.01i", "0.1+0.01i"]}
    problem = {"yambo": kernel("yambo/lkind_full")[1]}
    report = jobs.run(problem, len(positive(DATA / "yambo/lkind_full/eigenvalues.txt")), tmp_path, spectrum=spectrum)
    assert any("ε = 1/(1 − 4πα/V)" in warning for warning in report["warnings"])
    stored = bsempi.load_result(tmp_path)
    ratio = 4 * np.pi * stored.polarizability[1][:, 0] / stored.job["spectrum"]["volume"]
    np.testing.assert_allclose(1 / (1 - ratio), stored.dielectric_function, rtol=1e-6)
