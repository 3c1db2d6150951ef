"""Yambo as it is used: sheets, wires and molecules, kernels that are used again, and several q."""

import h5py
import numpy as np
import pytest

import bsempi
from tests.support import compiled, jobs, yambo
from tests.support.yambo import HARTREE

pytestmark = yambo.needs_yambo
CURVE = {"broadening": 0.15 / HARTREE, "range": [0, 15 / HARTREE], "points": 301}
QUICK = {"NGsBlkXs": (1, "Ry"), "BSENGBlk": (1, "Ry"), "BndsRnXs": (1, 8), "KfnQP_E": (4.0, 1.0, 1.0)}
RIM = {"rim_cut": True, "RandQpts": 100000, "RandGvec": (20, "RL")}
SYSTEMS = {  # the k-points in each periodic direction, and the settings
    "sheet": (4, {"BSEBands": (3, 5), "BSEQptR": (1, 2)}),
    "wire": (6, {"BSEBands": (1, 3), "BSEQptR": (1, 2), "BLongDir": (0.0, 0.0, 1.0), "LongDrXs": (0.0, 0.0, 1.0)}),
    "molecule": (1, {"BSEBands": (1, 8)}),
    "magnet": (2, {"BSEBands": (1, 5), "KfnQP_E": (6.0, 1.0, 1.0)}),
    "crystal": (2, {"BndsRnXs": (1, 8), "KfnQP_E": (1.0, 1.0, 1.0)}),
}


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Runs Yambo on a system, and returns the folder."""
    folders = {}

    def run(kind, job, *flags, **changes):
        if kind not in folders:
            folders[kind] = yambo.ground_state(tmp_path_factory.mktemp(kind), SYSTEMS[kind][0], bands=8, kind=kind)
        yambo.start(folders[kind], job, *flags, **QUICK | SYSTEMS[kind][1] | changes)
        return folders[kind]

    return run


def check_every_q(folder, job, accuracy=1e-5, factor=1.0, **problem):
    """Returns the summary of each q."""
    with h5py.File(next(folder.glob(f"{job}/ndb.BS_PAR*"))) as file:
        n = len(file["BSE_RESONANT"])
    summary = jobs.run({"yambo": folder / job} | problem, n, out := folder / f"ours-{job}", spectrum=CURVE)
    assert summary["exit_code"] == 0, summary
    table = np.genfromtxt(out / "dispersion.csv", delimiter=",", names=True)
    for case in summary["cases"]:
        (energies, theirs), stored = yambo.results(folder, job, case["q_index"]), bsempi.load_result(out / case["name"])
        np.testing.assert_allclose(table["energy_hartree"][table["q_index"] == case["q_index"]], energies, atol=1e-12)
        ours = stored.dielectric_function if stored.alpha is None else stored.alpha
        ours = ours[:, -1 if case.get("geometry") == "wire" else 0]
        np.testing.assert_allclose(ours, factor * theirs, rtol=0, atol=accuracy * abs(ours).max())
    return summary["cases"]


@pytest.mark.parametrize(
    ("kind", "job", "changes"),
    [
        ("sheet", "slab", {"CUTGeo": "slab z", "Lkind": "full", "rim_cut": True, "BSEmod": "resonant"}),
        ("sheet", "box", {"CUTGeo": "box z", "CUTBox": (0.0, 0.0, 18.7), "BSEmod": "retarded", **RIM}),
        ("sheet", "none", {"NonPDirs": "Z", "Lkind": "full"}),
        ("wire", "box", {"CUTGeo": "box xy", "CUTBox": (9.5, 9.5, 0.0), "Lkind": "full", **RIM}),
        ("wire", "ws", {"CUTGeo": "ws xy", "CUTwsGvec": 0.7, "Lkind": "bar", "rim_cut": True}),
        ("molecule", "sphere", {"CUTGeo": "sphere xyz", "CUTRadius": 4.9, "Lkind": "full", "rim_cut": True}),
        ("molecule", "none", {"NonPDirs": "XYZ", "Lkind": "full"}),
    ],
)
def test_alpha_is_yambos(start, kind, job, changes):
    cases = check_every_q(start(kind, job, **changes), job)
    assert [(case["geometry"], case["warnings"]) for case in cases] == [(kind, [])] * len(cases)


def test_a_cylinder_has_the_cross_section_where_yambo_has_the_length(start):
    folder = start("wire", "cylinder", CUTGeo="cylinder z", CUTRadius=4.9, CUTCylLen=0.0, **RIM)
    assert "cross-section" in check_every_q(folder, "cylinder", factor=10 * 10 / 4.5)[0]["warnings"][0]


def test_the_sheet_of_the_docs_with_either_lkind(start):
    """Yambo's α for Lkind="full" is a few thousandths from its own for "bar". Ours lies between them."""
    lines = compiled.examples("crystals.md", "text")[1].splitlines()
    cutoff = dict.fromkeys(lines, True)
    bar, full = (check_every_q(start("sheet", kind, Lkind=kind, **cutoff), kind, 3e-3) for kind in ("bar", "full"))
    assert bar[0]["geometry"] == "sheet"
    assert bar[0]["eigenvalues"] == pytest.approx(full[0]["eigenvalues"], abs=1e-4)


