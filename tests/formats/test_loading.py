"""From files to a solved problem, on several ranks."""

import tracemalloc

import numpy as np
import pytest

import bsempi
from bsempi._jobfile.inputs import Source
from bsempi._jobfile.schema import ProblemSection
from bsempi._parallel.communicator import Communicator
from tests.support import files, matrices, reference
from tests.support.hosts import WORLD, both_fields

pytestmark = pytest.mark.mpi


def load(folder, name, **given):
    locations = WORLD.bcast(
        {key: files.write(name, folder / key, matrix) for key, matrix in given.items()} if WORLD.rank == 0 else None
    )
    return lambda: Source(ProblemSection(**locations), Communicator()).load(Communicator()).problem


@both_fields
@pytest.mark.parametrize("name", [name for name in files.WRITERS if "single" not in name])
def test_each_role_from_each_format(shared_path, real, name):
    A, B = matrices.banded(11, real=real)
    for given in ({"a": A, "b": B}, {"omega": matrices.omega(A, B)}, {"hamiltonian": matrices.hamiltonian(A, B)}):
        reference.check(A, B, bsempi.solve(load(shared_path, name, **given)(), 3))
    result = bsempi.williamson(load(shared_path, name, spd=matrices.real_form(A, B))(), 3)
    reference.check_symplectic(matrices.real_form(A, B), result.eigenvalues, result.gather())


@pytest.mark.parametrize("name", ["npy", "npy, Fortran order", "npz", "hdf5", "petsc", "petsc, 64-bit, dense"])
@pytest.mark.filterwarnings("ignore::bsempi.StructureWarning")
def test_a_rank_holds_little_more_than_its_share(shared_path, name, monkeypatch):
    monkeypatch.setattr("bsempi._assembly.rows._PANEL_ENTRIES", 2**15)  # the constant part
    monkeypatch.setattr("bsempi._formats.shares._MOST_BYTES_IN_MEMORY", 2**16)
    A, B = np.random.default_rng(0).random((2, 900, 900))
    loader = load(shared_path, name, a=A + A.T + 1e-7 * A, b=B + B.T)
    tracemalloc.start()
    loader()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 1.1 * (A.nbytes + B.nbytes) / WORLD.size + 2.5e6


def test_a_problem_too_large_for_memory_is_refused_before_allocating(shared_path):
    import h5py

    if WORLD.rank == 0:
        with h5py.File(shared_path / "m.h5", "w") as file:
            file.create_dataset("M", (10**6, 10**6), float, chunks=(10, 10))
        (shared_path / "m.mtx").write_text(
            f"%%MatrixMarket matrix coordinate real general\n{10**13} {10**13} 1\n1 1 1\n"
        )
    WORLD.barrier()
    for name in ("m.h5", "m.mtx"):
        with pytest.raises(bsempi.InputError, match="memory"):
            Source(ProblemSection(spd=str(shared_path / name))).load(Communicator())
