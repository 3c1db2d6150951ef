"""What is formed, gathered and factored: it is foreseen, named in the result, and freed."""

import json

import numpy as np
import pytest

import bsempi
from bsempi._direct.interface import Direct
from bsempi._parallel.runtime import PETSc
from tests.support import families, hosts, matrices, processes, reference
from tests.support.judge import problem_of

REQUESTS = {
    "lowest": {"nev": 5},
    "windows": {"nev": 70},
    "all": {"nev": 240},
    "auto": {"nev": 5, "method": "auto"},
    "above": {"nev": 3, "above": 1e-3},
    "interior": {"nev": 3, "above": "middle"},
    "range": {"up_to": "low"},
}


def options_for(name, values):
    energies = {"middle": values[60:62].mean(), "low": values[9:11].mean()}
    return {key: energies.get(value, value) for key, value in REQUESTS[name].items()}


@pytest.mark.mpi
@pytest.mark.parametrize("name", REQUESTS)
@pytest.mark.parametrize("kind", ["dense", "aij", "block-shell"])
@pytest.mark.direct
def test_without_a_copy_nothing_is_gathered(kind, name):
    A, B = matrices.dominant(240, real=True)
    values = reference.eigenvalues(A, B)
    problem = bsempi.Problem.from_blocks(hosts.mat(A, kind), hosts.mat(B, kind), diagonal=A.diagonal(), copy=False)
    options = options_for(name, values)
    result = bsempi.solve(problem, tol=1e-10, **options)
    wanted = values[(values > options.get("above", 0)) & (values <= options.get("up_to", np.inf))]
    np.testing.assert_allclose(result.eigenvalues, wanted[: options.get("nev")], rtol=1e-9)
    assert [result.counts.get(key, 0) for key in ("gathered_bytes", "factorizations")] == [0, 0]
    assert not any(step in result.method for step in ("forming", "gathering", "factoring", "dense"))


@pytest.mark.mpi
def test_gathering_is_counted_once_and_named(monkeypatch):
    monkeypatch.setenv("BSEMPI_ELPA", "off")  # with it, nothing is gathered
    A, B = matrices.dominant(240, real=True)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 3, method="adaptive", preconditioner="factor")
    several = hosts.WORLD.size > 1
    assert result.method == f"adaptive ({'gathering, ' * several}factoring)"
    assert result.counts.get("gathered_bytes", 0) == several * (A.nbytes + B.nbytes)


@pytest.mark.mpi
def test_the_probes_past_a_gap_share_one_gathered_matrix():
    A, B = matrices.dominant(400, real=True)
    A = A + np.diag(30.0 * (np.arange(400) >= 200))
    values = reference.eigenvalues(A, B)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 5, above=values[199] + 1, block_size=16)
    np.testing.assert_allclose(result.eigenvalues, values[200:205], rtol=1e-12)
    assert result.counts["factorizations"] > 3
    assert result.counts.get("gathered_bytes", 0) <= A.nbytes + B.nbytes


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{"method": "lanczos"}, {"above": 1e-4}, {"above": 3.0, "block_size": 16}], ids=str)
def test_factors_are_freed_when_the_solve_ends(options, monkeypatch):
    made, closed, own = [], [], Direct._owned

    def watched(self, inverse):
        close = inverse.close
        made.append(inverse)
        inverse.close = lambda: (closed.append(inverse), close())
        return own(self, inverse)

    monkeypatch.setattr(Direct, "_owned", watched)
    system = families.magnet(20, 2, 0.01, antiferromagnet=False)
    bsempi.solve(problem_of(system, "sparse"), 3, **{"preconditioner": "factor"} | options)
    assert made
    assert all(any(inverse is other for other in closed) for inverse in made)


@pytest.mark.mpi
@pytest.mark.iterates
@pytest.mark.parametrize("name", ["lowest", "windows", "above", "interior", "range"])
@pytest.mark.parametrize("storage", ["dense", "callback"])
def test_the_monitor_can_stop_every_iterative_route(storage, name):
    A, B = matrices.dominant(400, real=True)
    options, seen = options_for(name, reference.eigenvalues(A, B)), []
    problem = hosts.problem(A, B, storage)
    whole = bsempi.solve(problem, monitor=seen.append, tol=1e-8, **options)
    assert len(seen) > whole.iterations > 3
    assert ("shift-invert" in whole.method) == ((storage, name) == ("dense", "interior"))
    stopped = bsempi.solve(problem, monitor=lambda record: True, raise_unconverged=False, **options)
    assert (stopped.iterations, stopped.reason, stopped.converged) == (0, bsempi.Reason.STOPPED, False)


@pytest.mark.mpi
@pytest.mark.direct
@pytest.mark.parametrize("storage", ["dense", "callback"])
def test_the_monitor_sees_the_answer_of_the_direct_route(storage):
    A, B = matrices.dominant(240, real=True)
    seen = []
    result = bsempi.solve(hosts.problem(A, B, storage), 240, monitor=seen.append)
    assert ("dense" in result.method, len(seen)) == (True, 1)
    np.testing.assert_allclose(seen[0].eigenvalues, reference.eigenvalues(A, B), rtol=1e-11)


@pytest.mark.direct
def test_the_view_shows_the_plan_before_the_run(capsys):
    A, B = matrices.dominant(100, real=True)
    PETSc.Options().setValue("plan_view", None)
    try:
        result = bsempi.solve(hosts.callback(A, B), 30, options_prefix="plan_")
    finally:
        PETSc.Options().delValue("plan_view")
    text = capsys.readouterr().out
    assert 0 < text.index("form the shell as a matrix, from 100 products") < text.index(result.message)
    assert result.method.startswith("forming")


@hosts.needs_complex
def test_check_foresees_what_above_does_to_a_shell(tmp_path):
    job = tmp_path / "job.yaml"
    job.write_text("problem: {model: {name: hbn, grid: 48, matrix_free: true}}\nsolver: {nev: 5}\n")
    plain, interior = (
        json.loads(processes.python("-m", "bsempi", "check", job, "--json", *more).stdout)["cases"][0]
        for more in ([], ["solver.above=14"])
    )
    assert "formed_matrix" not in plain["parts"]
    assert interior["parts"]["formed_matrix"] == 32 * 48**4
    assert "form the shell" in interior["plan"][0]
