"""The files of Yambo itself: from its kernel to its own spectrum, and back to ypp."""

import h5py
import numpy as np
import pytest

import bsempi
from tests.support import compiled, processes, yambo
from tests.support.yambo import HARTREE

pytestmark = yambo.needs_yambo
CURVE = "--broadening", 0.15 / HARTREE, "--range", 0, 15 / HARTREE, "--points", 301


@pytest.fixture(scope="module")
def sic(tmp_path_factory):
    return yambo.ground_state(tmp_path_factory.mktemp("sic"), 2)


def solve_all(folder, job, *more, **keywords):
    with h5py.File(kernel := folder / job / "ndb.BS_PAR_Q1") as file:
        n = len(file["BSE_RESONANT"])
    out = folder / f"ours-{job}"
    report = processes.cli("solve", "--yambo", kernel, "--nev", n, *CURVE, "--out", out, *more, **keywords)
    return report, bsempi.load_result(out).dielectric_function


def check(folder, job, theirs):
    report, epsilon = solve_all(folder, job, "--overwrite")
    np.testing.assert_allclose(report["eigenvalues"], theirs.energies[theirs.energies > 0], rtol=0, atol=1e-7)
    np.testing.assert_allclose(epsilon[:, 0], theirs.epsilon, rtol=0, atol=3e-5 * abs(theirs.epsilon).max())
    assert report["warnings"] == []


@pytest.mark.parametrize(
    ("job", "changes"),
    [
        ("coupled", {}),
        ("resonant", {"BSEmod": "resonant"}),
        ("retarded", {"BSEmod": "retarded"}),
        ("full", {"Lkind": "full", "BLongDir": (0.0, 1.0, 1.0)}),
        ("hot", {"ElecTemp": (0.8, "eV"), "BSEmod": "resonant"}),
        ("renormalized", {"KfnQP_Z": (0.8, 0.0), "BSEmod": "resonant"}),
    ],
)
def test_the_spectrum_is_yambos(sic, job, changes):
    check(sic, job, yambo.run(sic, job, **changes))


@pytest.mark.parametrize(
    ("system", "bands"),
    [("noncolin=.true.", {"BSEBands": (7, 10), "BndsRnXs": (1, 12)}), ("nosym=.true., noinv=.true.", {})],
    ids=["spinors", "no symmetry"],
)
def test_other_ground_states(tmp_path, system, bands):
    folder = yambo.ground_state(tmp_path, 2, system)
    check(folder, "job", yambo.run(folder, "job", **bands))


@pytest.mark.parametrize(
    ("changes", "words"), [({"Gauge": "velocity"}, "velocity gauge"), ({"KfnQP_Wc": (0.3, 0.0, 0.0)}, "lifetimes")]
)
def test_what_the_spectrum_leaves_out_gets_a_warning(sic, changes, words):
    yambo.run(sic, job := words.split()[0], BSEmod="resonant", **changes)
    assert [words in warning for warning in solve_all(sic, job)[0]["warnings"]] == [True]


@pytest.mark.parametrize(("mode", "ranks"), [("coupling", 2), ("resonant", None)])
def test_ypp_and_yambo_read_our_excitons(sic, mode, ranks):
    def analysed():
        """The strength up to each energy, and the weights of the transitions in the lowest state."""
        for old in sic.glob(f"o-{job}.exc*"):
            old.unlink()
        yambo.succeed("ypp", "-e", "s", "-J", job, cwd=sic)
        energy, strength, index = np.loadtxt(next(sic.glob(f"o-{job}.exc*E_sorted")))[:, :3].T
        lowest = int(index[energy > 0][0])
        # ypp merges near states by their places in the file, and Yambo's own are not sorted. So none is merged.
        asked = {"excitons": True, "amplitude": True, "States": f"{lowest} - {lowest}", "BSQindex": 1}
        (sic / "ypp.in").write_text(yambo.input_text(asked | {"Degen_Step": ("0.000001", "eV")}))
        yambo.succeed("ypp", "-F", "ypp.in", "-J", job, cwd=sic)
        curve = np.exp(-np.square(np.linspace(0, 20, 50)[:, None] - energy)) @ strength
        return curve / curve.max(), np.loadtxt(next(sic.glob(f"o-{job}.exc*amplitude_at_{lowest}")))

    theirs = yambo.run(sic, job := f"ypp{mode}", BSEmod=mode)
    expected, path = analysed(), sic / job / "ndb.BS_diago_Q1"
    before = path.read_bytes()
    refused = processes.cli(
        "solve", "--yambo", sic / job / "ndb.BS_PAR_Q1", "--nev", 2, "--write-yambo", sic / job, code=2
    )
    assert "--overwrite" in refused["error"]
    assert path.read_bytes() == before

    solve_all(sic, job, "--write-yambo", sic / job, "--overwrite", ranks=ranks)
    written = path.read_bytes()
    for ours, own in zip(analysed(), expected, strict=True):
        np.testing.assert_allclose(ours, own, rtol=0, atol=2e-3 * abs(own).max())
    again = yambo.run(sic, job, keep_excitons=True, BSEmod=mode)
    assert path.read_bytes() == written != before
    np.testing.assert_allclose(again.epsilon, theirs.epsilon, rtol=0, atol=3e-5 * abs(theirs.epsilon).max())


