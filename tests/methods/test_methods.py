"""Every method and preconditioner against LAPACK, and what an iteration may cost."""

from itertools import count

import numpy as np
import pytest
from scipy import sparse

import bsempi
from bsempi._methods.convergence import ConvergenceCurve
from bsempi._methods.lobpcg.basis import Basis
from bsempi._preconditioners.selection import BY_NAME
from bsempi._problem.pencils import pencil_of
from tests.support import hosts, matrices, reference
from tests.support.hosts import both_fields
from tests.support.methods import LOBPCG, all_methods

pytestmark = pytest.mark.mpi


@both_fields
@all_methods
@pytest.mark.parametrize("storage", ["dense", "callback"])
@pytest.mark.iterates
def test_each_method_finds_the_lowest_pairs(real, method, storage):
    A, B = matrices.dominant(90, real=real)
    result = bsempi.solve(hosts.problem(A, B, storage), 6, method=method)
    reference.check(A, B, result)
    assert method in ("auto", "default") or result.method.startswith(method)


@both_fields
@pytest.mark.parametrize("orthogonalization", ["cgs2", "mgs2"])
def test_gram_schmidt_can_replace_svqb(real, orthogonalization):
    A, B = matrices.dominant(50, real=real)
    options = {"method": "cihl", "orthogonalization": orthogonalization, "block_size": 4}
    reference.check(A, B, bsempi.solve(bsempi.Problem.from_blocks(A, B), 2, **options))


@both_fields
@pytest.mark.parametrize("preconditioner", BY_NAME)
def test_each_preconditioner_converges_and_is_named(real, preconditioner):
    A, B = matrices.banded(70, real=real, mass=0.5)
    result = bsempi.solve(hosts.problem(A, B, "sparse"), 3, preconditioner=preconditioner)
    reference.check(A, B, result)
    assert ("factor" if preconditioner == "auto" else preconditioner) in result.preconditioner


@both_fields
@pytest.mark.parametrize("preconditioner", ["diagonal", "block-diagonal", "cholesky", "factor"])
def test_the_papers_preconditioners_are_the_stated_inverses(real, preconditioner):
    A, B = matrices.dominant(20, real=real, coupling=0.9)
    pencil = pencil_of(bsempi.Problem.from_blocks(A, B), 1e-14, tamm_dancoff=False)
    R = pencil.space.random(2, 0)
    before = np.hstack([pencil.space.sites.gather(half) for half in R.halves()]).T
    BY_NAME[preconditioner](pencil, None).apply(R, np.ones(2), np.arange(2))
    after = np.hstack([pencil.space.sites.gather(half) for half in R.halves()]).T
    a, b = np.diag(A.diagonal()), np.diag(B.diagonal())
    blocks = {"diagonal": (a, 0 * b), "block-diagonal": (a, b), "cholesky": (A, 0 * B), "factor": (A, B)}[
        preconditioner
    ]
    np.testing.assert_allclose(matrices.omega(*blocks) @ after, before, atol=1e-13)


@both_fields
def test_auto_moves_on_to_a_factor_when_the_diagonal_is_slow(real):
    A, B = matrices.conditioned(80, 1e6, real=real)
    result = bsempi.solve(hosts.callback(A, B), 3)
    reference.check(A, B, result, rtol=1e-9)
    assert result.preconditioner.startswith("shifted-diagonal, then factor")


def test_auto_forms_no_matrix_where_memory_is_said_to_be_tight():
    problem = bsempi.Problem.from_blocks(*matrices.conditioned(80, 1e6, real=True), copy=False)
    assert bsempi.solve(problem, 3, max_iterations=60, raise_unconverged=False).preconditioner == "shifted-diagonal"


def test_auto_stays_distributed_when_a_factor_does_not_fit(monkeypatch):
    monkeypatch.setattr("bsempi._direct.interface.Direct.spare_memory", 0.0)
    A, B = matrices.banded(200, real=True, mass=0.01)
    result = bsempi.solve(hosts.problem(A, B, "sparse"), 3)
    reference.check(A, B, result)
    assert result.preconditioner == "multigrid"


@both_fields
@pytest.mark.parametrize("method", ["adaptive", "cihl", "omega-ihl"])
@pytest.mark.parametrize("error", [1e-9, 1e-4])
def test_an_early_error_in_the_known_gram_entries_does_not_stall_the_iteration(real, method, error, monkeypatch):
    A, B = matrices.dominant(120, real=real)
    problem = bsempi.Problem.from_blocks(A, B)
    exact, project, calls = bsempi.solve(problem, 6, method=method), Basis.gram_matrices, count()

    def project_badly_once(self, *, precise):
        G, K = project(self, precise=precise)
        return G + error * (next(calls) == 3) * np.cos(np.add.outer(*[np.arange(G.shape[1])] * 2)), K

    monkeypatch.setattr(Basis, "gram_matrices", project_badly_once)
    result = bsempi.solve(problem, 6, method=method)
    reference.check(A, B, result)
    assert result.iterations <= exact.iterations + 30


