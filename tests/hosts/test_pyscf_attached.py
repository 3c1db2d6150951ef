"""`td.kernel()` through bsempi, against PySCF's dense matrices or its own solver."""

import copy
import io

import numpy as np
import pytest

import bsempi
from tests.support import hosts, matrices, reference

pytest.importorskip("pyscf")
from pyscf import gto, lib, scf, tddft
from pyscf.pbc import gto as crystal_gto

from tests.hosts.test_pyscf import NITROGEN, WATER, dense_blocks, field

attach = bsempi.pyscf.attach
FORMALDEHYDE = "C 0 0 0; O 0 0 {}; H 0 0.94 -0.58; H 0 -0.94 -0.58"


def flat(value):
    return np.concatenate([*map(flat, value)]) if isinstance(value, (list, tuple)) else np.ravel(value)


def check_like(ours, theirs, *kshift):
    """The same roots and layout, and small residuals under PySCF's own product."""
    e, xy, their_e, their_xy = (value[0] if kshift else value for td in (ours, theirs) for value in (td.e, td.xy))
    np.testing.assert_allclose(e, their_e[: len(e)], atol=1e-6)
    assert np.all(ours.converged)
    assert np.shape(flat(xy[0])) == np.shape(flat(their_xy[0]))
    vind, gaps = theirs.gen_vind(theirs._scf, *kshift)
    Z = np.array([flat(state)[: gaps.size] for state in xy])
    assert np.abs(vind(Z) - e[:, None] * Z).max() < 1e-5
    norms = [np.linalg.norm(flat(x)) ** 2 - np.linalg.norm(flat(y)) ** 2 for x, y in (xy[0], their_xy[0])]
    assert norms[0] == pytest.approx(norms[1])


def water():
    return gto.M(atom=WATER, basis="sto-3g", verbose=0)


@pytest.mark.parametrize("kind", ["TDA", "TDHF"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: field(WATER),
        lambda: field("N 0 0 0; H 0 0.8 0.63; H 0 -0.8 0.63", spin=1),
        lambda: water().GHF().run(conv_tol=1e-12),
        pytest.param(lambda: scf.X2C(water()).run(conv_tol=1e-12), marks=hosts.needs_complex),
    ],
    ids=["restricted", "unrestricted", "generalized", "X2C"],
)
def test_molecules(make, kind):
    import pyscf.x2c.tdscf  # noqa: F401

    td = getattr(make(), kind)()
    theirs = copy.copy(td).run(nstates=8, conv_tol=1e-6)
    check_like(attach(td).run(nstates=3), theirs)


@pytest.mark.parametrize("kind", ["TDA", "TDHF"])
@pytest.mark.parametrize(
    "name", ["RHF", "UHF", *(pytest.param(n, marks=hosts.needs_complex) for n in ("KRHF", "KUHF"))]
)
def test_crystals(name, kind):
    basis = [[0, [0.9, 1]], [0, [0.3, 1]]]
    cell = crystal_gto.M(atom="H 0 0 0; H 0.3 0.2 0.7", a=3 * np.eye(3), basis=basis, mesh=[9] * 3, verbose=0)
    points = {"kpts": cell.make_kpts([2, 1, 1])} if name[0] == "K" else {}
    td = getattr(getattr(cell, name)(**points).run(conv_tol=1e-12), kind)()
    theirs = copy.copy(td).run(nstates=3, conv_tol=1e-6)
    check_like(attach(td).run(nstates=2), theirs, *[0] * len(points))


def test_a_gradient_scanner_misses_no_root_and_starts_from_the_last_geometry():
    starts = []
    td = attach(field(FORMALDEHYDE.format(1.21)).TDHF(), monitor=lambda r: r.iteration or starts.append(r.eigenvalues))
    scanner = td.set(nstates=3, conv_tol=1e-7).nuc_grad_method().as_scanner(state=2)
    found = [scanner(FORMALDEHYDE.format(length)) for length in (1.209, 1.211)]
    exact = reference.eigenvalues(*dense_blocks(scanner.base))[:3]
    np.testing.assert_allclose(scanner.base.e, exact, atol=1e-8)
    assert np.abs(starts[-1] - exact).max() < 1e-4 < np.abs(starts[0] - exact).max()
    slope = (found[1][0] - found[0][0]) / 0.002 * lib.param.BOHR
    assert (found[0][1] + found[1][1])[1, 2] / 2 == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("xc", [None, "b3lyp"])
@pytest.mark.parametrize("route", [lambda td: attach(td).kernel(), bsempi.pyscf.solve], ids=["attach", "solve"])
def test_the_rotational_mode_of_oh_is_passed_over(xc, route):
    td = tddft.TDDFT(field("O 0 0 0; H 0 0 0.97", xc, spin=1, basis="cc-pvdz")).set(nstates=3)
    values = np.linalg.eigvals(matrices.hamiltonian(*dense_blocks(td)))
    td.positive_eig_threshold = 0.02 if xc else 1e-3  # a coarse grid breaks the symmetry
    route(td)
    np.testing.assert_allclose(td.e, np.sort(values.real[values.real > td.positive_eig_threshold])[:3], atol=1e-7)
    assert td.e[0] == pytest.approx(0.169731, abs=0.03 if xc else 1e-6)


@pytest.mark.parametrize("nstates", [6, 7])
def test_degenerate_states_each_have_one_irrep(nstates):
    td = field(NITROGEN, symmetry="C2v").TDHF()
    theirs = copy.copy(td).run(nstates=10, conv_tol=1e-6)
    check_like(attach(td).run(nstates=nstates), theirs)
    td.set(stdout=io.StringIO(), verbose=3).analyze()
    assert (td.stdout.getvalue().count("Excited State"), "???" in td.stdout.getvalue()) == (nstates, False)


def test_pyscfs_settings(tmp_path):
    td = attach(field(WATER, basis="cc-pvdz").TDHF()).set(max_cycle=1, verbose=5, stdout=io.StringIO())
    td.run(chkfile=str(tmp_path / "chk"))
    assert not td.converged.any()
    assert "iteration    1" in td.stdout.getvalue()
    td.run(max_cycle=100, conv_tol=1e-9)
    np.testing.assert_array_equal(lib.chkfile.load(td.chkfile, "tddft/e"), td.e)
    td.set(max_cycle=0).kernel(x0=np.array([flat(state) for state in td.xy]))
    assert td.converged.all()


@pytest.mark.parametrize("nstates", [1, 4])
def test_weakly_coupled_atoms_lose_no_root_at_the_default_tolerance(nstates):
    atoms = "; ".join(f"Be 0 0 {5 * i}" for i in range(4)) + "; Mg 0 12 0"
    td = scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0)).run().TDHF()
    A, B = (block.reshape(block.shape[0] * block.shape[1], -1) for block in td.get_ab())
    energies = attach(td).kernel(nstates=nstates)[0]
    np.testing.assert_allclose(energies, reference.eigenvalues(A, B)[:nstates], atol=1e-7)
