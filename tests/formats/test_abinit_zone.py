"""The k-points, bands and gap of a kernel, against what Abinit itself prints."""

import re
import shutil

import numpy as np
import pytest

import bsempi
from bsempi._formats import abinit
from tests.support import hosts, jobs, processes
from tests.support.reference import DATA, ROOT, needs_data

pytestmark = hosts.needs_complex
SHIFTED = "ngkpt 2 2 2   nshiftk 1   shiftk 0.13 0.27 0.39   chksymbreak 0"
FOUR_SHIFTS = "nshiftk 4   shiftk 0.5 0.5 0.5  0.5 0 0  0 0.5 0  0 0 0.5"


@pytest.mark.skipif(not shutil.which("abinit"), reason="needs Debian's abinit and abinit-data")
@pytest.mark.case_sweep
@pytest.mark.parametrize(
    "grid",
    [
        "ngkpt 3 3 3   nshiftk 1   shiftk 0 0 0",
        "ngkpt 3 3 3   nshiftk 1   shiftk 0 0 0   chksymbreak 0",
        "ngkpt 2 3 2   nshiftk 1   shiftk 0.5 0 0.5   chksymbreak 0",
        f"ngkpt 2 2 2   {FOUR_SHIFTS}   chksymbreak 0",
    ],
    ids=["by stars", "along the grid", "broken symmetry", "four shifts"],
)
def test_the_k_points_and_the_gap_are_abinits(tmp_path, grid):
    text = (ROOT / "configs/silicon/silicon.abi").read_text().replace(SHIFTED, f"{grid}   prtvol3 1")
    for old, new in (
        ("ndtset 4", "ndtset 3"),
        ("nband 7   bs_loband 2", "nband 5   bs_loband 2"),
        ("coupling3 1", "coupling3 0"),
    ):
        text = text.replace(old, new)
    (tmp_path / "silicon.abi").write_text(text)
    done = processes.run(
        ["env", "-i", "PATH=/usr/bin:/bin", "OMP_NUM_THREADS=1", "abinit", "silicon.abi"], cwd=tmp_path
    )
    assert done.returncode == 0, done.stdout[-1500:]
    listing = done.stdout.partition("points in the full Brillouin Zone.")[2].partition("====")[0]
    theirs = np.array(re.findall(r"(?m)^ +\d+\) +(\S+) +(\S+) +(\S+) *$", listing), float)
    ours = abinit.open_kernel(tmp_path / "silicono_DS3_BSR").k_points()
    np.testing.assert_allclose((ours - theirs + 0.25) % 1, 0.25, atol=1e-4)

    summary = jobs.run({"abinit": tmp_path / "silicono_DS3_BSR"}, 2, tmp_path / "o")
    gap = float(re.findall(r"Minimum direct gap = +(\S+)", done.stdout.partition("QP band structure")[2])[0])
    table = np.genfromtxt(tmp_path / "o/eigenvalues.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["binding_energy_eV"], gap - table["energy_eV"], atol=1e-4)
    leading = summary["leading_transitions"][0][0]
    np.testing.assert_allclose(leading["k_reduced"], ours[leading["k"] - 1], atol=1e-12)


@needs_data
def test_two_spin_channels_have_their_own_bands(tmp_path):
    """The header has five electrons of one spin and three of the other, but each spin has 3 × 3 transitions."""
    crystal = abinit.open_kernel(path := DATA / "abinit/si_spin2/si_spin2o_DS3_BSR")
    for spin, top in ((1, 4), (2, 4)):
        pairs = {(v, c) for _, v, c, _ in crystal.labels[crystal.labels[:, 3] == spin].tolist()}
        assert pairs == {(v, c) for v in range(2, top + 1) for c in range(top + 1, 8)}
    summary = jobs.run({"abinit": path}, 1, tmp_path)
    assert "gap" not in summary
    k = bsempi.load_result(tmp_path).transitions["k_reduced"]
    np.testing.assert_allclose((2 * k - [0.11, 0.21, 0.31] + 0.5) % 1, 0.5, atol=1e-12)
