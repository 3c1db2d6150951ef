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
from scipy import linalg

import bsempi
from tests.support import matrices, processes, reference

from . import crystals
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


def lapack_values(folder, A, B):
    """They take minutes, and are kept in the folder. With the real form LLᵀ, the singular values of LᵀJL are the λ."""
    if not (path := folder / f"lapack_{'without' if B is None else 'with'}_b.npy").exists():
        if B is None:
            values = linalg.eigvalsh(A, subset_by_index=(0, STATES - 1))
        else:
            upper, lower = np.vsplit(linalg.cholesky(matrices.real_form(A, B), lower=True, overwrite_a=True), 2)
            half = upper.T @ lower
            skew = half - half.T
            values = np.sqrt(linalg.eigvalsh(skew.T @ skew, subset_by_index=(0, 2 * STATES - 1))[::2])
        np.save(path, values)
    return np.load(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    path = kernel_in(folder := parser.parse_args().folder)
    A, coupling = crystals.matrices(str(folder))
    columns = "B", "Ranks", "Seconds", "Share in 16 bits", "Largest residual", "Largest difference from LAPACK"
    table(f"{STATES} states of si5184 by `bsempi solve`, at its default tolerance", *columns)
    for B in (None, -coupling):  # `--abinit` takes B with this sign, which only changes that of Y
        expected = lapack_values(folder, A, B)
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
