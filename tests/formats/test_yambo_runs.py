"""Whole run folders of Yambo, against its own eigenvalues and spectra."""

import os
import shutil
import stat

import h5py
import numpy as np
import pytest

import bsempi
from tests.support import hosts, jobs, processes
from tests.support.hosts import WORLD
from tests.support.reference import DATA, needs_data
from tests.support.yambo import HARTREE

pytestmark = [hosts.needs_complex, needs_data]
CURVE = {"broadening": 0.15 / HARTREE, "range": [0, 15 / HARTREE], "points": 301}
KERNEL = "bse/ndb.BS_PAR_Q1"


@pytest.fixture
def copied(shared_path):
    def copy(name):
        if WORLD.rank == 0:
            for path in shutil.copytree(DATA / "yambo/runs" / name, shared_path / name).glob("**/*"):
                path.chmod(path.stat().st_mode | stat.S_IWUSR)
            (shared_path / name).chmod(0o755)
        WORLD.barrier()
        return shared_path / name

    return copy


def solve_all(run, kernel=KERNEL, **problem):
    summary = jobs.run(
        {"yambo": run / kernel} | problem, len(np.loadtxt(run / "eigenvalues.txt")), run / "out", spectrum=CURVE
    )
    return summary, bsempi.load_result(run / "out")


def error_of(ours, path):
    table = np.loadtxt(path)
    theirs = table[:, 2] + 1j * table[:, 1]
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


def check(run, output="o-*", **problem):
    summary, stored = solve_all(run, **problem)
    np.testing.assert_allclose(stored.eigenvalues, np.loadtxt(run / "eigenvalues.txt"), rtol=0, atol=2e-14)
    assert error_of(stored.dielectric_function[:, 0], next(run.glob(output))) < 1e-5
    return summary["warnings"]


def table_of(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "accuracy", "absorbance"),
    [
        ("slab_bar", 1e-5, 0.1649),
        ("box_full", 1e-5, None),
        ("nocutoff_full", 1e-5, None),
        ("slab_full", 2.1e-3, 0.1649),
    ],
)
def test_a_sheet(copied, name, accuracy, absorbance):
    """With a slab and Lkind="full", Yambo's own α is 4e-3 from that of Lkind="bar". Ours lies between them."""
    summary, stored = solve_all(run := copied(f"sheet_{name}"))
    assert (summary["warnings"], summary["geometry"]) == ([], "sheet")
    table = table_of(run / "out/spectrum.csv")
    alpha = table["alpha1_x"] + 1j * table["alpha2_x"]
    assert error_of(alpha, next(run.glob("o-*"))) < accuracy
    np.testing.assert_allclose(table["eps1_x"] + 1j * table["eps2_x"], 1 + 4 * np.pi * alpha / 19.72, rtol=1e-12)
    np.testing.assert_allclose(table["absorbance_x"], 4 * np.pi * table["energy"] * alpha.imag / 137.036, rtol=1e-7)
    assert table["absorbance_x"].max() == pytest.approx(absorbance or stored.absorbance[:, 0].max(), abs=1e-4)
    assert "absorbance_z" not in table.dtype.names

    problem = bsempi.Problem.from_file(run / KERNEL)
    found = bsempi.crystal_response(problem, bsempi.solve(problem, 50), table["energy"], broadening=CURVE["broadening"])
    for key in ("alpha", "absorbance", "dielectric_function"):
        np.testing.assert_allclose(found[key], getattr(stored, key), rtol=0, atol=1e-9)


def test_the_whole_spectrum_of_a_sheet_and_its_picture(copied):
    from bsempi._output.plot import draw

    run = copied("sheet_box_full")
    jobs.run({"yambo": run / KERNEL}, 0, run / "out", spectrum=CURVE | {"whole": True})
    stored = bsempi.load_result(run / "out")
    assert error_of(stored.alpha[:, 0], next(run.glob("o-*"))) < 2e-3
    _, alpha, absorbance = draw(stored).axes
    np.testing.assert_array_equal(alpha.lines[0].get_ydata(), stored.alpha[:, 0].imag)
    np.testing.assert_array_equal(absorbance.lines[1].get_ydata(), 100 * stored.absorbance[:, 1])