@pytest.mark.parametrize("method", LOBPCG[:3])
@pytest.mark.parametrize("nev", [2, 20])
def test_an_ordinary_iteration_has_one_product_and_at_most_eight_reductions(method, nev):
    problem = bsempi.Problem.from_blocks(*matrices.dominant(300, real=True))
    seen = []
    result = bsempi.solve(
        problem, nev, method=method, monitor=lambda _: seen.append(problem._operator.comm.profile.counts.copy())
    )
    steps = {
        key: np.diff([counts[key] for counts in seen])
        for key in ("reductions", "operator_applications", "operator_vectors")
    }
    assert np.quantile(steps["reductions"], 0.75) <= 8
    assert np.quantile(steps["operator_applications"], 0.75) == 1
    assert steps["operator_vectors"][-2] < steps["operator_vectors"][0]  # soft locking
    assert result.counts["reductions"] >= seen[-1]["reductions"]
    assert result.timings["total"] == pytest.approx(sum(result.timings.values()) / 2)


def test_the_variants_use_their_inner_products():
    problem = bsempi.Problem.from_blocks(*matrices.conditioned(120, 1e7, real=True))
    used = {
        method: [
            record.inner_product for record in bsempi.solve(problem, 8, method=method, raise_unconverged=False).history
        ]
        for method in LOBPCG[:3]
    }
    assert set(used["cihl"]) == {"C"}
    assert set(used["omega-ihl"]) == {"Omega"}
    assert used["adaptive"] == sorted(used["adaptive"])
    assert used["adaptive"][0] == "C"


@pytest.mark.parametrize(
    ("exponents", "switch"),
    [
        (np.arange(0, -13, -1.0), False),
        ([*np.arange(0, -12, -1.0), -9.5], True),
        ([*np.arange(0, -12, -1.0), -11.1, -11.2, -11.3, -11.4, -11.5], True),
        ([0, -1, -2, -1], False),
    ],
    ids=["straight", "rising", "flattening", "rising but early"],
)
def test_the_slope_rule(exponents, switch):
    curve = ConvergenceCurve(None)
    curve.largest = list(10.0 ** np.array(exponents))
    assert curve.off_course() == switch


def test_adaptive_switches_when_the_slope_rule_says_so(monkeypatch):
    monkeypatch.setattr(ConvergenceCurve, "off_course", lambda self: len(self.largest) == 4)
    A, B = matrices.dominant(90, real=True)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 4)
    reference.check(A, B, result)
    assert [record.inner_product for record in result.history[3:6]] == ["C", "Omega", "Omega"]


@pytest.mark.parametrize(("target", "counter"), [("S", "reorthogonalizations"), ("OS", "refreshes")])
def test_the_probes_notice_a_damaged_basis(monkeypatch, target, counter):
    update, calls = Basis.update, []

    def damaged(self, *args, **keywords):
        update(self, *args, **keywords)
        calls.append(0)
        if len(calls) == 6 and target == "S":
            self.S.local[1] += 1e-5 * self.S.local[0]
            self.OS.local[1] += 1e-5 * self.OS.local[0]
        elif len(calls) == 6:
            self.OS.local[1] += 1e-7 * self.space.random(1, 0).local[0]

    monkeypatch.setattr(Basis, "update", damaged)
    A, B = matrices.dominant(90, real=True)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 4, tol=1e-12, method="cihl")
    reference.check(A, B, result, tol=1e-12)
    assert result.counts[counter] >= 1


@both_fields
def test_a_warm_start_saves_iterations(real):
    A, B = matrices.dominant(150, real=real)
    cold = bsempi.solve(bsempi.Problem.from_blocks(A, B), 5)
    moved = A + 1e-8 * matrices.dominant(150, real=real, seed=1)[0]
    for initial in (cold, cold.gather(), (cold.X, cold.Y)):
        warm = bsempi.solve(bsempi.Problem.from_blocks(moved, B), 5, initial=initial)
        reference.check(moved, B, warm)
        assert warm.iterations < 0.75 * cold.iterations


@both_fields
def test_the_dense_method_on_a_larger_problem(real):
    A, B = matrices.dominant(320, real=real)
    reference.check(A, B, bsempi.solve(bsempi.Problem.from_blocks(A, B), 7, method="dense"))


def test_the_method_auto_goes_by_size_and_sparsity():
    def chosen(A, B, nev):
        return bsempi.solve(bsempi.Problem.from_blocks(A, B), nev, method="auto").method

    assert chosen(*matrices.dominant(60, real=True), 3) == "dense"
    assert chosen(*matrices.dominant(1200, real=True), 3) == "adaptive"
    assert chosen(*map(sparse.csr_matrix, matrices.banded(900, real=True, mass=1e-4)), 3) == "lanczos"


@both_fields
@pytest.mark.parametrize("variant", ["shao", "gruning", "projected"])
def test_slepcs_variants_share_our_normalization(real, variant):
    pytest.importorskip("slepc4py")
    A, B = matrices.dominant(100, real=real)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 4, method="slepc", slepc_variant=variant, tol=1e-11)
    reference.check(A, B, result, tol=1e-11)
    assert result.method == "slepc"


@pytest.mark.iterates("adaptive")
def test_a_cluster_wider_than_the_block_enlarges_it():
    values = np.concatenate([[1.0], 2 + 1e-7 * np.arange(12), np.linspace(3, 4, 100)])
    A, B = matrices.with_spectrum(values, real=True)
    result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 3)
    reference.check(A, B, result)
    assert result.counts["block_enlargements"] >= 1
