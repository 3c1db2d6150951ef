from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
import pytest
from petsc4py import PETSc

from tests.support import compiled, matrices, processes

_TYPES = {
    "bse": ["-eps_bse"],
    "hep": ["-eps_hermitian"],
    "lrep": ["-eps_lrep"],
    "reduced lrep": ["-eps_lrep", "-reduced"],
}


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    if find_spec("slepc4py") is None:
        pytest.skip("needs SLEPc")
    folder = tmp_path_factory.mktemp("programs")
    return lambda name: (
        folder / name if (folder / name).exists() else compiled.slepc_program(compiled.PROGRAMS / f"{name}.c", folder)
    )


@dataclass
class Run:
    stdout: str
    stderr: str
    reports: list
    H: np.ndarray
    """In the order of the host's vectors."""
    vectors: np.ndarray

    def __getitem__(self, key):
        return self.reports[-1][key]

    @property
    def calm(self):
        """Nothing was said, but for a line after each solve that was intercepted."""
        return all(line.startswith("bsempi: found ") for line in self.stderr.splitlines())

    @property
    def values(self):
        return np.array([pair[0] for pair in self["pairs"]])


@pytest.fixture
def host(build, tmp_path):
    """Runs programs/host.c. `route` is "type", "intercept" or "slepc"."""

    def run(A, B, form, storage="shell", *words, route="type", ranks=1, H=None, code=0, env=None, cheap=False):
        H, n = matrices.hamiltonian(A, B) if H is None else H, len(A)
        shares = np.array_split(np.arange(n), ranks)
        by_rank = np.concatenate([[*share, *(n + share)] for share in shares]).astype(int)
        blocks = {"bse": [A, B], "hep": [A], "nest": [H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:]]}.get(form)
        if "lrep" in form:
            reduced, zero = form != "lrep", np.zeros((n, n))
            blocks, H = ([A - B, A + B], np.block([[zero, A - B], [A + B, zero]])) if reduced else ([A, B], H)
        H = A if form == "hep" else H if form == "stacked" else H[np.ix_(by_rank, by_rank)]
        files = [compiled.save(tmp_path / f"block{at}", block) for at, block in enumerate(blocks or [H])]
        words = ["-blocks", ",".join(files), "-storage", storage, *words]
        words += [] if "-eps_largest_magnitude" in words else ["-eps_smallest_magnitude"]
        words += _TYPES.get(form, ["-eps_non_hermitian", "-eps_two_sided"])
        words += ["-slow"] if (form, storage, route, cheap) == ("hep", "shell", "intercept", False) else []
        words += ["-rows", ",".join(str(2 * len(share)) for share in shares)] if form == "by-rank" else []
        words += {"type": ["-eps_type", "bsempi"], "intercept": ["-named", "-bsempi_intercept"], "slepc": []}[route]
        words += ["-vectors", tmp_path / "vectors", *(["-dll_append", compiled.plugin()] if route != "slepc" else [])]
        (tmp_path / "vectors").write_bytes(b"")
        done = processes.run(compiled.launched(build("host"), *words, ranks=ranks), env=env)
        assert (done.returncode == 0) == (code == 0), done.stdout[-2000:] + done.stderr[-3000:]
        vectors = np.fromfile(tmp_path / "vectors", PETSc.ScalarType).reshape(-1, 1 + (form != "hep"), len(H))
        return Run(done.stdout, done.stderr, compiled.reports(done), H, vectors)

    return run
