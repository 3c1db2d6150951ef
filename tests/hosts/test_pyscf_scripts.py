"""A script that runs under PySCF must run after `attach`, with the same answers."""

import tracemalloc

import numpy as np
import pytest

import bsempi
from bsempi._hosts.pyscf.response import Response

pytest.importorskip("pyscf")
from pyscf import ao2mo, gto, scf, tddft

from tests.hosts.test_pyscf import WATER, dense_blocks, field

attach = bsempi.pyscf.attach


def check(make, **settings):
    ours, theirs = attach(make()).run(**settings), make().run(**settings)
    np.testing.assert_allclose(ours.e, theirs.e, atol=1e-6)
    return ours


def shifted(base, coupled):
    class Shifted(base):
        def gen_vind(self, mf=None):
            vind, gaps = super().gen_vind(mf)
            shift = 0.05 * (np.repeat([1, -1], gaps.size // 2) if coupled else np.ones(gaps.size))
            return lambda rows: vind(rows) + shift * np.reshape(rows, (len(rows), -1)), gaps + shift

    return Shifted


@pytest.mark.parametrize("base", [tddft.rhf.TDA, tddft.rhf.TDHF])
def test_a_subclass_has_its_own_product(base):
    water = field(WATER)
    ours = check(lambda: shifted(base, base is tddft.rhf.TDHF)(water), nstates=3)
    assert ours.e[0] > base(water).run().e[0] + 0.04


def test_a_subclass_has_its_own_kernel():
    class Noting(tddft.rhf.TDA):
        def kernel(self, x0=None, nstates=None):
            self.in_ev = super().kernel(x0, nstates)[0] * 27.2
            return self.e, self.xy

    water = field(WATER)
    ours = check(lambda: Noting(water), nstates=1)
    np.testing.assert_array_equal(ours.in_ev, ours.e * 27.2)
    assert hasattr(ours, "_bsempi_orbitals")


def test_a_small_irrep_leaves_nstates_alone():
    td = attach(field(WATER, basis="sto-3g", symmetry=True).TDHF().set(nstates=3))
    assert [len(td.run(wfnsym=irrep).e) for irrep in ("A2", "A1")] == [1, 3]


def hubbard(sites=6):
    mol = gto.M(verbose=0).set(nelectron=sites, incore_anyway=True)
    repulsion = np.zeros((sites,) * 4)
    repulsion[(range(sites),) * 4] = 1.0
    model = scf.RHF(mol).set(_eri=ao2mo.restore(8, repulsion, sites), init_guess="1e")
    model.get_hcore, model.get_ovlp = lambda *_: -np.eye(sites, k=1) - np.eye(sites, k=-1), lambda *_: np.eye(sites)
    return model.run()


def test_a_reference_without_atoms():
    check(hubbard().TDHF, nstates=3)


@pytest.mark.parametrize("atoms", [WATER.replace("H ", "H-1 "), WATER.replace("O ", "O@2 ") + "; ghost-H 0 0 2"])
def test_labelled_atoms_keep_the_model(atoms):
    water = field(atoms)
    check(water.TDHF, nstates=3)
    assert bsempi.pyscf.solve(water.TDHF(), 3).preconditioner == "model"


def test_the_model_is_made_within_max_memory():
    """Over atomic orbitals, its integrals would take 65 MB."""
    atoms = [("He", (7 * (i % 4), 7 * (i // 4), 0)) for i in range(16)]
    response = Response(scf.RHF(gto.M(atom=atoms, basis="cc-pvtz", verbose=0, max_memory=30)).run().TDA())
    tracemalloc.start()
    model, peak = response.model(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model is not None
    assert peak < 30e6


def test_a_model_that_does_not_fit_is_left_out():
    water = field(WATER)
    result = bsempi.pyscf.solve(water.TDHF().set(max_memory=0.001), 3)
    np.testing.assert_allclose(result.eigenvalues, water.TDHF().run(nstates=5).e[:3], atol=1e-6)
    assert "model" not in result.preconditioner


def test_an_unstable_reference_gives_the_real_roots_with_one_warning():
    fluorine = field("F 0 0 0; F 0 0 1.41")
    with pytest.warns(bsempi.InstabilityWarning, match="PySCF's own kernel") as caught:
        ours = check(fluorine.TDHF, singlet=False, nstates=4)
        ours.kernel()
    assert len(caught) == 1


def test_what_is_not_served_is_left_to_pyscf():
    dirac = scf.DHF(gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0)).run()
    with pytest.warns(UserWarning, match="PySCF's own kernel"):
        check(lambda: tddft.dhf.TDA(dirac), nstates=2)
    water = field(WATER, "lda")
    with pytest.warns(UserWarning, match="only in ω²"):
        check(lambda: shifted(tddft.rks.CasidaTDDFT, False)(water), nstates=2)


def test_a_wrong_option_is_still_an_error():
    with pytest.raises(bsempi.InputError, match="method"):
        attach(field(WATER).TDA(), method="quickest")


def test_the_static_polarizability_is_that_of_a_finite_field():
    water = field(WATER)
    position, core = water.mol.intor("int1e_r"), water.get_hcore()

    def dipole(strengths):
        perturbed = scf.RHF(water.mol)
        perturbed.get_hcore = lambda *_: core + np.tensordot(strengths, position, 1)
        return perturbed.run(conv_tol=1e-13).dip_moment(unit="AU", verbose=0)

    expected = [(dipole(step) - dipole(-step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    occupied, virtual = np.hsplit(water.mo_coeff, [5])
    d = (occupied.T @ position @ virtual).reshape(3, -1).T
    problem = bsempi.Problem.from_blocks(*dense_blocks(water.TDHF()))
    np.testing.assert_allclose(bsempi.polarizability(problem, d, 0), expected, atol=1e-4)
