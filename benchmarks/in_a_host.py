"""A Fortran program with block-cyclic matrices, which calls ELPA and then bsempi in its place.

The program is in `host/`. It is built in a temporary folder, against what `bsempi plugin --prefix` installs there.
That needs CMake, ELPA, and a Fortran compiler that reads the modules of ELPA and MPI.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
from itertools import product
from pathlib import Path

from tests.support import compiled

from .tables import row, table

KINDS = {"real A": ("real", 1), "complex A": ("complex", 1), "real A, B": ("real", 2), "complex A, B": ("complex", 2)}
# Only with these does a rank of MPICH give up its core while it waits.
_GIVE_WAY = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "MPIR_CVAR_DEFAULT_THREAD_LEVEL": "MPI_THREAD_MULTIPLE"}


def build(folder):
    """Returns the folder of the two programs."""
    shutil.copytree(Path(__file__).with_name("host"), folder / "source")
    compiled.succeed([sys.executable, "-m", "bsempi", "plugin", "--prefix", folder / "prefix"])
    places = f"-DCMAKE_PREFIX_PATH={folder / 'prefix'};{sys.prefix}"
    compiled.succeed(["cmake", "-S", folder / "source", "-B", folder / "build", "-DCMAKE_BUILD_TYPE=Release", places])
    compiled.succeed(["cmake", "--build", folder / "build", "--parallel", 2])
    return folder / "build"


def compare(programs, kind, n, nev, ranks, options="", timeout=3000):
    numbers, blocks = KINDS[kind]
    words = compiled.launched(programs / numbers, n, nev, blocks, options, ranks=ranks)
    crowded = _GIVE_WAY if ranks > len(os.sched_getaffinity(0)) else {}
    return json.loads(compiled.succeed(words, timeout=timeout, env=crowded).stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=6000)
    parser.add_argument("--nev", type=int, nargs="+", default=[50, 300])
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 6])
    parser.add_argument("--kinds", choices=KINDS, nargs="+", default=KINDS)
    parser.add_argument("--options", default="", help="for bsempi, such as copy=false")
    args = parser.parse_args()
    headings = "Ranks", "ELPA (s)", "bsempi", "ELPA (MB)", "bsempi", "Values differ by", "Vectors"
    table(f"In a Fortran host, at n = {args.n:,}", "Blocks", "States", *headings)
    with tempfile.TemporaryDirectory() as folder:
        programs = build(Path(folder))
        for kind, nev, ranks in product(args.kinds, args.nev, args.ranks):
            found = compare(programs, kind, args.n, nev, ranks, args.options)
            seconds, memory = zip(found["elpa"], found["bsempi"], strict=True)
            figures = *(f"{value:.1f}" for value in seconds), *(f"{value / 1e6:.0f}" for value in memory)
            row(kind, nev, ranks, *figures, f"{found['values']:.0e}", f"{found['vectors']:.0e}")


if __name__ == "__main__":
    main()
