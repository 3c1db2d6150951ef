"""Inputs on which eigensolvers are known to miss a root, invent one, or lose a copy."""

import numpy as np
import pytest

import bsempi
from tests.support import hosts, matrices, reference
from tests.support.hosts import both_fields
from tests.support.methods import all_methods, lobpcg_methods

pytestmark = pytest.mark.mpi
FIELD = {"real": not hosts.COMPLEX_BUILD}


def solve(A, B, nev, storage="dense", **options):
    return bsempi.solve(hosts.problem(A, B, storage), nev, **options)


def site(a, b):
    return np.array([[a]], float), np.array([[b]], float)


@all_methods
@pytest.mark.parametrize("tol", [1e-6, 1e-14])
@pytest.mark.parametrize(("storage", "height"), [("dense", 10), ("dense", 1000), ("shell", 10)])
def test_a_root_hidden_behind_a_large_diagonal(method, tol, storage, height):
    hidden = height * np.eye(12) - (height - 0.8) / 12 * np.ones((12, 12))
    A, B = matrices.direct_sum(matrices.dominant(70, **FIELD), (hidden, 0 * hidden))
    result = solve(A, B, 3, storage, method=method, tol=tol)
    reference.check(A, B, result, tol=1.3 * tol, rtol=1e-8)
    assert result.eigenvalues[0] == pytest.approx(0.8)


@pytest.mark.case_sweep
@both_fields
@all_methods
@pytest.mark.parametrize(
    ("low", "nev"),
    [([1, *[2] * 6], 8), ([1, *[2] * 6], 4), ([1, 1 + 1e-11, 2, 2 + 1e-11], 3)],
    ids=["sixfold", "cut through", "1e-11 apart"],
)
def test_every_copy_is_found(real, method, low, nev):
    values = np.concatenate([low, np.linspace(3, 9, 100)])
    A, B = matrices.with_spectrum(values, real=real)
    reference.check(A, B, solve(A, B, nev, method=method), rtol=1e-13)


@all_methods
def test_omega_is_the_identity(method):
    A, B = np.eye(70), np.zeros((70, 70))
    reference.check(A, B, solve(A, B, 5, method=method))


@all_methods
@pytest.mark.parametrize("kind", ["identity", "1, 1, 1, 2", "stored as complex"])
@pytest.mark.direct
def test_williamson_gives_a_real_symplectic_basis(method, kind):
    values = {"identity": np.ones(45), "1, 1, 1, 2": np.array([1, 1, 1, 2.0]), "stored as complex": np.arange(1.0, 46)}[
        kind
    ]
    M = (
        np.eye(90)
        if kind == "identity"
        else matrices.real_form(*matrices.with_spectrum(values, real=method == "slepc" and FIELD["real"]))
    )
    result = bsempi.williamson(M.astype(complex) if kind == "stored as complex" else M, 4, method=method)
    np.testing.assert_allclose(result.eigenvalues, values[:4], rtol=1e-12)
    reference.check_symplectic(M, result.eigenvalues, result.gather())


@all_methods
@pytest.mark.parametrize("b", [1.5, -1.5])
@pytest.mark.parametrize("storage", ["dense", "sparse", "shell", "callback", "rotated"])
def test_an_instability_is_reported_with_its_direction(method, b, storage):
    A, B = matrices.direct_sum(
        matrices.banded(35, mass=0.2, **FIELD), site(1, b), matrices.banded(35, mass=0.3, **FIELD)
    )
    if storage == "rotated":  # so that no diagonal entry gives it away
        Q = matrices.unitary(np.random.default_rng(0), len(A), True)
        A, B, storage = Q @ A @ Q.T, Q @ B @ Q.T, "dense"
    with pytest.raises(bsempi.NotDefiniteError, match="unstable") as caught:
        solve(A, B, 3, storage, method=method)
    z = caught.value.direction
    assert np.vdot(z, matrices.omega(A, B) @ z).real == pytest.approx(caught.value.curvature)
    assert caught.value.curvature < 0


@pytest.mark.parametrize("ordering", ["xxpp", "xpxp"])
def test_williamson_reports_a_direction_in_the_order_of_m(ordering):
    M = matrices.real_form(*matrices.banded(60))
    M -= 2 * np.linalg.eigvalsh(M)[0] * np.eye(120)
    with pytest.raises(bsempi.NotDefiniteError, match="M is not positive definite") as caught:
        bsempi.williamson(M, 2, ordering=ordering)
    z = caught.value.direction
    assert z @ M @ z == pytest.approx(caught.value.curvature)
    assert caught.value.curvature < 0


@all_methods
@pytest.mark.parametrize("epsilon", [1e-2, 1e-6, 1e-10, 1e-14, 0])
@both_fields
def test_a_soft_mode_is_right_until_it_is_refused(method, epsilon, real):
    A, B = matrices.direct_sum(matrices.dominant(60, real=real), site(1 + epsilon, 1))
    if epsilon < 1e-13:
        with pytest.raises(bsempi.NotDefiniteError, match="soft mode"):
            solve(A, B, 3, method=method)
        return
    result = solve(A, B, 3, method=method)
    reference.check_vectors(A, B, result.eigenvalues, *result.gather())
    gap = A[-1, -1].real - 1
    assert result.eigenvalues[0] == pytest.approx(np.sqrt(gap * (2 + gap)), rel=2e-15 / epsilon)
    np.testing.assert_allclose(result.eigenvalues[1:], reference.eigenvalues(A[:-1, :-1], B[:-1, :-1])[:2], rtol=1e-12)


