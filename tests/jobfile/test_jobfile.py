import pytest

from bsempi import InputError
from bsempi._jobfile import parser
from tests.support.reference import ROOT

JOB = "# Å\nproblem:\n  a: in/A.npy\n  b: in/B.h5:/B\nsolver:\n  nev: 3\n  tol: 1e-14\n  method: omega-ihl\n"


def load(folder, text, *overrides):
    (folder / "job.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return parser.load(folder / "job.yaml", list(overrides))


@pytest.mark.parametrize(
    "text",
    [
        *(JOB.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        JOB.replace("\n", "\r\n"),
        JOB.replace("\n", "\n\n"),
        JOB.replace("1e-14", "1.0D-14"),
        JOB.replace("1e-14", "'1E-14'"),
        JOB.replace("omega-ihl", "Omega_IHL"),
        JOB + "output:\n",
        JOB.replace(" ", "\xa0"),
    ],
)
def test_a_job_as_people_save_it(tmp_path, text):
    (case,) = load(tmp_path, text)
    assert (case.job.solver.nev, case.job.solver.tol, case.job.solver.method) == (3, 1e-14, "omega-ihl")
    assert (case.job.problem.a, case.job.problem.b) == (f"{tmp_path}/in/A.npy", f"{tmp_path}/in/B.h5:/B")
    assert case.job.output.directory == "out/job"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("method", "metod", "solver.metod: unknown key. Did you mean `method`"),
        ("solver", "Solver", "Did you mean `solver`"),
        ("  nev: 3\n", "  nev: 3\nnev: 4\nx:\n", "Did you mean `solver.nev`"),
        ("  nev: 3\n", "", "solver.nev: this key is missing"),
        ("nev: 3", "nev: 3\n  nev: 4", 'line 7.*duplicate key "nev"'),
        ("nev: 3", "nev: 2.5", "solver.nev: it must be a valid integer"),
        ("nev: 3", "nev: true", "solver.nev: it must be a number"),
        ("1e-14", "-1", "solver.tol: it must be greater than 0"),
        ("1e-14", "1,5e-14", "solver.tol"),
        ("omega-ihl", "omega", "method must be one of adaptive"),
        ("  a: in/A.npy\n", "", "exactly one of: a and b"),
        ("  a: in/A.npy\n  b: in/B.h5:/B\n", "  model: {name: hbn, n: 4}\n", "needs `grid`"),
        ("  nev", "\tnev", "spaces, not tabs"),
        ("nev: 3", "nev: !!python/object/apply:os.getpid []", "without tags"),
        ("solver:", "checkpoint: {wall_time: '1:30'}\nsolver:", "HH:MM:SS"),
        ("solver:", "sweep: {solver.nev: 3}\nsolver:", "map keys to lists"),
        (JOB, "[]", "a job is a mapping"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_fix(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"job.yaml.*{message}"):
        load(tmp_path, JOB.replace(old, new))


def test_overrides(tmp_path):
    (case,) = load(
        tmp_path, JOB, "solver.nev=20", "solver.tol=1d-9", "checkpoint.wall_time=1-01:00:30", "output.directory=7"
    )
    assert (case.job.solver.nev, case.job.solver.tol, case.job.checkpoint.wall_time) == (20, 1e-9, 90030)
    assert case.job.output.directory == "7"
    for override, message in (
        ("solver.nve=2", "Did you mean `nev`"),
        ("nev", "must look like"),
        ("solver.nev.x=1", "cannot set"),
    ):
        with pytest.raises(InputError, match=message):
            load(tmp_path, JOB, override)


def test_a_list_and_a_sweep_make_named_cases(tmp_path):
    text = "problem: [{spd: a, name: one}, {spd: b}]\nsolver: {nev: 1}\nsweep: {solver.nev: [2, 3]}\n"
    cases = load(tmp_path, text, "problem.2.ordering=xpxp", "problem.repair=true")
    assert [case.name for case in cases] == ["001-one-nev=2", "002-one-nev=3", "003-nev=2", "004-nev=3"]
    assert [(case.job.problem.ordering, case.job.problem.repair) for case in cases[1:3]] == [
        ("xxpp", True),
        ("xpxp", True),
    ]
    assert [case.job.solver.nev for case in load(tmp_path, text, "solver.nev=9")] == [9, 9]


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
def test_the_shipped_jobs_are_valid(path):
    from bsempi._jobs.check import estimates

    assert all(case["bytes_per_rank"] > 0 for case in estimates(parser.load(path, []), 2))


@pytest.mark.parametrize("text", ["12_12_1", "007", "0.10", "2026-12-21", "true", "1e3", "MoS2 (strained)"])
def test_paths_and_names_are_text(tmp_path, text):
    job = JOB.replace("in/A.npy", f"{text}\n  name: {text}") + f"output: {{directory: {text}}}\n"
    overrides = (f"{key}={text}" for key in ("problem.a", "problem.name", "output.directory"))
    for (case,) in (load(tmp_path, job), load(tmp_path, JOB, *overrides)):
        assert (case.job.problem.a, case.job.problem.name) == (str(tmp_path / text), text)
        assert case.job.output.directory == text
    assert load(tmp_path, JOB, f"sweep.problem.b=[{text}]")[0].job.problem.b == str(tmp_path / text)


def test_variables_and_the_home_folder_expand(tmp_path, monkeypatch):
    monkeypatch.setenv("SCRATCH", "/scratch/me")
    monkeypatch.setenv("HOME", "/home/me")
    monkeypatch.delenv("UNSET", raising=False)
    for typed, meant in {
        "$SCRATCH/run1": "/scratch/me/run1",
        "${SCRATCH}2": "/scratch/me2",
        "~": "/home/me",
        "run #2": "run #2",
        "cost$$US": "cost$US",
        "'a: b'": "a: b",
    }.items():
        assert load(tmp_path, JOB, f"output.directory={typed}")[0].job.output.directory == meant
    assert load(tmp_path, JOB.replace("in/B", "$SCRATCH/B"))[0].job.problem.b == "/scratch/me/B.h5:/B"
    with pytest.raises(InputError, match=r"variable UNSET .* is not set"):
        load(tmp_path, JOB, "output.directory=$UNSET/run1")


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(10))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "over 100,000 values"),
        ("solver: &s [*s]", "inside what it stands for"),
        ("solver: " + "[" * 5000, "more than 20 deep"),
        ("a0: &a0 []\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(900)), "more than 20 deep"),
        ("#" * 2**21, "longer than"),
        (JOB + "sweep: {" + ", ".join(f"k{i}: [1, 2]" for i in range(60)) + "}", "more than 10000 cases"),
    ],
    ids=["aliases", "cycle", "nesting", "nesting by aliases", "size", "sweep"],
)
def test_a_job_beyond_the_limits_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_aliases_within_the_limits_work(tmp_path):
    cases = load(tmp_path, "problem: [&p {spd: m, repair: true}, {<<: *p, spd: n}]\nsolver: {nev: 1}\n")
    assert [(case.job.problem.spd[-1], case.job.problem.repair) for case in cases] == [("m", True), ("n", True)]
