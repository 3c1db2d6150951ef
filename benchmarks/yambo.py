"""Yambo itself on SiC, with and without the plug-in. It runs in an environment with Yambo, pw.x, pytest and bsempi."""

import argparse
import tempfile
from pathlib import Path

from tests.support import processes, yambo

from .tables import row, table

CASES = ("coupling", "shell", 24), ("resonant", "shell", 12), ("resonant", "shell", 50)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, default=6)
    plugin = f"-dll_append {processes.cli('plugin')['plugin']} -bsempi_intercept"
    headings = "Products", "SLEPc's", "Ratio", "Seconds", "SLEPc's", "Ratio", "Eigenvalues differ by"
    table("Yambo's EPSSolve", "BSEmod", "Matrix", "Values", *headings)
    with tempfile.TemporaryDirectory() as name:
        folder = yambo.ground_state(Path(name), parser.parse_args().grid)
        for mode, storage, count in CASES:
            settings = {"BSEmod": mode, "BSSmod": "s", "BSSSlepcMatrixFormat": storage, "BSSNEig": count}
            ours, theirs = (yambo.run(folder, mode, 1, options, **settings) for options in (plugin, ""))
            cells = (f"{a:.4g} | {b:.4g} | **{b / a:.1f}×**" for a, b in zip(ours[2:4], theirs[2:4], strict=True))
            found = min(len(ours.energies), len(theirs.energies))
            lowest = (sorted(abs(outcome.energies))[:found] for outcome in (ours, theirs))
            row(mode, storage, count, *cells, f"{max(abs(a - b) for a, b in zip(*lowest, strict=True)):.0e}")


if __name__ == "__main__":
    main()
