import copy

import numpy as np
import pytest

import bsempi
from tests.support import reference
from tests.support.methods import all_methods

pyscf = pytest.importorskip("pyscf")
from pyscf import dft, gto, scf, tddft  # noqa: E402

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
NITROGEN = "N 0 0 0; N 0 0 1.1"  # Π and Δ states are degenerate
AMINO = "N 0 0 0; H 0 0.80 0.63; H 0 -0.80 0.63"


def field(atom, xc=None, **molecule):
    mol = gto.M(atom=atom, verbose=0, **{"basis": "6-31g"} | molecule)
    if xc is None:
        return scf.HF(mol).run(conv_tol=1e-12)
    method = dft.KS(mol, xc=xc)
    method.grids.level = 0
    return method.run(conv_tol=1e-12)


def dense_blocks(td):
    """From `get_ab`, which shares nothing with the matrix-free product. Triplets come from the unrestricted blocks."""
    restricted = td._scf.mo_occ.ndim == 1
    if restricted and td.singlet:
        return [block.reshape(block.shape[0] * block.shape[1], -1) for block in td.get_ab()]
    blocks = []
    for parts in tddft.TDDFT(scf.addons.convert_to_uhf(td._scf)).get_ab():
        aa, ab, bb = (part.reshape(part.shape[0] * part.shape[1], -1) for part in parts)
        blocks.append(aa - ab if restricted else np.block([[aa, ab], [ab.T, bb]]))
    return blocks


def by_level(energies, strengths):
    """Within a degenerate level only the sum is defined."""
    return np.add.reduceat(strengths, np.flatnonzero(np.diff(energies, prepend=0) > 1e-6))


@pytest.mark.parametrize(
    ("atom", "xc", "spin", "singlet"),
    [
        (WATER, None, 0, True),
        (WATER, None, 0, False),
        (NITROGEN, None, 0, True),
        (WATER, "pbe", 0, True),
        (WATER, "lda", 0, False),
        (WATER, "b3lyp", 0, True),
        (AMINO, None, 1, None),
        (AMINO, "pbe", 1, None),
        (AMINO, "pbe0", 1, None),
    ],
)
def test_energies_and_oscillator_strengths(atom, xc, spin, singlet):
    td = tddft.TDDFT(field(atom, xc, spin=spin)).set(singlet=singlet)
    theirs = copy.copy(td).run(nstates=9, conv_tol=1e-7)
    result = bsempi.pyscf.solve(td, 5)
    assert (result.method, result.options["preconditioner"]) in (("gd", "model"), ("forming, then dense", "model"))
    assert td.converged.tolist() == [True] * 5
    np.testing.assert_allclose(td.e, reference.eigenvalues(*dense_blocks(td))[:5], atol=1e-8, rtol=0)
    expected = by_level(theirs.e[:5], theirs.oscillator_strength()[:5])
    np.testing.assert_allclose(by_level(td.e, td.oscillator_strength()), expected, atol=2e-6)
    td.analyze()


def test_wfnsym_and_frozen_orbitals():
    method = field(WATER, symmetry=True)
    for settings in ({"wfnsym": "B2"}, {"frozen": 1}):
        td = method.TDHF().set(nstates=3, **settings)
        theirs = copy.copy(td).run(conv_tol=1e-7)
        bsempi.pyscf.solve(td)
        np.testing.assert_allclose(td.e, theirs.e, atol=1e-8)
        np.testing.assert_allclose(td.oscillator_strength(), theirs.oscillator_strength(), atol=2e-6)


@all_methods
def test_stretched_hydrogen_is_unstable_as_a_triplet(method):
    td = field("H 0 0 0; H 0 0 2.5", basis="cc-pvtz").TDHF().set(singlet=False)
    with pytest.raises(bsempi.NotDefiniteError, match="triplet"):
        bsempi.pyscf.solve(td, 2, method=method)
    assert td.e is None


@pytest.mark.parametrize(("multi", "tda"), [("s", False), ("t", False), ("s", True), ("u", False)])
def test_gw_bse(multi, tda):
    module = pytest.importorskip("pyscf.gw.bse")
    from pyscf.gw.gw_ac import GWAC
    from pyscf.gw.ugw_ac import UGWAC

    gw = UGWAC(field(AMINO, "pbe0", spin=1)) if multi == "u" else GWAC(field(WATER, "pbe0"))
    gw.kernel()
    ours, theirs = (module.BSE(gw).set(TDA=tda) for _ in range(2))
    theirs.full_diagonalization(multi)
    bsempi.pyscf.solve_bse(ours, multi, 4)
    np.testing.assert_allclose(ours.exci, theirs.exci[:4], atol=1e-8, rtol=0)
    np.testing.assert_allclose(ours.get_oscillator_strength()[1], theirs.get_oscillator_strength()[1][:4], atol=1e-7)
    ours.analyze()
    bsempi.pyscf.solve_bse(ours, multi, 2, e_min=10.0)
    np.testing.assert_allclose(ours.exci, theirs.exci[theirs.exci > 10][:2], atol=1e-8, rtol=0)


def test_another_object_is_refused():
    with pytest.raises(bsempi.InputError, match=r"such as mf.TDDFT.*not pyscf.scf.hf.RHF"):
        bsempi.pyscf.solve(field(WATER))
    with pytest.raises(bsempi.InputError, match="to_uhf"):
        bsempi.pyscf.solve(tddft.rhf.TDHF(scf.ROHF(gto.M(atom="H 0 0 0; H 0 0 1", spin=2, verbose=0)).run()))


def test_a_negative_tamm_dancoff_root_comes_with_a_warning():
    td = field("H 0 0 0; H 0 0 2", basis="cc-pvdz").TDHF().set(singlet=False)
    with pytest.warns(bsempi.InstabilityWarning, match="negative"):
        bsempi.pyscf.solve(td, 3, tamm_dancoff=True)
    np.testing.assert_allclose(td.e, np.linalg.eigvalsh(dense_blocks(td)[0])[:3], atol=1e-9)
    assert td.e[0] == pytest.approx(-0.0574, abs=1e-4)


@pytest.mark.sweep
def test_the_model_saves_vectors():
    td = field(WATER, basis="aug-cc-pvtz").TDHF()
    by_model, by_gaps = (
        bsempi.pyscf.solve(td, 3, tol=1e-5, criterion="absolute", preconditioner=name)
        for name in ("auto", "shifted-diagonal")
    )
    np.testing.assert_allclose(by_model.eigenvalues, by_gaps.eigenvalues, atol=1e-8)
    assert by_model.counts["operator_vectors"] < 0.8 * by_gaps.counts["operator_vectors"]
