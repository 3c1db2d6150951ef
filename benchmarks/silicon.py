"""A real kernel of n = 5,184, which Abinit makes from si5184.abi, through the command line and against LAPACK.

Abinit takes about 45 minutes, and is skipped if the folder already holds its files.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import bsempi
from tests.support import processes, reference

from . import crystals, peers
from .tables import row, table

INPUT = Path(__file__).with_name("si5184.abi")
STATES = 50


def kernel_in(folder):
    path = folder / "si5184o_DS3_BSR"
    if not path.with_name("si5184o_DS3_BSC").exists():
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(INPUT, folder)
        with (folder / "abinit.log").open("w") as log:
            subprocess.run(["abinit", INPUT.name], cwd=folder, stdout=log, stderr=log, check=False)
    return path


def lapack_values(A, B):
    """With B, they are those of a matrix of order 2n, which takes about ten minutes."""
    return peers.lapack_hermitian(A, B, STATES, 0, 0, driver="evr")[0] if B is None else peers.coupled_values(A, B)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    path = kernel_in(folder := parser.parse_args().folder)
    A, coupling = crystals.matrices(str(folder))
    columns = "B", "Ranks", "Seconds", "Share in 16 bits", "Largest residual", "Largest difference from LAPACK"
    table(f"{STATES} states of si5184 by `bsempi solve`, at its default tolerance", *columns)
    for B in (None, coupling):
        expected = lapack_values(A, B)[:STATES]
        for ranks in (1, 2):
            with tempfile.TemporaryDirectory() as out:
                start, given = time.perf_counter(), ["--a", path] if B is None else ["--abinit", path]
                report = processes.cli("solve", *given, "--nev", STATES, "--out", out, ranks=ranks)
                seconds, found = time.perf_counter() - start, bsempi.load_result(out)
            residuals = reference.residuals(A, 0 * A if B is None else B, found.eigenvalues, found.X, found.Y)
            share = report["counts"].get("packed_flops", 0) / report["counts"]["dense_product_flops"]
            errors = residuals.max(), np.abs(found.eigenvalues / expected - 1).max()
            row("No" if B is None else "Yes", ranks, f"{seconds:.1f}", f"{share:.0%}", *(f"{e:.0e}" for e in errors))


if __name__ == "__main__":
    main()
