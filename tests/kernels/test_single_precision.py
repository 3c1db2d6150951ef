import numpy as np
import pytest

from bsempi._kernels import gemm


@pytest.mark.parametrize("form", [gemm.Converting, gemm.Copy, gemm.Tiles])
@pytest.mark.parametrize("shape", [(5, 0), (7, 3), (512, 128), (1100, 197), (2100, 800), (400, 4200)])
@pytest.mark.parametrize(("order", "unit"), [("C", 1.0), ("F", 1.0), ("C", 1e60), ("F", 1e-60)])
def test_every_form_gives_the_product(form, shape, order, unit):
    random = np.random.default_rng(0)
    matrix = np.asarray(random.standard_normal(shape), order=order)
    product = form(unit * matrix, unit)
    for rows in (0, 1, 30, 31, 95):
        source = random.standard_normal((rows, shape[0])).astype(np.float32)
        found = product(source)
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, source @ matrix, rtol=0, atol=5e-6 * np.sqrt(shape[0]))
        assert found.shape == (rows, shape[1])
