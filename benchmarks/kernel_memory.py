"""The peak memory of a Tamm–Dancoff solve, above the idle program, over the size of A as its file holds it.

"limited" reads the file under a `ulimit -d` that leaves 1.3 times its size.
"""

import json
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from tests.support import processes

from .tables import row, table

SOLVE = """
import json, os, resource, sys, time, warnings, numpy as np, scipy.linalg, bsempi

def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])

warnings.simplefilter("ignore", bsempi.StructureWarning)
bsempi.load_result, bsempi.solve(bsempi.Problem.from_blocks(np.eye(3)), 1)
path, way = sys.argv[1:]
A = np.load(path) if way == "copy=False" else None
if way == "limited":
    np.ones((300, 300)) @ np.ones((300, 300)), scipy.linalg.eigh(np.eye(300) + 1)  # BLAS maps its buffers
    used = 1024 * int(open("/proc/self/status").read().split("VmData:")[1].split()[0])
    resource.setrlimit(resource.RLIMIT_DATA, (used + int(1.3 * os.path.getsize(path)),) * 2)
idle, start = peak(), time.perf_counter()
if A is None:
    problem = bsempi.Problem.from_file(path, role="a" if "npy" in path else None)
else:
    problem = bsempi.Problem.from_blocks(A, copy=False)
result = bsempi.solve(problem, 10)
print(json.dumps([peak() - idle, time.perf_counter() - start, result.residuals.max()]))
"""


def kernel(n, dtype):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, 2 * n), np.float32)
    A = (A.view(np.complex64) if np.dtype(dtype).kind == "c" else A[:, :n]).astype(dtype)
    A *= 0.05 / np.sqrt(n)
    A += A.conj().T.copy()
    return A, np.linspace(1, 30, n)


def cases(folder, n):
    for dtype in (np.complex64, np.float32, np.complex128):
        A, energies = kernel(n, dtype)
        if dtype is np.complex64:
            with h5py.File(path := folder / "ndb.BS_PAR_Q1", "w") as file:
                file["BSE_RESONANT"], file["BS_EH_ENERGIES"] = A.view(np.float32).reshape(n, n, 2), energies
            yield from (("Yambo's kernel, complex64", path, way, A.nbytes) for way in ("file", "limited"))
        A[np.diag_indices(n)] += energies
        np.save(path := folder / "a.npy", A)
        for way in ("file", "limited", "copy=False"):
            yield f"NumPy, {np.dtype(dtype)}", path, way, A.nbytes


def main(n):
    table(f"Tamm–Dancoff, n = {n}, 10 pairs", "A", "Given as", "A (MB)", "Peak (MB)", "Over A", "Seconds", "Residual")
    with tempfile.TemporaryDirectory() as folder:
        for name, path, way, size in cases(Path(folder), n):
            peak, seconds, residual = json.loads(processes.python("-c", SOLVE, path, way).stdout)
            row(
                name,
                way,
                f"{size / 1e6:.0f}",
                f"{peak / 1e6:.0f}",
                f"{peak / size:.2f}×",
                f"{seconds:.1f}",
                f"{residual:.0e}",
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 6000)