def set_text(path, name, text):
    with h5py.File(path, "r+") as file:
        del file[name]
        file[name] = np.frombuffer(text.ljust(100).encode(), "S1")[None]


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [("CUTOFF", "torus z", "has not been checked"), ("X_kind", "tilde", "Lkind"), ("CUTOFF", "slab x", "lattice")],
)
def test_a_setting_that_was_not_checked_gets_no_spectrum(copied, name, text, reason):
    set_text((run := copied("sheet_slab_full")) / "bse/ndb.BS_head_Q1", name, text)
    summary = jobs.run({"yambo": run / KERNEL}, 3, run / "out", spectrum={"whole": True})
    np.testing.assert_allclose(summary["eigenvalues"], np.loadtxt(run / "eigenvalues.txt")[:3], atol=1e-14)
    assert reason in summary["warnings"][0]
    assert not (run / "out/spectrum.csv").exists()


def test_magnons_get_energies_and_a_note(copied):
    summary, stored = solve_all(run := copied("magnon"))
    np.testing.assert_allclose(stored.eigenvalues, np.loadtxt(run / "eigenvalues.txt"), rtol=0, atol=1e-14)
    assert "magnons" in summary["warnings"][0]
    assert stored.dielectric_function is stored.oscillator_strengths is stored.spectrum is None
    with pytest.warns(bsempi.StructureWarning, match="magnons"):
        problem = bsempi.Problem.from_file(run / KERNEL)
    with pytest.raises(bsempi.InputError, match="magnons"):
        bsempi.crystal_response(problem, bsempi.solve(problem, 2), [0.1], broadening=0.01)


@pytest.mark.filterwarnings("error")
def test_an_empty_spin_channel(copied):
    assert check(copied("one_spin_empty")) == []


@pytest.mark.parametrize("newest", ["r-*_01", "r-*em1s"])
@pytest.mark.parametrize(
    ("name", "words"), [("scissor_removed", "no scissor"), ("report_in_logs", "a scissor of 2 eV")]
)
def test_a_kernel_that_was_used_again_whatever_the_times_of_the_files(copied, name, words, newest):
    run = copied(name)
    os.utime(next(run.rglob(newest)), (2e9, 2e9))
    (warning,) = check(run, "**/o-*")
    assert f"used this kernel again with {words}" in warning


def lowest(run, **problem):
    summary = jobs.run({"yambo": run / KERNEL} | problem, 1)
    return pytest.approx(summary["eigenvalues"][0] * HARTREE, abs=1e-4), summary["warnings"]


def test_the_user_chooses_the_scissor(copied):
    run = copied("scissor_removed")
    for scissor, energy in (("stored", 3.4697), ("0", 2.4667), ("2 eV", 4.4715), ("0.0735 hartree,1,1", 4.4715)):
        assert lowest(run, scissor=scissor) == (energy, [])
    assert bsempi.solve(bsempi.Problem.from_file(run / KERNEL, scissor=2), 1).eigenvalues * HARTREE == pytest.approx(
        4.4715, abs=1e-4
    )
    for scissor in ("large", "1 2", "1 furlong"):
        with pytest.raises(bsempi.InputError, match="scissor must be"):
            lowest(run, scissor=scissor)


def test_what_is_left_when_the_records_are_removed_one_by_one(copied):
    run = copied("report_in_logs")
    next(run.glob("logs/r-*_01")).unlink()
    assert lowest(run)[0] == 4.4715
    next(run.glob("logs/o-*")).unlink()
    energy, (warning,) = lowest(run)
    assert (energy, "No later report" in warning) == (3.4697, True)
    shutil.rmtree(run / "logs")
    with pytest.raises(bsempi.InputError, match=r"cannot tell.*yambo.in has a scissor of 2 eV.*--scissor"):
        lowest(run)
    assert lowest(run, scissor="2eV")[0] == 4.4715
    (run / "yambo.in").write_text((run / "first_input.txt").read_text() + 'KfnQPdb= "E < gw/ndb.QP"')
    with pytest.raises(bsempi.InputError, match=r"cannot tell.*has the quasiparticles in gw/ndb.QP"):
        lowest(run)


