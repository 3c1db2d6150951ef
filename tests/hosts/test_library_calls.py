"""What the C library does with a call, without a compiled program around it. tests/compiled has those."""

import ctypes

import numpy as np
import pytest

from bsempi._hosts.compiled import library
from bsempi._hosts.compiled import matrices as hosts_matrices
from bsempi._hosts.compiled.request import SCALARS, Descriptor, Form, Request, view
from bsempi._operators.borrowed import BorrowedOperator
from tests.support import block_cyclic, hosts, matrices, reference
from tests.support.hosts import WORLD, both_fields

pytestmark = pytest.mark.mpi
N, NEV = 60, 5
LAYOUT = {"grid": (max(1, WORLD.size - 1), 1), "block": (7, 3)}  # the last of several ranks is outside the grid
OWN = hosts.own(hosts.uneven(N))


def descriptor(shape, local):
    inside = WORLD.rank < LAYOUT["grid"][0]
    return Descriptor(*shape, 7, 3, 0, 0, len(local), *LAYOUT["grid"], WORLD.rank, 0) if inside else Descriptor(row=-1)


def call(form, blocks, options="", change=lambda request: None, start=None):
    """The code, the message, the values that were found, and the whole X and Y."""
    dtype, halves, values = blocks[0].dtype, len(blocks[0]) // N, np.full(NEV, np.nan)
    own = np.concatenate([N * half + np.arange(N)[OWN] for half in range(halves)])
    scalar = next(key for key, kind in SCALARS.items() if dtype == kind)
    request = Request(WORLD.py2f(), scalar, form, nev=NEV, options=options.encode(), values=values.ctypes.data)
    vectors = np.zeros((2, N, NEV), dtype) if start is None else start
    if form == Form.BLOCK_CYCLIC:
        arrays = [block_cyclic.share(WORLD, block, LAYOUT, 2) for block in blocks]
        at, (x, y) = (
            block_cyclic.held(WORLD, (N, NEV), **LAYOUT),
            (block_cyclic.share(WORLD, half, LAYOUT, 1) for half in vectors),
        )
        request.matrix, request.vectors = descriptor(blocks[0].shape, arrays[0]), descriptor((N, NEV), x)
    else:
        arrays, at = [block[own] for block in blocks], np.ix_(np.arange(N)[OWN], range(NEV))
        x, y = (np.asfortranarray(half[OWN]) for half in vectors)
        request.rows, request.strides = len(x), (halves * N, 1)
    request.a, request.b, request.x, request.y = (
        *(array.ctypes.data for array in arrays),
        *[0][len(arrays) - 1 :],
        x.ctypes.data,
        y.ctypes.data,
    )

    def product(context, rows, count, source, image):
        whole = np.zeros((count, halves * N), dtype)
        whole[:, own] = view(source, dtype, (count, rows))
        view(image, dtype, (count, rows))[:] = WORLD.allreduce(whole) @ arrays[0].T
        return 0

    if form == Form.PRODUCTS:
        request.a = ctypes.cast(kept := hosts_matrices._PRODUCT(product), ctypes.c_void_p).value  # noqa: F841
    change(request)
    code, message = library.answer({"at": ctypes.addressof(request)})
    whole = np.zeros((2, N, NEV), dtype)
    whole[0][at], whole[1][at] = x[: len(at[0])], y[: len(at[0])]
    return code, message, values[: request.found], *WORLD.allreduce(whole)[..., : request.found]


@pytest.fixture
def in_place(monkeypatch):
    """For each solve, whether it multiplied on the host's arrays."""
    found, solve = [], library.call

    def watched(problem, *arguments, **keywords):
        found.append(isinstance(problem._operator, BorrowedOperator))
        return solve(problem, *arguments, **keywords)

    monkeypatch.setattr(library, "call", watched)
    return found


@both_fields
@pytest.mark.parametrize("form", [Form.BLOCK_CYCLIC, Form.ROWS])
def test_arrays_are_only_copied_to_be_repaired(form, real, in_place):
    A, B = matrices.dominant(N, real=real)
    code, _, values, X, Y = call(form, (A, B), "method=adaptive")
    assert code == 0 and np.allclose(values, reference.eigenvalues(A, B)[:NEV], rtol=1e-13, atol=0)
    reference.check_vectors(A, B, values, X, Y)
    assert "after 0 iterations" in call(form, (A, B), "start=5 method=adaptive tol=1e-12", start=np.array([X, Y]))[1]
    noisy = A + 1e-9 * np.triu(np.ones((N, N)), 1)
    code, message, *pairs = call(form, (noisy, B))
    reference.check_vectors((noisy + noisy.conj().T) / 2, B, *pairs)
    assert (code, "repaired" in message, in_place) == (0, True, [True, True, False])
    assert call(form, (noisy, B), "copy=false")[0] == 2


@pytest.mark.parametrize("form", list(Form))
def test_all_states_up_to_an_energy(form):
    A = matrices.dominant(N, real=True)[0]
    exact = np.linalg.eigvalsh(A)
    for count, expected in ((0, 0), (3, 0), (NEV, 0), (9, 5)):
        code, message, values, X, _ = call(form, (A,), f"up_to={exact[count] - 1e-4}")
        assert code == expected and len(values) == min(count, NEV), message
        np.testing.assert_allclose(values, exact[: len(values)], rtol=1e-13)
        np.testing.assert_allclose(A @ X, X * values, rtol=0, atol=1e-13)
    assert "9 states lie in the range" in message


@both_fields
@pytest.mark.parametrize("form", list(Form))
def test_a_general_problem(form, real):
    (A, B), (D, _) = matrices.dominant(N, real=real), matrices.dominant(N, real=real, seed=1)
    Omega = np.block([[A, np.triu(B)], [np.triu(B).conj().T, 1.5 * D]])
    code, message, values, X, Y = call(form, (Omega,), "general=true")
    assert code == 0, message
    np.testing.assert_allclose(values, reference.general_eigenvalues(Omega)[:NEV], rtol=1e-13)
    np.testing.assert_allclose(Omega @ np.vstack([X, Y]), np.vstack([X, -Y]) * values, rtol=0, atol=1e-13)
    np.testing.assert_allclose(X.conj().T @ X - Y.conj().T @ Y, np.eye(NEV), rtol=0, atol=1e-13)


def test_a_descriptor_that_is_wrong_on_one_rank_is_an_error_on_all():
    alone = LAYOUT["grid"][0] == 1
    for name, member, value, words in (
        ("matrix", "leading", 5, "descriptor of a does not fit its array: rank 0"),
        ("vectors", "leading", 5, "descriptor of x does not fit its array: rank 0"),
        ("matrix", "width", 59, "a must be square" if alone else "the same on all ranks"),
        ("vectors", "width", 4, "at least 5 columns" if alone else "the same on all ranks"),
        ("vectors", "height", 59, "x must have n = 60 rows" if alone else "the same on all ranks"),
        ("matrix", "block_width", 0, "a positive order and block" if alone else "the same on all ranks"),
        ("matrix", "first_row", 9, "a first place in the grid" if alone else "the same on all ranks"),
        ("matrix", "column", 1, "the ranks must fill"),
        ("matrix", "row", -1, "no rank is in the grid" if alone else "the ranks must fill"),
    ):

        def spoil(request, name=name, member=member, value=value):
            if WORLD.rank == 0:
                setattr(getattr(request, name), member, value)

        code, message, values, *_ = call(Form.BLOCK_CYCLIC, (np.eye(N),), change=spoil)
        assert (code, words in message, len(values)) == (2, True, 0), message
