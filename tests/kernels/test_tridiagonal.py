import numpy as np
import pytest
from scipy import linalg

from bsempi._kernels import tridiagonal


@pytest.fixture(params=["dstevd", "an older SciPy"], autouse=True)
def scipy_version(request, monkeypatch):
    if request.param != "dstevd":
        monkeypatch.delattr(linalg.lapack, "dstevd", raising=False)


@pytest.mark.parametrize("size", [2, 4, 66, 300])
@pytest.mark.parametrize("kind", ["random", "one level"])
def test_skew_eigenpairs(size, kind):
    G = np.random.default_rng(size).standard_normal((size, size))
    Q = np.linalg.qr(G)[0]
    W = G - G.T if kind == "random" else Q[:, 0::2] @ Q[:, 1::2].T - Q[:, 1::2] @ Q[:, 0::2].T
    values, Y = tridiagonal.skew_eigenpairs(W.copy(), count := max(1, size // 3))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(1j * W)[size // 2 :][::-1], atol=1e-12)
    np.testing.assert_allclose(W @ Y[:, 1::2], Y[:, 0::2] * values[:count], atol=1e-12)
    np.testing.assert_allclose(W @ Y[:, 0::2], -Y[:, 1::2] * values[:count], atol=1e-12)
    np.testing.assert_allclose(Y.T @ Y, np.eye(2 * count), atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 80])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_hermitian_eigenpairs(size, imaginary):
    G, H = np.random.default_rng(size).standard_normal((2, size, size))
    A = G + G.T + imaginary * (H - H.T)
    values, X = tridiagonal.hermitian_eigenpairs(A.copy(), count := (size + 1) // 2)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(A), atol=1e-12)
    np.testing.assert_allclose(A @ X, X * values[:count], atol=1e-12)
