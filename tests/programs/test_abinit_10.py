"""conda-forge's Abinit, with PAW."""

import os
import re
import shutil

import numpy as np
import pytest

import bsempi
from tests.support import processes
from tests.support.reference import ROOT

ABINIT = os.environ.get("BSEMPI_TEST_ABINIT")
pytestmark = pytest.mark.skipif(not ABINIT, reason="needs Abinit 10, which .ci/programs installs")


def abinit(folder, text):
    (folder / "silicon.abi").write_text(text)
    done = processes.run(["env", "-i", "PATH=/usr/bin:/bin", "OMP_NUM_THREADS=1", ABINIT, "silicon.abi"], cwd=folder)
    assert done.returncode == 0, done.stdout[-2000:]


def test_paw_and_a_rerun_without_coupling(tmp_path):
    shutil.copytree(ROOT / "configs/silicon", tmp_path, dirs_exist_ok=True)
    text = (tmp_path / "silicon.abi").read_text().replace('"14si.pspnc"', '"Si.xml"\npawecutdg 12')
    abinit(tmp_path, text)
    report = processes.cli("run", "silicon.yaml", cwd=tmp_path)
    table = np.loadtxt(tmp_path / "silicono_DS3_EXC_MDF")
    theirs = table[:, 1:13:2] + 1j * table[:, 2:13:2]
    ours = bsempi.load_result(tmp_path / "out/silicon").dielectric_function
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=3e-6 * abs(theirs).max())
    assert report["warnings"] == []
    gap = re.search(r"GW  direct gap +(\S+)", (tmp_path / "silicon.abo").read_text())[1]
    assert report["gap"] * 27.211386 == pytest.approx(float(gap), abs=0.006)
    assert report["leading_transitions"][0][0]["k_reduced"] == pytest.approx([0.065, 0.135, 0.195])

    abinit(tmp_path, text.replace("bs_coupling3 1", "bs_coupling3 0"))
    (warning,) = processes.cli("run", "silicon.yaml", "--overwrite", cwd=tmp_path)["warnings"]
    assert "silicono_DS3_BSC is used as B, but it seems to be left over" in warning
