"""Runs the benchmarks and prints Markdown tables: `launch/exec python -m benchmarks [--full] [PART...]`.

Each part runs in its own processes, with one BLAS thread a rank. Real problems run on a real PETSc, because that is the
faster one for SLEPc.
"""

import argparse
import os
import subprocess
from pathlib import Path
from unittest.mock import patch

from .tables import table

ROOT = Path(__file__).resolve().parents[1]
# Forcing old BLAS kernels would slow NumPy's and not PETSc's.
ENVIRONMENT = {key: value for key, value in os.environ.items() if key not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")}
ENVIRONMENT |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
GIVE_WAY = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}  # for parts that only count, on more ranks than there are cores


def launch(module, *words, ranks=1, scalar="complex"):
    """With `ranks=None` the benchmark starts its own. ELPA comes with conda-forge's PETSc."""
    shell = 'source "$0/launch/environment.sh"; activate test; exec "$@"'  # the test tools include PySCF
    mpiexec = ["mpiexec", "-n", ranks] if ranks else []
    command = ["bash", "-c", shell, ROOT, *mpiexec, "python", "-m", f"benchmarks.{module}", *words]
    environment = {"BSEMPI_PETSC": "conda"} | ENVIRONMENT | {"BSEMPI_SCALAR": scalar}
    subprocess.run(list(map(str, command)), cwd=ROOT, env=environment, check=True, timeout=6 * 3600)


def shares(full):
    work = [form + count for form in ("", "coupled-") for count in ("10", "50", "200", "450", "all")]
    cases = ["si2000", "hbn48", "--picture", "docs/shares.png"] if full else ["hbn24"]
    launch("dense", *cases, "--cut-off", 3, "--work", *work, ranks=None)


def all_states(full):
    for peer, elpa in (("ELPA", {}), ("LAPACK", {"BSEMPI_ELPA": "off"})):
        with patch.dict(ENVIRONMENT, elpa):
            launch("dense", "hbn48" if full else "hbn24", "--tol", 1e-14, "--work", "all", "--peers", peer, ranks=None)


def scaling(full):
    table("A rank in one iteration of 10 states: reductions (kB), messages (kB)", "Ranks", "Dense hbn24", "Matrix-free")
    for ranks in (2, 4, 9, 16) if full else (2, 4):
        with patch.dict(ENVIRONMENT, GIVE_WAY):
            launch("scaling", "traffic", ranks=ranks)
    if full:
        launch("scaling")


def memory(full):
    if full:
        with patch.dict(ENVIRONMENT, GIVE_WAY):
            launch("memory", ranks=None)


def quick(full):
    return [] if full else ["--quick"]


PARTS = {
    "at-scale": lambda full: launch("dense", *(["si5184", "hbn100"] if full else ["hbn48", "--work", 10]), ranks=None),
    "shares": shares,
    "all-states": all_states,
    "real": lambda full: launch("real", *(["naphthalene", "fv1", "apache1"] if full else ["fv1"]), scalar="real"),
    "interior": lambda full: launch("interior", 48 if full else 30),
    "matrix-free": lambda full: launch("matrix_free", *quick(full)),
    "molecules": lambda full: launch("molecules", *quick(full)),
    "plugin": lambda full: launch("plugin", "start", "hbn48", *(quick(full) or ["si2000", "crossovers"]), ranks=None),
    "in-a-host": lambda full: launch(
        "in_a_host", "--n", 6000 if full else 2000, "--nev", 300, "--ranks", 2, ranks=None
    ),
    "memory": memory,
    "scaling": scaling,
    "slow-link": lambda full: full and launch("slow_link", ranks=None),
    "costs": lambda full: full and launch("costs"),
    "paper": lambda full: launch("paper", *quick(full)),
    "robustness": lambda full: launch("robustness", "--count", 1000 if full else 50),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--full", action="store_true", help="every case, in about two hours; the default takes minutes")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in args.parts or PARTS:
        PARTS[name](args.full)
