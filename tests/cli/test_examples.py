"""`bsempi example`, and the tutorial that starts from it."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy import io

import bsempi
from bsempi._cli.main import main
from tests.support import processes, reference
from tests.support.reference import ROOT

NAMES = sorted(path.stem for path in (ROOT / "configs").rglob("*.yaml"))


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files_here():
    return sorted(str(path) for path in Path().rglob("*") if path.is_file())


def test_the_list_names_every_job_and_writes_nothing(capsys):
    assert main(["example", "--json"]) == 0
    examples = json.loads(capsys.readouterr().out)["examples"]
    assert [example["name"] for example in examples] == NAMES
    assert all(len(example["summary"].split()) > 3 for example in examples) and not files_here()


@pytest.mark.case_sweep
@pytest.mark.parametrize("name", ["blocks", "omega", "hamiltonian", "bsepack", "spd", "sweep"])
def test_an_example_runs_by_the_method_that_check_names(name):
    written = processes.cli("example", name)
    assert sorted(written["files"]) == files_here()
    planned, report = processes.cli("check", written["job"])["cases"], processes.cli("run", written["job"])
    assert report["converged"]
    assert [case["method"] for case in planned] == [case["method"] for case in report.get("cases", [report])]


def test_only_the_data_of_that_job_is_written(capsys):
    assert main(["example", "silicon"]) == main(["example", "omega"]) == 0
    assert files_here() == ["data/chain_omega.mtx", "omega.yaml", "silicon.abi", "silicon.yaml"]
    assert "abinit silicon.abi; bsempi run silicon.yaml" in capsys.readouterr().out


def test_a_file_of_the_users_is_never_replaced(capsys):
    Path("data").mkdir()
    Path("data/chain_b.mtx").write_text("mine")
    assert main(["example", "blocks"]) == 2
    assert "data/chain_b.mtx exists" in capsys.readouterr().err
    assert files_here() == ["data/chain_b.mtx"] and Path("data/chain_b.mtx").read_text() == "mine"
    Path("data/chain_b.mtx").unlink()
    assert main(["example", "blocks"]) == main(["example", "blocks"]) == 0


@pytest.mark.parametrize(("name", "words"), [("block", "Did you mean blocks?"), ("../pyproject", "The examples are")])
def test_an_unknown_name_is_refused(capsys, name, words):
    assert main(["example", name]) == 2
    assert words in capsys.readouterr().err and not files_here()


@pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")
def test_the_tutorial():
    """Its commands run as they stand, and each line of the output that it shows is printed."""
    page, printed = (ROOT / "docs/tutorial.md").read_text(), ""
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.S)).splitlines():
        words = shlex.split(line, comments=True)
        ranks = int(words[2]) if words[0] == "mpiexec" else None
        done = processes.python("-m", *words[words.index("bsempi") :], ranks=ranks)
        assert done.returncode == 0, done.stderr
        printed += done.stderr + done.stdout
    for line in "".join(re.findall(r"```text\n(.*?)```", page, re.S)).splitlines():
        assert re.search(".*".join(r"\s*".join(map(re.escape, part.split())) for part in line.split("…")), printed), (
            line
        )
    A, B = (io.mmread(f"data/chain_{name}.mtx").toarray() for name in "ab")
    states = bsempi.load_result("spectrum").eigenvalues
    np.testing.assert_allclose(states, reference.eigenvalues(A, B)[:3], rtol=1e-12)
    assert Path("spectrum/spectrum.csv").exists() and Path("spectrum/plot.png").exists()