def test_the_recipe_in_the_docs(sic):
    (sic / "bse.in").write_text(compiled.examples("crystals.md", "text")[0])
    yambo.succeed("bash", "-ec", compiled.examples("crystals.md", "sh")[0], cwd=sic)
    stored = bsempi.load_result(sic / "excitons")
    listed = np.loadtxt(next(sic.glob("o-bse.exc*E_sorted")))[:, 0]
    np.testing.assert_allclose(listed[listed > 0], stored.eigenvalues * HARTREE, rtol=1e-6)
    assert (stored.summary["warnings"], stored.dielectric_function.shape[1]) == ([], 3)


def test_yambo_takes_a_tamm_dancoff_result_of_a_coupled_kernel_for_one(sic):
    yambo.start(sic, "both")
    solve_all(sic, "both", "--tamm-dancoff", "--write-yambo", sic / "ours")
    ours, written = bsempi.load_result(sic / "ours-both"), (path := sic / "ours/ndb.BS_diago_Q1").read_bytes()
    theirs = yambo.run(sic, "ours", keep_excitons=True, BSEmod="retarded")
    assert path.read_bytes() == written
    np.testing.assert_allclose(theirs.epsilon, ours.dielectric_function[:, 0], atol=3e-5 * abs(theirs.epsilon).max())


@pytest.mark.parametrize("mode", ["resonant", "coupling"])
def test_excitons_at_a_finite_momentum_keep_their_intensities(sic, mode):
    settings = {"BSEQptR": (2, 2), "BSEmod": mode}
    theirs, path = yambo.run(sic, job := f"finite{mode}", **settings), sic / job / "ndb.BS_diago_Q2"
    before, positive = path.read_bytes(), theirs.energies[theirs.energies > 0]
    words = "solve", "--yambo", sic / job / "ndb.BS_PAR_Q2", "--write-yambo", sic / job, "--overwrite", "--nev"
    assert processes.cli(*words, len(positive))["warnings"] == []
    written = path.read_bytes()
    again = yambo.run(sic, job, keep_excitons=True, **settings)
    assert path.read_bytes() == written != before
    np.testing.assert_allclose(again.epsilon, theirs.epsilon, rtol=0, atol=3e-5 * abs(theirs.epsilon).max())
    yambo.succeed("ypp", "-e", "s", "-b", 2, "-J", job, cwd=sic)
    listed = np.loadtxt(next(sic.glob(f"o-{job}.exc*E_sorted")), usecols=0)
    np.testing.assert_allclose(listed[listed > 0], positive * HARTREE, rtol=1e-6)


def test_a_few_excitons_at_a_finite_momentum_for_ypp(sic):
    theirs = yambo.run(sic, "finite", BSEQptR=(2, 2), BSEmod="resonant").energies
    (sic / "finite/ndb.BS_diago_Q2").unlink()
    words = "--yambo", sic / "finite/ndb.BS_PAR_Q2", "--nev", 5, "--write-yambo", sic / "finite"
    assert ["no intensities" in warning for warning in processes.cli("solve", *words)["warnings"]] == [True]
    yambo.succeed("ypp", "-e", "s", "-b", 2, "-J", "finite", cwd=sic)
    listed = np.loadtxt(next(sic.glob("o-finite.exc*E_sorted")), usecols=0)
    np.testing.assert_allclose(listed, theirs[:5] * HARTREE, rtol=1e-6)
