"""The price of a sparse factor, found without gathering the matrix."""

import numpy as np
import pytest
from scipy import sparse

import bsempi
from bsempi._direct.interface import Direct
from bsempi._kernels.cholesky import cost
from bsempi._parallel.layout import Layout


def line(n):
    return sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (n, n))


def arrow(n):
    edge = sparse.csr_matrix((np.full(n, 1e-3), (np.zeros(n, int), np.arange(n))), (n, n))
    return line(n) + edge + edge.T


GRAPHS = {
    "line": lambda: line(900),
    "square": lambda: sparse.kronsum(line(30), line(30)),
    "cube": lambda: sparse.kronsum(sparse.kronsum(line(10), line(10)), line(10)),
    "six squares": lambda: sparse.block_diag([sparse.kronsum(line(12), line(12))] * 6),
    "arrow": lambda: arrow(900),
}


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("name", GRAPHS)
def test_it_is_near_that_of_the_whole_matrix_in_any_order(name, monkeypatch):
    A = GRAPHS[name]().tocsr()
    order = np.random.default_rng(0).permutation(A.shape[0])
    A = A[order][:, order]
    monkeypatch.delattr(Layout, "gather_matrix")
    found = Direct(bsempi.Problem.from_blocks(A)._operator).cost.factor
    assert 0.4 < found.entries / cost(A).entries < 2.5
