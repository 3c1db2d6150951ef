import numpy as np
import pytest

from bsempi._kernels import gemm, subnormal
from tests.support import matrices


def copied(rows, hermitian, unit):
    return gemm.resident(subnormal.in_precision(rows, np.float32, unit), hermitian)


def converted(rows, hermitian, unit):
    return gemm.converting(rows, hermitian, np.float32, unit)


def check(product, rows, dtype):
    random = np.random.default_rng(1)
    for count in (0, 1, 2, 6, 7, 8, 9, 31):
        source = matrices.gaussian(random, (count, rows.shape[1]), np.isrealobj(rows)).astype(dtype)
        found = product(source)
        assert (found.dtype, found.shape) == (dtype, (count, len(rows)))
        bound = 60 * np.finfo(dtype).eps * np.sqrt(rows.shape[1])
        np.testing.assert_allclose(found, np.einsum("vc,rc->vr", source, rows), rtol=0, atol=bound)


@pytest.mark.parametrize("way", [converted, copied])
@pytest.mark.parametrize("shape", [(0, 5), (3, 7), (128, 512), (197, 1100), (800, 2100), (4200, 400)])
@pytest.mark.parametrize(
    ("order", "unit", "real"), [("C", 1, True), ("F", 1, False), ("C", 1e60, False), ("F", 1e-60, True)]
)
def test_every_way_gives_the_product(way, shape, order, unit, real):
    rows = np.asarray(matrices.gaussian(np.random.default_rng(0), shape, real), order=order)
    check(way(unit * rows, False, unit), rows, np.float32 if real else np.complex64)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(
    ("shape", "offset"), [((1, 5), 3), ((5, 1), -2), ((9, 9), 20), ((400, 4200), 3900), ((4200, 400), -3900)]
)
def test_a_diagonal_that_is_left_out_may_be_of_any_size(shape, offset, order, real):
    on_diagonal = np.eye(*shape, offset, dtype=bool)
    rest = matrices.gaussian(np.random.default_rng(0), shape, real) * ~on_diagonal
    rows = np.asarray(rest + 1e60 * on_diagonal, order=order)
    columns = np.where(on_diagonal.any(axis=1), on_diagonal.argmax(axis=1), -1)
    check(gemm.converting(rows, False, np.float32, 1.0, columns), rest, np.float32 if real else np.complex64)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("real", [True, False])
def test_a_hermitian_matrix_in_either_order_and_precision(order, real):
    G = matrices.gaussian(np.random.default_rng(0), (601, 601), real)
    A = np.asarray((G + G.conj().T) / 2, order=order)
    check(gemm.resident(A, True), A, A.dtype)
    for way in (converted, copied):
        check(way(A, True, 1.0), A, np.float32 if real else np.complex64)


@pytest.mark.parametrize("real", [True, False])
def test_a_piece_of_a_wider_matrix(real):
    piece = matrices.gaussian(np.random.default_rng(0), (403, 900), real)[3:, 100:700]
    check(gemm.resident(piece, False), piece, piece.dtype)
