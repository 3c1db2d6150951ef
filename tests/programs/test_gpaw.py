"""The recipe in the docs, against GPAW's own eigenvalues and dielectric function."""

import numpy as np
import pytest

from tests.support import compiled, processes

pytest.importorskip("gpaw")
GROUND_STATE = """
from ase.build import bulk
from gpaw import GPAW, PW, FermiDirac

atoms = bulk("Si", a=5.43)
kpts = {"size": (2, 2, 2), "gamma": True}
atoms.calc = GPAW(mode=PW(150), kpts=kpts, occupations=FermiDirac(0.001), txt=None)
atoms.get_potential_energy()
atoms.calc.diagonalize_full_hamiltonian(nbands=16)
atoms.calc.write("ground.gpw", "all")
"""
COMPARISON = """
theirs = bse.get_dielectric_function(w_w=energies, eta=0.2, filename=None, write_eig=None)[1]
if MPI.COMM_WORLD.rank == 0:
    np.savez("both.npz", ours=epsilon, theirs=theirs, excitons=excitons, levels=bse.eig_data[0].real * Hartree)
"""


def run(code, folder, ranks=None):
    (folder / "script.py").write_text(code)
    compiled.succeed(processes.command("script.py", ranks=ranks), cwd=folder)


@pytest.fixture(scope="module")
def silicon(tmp_path_factory):
    run(GROUND_STATE, folder := tmp_path_factory.mktemp("silicon"))
    return folder


@pytest.mark.parametrize(("coupled", "ranks"), [(False, 1), (False, 2), (True, 1), (True, 2)])
def test_the_recipe(silicon, coupled, ranks):
    (recipe,) = compiled.examples("crystals.md", "python")
    if coupled:
        recipe = recipe.replace("range(1, 4)", "range(1, 7)").replace("range(4, 7)", "range(1, 7)")
    run(recipe + COMPARISON, silicon, ranks)
    found = np.load(silicon / "both.npz")
    np.testing.assert_allclose(found["excitons"], np.sort(found["levels"][found["levels"] > 0])[:5], atol=1e-3)
    np.testing.assert_allclose(found["ours"], found["theirs"], atol=3e-3 * abs(found["theirs"]).max())
