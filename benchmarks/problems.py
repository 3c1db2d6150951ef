"""The problems of the benchmarks: boron nitride, silicon from Abinit, naphthalene from PySCF, and sparse matrices."""

import os
import shutil
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
from scipy import io

from bsempi._formats.files import open_matrix
from bsempi._models.hbn import DenseBlocks

from .tables import say

DATA = Path(os.environ.get("BSEMPI_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
CACHE = Path(os.environ.get("BSEMPI_CACHE") or Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "bsempi"))
# One quadrant of naphthalene, in Å: two regular hexagons with C–C 1.40 and C–H 1.09.
QUADRANT = [("C", 2.424871, 0.7), ("C", 1.212436, 1.4), ("C", 0.0, 0.7), ("H", 3.368839, 1.245), ("H", 1.212436, 2.49)]


def crystal(name):
    """The dense A and B of hbn48, si2000 or si5184, or from a folder of Abinit's. None where the files are absent."""
    if name.startswith("hbn"):
        sources = map(DenseBlocks(int(name.removeprefix("hbn"))).rows, "AB")
    elif (folder := si5184() if name == "si5184" else Path(name) if "/" in name else DATA / "abinit" / name).is_dir():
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


def si5184():
    """The folder of the kernel of si5184.abi. Abinit makes it on first use, which takes about half an hour."""
    folder = CACHE / "si5184"
    if not folder.exists() and shutil.which("abinit"):
        (partial := folder.with_suffix(".partial")).mkdir(parents=True, exist_ok=True)
        shutil.copy(Path(__file__).with_name("si5184.abi"), partial)
        with (partial / "abinit.log").open("w") as log:
            subprocess.run(["abinit", "si5184.abi"], cwd=partial, stdout=log, stderr=log, check=False)
        if any(partial.glob("*_BSC")):
            partial.rename(folder)
    return folder


def naphthalene():
    """The singlet TDHF matrices in the 6-31G basis. PySCF computes them on first use."""
    path = CACHE / "naphthalene_631g.npz"
    if not path.exists():
        from pyscf import gto, scf

        atoms = {
            (name, (sx * x + 0.0, sy * y, 0.0)) for name, x, y in QUADRANT for sx, sy in product((1, -1), repeat=2)
        }
        field = scf.RHF(gto.M(atom=sorted(atoms), basis="6-31g", verbose=0)).run(conv_tol=1e-11)
        A, B = (block.reshape(block.shape[0] * block.shape[1], -1) for block in field.TDHF().get_ab())
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, A=(A + A.T) / 2, B=(B + B.T) / 2)
        partial.replace(path)
    with np.load(path) as stored:
        return stored["A"], stored["B"]


def suitesparse(name):
    """None where the file is absent. They come from the SuiteSparse Matrix Collection (Davis and Hu, 2011)."""
    if (path := DATA / "spd" / f"{name}.mtx").exists():
        return io.mmread(path).tocsr()
    if (path := path.with_suffix(".mat")).exists():
        return io.loadmat(path)["Problem"]["A"][0, 0].tocsr()
    say(f"({name} is skipped: it is not in {path.parent}; see BSEMPI_DATA)")
    return None