def test_two_runs_whose_order_nothing_shows(copied):
    run = copied("scissor_removed")
    (run / "logs").mkdir()
    as_reader = next(run.glob("r-*em1s")).read_text().replace("[WR./bse//ndb.BS_head", "[RD./bse//ndb.BS_head")
    (run / "logs/r-other").write_text(as_reader)
    with pytest.raises(bsempi.InputError, match="which of these runs was the last"):
        lowest(run)
    for minute, energy in (("05:55", 2.4667), ("05:57", 3.4697)):
        (run / "logs/r-other").write_text(as_reader.replace("05:56", minute))
        assert lowest(run)[0] == energy


def test_a_run_that_rejected_the_kernel_does_not_count_and_a_killed_one_does(copied):
    run = copied("scissor_removed")
    next(run.glob("o-*")).unlink()
    text = (later := next(run.glob("r-*_01"))).read_text()
    later.write_text(text.partition("Diago Solver")[0])
    assert lowest(run)[0] == 2.4667
    later.write_text(text.replace(" [K] Bands", "*ERR*[K] Bands"))
    assert lowest(run) == (3.4697, [])


def test_a_copy_of_the_job_keeps_the_energies_of_its_own_runs(copied):
    run = copied("scissor_removed")
    shutil.copytree(run / "bse", run / "copy")
    (later := next(run.glob("r-*_01"))).write_text(later.read_text().replace("./bse/", "./copy/"))
    next(run.glob("o-*")).rename(run / "o-copy.eps_q1_diago_bse")
    assert lowest(run) == (3.4697, [])
    assert lowest(run, yambo=run / "copy/ndb.BS_PAR_Q1")[0] == 2.4667


@pytest.mark.parametrize("way", ["report", "search", "named", "named with its array"])
def test_dipoles_in_a_second_job_folder(copied, way):
    run = copied("two_folders")
    if way == "search":
        next(run.glob("r-*")).unlink()
    if "named" in way:
        (run / "screening/ndb.dipoles").rename(run / "elsewhere")
    named = {"dipoles": f"{run}/elsewhere{':/DIP_iR' * ('array' in way)}"} if "named" in way else {}
    assert check(run, **named) == []


def test_the_dipoles_of_another_run_are_refused(copied):
    with pytest.raises(bsempi.InputError, match="of another run"):
        solve_all(copied("two_folders"), dipoles=DATA / "yambo/runs/sheet_slab_bar/bse/ndb.dipoles")


@pytest.mark.parametrize("name", ["tda_of_coupled", "zeroed_tail", "dispersion"])
def test_a_tail_of_zeros_of_any_length_is_refused(copied, name):
    whole = (kernel := copied(name) / KERNEL).read_bytes()
    for length in (12, 20, 100, *range(600, len(whole), 757), 17664, len(whole)):
        kernel.write_bytes(whole[:-length] + bytes(length))
        with pytest.raises(bsempi.InputError, match=r"unfinished|damaged"):
            bsempi.Problem.from_file(kernel, role="yambo" if length == len(whole) else None)


def test_a_file_whose_names_crash_hdf5():
    damaged = DATA / "yambo/runs/zeroed_tail/last_54000/ndb.BS_PAR_Q1"
    for flag in ("--yambo", "--a"):
        assert "damaged" in processes.cli("solve", flag, damaged, "--nev", 2, code=2)["error"]


@pytest.mark.parametrize(("name", "length"), [("bse/ndb.dipoles", 10_000), ("SAVE/ns.db1", 7_500)])
def test_a_companion_with_a_tail_of_zeros_gives_no_spectrum(copied, name, length):
    whole = (path := (run := copied("tda_of_coupled")) / name).read_bytes()
    shutil.rmtree(run / "last_8000")
    path.write_bytes(whole[:-length] + bytes(length))
    summary, stored = solve_all(run)
    assert ("damaged" in summary["warnings"][0], stored.spectrum) == (True, None)


def test_the_layout_without_parallel_io_is_named(tmp_path):
    shutil.copy(DATA / "yambo/runs/dispersion" / KERNEL, tmp_path / "ndb.BS_Q1_CPU_0")
    for name in ("", "ndb.BS_Q1_CPU_0", "ndb.BS_PAR_Q1"):
        with pytest.raises(bsempi.InputError, match=r"ndb.BS_Q1_CPU_0 .* without parallel I/O"):
            jobs.run({"yambo": tmp_path / name}, 2)


