"""One compiled SLEPc program with and without the plug-in, at a relative 1e-6: products and time.

SLEPc gets the best of its subspace sizes among those that find every root, if any does.
Our time includes Python's start.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import linalg, sparse

from tests.support import compiled, matrices

from . import problems
from .tables import row, table

FORMS = {"EPS_BSE": "-eps_bse", "EPS_NHEP": "-eps_non_hermitian -eps_two_sided", "EPS_HEP": "-eps_hermitian"}


class Bench:
    def __init__(self, folder):
        self.folder, self.host = folder, compiled.slepc_program(compiled.PROGRAMS / "host.c", folder)

    def take(self, A, B):
        self.A, self.B, self.exact = A, B, {}
        for name, matrix in {"a": A, "b": B, "h": matrices.hamiltonian(A, B)}.items():
            compiled.save(self.folder / name, matrix)

    def spectrum(self, form):
        if (coupled := form != "EPS_HEP") not in self.exact:
            signs = np.diag(np.repeat([1.0, -1.0], n := len(self.A)))
            self.exact[coupled] = (
                np.repeat(1 / linalg.eigh(signs, matrices.omega(self.A, self.B), eigvals_only=True)[: n - 1 : -1], 2)
                if coupled
                else linalg.eigvalsh(self.A)
            )
        return self.exact[coupled]

    def run(self, form, storage, nev, *more):
        """The report of the program's first solve, and whether that found every root."""
        files = ",".join(str(self.folder / name) for name in {"EPS_BSE": "ab", "EPS_NHEP": "h", "EPS_HEP": "a"}[form])
        words = f"-blocks {files} -storage {storage} {FORMS[form]} -eps_smallest_magnitude -eps_tol 1e-6 -eps_nev {nev}"
        done = subprocess.run([self.host, *words.split(), *map(str, more)], capture_output=True, text=True, check=True)
        report = compiled.reports(done)[0] | {"all": compiled.reports(done)}
        values = np.abs([pair[0] for pair in report["pairs"][:nev]])
        return report | {"whole": len(values) == nev and np.allclose(values, self.spectrum(form)[:nev], rtol=2e-6)}

    def compare(self, name, form, storage, pairs, sizes):
        nev, plugin = pairs * (1 if form == "EPS_HEP" else 2), ("-dll_append", compiled.plugin())
        ours = self.run(form, storage, nev, *plugin, "-eps_type", "bsempi")
        assert ours["whole"]
        trials = {size: self.run(form, storage, nev, "-eps_ncv", size * nev + 60) for size in sizes}
        whole = [report for report in trials.values() if report["whole"]]
        cells = []
        for key in ("products", "seconds"):
            best = min(report[key] for report in whole or trials.values())
            cells += [f"{ours[key]:.4g}", f"{best:.5g}", f"**{best / ours[key]:.1f}×**"] if ours[key] else [""] * 3
        row(f"{name}, {pairs}", form, storage, *cells, f"{len(trials) - len(whole)} of {len(trials)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", help="hbn48, si2000, crossovers or start")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    headings = "Products", "SLEPc's", "Ratio", "Seconds", "SLEPc's", "Ratio", "Its settings that missed a root"
    table("With and without the plug-in", "Case, states", "Type", "Storage", *headings)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for part in args.parts:
            if part in ("crossovers", "start"):
                {"crossovers": crossovers, "start": start}[part](bench)
            elif (blocks := problems.crystal(part)) is not None:
                bench.take(*blocks)
                for pairs in (10,) if args.quick else (10, 50):
                    for form in ("EPS_BSE", "EPS_HEP", *(["EPS_NHEP"] * (part == "si2000"))):
                        bench.compare(part, form, "shell", pairs, (4,) if form == "EPS_NHEP" else (2, 4, 6))
                    if part == "si2000":
                        bench.compare(part, "EPS_HEP", "dense", pairs, (2,))


def crossovers(bench):
    """The kinds of problem between which the lead changes."""
    bench.take(*problems.crystal("hbn30"))
    for form, storage in (("EPS_HEP", "shell"), ("EPS_BSE", "shell"), ("EPS_HEP", "dense")):
        for pairs in (9, 54, 90):
            bench.compare("hbn30", form, storage, pairs, (2, 6))
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (50, 50))
    grid = sparse.kronsum(line, 1.3 * line).toarray()
    bench.take(grid + 0.1 * np.eye(2500), 0.05 * np.eye(2500))
    for form in ("EPS_HEP", "EPS_BSE"):
        for storage in ("aij", "aijshell"):
            bench.compare("Laplacian", form, storage, 10, (2,))


def start(bench):
    """The first solve of a small problem, less the second."""
    bench.take(*matrices.dominant(100))
    words = "-dll_append", compiled.plugin(), "-eps_type", "bsempi", "-solves", 2
    runs = [bench.run("EPS_BSE", "shell", 2, *words)["all"] for _ in range(9)]
    row(
        "Python's start",
        *[""] * 5,
        f"{np.median([first['seconds'] - second['seconds'] for first, second in runs]):.2f}",
    )


if __name__ == "__main__":
    main()
