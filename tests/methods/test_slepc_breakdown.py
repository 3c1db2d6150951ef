import pytest

from tests.support import hosts, processes, reference
from tests.support.methods import HAS_SLEPC

NAN_ROOTS = """
import bsempi
from tests.support import matrices, reference

for decades in (8, 10):
    A, B = matrices.conditioned(40, 10.0**decades, real={real})
    for variant in ("shao", "gruning", "projected"):
        result = bsempi.solve(bsempi.Problem.from_blocks(A, B), 3, method="slepc", slepc_variant=variant, block_size=3)
        reference.check(A, B, result, rtol=1e-5)
"""


@pytest.mark.skipif(not HAS_SLEPC, reason="needs slepc4py")
def test_slepc_hands_lapack_no_nan_where_rounding_makes_a_square_negative():
    done = processes.python("-c", NAN_ROOTS.format(real=not hosts.COMPLEX_BUILD), cwd=reference.ROOT)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


ZERO_MODES = """
import numpy as np
import bsempi
from tests.support import families, hosts

for length in (4, 6):
    system = families.kagome(length, 0.0)
    for storage in ("dense", "shell"):
        problem = hosts.problem(system.A, system.B, storage)
        result = bsempi.solve(problem, 15, above=1e-4, tol=1e-5, method="slepc", slepc_variant="gruning")
        np.testing.assert_allclose(result.eigenvalues, system.values[system.zero_modes :][:15], rtol=1e-6)
"""


@pytest.mark.skipif(not HAS_SLEPC, reason="needs slepc4py")
def test_a_breakdown_of_grunings_variant_on_a_flat_band_returns():
    done = processes.python("-c", ZERO_MODES, cwd=reference.ROOT)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
