"""Choosing the kernel of dense products, and letting small matrices use it."""

import os
from contextlib import contextmanager
from unittest.mock import patch

import pytest

from bsempi._kernels import native
from bsempi._operators import kernels

NAMES = ("blas", *native.available())
needs_compiled = pytest.mark.skipif(not native.available(), reason="the compiled kernel is not built, or needs AVX2")
every_kernel = pytest.mark.parametrize("kernel", NAMES, indirect=True)


@contextmanager
def at_any_size(name):
    table = [kernel._replace(least_entries=0) for kernel in kernels.KERNELS]
    with patch.dict(os.environ, BSEMPI_KERNEL=name), patch.object(kernels, "KERNELS", table):
        yield name


def assert_used(name, counts, share=0.5):
    """That kernel did at least this share of the products."""
    rough, packed = (counts.get(key, 0) for key in ("single_precision_flops", "packed_flops"))
    assert (packed == 0) == (name == "blas"), counts
    assert (rough if name == "blas" else packed) >= share * counts["dense_product_flops"], counts
