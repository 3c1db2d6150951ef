"""Yambo itself, with and without the plug-in."""

import numpy as np
import pytest

from tests.support import processes, yambo
from tests.support.yambo import HARTREE

pytestmark = yambo.needs_yambo


@pytest.fixture(scope="module")
def sic(tmp_path_factory):
    return yambo.ground_state(tmp_path_factory.mktemp("sic"), 4)


@pytest.fixture(scope="module")
def plugin():
    return f"-dll_append {processes.cli('plugin')['plugin']} -bsempi_intercept"


@pytest.mark.parametrize(
    ("mode", "storage", "ranks"),
    [("coupling", "shell", 1), ("coupling", "explicit", 2), ("resonant", "shell", 2), ("resonant", "explicit", 1)],
)
def test_the_spectrum_is_slepcs(sic, plugin, mode, storage, ranks):
    settings = {"BSEmod": mode, "BSSmod": "s", "BSSSlepcMatrixFormat": storage, "BSSNEig": 12}
    theirs, ours = (yambo.run(sic, mode, ranks, options, **settings) for options in ("", plugin))
    np.testing.assert_allclose(ours.energies, theirs.energies, rtol=2e-6)
    np.testing.assert_allclose(ours.epsilon, theirs.epsilon, rtol=0, atol=1e-3 * abs(theirs.epsilon).max())
    (line,) = ours.said
    assert "warning" not in line
    assert "found 12 eigenvalues" in line or (mode == "resonant" and "SLEPc is faster" in line)
    if (mode, storage) == ("coupling", "shell"):
        assert ours.products < theirs.products / 4


@pytest.mark.parametrize("mode", ["coupling", "resonant"])
def test_a_target_inside_the_spectrum(sic, plugin, mode):
    every = yambo.run(sic, f"every{mode}", BSEmod=mode).energies
    ours = yambo.run(sic, f"near{mode}", 1, plugin, BSEmod=mode, BSSmod="s", BSSNEig=8, BSSEnTarget=(7.0, "eV"))
    np.testing.assert_allclose(ours.energies, np.sort(every[np.argsort(abs(every - 7 / HARTREE))[:8]]), rtol=1e-4)
    assert ["found 8 eigenvalues" in line for line in ours.said] == [True]


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_finite_momentum(sic, plugin, ranks):
    settings = {"BSEQptR": (2, 2), "BSSmod": "s", "BSSNEig": 6}
    theirs, ours = (yambo.run(sic, "finite", ranks, options, **settings) for options in ("", plugin))
    np.testing.assert_allclose(ours.energies, theirs.energies, rtol=2e-6)
    np.testing.assert_allclose(ours.epsilon, theirs.epsilon, rtol=0, atol=1e-3 * abs(theirs.epsilon).max())
    assert ["found 6 eigenvalues" in line for line in ours.said] == [True]
