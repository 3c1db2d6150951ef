"""Each rank reads about its share of a file, in few calls, by the kernel's own count."""

import gzip
import os
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io, sparse

import bsempi
from bsempi._blocks.space import Space
from bsempi._jobfile.inputs import Source
from bsempi._jobfile.schema import ProblemSection
from bsempi._methods.run import Checkpoint, Iteration
from bsempi._output.checkpoints import Checkpoints
from bsempi._parallel.communicator import Communicator
from bsempi._parallel.layout import Layout
from tests.support import files, matrices, reference
from tests.support.hosts import WORLD

pytestmark = pytest.mark.mpi
counted = pytest.mark.skipif(not os.path.exists("/proc/thread-self/io"), reason="the kernel does not count reads")


@contextmanager
def reads():
    def now():
        counts = dict(line.split(": ") for line in Path("/proc/thread-self/io").read_text().splitlines())
        return np.array([int(counts["rchar"]), int(counts["syscr"])])

    used = -now()
    yield used
    used += now()


def chunked(chunks):
    def write(path, matrix):
        with h5py.File(path, "w") as file:
            file.create_dataset("M", data=matrix, chunks=chunks, compression="gzip").attrs["order"] = "C"

    return write


WRITERS = {name: files.WRITERS[name] for name in ("npy, Fortran order", "mat 7.3", "mtx array")} | {
    "npz": files._through(lambda stream, matrix: np.savez(stream, np.asfortranarray(matrix))),
    "mtx coordinate": files._through(lambda stream, matrix: io.mmwrite(stream, sparse.coo_matrix(matrix))),
    "compressed": chunked((50, 60)),
    "compressed by columns": chunked((600, 1)),
}


def load(shared_path, write, **given):
    if WORLD.rank == 0:
        for role, matrix in given.items():
            write(shared_path / role, matrix)
    WORLD.barrier()
    return lambda: Source(ProblemSection(**{role: str(shared_path / role) for role in given}), Communicator()).load(
        Communicator()
    )


@counted
@pytest.mark.parametrize("name", WRITERS)
def test_of_a_matrix(shared_path, monkeypatch, name):
    monkeypatch.setattr("bsempi._assembly.rows._PANEL_ENTRIES", 2**14)
    M = np.random.default_rng(0).random((600, 600))
    load(shared_path, WRITERS[name], omega=np.eye(600) if "compressed" in name else np.eye(4))()  # imports
    loader = load(shared_path, WRITERS[name], spd=M + M.T)
    with reads() as used:
        loaded = loader()
    share = (shared_path / "spd").stat().st_size / WORLD.size
    assert used[0] <= (2.2 if name == "npz" else 1.6) * share + 4e5  # a .npz is read for its checksum too
    assert used[1] <= 1500
    rows = loaded.problem._operator.space.rows
    order = np.arange(600).reshape(2, -1).T.ravel()
    np.testing.assert_allclose(loaded.problem._operator.parts[0], (M + M.T)[np.ix_(order[rows.own], order)], 1e-14)


@counted
def test_of_a_checkpoint(shared_path):
    space = Space(Layout.even(Communicator(), 6000), split=True)
    store = Checkpoints(shared_path, space, {"fingerprint": [1.0]}, lambda text: None, lambda: None)
    basis, history = space.random(40, 0), [Iteration(0, 1.0, 0, "c", np.ones(2), np.ones(2))]
    assert store.save(Checkpoint(basis, np.ones(20), history, {}))
    with reads() as used:
        np.testing.assert_array_equal(store.load(2).basis.local, basis.local)
    assert used[0] <= 1.1 * basis.local.nbytes + 1e5


@pytest.mark.parametrize("name", ["npy, Fortran order", "mat 7.3"])
@pytest.mark.parametrize(("role", "where"), [("a", "row 8 and column 3"), ("omega", "row 14 and column 19")])
def test_a_fault_in_a_file_by_columns_is_found_in_its_place(shared_path, name, role, where):
    A, B = matrices.dominant(11, real=True)
    given = {"a": np.tril(A), "b": B} if role == "a" else {"omega": matrices.omega(A, B)}
    given[role][(7, 2) if role == "a" else (13, 18)] += 50
    with pytest.raises(bsempi.InputError, match=where + (".*Only the lower" if role == "a" else "")):
        load(shared_path, WRITERS[name], **given)()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: data.replace(b"\n", b"\r\n% note\r\n")])
def test_text_in_many_pieces(shared_path, monkeypatch, pack):
    monkeypatch.setattr("bsempi._formats.numbers._PIECE_BYTES", 97)
    A, B = matrices.dominant(9, real=True)
    path, dipoles = shared_path / "bse.txt", np.arange(9.0)[:, None]
    for flaw in (False, True):
        if WORLD.rank == 0:
            files.bsepack(path, A, B, dipoles, [[0.25]])
            path.write_bytes(pack(path.read_bytes().replace(b"\n7.0\n", b"\n7,0\n" if flaw else b"\n7.0\n")))
        WORLD.barrier()
        source = Source(ProblemSection(bsepack=str(path)))
        if flaw:
            with pytest.raises(bsempi.InputError, match=r"line (173|345): .*7,0"):
                source.load(Communicator())
        else:
            loaded = source.load(Communicator())
            reference.check(A, B, bsempi.solve(loaded.problem, 2))
            assert (loaded.dipoles.tolist(), loaded.broadening) == ([list(loaded.problem.rows)], 0.25)


def test_one_wrong_bit_in_an_archive_is_found(shared_path):
    def write(path, matrix):
        WRITERS["npz"](path, matrix)
        data = bytearray(path.read_bytes())
        data[len(data) * 3 // 4] ^= 1
        path.write_bytes(data)

    with pytest.raises(bsempi.InputError, match="checksum"):
        load(shared_path, write, spd=np.eye(60))()


@counted
@pytest.mark.parametrize("name", ["mat", "sparse npz", "npz", "mtx coordinate, gzipped"])
def test_a_file_that_cannot_be_cut_is_read_by_one_rank(shared_path, name):
    load(shared_path, files.WRITERS[name], omega=np.eye(4))()  # imports
    M = np.random.default_rng(0).random((400, 400))
    loader = load(shared_path, files.WRITERS[name], spd=M + M.T)
    with reads() as used:
        loader()
    assert (used[0] > (shared_path / "spd").stat().st_size / 2) == (WORLD.rank == 0)