def test_a_kernel_of_several_q_under_later_scissors(start):
    start("crystal", "later", "-C", "logs", BSEQptR=(1, 3))
    for scissor in ((1.7, 1.1, 1.05), False):
        folder = start("crystal", "later", "-C", "logs", BSEQptR=(1, 3), KfnQP_E=scissor)
        assert ["The later one is used" in case["warnings"][0] for case in check_every_q(folder, "later")] == [True] * 3
    start("crystal", "later", "-C", "logs", KfnQP_E=(2.0, 1.0, 1.0))
    (warning,) = jobs.run({"yambo": folder / "later"}, 2)["warnings"]
    assert "Q1 has a scissor of 2 eV, and Q2 has no scissor" in warning
    assert jobs.run({"yambo": folder / "later", "scissor": 2}, 2)["warnings"] == []


def test_a_kernel_under_later_quasiparticles_with_dipoles_in_their_folder(start):
    gw = dict.fromkeys(("gw0", "ppa", "dyson", "HF_and_locXC", "em1d"), True) | {"DysSolver": "n"}
    gw |= {"BndsRnXp": (1, 8), "NGsBlkXp": (1, "Ry"), "GbndRnge": (1, 8)}
    folder = start("crystal", "first", BSEmod="resonant")
    for name, top in (("gw", 6), ("few", 5)):
        (folder / f"{name}.in").write_text(yambo.input_text(gw | {"QPkrange": (1, 3, 2, top)}))
        yambo.succeed("yambo", "-F", f"{name}.in", "-J", name, cwd=folder)
    corrected = {"BSEmod": "resonant", "KfnQP_E": False, "KfnQPdb": "E Z < gw/ndb.QP"}
    start("crystal", "own,gw", **corrected)
    assert not (folder / "own/ndb.dipoles").exists()
    assert check_every_q(folder, "own")[0]["warnings"] == []
    start("crystal", "first", **corrected | {"KfnQPdb": "E < gw/ndb.QP"})
    assert "the quasiparticles in gw/ndb.QP" in check_every_q(folder, "first")[0]["warnings"][0]
    start("crystal", "first", **corrected | {"KfnQPdb": "E < few/ndb.QP"})  # Yambo fits the band that this lacks
    with pytest.raises(bsempi.InputError, match=r"cannot tell.*--scissor"):
        bsempi.Problem.from_file(folder / "first/ndb.BS_PAR_Q1")


def test_two_spin_channels_under_later_scissors(start):
    start("magnet", "spins")
    folder = start("magnet", "spins", KfnQP_E=False, KfnQP_up_E=(5.0, 1.1, 1.0), KfnQP_dn_E=(4.0, 1.0, 1.0))
    assert "for spin down 4 eV" in check_every_q(folder, "spins")[0]["warnings"][0]
    start("magnet", "spins", KfnQP_E=(5.0, 1.0, 1.0))
    assert "a scissor of 5 eV, which" in check_every_q(folder, "spins")[0]["warnings"][0]
    (folder / "spins.in").unlink()  # the report does not repeat this scissor
    with pytest.raises(bsempi.InputError, match="cannot tell"):
        bsempi.Problem.from_file(folder / "spins/ndb.BS_PAR_Q1")


def test_magnons_at_two_momenta(start):
    folder = start("magnet", "magnons", BSEprop="magn", BSEmod="retarded", BSEQptR=(1, 2))
    for case in jobs.run({"yambo": folder / "magnons"}, 5)["cases"]:
        with h5py.File(folder / f"magnons/ndb.BS_diago_{case['name']}") as file:
            np.testing.assert_allclose(case["eigenvalues"], np.sort(file["BS_Energies"][:, 0])[:5], atol=1e-12)
        assert ("magnons" in case["warnings"][0], "oscillator_strengths" in case) == (True, False)


def test_triplets_whose_coupling_is_truly_zero(start):
    assert (
        check_every_q(start("crystal", "triplets", BSENGexx=(0, "RL"), WehCpl=False), "triplets")[0]["warnings"] == []
    )


def test_a_kernel_in_chunks_with_zeros_at_its_end_or_in_its_middle(tmp_path):
    """From n = 512 on, Yambo stores it in chunks. BSehWind gives true zeros, which must pass."""
    folder = yambo.ground_state(tmp_path, 3, bands=10)
    kernel_only = QUICK | {"bss": False, "BSEBands": (1, 9), "BndsRnXs": (1, 9)}
    for job, window in (("narrow", (10.0, 10.0)), ("whole", False)):
        yambo.start(folder, job, BSehWind=window, **kernel_only)
        kernel = folder / job / "ndb.BS_PAR_Q1"
        assert bsempi.Problem.from_file(kernel).n == 540
    with h5py.File(kernel) as file:
        middle = file["BSE_COUPLING"].id.get_chunk_info_by_coord((0, 0, 0)).byte_offset + 16 * 512 * 500
    whole = kernel.read_bytes()
    for start, stop in ((middle, middle + 4096), *((len(whole) - 2**20 * size, len(whole)) for size in (4, 9, 20))):
        kernel.write_bytes(whole[:start] + bytes(stop - start) + whole[stop:])
        with pytest.raises(bsempi.InputError, match="unfinished or damaged"):
            bsempi.Problem.from_file(kernel)