@pytest.mark.case_sweep
@lobpcg_methods
@both_fields
@pytest.mark.parametrize(
    "kind", ["zero", "repeated", "neutral", "huge", "partners", "exact", "exact but not the lowest"]
)
def test_any_start_leads_to_the_lowest_pairs(method, real, kind):
    A, B = matrices.dominant(70, real=real)
    X, Y = solve(A, B, 12, method="dense").gather()
    noise = matrices.gaussian(np.random.default_rng(0), (70, 4), real)
    initial = {
        "zero": (0 * noise, 0 * noise),
        "repeated": (noise[:, [0, 0, 0, 1]], 0 * noise),
        "neutral": (noise, noise),
        "huge": (1e200 * noise, 0 * noise),
        "partners": (Y[:, :4].conj(), X[:, :4].conj()),
        "exact": (X[:, :4], Y[:, :4]),
        "exact but not the lowest": (X[:, 1:], Y[:, 1:]),
    }[kind]
    result = solve(A, B, 4, method=method, initial=initial)
    reference.check(A, B, result)
    assert kind != "exact" or result.iterations <= 1


@lobpcg_methods
@both_fields
def test_a_nearly_converged_start_does_not_pass_for_the_attainable_accuracy(method, real):
    A, B = matrices.banded(160, real=real, coupling=0.9, mass=3e-3)
    values, (X, Y) = reference.eigenvalues(A, B), solve(A, B, 30, method="dense").gather()
    # An error along the next eigenvectors has a small residual, and the diagonal removes it only slowly.
    mixed = np.concatenate([[1], 1e-14 / (values[1:30] - values[0])])[:, None]
    reference.check(A, B, solve(A, B, 1, "shell", method=method, initial=(X @ mixed, Y @ mixed)), rtol=1e-9)


@pytest.mark.case_sweep
@lobpcg_methods
@pytest.mark.parametrize("kept", [0, 1, 2], ids=["zero", "all rows lost but few", "half the rows"])
def test_a_singular_preconditioner_recovers_or_says_so(method, kept):
    A, B = matrices.dominant(60, **FIELD)
    problem = bsempi.Problem.from_blocks(A, B)
    mask = (np.array(problem.rows) < (0, 3, 30)[kept])[:, None]
    options = {"preconditioner": lambda X, Y, theta: (mask * X, mask * Y), "max_iterations": 70}
    result = bsempi.solve(problem, 2, method=method, raise_unconverged=False, **options)
    assert (result.eigenvalues >= reference.eigenvalues(A, B)[:2] * (1 - 1e-12)).all()
    assert np.isfinite(result.gather()).all()
    if result.converged:
        reference.check(A, B, result)
    else:
        assert "stagnated" in result.message or "limit" in result.message


@all_methods
@pytest.mark.parametrize("single", [False, True], ids=["tol 1e-17", "single-precision shell"])
def test_an_unreachable_tolerance_stops_early_with_the_best_iterate(method, single):
    A, B = matrices.dominant(80, **FIELD)
    rounded = lambda image: image.astype(np.float32 if FIELD["real"] else np.complex64)  # noqa: E731
    problem = hosts.callback(A, B, after=rounded, diagonal=A.diagonal()) if single else hosts.problem(A, B, "dense")
    with pytest.raises(bsempi.NotConvergedError, match="attainable residual") as caught:
        bsempi.solve(problem, 3, method=method, tol=1e-14 if single else 1e-17)
    result = caught.value.result
    assert not result.converged
    assert result.iterations < 100
    assert reference.residuals(A, B, result.eigenvalues, *result.gather()).max() < (1e-6 if single else 5e-15)


@all_methods
@both_fields
@pytest.mark.direct
def test_every_nev_of_a_tiny_problem(method, real):
    for n in (1, 2, 3, 5, 12):
        A, B = matrices.dominant(n, real=real, coupling=0.9, seed=n)
        problem = bsempi.Problem.from_blocks(A, B)
        for nev in range(1, n + 1):
            reference.check(A, B, bsempi.solve(problem, nev, method=method))


@both_fields
@pytest.mark.direct
def test_every_nev_across_the_change_to_a_direct_solve(real):
    A, B = matrices.dominant(34, real=real, coupling=0.9)
    results = [solve(A, B, nev) for nev in range(1, 35)]
    for result in results:
        reference.check(A, B, result)
    assert {result.method for result in results} == {"adaptive", "dense"}


@pytest.mark.case_sweep
@all_methods
@pytest.mark.parametrize(("scale", "coupled"), [(1e-12, 1), (1e12, 1), (1, 0)], ids=["1e-12", "1e12", "B = 0"])
@pytest.mark.parametrize("storage", ["sparse", "callback"])
@pytest.mark.iterates
def test_accuracy_does_not_depend_on_scale(method, scale, coupled, storage):
    A, B = matrices.banded(70, **FIELD)
    A, B = scale * A, scale * coupled * B
    reference.check(A, B, solve(A, B, 4, storage, method=method), tol=1.1e-14, rtol=1e-12)


def test_a_loose_tolerance_still_resolves_small_eigenvalues():
    A, B = matrices.conditioned(70, 1e8, real=True)
    reference.check(A, B, solve(A, B, 3, tol=1e-4), tol=1e-4, rtol=1e-6)
