"""The singlet TDHF matrices of naphthalene in the 6-31G basis, computed by PySCF once and cached."""

import os
from itertools import product
from pathlib import Path

import numpy as np

# One quadrant, in Å: two regular hexagons with C–C 1.40 and C–H 1.09.
QUADRANT = [("C", 2.424871, 0.7), ("C", 1.212436, 1.4), ("C", 0.0, 0.7), ("H", 3.368839, 1.245), ("H", 1.212436, 2.49)]


def matrices():
    root = os.environ.get("BSEMPI_CACHE") or Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "bsempi")
    path = Path(root, "naphthalene_631g.npz")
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