def write_yambo(run, kernel, folder, nev=32, **solver):
    sections = {"solver": {"nev": nev} | solver, "output": {"yambo": str(run / folder), "overwrite": True}}
    jobs.run({"yambo": run / kernel}, nev, **sections)
    with h5py.File(run / folder / os.path.basename(kernel).replace("PAR", "diago"), locking=False) as file:
        return {name: values[...] for name, values in file.items()}


def test_a_tamm_dancoff_result_is_written_as_one(copied):
    written = write_yambo(run := copied("tda_of_coupled"), KERNEL, "tda", tamm_dancoff=True)
    assert [written[name][0] for name in ("COUPLING", "CPL_EXCH", "CPL_CORR")] == [0, 0, 0]
    assert (written["BS_EIGENSTATES"].shape, written["PARS"][4]) == ((32, 32, 2), 32)
    np.testing.assert_allclose(
        written["BS_Energies"][:, 0], np.loadtxt(run / "reference/eigenvalues_tda.txt"), atol=1e-14
    )
    write_yambo(run, KERNEL, "bse")
    with pytest.raises(bsempi.InputError, match="not replaced, because it has the coupling"):
        write_yambo(run, KERNEL, "bse", tamm_dancoff=True)


@pytest.mark.mpi
def test_intensities_at_a_finite_q_are_kept_and_so_is_the_fuller_file(copied):
    run = copied("dispersion")
    with h5py.File(own := run / "bse/ndb.BS_diago_Q2", locking=False) as file:
        theirs, before = np.square(file["BS_right_Residuals"][:]).sum(axis=1), own.read_bytes()
    for nev in (3, 2, 32):
        ours = np.square(write_yambo(run, "bse/ndb.BS_PAR_Q2", "bse", nev)["BS_right_Residuals"]).sum(axis=1)
        np.testing.assert_allclose(ours, theirs[:nev], rtol=0, atol=1e-9)
    assert own.with_suffix(".BS_diago_Q2.kept").read_bytes() == before
    stored = solve_all(run, "bse/ndb.BS_PAR_Q2")[1]
    assert error_of(stored.dielectric_function[:, 0], run / "o-bse.eps_q2_diago_bse") < 1e-5


def test_intensities_that_cannot_be_kept_are_not_replaced(copied):
    with h5py.File(own := (run := copied("dispersion")) / "bse/ndb.BS_diago_Q2", "r+") as file:
        del file["BS_EIGENSTATES"]  # as without WRbsWF
    before = own.read_bytes()
    with pytest.raises(bsempi.InputError, match="not replaced, because it has intensities"):
        write_yambo(run, "bse/ndb.BS_PAR_Q2", "bse")
    assert own.read_bytes() == before


@pytest.mark.parametrize("command", ["solve", "run"])
def test_the_command_that_resumes_still_replaces_the_excitons(copied, command):
    before = (own := (run := copied("dispersion")) / "bse/ndb.BS_diago_Q2").read_bytes()
    (run / "job.yaml").write_text(
        "problem: {yambo: bse/ndb.BS_PAR_Q2}\nsolver: {nev: 2, method: lobpcg}\noutput: {directory: o, yambo: bse}\n"
        "checkpoint: {wall_time: 0.001}"
    )
    flags = "--yambo bse/ndb.BS_PAR_Q2 --nev 2 --method lobpcg --out o --write-yambo bse --wall-time 0.001"
    words = flags.split() if command == "solve" else ["job.yaml"]
    said = processes.cli(command, *words, "--overwrite", cwd=run, code=3)["stderr"]
    assert own.read_bytes() == before
    again = said.rpartition("to continue, run: ")[2].split()
    processes.cli(*again[again.index("run") :], "checkpoint.wall_time=100", cwd=run)
    assert own.read_bytes() != before


