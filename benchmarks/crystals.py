"""The dense A and B of the boron nitride model, and of silicon from Abinit."""

import sys
from pathlib import Path

import numpy as np

from bsempi._formats.files import open_matrix
from bsempi._models.hbn import DenseBlocks

from .common import DATA
from .tables import say


def matrices(name):
    """A name with a slash is a folder of Abinit's. None where the files are absent."""
    if name.startswith("hbn"):
        sources = map(DenseBlocks(int(name.removeprefix("hbn"))).rows, "AB")
    elif (folder := Path(name) if "/" in name else DATA / "abinit" / name).is_dir():
        sources = (open_matrix(str(next(folder.glob(f"*_{end}"))), role) for role, end in (("A", "BSR"), ("B", "BSC")))
    else:
        say(f"({name} is skipped: it is not in {folder.parent}; see BSEMPI_DATA)")
        return None
    blocks = []
    for rows in sources:
        blocks.append(np.empty(rows.shape, complex))
        for start in range(0, n := rows.shape[0], 100):
            blocks[-1][start : start + 100] = rows.read(start, min(start + 100, n))
    return blocks


if __name__ == "__main__":  # saves both, for a release that has no reader
    if (found := matrices(sys.argv[1])) is not None:
        np.save(sys.argv[2], found)
