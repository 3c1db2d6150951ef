"""`bsempi.pyscf.solve` against `td.kernel()`, as users call them: vectors given to PySCF's product, and time."""

import argparse
import tracemalloc
from contextlib import contextmanager

import numpy as np
from pyscf import gto, scf
from pyscf.tdscf import rhf

import bsempi

from .common import timed
from .tables import row, table

ETHANOL = """C 1.1879 -0.3829 0; C 0 0.5526 0; O -1.1867 -0.2472 0; H -1.9237 0.3850 0; H 2.0985 0.2306 0;
H 1.1184 -1.0093 0.8869; H 1.1184 -1.0093 -0.8869; H -0.0227 1.1812 0.8852; H -0.0227 1.1812 -0.8852"""
BENZENE = [
    (name, (r * np.cos(t), r * np.sin(t), 0))
    for name, r in (("C", 1.39), ("H", 2.48))
    for t in np.arange(6) * np.pi / 3
]
CASES = {
    "Ethanol, TDHF/6-31G*": (ETHANOL, "6-31g*", None, 5),
    "Benzene, TDHF/6-31G": (BENZENE, "6-31g", None, 10),
    "Ethanol, PBE0/6-31G*": (ETHANOL, "6-31g*", "pbe0", 5),
}


@contextmanager
def counting():
    count, original = [0], rhf.TDHF.gen_vind

    def gen_vind(td, *args):
        vind, diagonal = original(td, *args)

        def counted(vectors):
            count[0] += len(vectors)
            return vind(vectors)

        return counted, diagonal

    rhf.TDHF.gen_vind = gen_vind
    yield count
    rhf.TDHF.gen_vind = original


def measure(field, solve):
    td = field.TDDFT() if hasattr(field, "xc") else field.TDHF()
    with counting() as count:
        seconds = timed(lambda: solve(td))[0]
    return count[0], seconds, np.array(td.e)


def reference_state(atoms, basis, xc):
    molecule = gto.M(atom=atoms, basis=basis, verbose=0)
    return (molecule.RKS(xc=xc) if xc else scf.RHF(molecule)).run(conv_tol=1e-11)


def compare(name, field, states, **options):
    ours = measure(field, lambda td: bsempi.pyscf.solve(td, states, **options))
    theirs = measure(field, lambda td: td.kernel(nstates=states))
    difference = ours[2] - theirs[2]
    agreement = "same" if abs(difference).max() < 1e-6 else "PySCF missed one" if difference.max() < 1e-6 else "WRONG"
    cells = (f"{a:.3g} | {b:.4g} | **{b / a:.1f}×**" for a, b in zip(ours[:2], theirs[:2], strict=True))
    row(f"{name}, {states}", "1e-5" if options else "default", *cells, agreement)


def large():
    """Time, and the peak of NumPy's memory, where the model's integrals count."""
    atoms = [("He", 7.0 * np.array(place)) for place in np.ndindex(4, 3, 3)]
    field = scf.RHF(gto.M(atom=[("Be", (-9, 0, 0)), *atoms], basis="cc-pvtz", verbose=0)).run()
    table(f"TDA with {field.mol.nao} functions, 3 states", "Solver", "Seconds", "Peak (MB)", "Highest root")
    for name, td in (("PySCF", field.TDA()), ("bsempi", bsempi.pyscf.attach(field.TDA()))):
        tracemalloc.start()
        seconds = timed(td.kernel)[0]
        row(name, f"{seconds:.1f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}", f"{td.e[-1]:.7f}")
        tracemalloc.stop()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    headings = "Vectors", "PySCF's", "Ratio", "Seconds", "PySCF's", "Ratio", "Roots"
    table("Through PySCF's own product", "Molecule, states", "Our tolerance", *headings)
    for name, (*molecule, states) in list(CASES.items())[: 1 if quick else None]:
        field = reference_state(*molecule)
        compare(name, field, states, tol=1e-5, criterion="absolute")
        if not quick:
            compare(name, field, 50)
    if not quick:
        large()


if __name__ == "__main__":
    main()