def check_dispersion(run, out):
    table = table_of(out / "dispersion.csv")
    files = "eigenvalues.txt", "eigenvalues_q2.txt", "eigenvalues_q3.txt"
    theirs = np.concatenate([np.loadtxt(run / name)[:4] for name in files])
    np.testing.assert_allclose(table["energy_eV"], theirs * 27.211386245988, rtol=1e-13)
    np.testing.assert_array_equal(table["index"], [1, 2, 3, 4] * 3)
    q = np.transpose([table[f"q_{axis}"] for axis in "xyz"])[::4]
    np.testing.assert_allclose(q, np.array([[0, 0, 0], [1, -1, 1], [0, -2, 0]]) * np.pi / 10.6, atol=1e-12)
    return table


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["bse", "", "bse/ndb.BS_PAR_Q*"])
def test_a_dispersion(copied, name):
    run = copied("dispersion")
    summary = jobs.run(
        {"yambo": run / name, "dipoles": run / "bse/ndb.dipoles"}, 4, run / "all", spectrum={"whole": True}
    )
    table = check_dispersion(run, run / "all")
    assert ([case["name"] for case in summary["cases"]], summary["exit_code"]) == (["Q1", "Q2", "Q3"], 0)
    assert table["gap_eV"][[0, -1]] == pytest.approx([3.777017, 2.326949], abs=2e-6)  # as in Yambo's report
    np.testing.assert_allclose(table["binding_energy_eV"], table["gap_eV"] - table["energy_eV"], atol=1e-12)


def test_a_dispersion_on_the_command_line_is_resumed_drawn_and_verified(copied):
    from bsempi._output.plot import draw_dispersion

    run = copied("dispersion")
    whole = (third := run / "bse/ndb.BS_PAR_Q3").read_bytes()
    third.write_bytes(whole[:-999] + bytes(999))
    processes.cli("solve", "--yambo", *sorted(run.glob("bse/*PAR*")), "--nev", 4, "--out", "all", cwd=run, code=2)
    assert len(table_of(run / "all/dispersion.csv")) == 8
    third.write_bytes(whole)
    report = processes.cli("run", "all/job.yaml", "--resume", cwd=run, ranks=2)
    assert report["stderr"].count("already holds the converged result") == 2
    table = check_dispersion(run, run / "all")
    assert processes.cli("plot", "all", cwd=run)["combined"] == "all/plot.png"
    drawn = np.vstack([line.get_xydata() for line in draw_dispersion(report["cases"]).axes[0].lines[:-1]])
    assert {*map(tuple, drawn.round(9))} == {*zip(table["q"].round(9), table["energy_eV"].round(9), strict=True)}
    assert processes.cli("verify", "all", cwd=run)["passed"]


def test_a_folder_without_an_output_and_folders_that_are_not_one_job(copied):
    run = copied("dispersion")
    (run / "bse/ndb.BS_PAR_Q3").rename(run / "bse/ndb.BS_PAR_Q10")
    (run / "bse/ndb.BS_head_Q3").rename(run / "bse/ndb.BS_head_Q10")
    assert [case["q_index"] for case in jobs.run({"yambo": run}, 1)["cases"]] == [1, 2, 10]
    shutil.copytree(run / "bse", run / "other")
    for location, words in ((run, "several jobs"), (run / "SAVE", "no kernel")):
        with pytest.raises(bsempi.InputError, match=words):
            jobs.run({"yambo": location}, 1)
    with pytest.raises(bsempi.InputError, match=r"is a folder\. Name one kernel"):
        bsempi.Problem.from_file(run / "bse")


def test_the_table_names_the_gap_and_the_k_points(copied):
    """The gap of AlAs is at Γ. The lowest exciton at X has its electron at X, and its hole at Γ."""
    run = copied("dispersion")
    text = processes.python("-m", "bsempi", "solve", "--yambo", run, "--nev", 1, "--out", run / "o").stdout
    assert "the gap, which is the lowest transition, is 3.777018 eV" in text
    assert "0.299148 k 1 (0, 0, 0), band" in " ".join(text.split())
    leading = table_of(run / "o/Q3/transitions.csv")[0]
    assert np.linalg.norm([leading[f"k_{axis}"] for axis in "xyz"]) == pytest.approx(2 * np.pi / 10.6)
    assert sorted(abs(leading[f"k_{axis}"]) for axis in "123") == [0, 0.5, 0.5]
