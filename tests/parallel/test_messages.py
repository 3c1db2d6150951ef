"""No message is larger than a piece, however large the data. Here a piece is small, in place of 2 GB of data."""

import pytest
from mpi4py import MPI

import bsempi
from bsempi._parallel import messages
from tests.support import hosts, matrices, reference

pytestmark = pytest.mark.mpi(min_size=2)
PIECE = 2048


class Narrow(MPI.Intracomm):
    """Refuses large buffers, and mpi4py's pickles."""

    bcast = allgather = alltoall = gather = Sendrecv = Alltoallv = Gatherv = None

    def Dup(self):
        """For PETSc, which takes no subclass."""
        return MPI.Intracomm(self).Dup()


def narrowed(name):
    def call(self, *arguments, **keywords):
        buffers = [item[0] if isinstance(item, list) else item for item in arguments]
        assert max(getattr(buffer, "nbytes", 0) for buffer in buffers) <= PIECE
        return getattr(MPI.Intracomm, name)(self, *arguments, **keywords)

    return call


for name in ("Isend", "Irecv", "Bcast", "Allreduce", "Allgatherv"):
    setattr(Narrow, name, narrowed(name))


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    from bsempi._parallel.communicator import Communicator

    start = Communicator.__init__

    def narrow(self, comm=None):
        start(self, comm)
        self.mpi = Narrow(self.mpi)

    monkeypatch.setattr(messages, "PIECE_BYTES", PIECE)
    monkeypatch.setattr(Communicator, "__init__", narrow)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("options", [{"method": "dense"}, {"preconditioner": "factor"}], ids=str)
def test_a_solve_and_its_proof(storage, options):
    A, B = matrices.banded(90, real=not hosts.COMPLEX_BUILD)
    problem = hosts.problem(A, B, storage)
    reference.check(A, B, result := bsempi.solve(problem, 3, **options))
    assert bsempi.verify(problem, result).proof


def test_the_dense_method_gathers_on_one_rank(monkeypatch):
    from bsempi._parallel.layout import Layout

    gather, held = Layout.gather_matrix, []
    monkeypatch.setattr(Layout, "gather_matrix", lambda *a, **k: (held.append(gather(*a, **k)), held[-1])[1])
    A, B = matrices.dominant(40, real=True)
    reference.check(A, B, bsempi.solve(bsempi.Problem.from_blocks(A, B), 3, method="dense"))
    assert {matrix is None for matrix in held} == {hosts.WORLD.rank > 0}
