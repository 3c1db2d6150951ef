"""Shells that cost by the product: Davidson, forming, and a model as the preconditioner."""

import numpy as np
import pytest

import bsempi
from tests.support import hosts, matrices, reference
from tests.support.hosts import both_fields

pytestmark = pytest.mark.mpi
FIELD = {"real": not hosts.COMPLEX_BUILD}
N = 520


def counted(A, B, nev, *, diagonal=None, after=None, **options):
    """(The result, the products with A, those with B) behind shells with MatMult alone."""
    mats = [hosts.mat(block, "shell", after=after) for block in (A, B)]
    result = bsempi.solve(bsempi.Problem.from_blocks(*mats, diagonal=diagonal), nev, **options)
    return result, *(mat.getPythonContext().calls for mat in mats)


@both_fields
def test_the_default_takes_fewer_products_than_lobpcg(real):
    A, B = matrices.dominant(N, real=real, coupling=0.1)
    (result, *ours), (_, *theirs) = (counted(A, B, 8, tol=1e-8, method=method) for method in ("default", "adaptive"))
    assert result.method == "gd"
    reference.check(A, B, result, tol=1.3e-8)
    assert sum(ours) < 0.75 * sum(theirs)


@both_fields
def test_tamm_dancoff_multiplies_neither_by_b_nor_a_zero_half(real):
    A, B = matrices.dominant(N, real=real)
    images = []
    result, _, by_b = counted(A, B, 6, tamm_dancoff=True, after=lambda image: (images.append(image), image)[1])
    reference.check(A, 0 * B, result, tol=1.3e-14)
    assert by_b <= hosts.COMPLEX_BUILD  # to see whether it is real
    assert all(image.any() for image in images)


@both_fields
def test_a_shell_is_formed_where_that_takes_fewer_products(real):
    A, B = matrices.dominant(200, real=real)
    (result, *formed), (_, *iterated) = (counted(A, B, 20, method=method) for method in ("default", "gd"))
    assert result.method.startswith("forming, then")
    reference.check(A, B, result, tol=1.3e-14)
    assert max(formed) <= 200 + 2 * 20 + 16  # the columns, the check and the probe
    assert sum(formed) < sum(iterated)


def test_copy_false_is_never_formed():
    A, B = matrices.dominant(200, **FIELD)
    assert "forming" not in bsempi.solve(bsempi.Problem.from_blocks(A, B, copy=False), 20).method


@pytest.mark.case_sweep
@both_fields
@pytest.mark.parametrize("nev", [4, 60])
@pytest.mark.direct
def test_products_rounded_to_single_precision_end_at_their_floor(real, nev):
    A, B = matrices.dominant(N, real=real)
    A += np.diag(np.linspace(0, 1, N) ** 8 * 300)  # so that 1e-7 of the norm is far above 1e-8 of an eigenvalue

    def rounded(image):
        return image.astype(np.complex64 if np.iscomplexobj(image) else np.float32).astype(image.dtype)

    options = {"after": rounded, "criterion": "relative"}
    unnamed = counted(A, B, nev, **options)[0]
    assert (unnamed.reason, unnamed.converged) == (bsempi.Reason.FLOOR, False)
    assert f"{unnamed.residuals.max():.1e}" in unnamed.message
    np.testing.assert_allclose(unnamed.eigenvalues, reference.eigenvalues(A, B)[:nev], rtol=1e-6)
    assert reference.residuals(A, B, unnamed.eigenvalues, *unnamed.gather()).max() < 1e-6
    with pytest.raises(bsempi.NotConvergedError) as caught:
        counted(A, B, nev, tol=1e-9, **options)
    assert caught.value.result.reason is bsempi.Reason.FLOOR


@pytest.mark.case_sweep
@pytest.mark.parametrize(
    ("real", "real_model"),
    [(True, True), *(pytest.param(*pair, marks=hosts.needs_complex) for pair in ((False, False), (True, False)))],
)
def test_a_model_saves_products(real, real_model):
    A, B = matrices.banded(N, real=real, mass=0.02)
    error = (3e-4 if real_model else 3e-4j) * np.eye(N, k=2)
    model = bsempi.Problem.from_blocks(A + error + error.conj().T, B)
    result, *products = counted(A, B, 4, tol=1e-9, preconditioner=model)
    reference.check(A, B, result, tol=1.3e-9)
    assert result.preconditioner == result.options["preconditioner"] == "model"
    assert sum(products) < sum(counted(A, B, 4, tol=1e-9)[1:]) / 3


@pytest.mark.sweep
@pytest.mark.parametrize("fault", ["lacks a root", "unrelated", "indefinite"])
def test_a_bad_model_loses_no_root(fault):
    visible = matrices.dominant(N, **FIELD)
    A, B = matrices.direct_sum(visible, matrices.hidden_level(12, 0.8))
    model = {
        "lacks a root": matrices.direct_sum(visible, matrices.hidden_level(12, 9.0)),
        "unrelated": matrices.dominant(N + 12, seed=5, **FIELD),
        "indefinite": (A - 0.9 * np.eye(N + 12), B),
    }[fault]
    result = counted(A, B, 4, tol=1e-8, preconditioner=bsempi.Problem.from_blocks(*model), max_iterations=600)[0]
    reference.check(A, B, result, tol=1.3e-8)


def test_a_model_of_another_size_is_refused():
    problem, model = (bsempi.Problem.from_blocks(*matrices.dominant(n, **FIELD)) for n in (60, 61))
    with pytest.raises(bsempi.InputError, match="the rows of the preconditioner"):
        bsempi.solve(problem, 2, preconditioner=model)
