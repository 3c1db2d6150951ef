"""Every public name has a docstring that teaches, and its examples run."""

import doctest
import importlib.util
import inspect

import pytest

import bsempi
from tests.support import hosts

MODULES = (bsempi, bsempi.models, bsempi.pyscf)
NAMES = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC = {name: thing for name, thing in NAMES.items() if callable(thing)}
PUBLIC |= {f"Problem.{name}": getattr(bsempi.Problem, name) for name in vars(bsempi.Problem) if name[:5] == "from_"}
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if ">>>" in thing.__doc__]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name):
    if "pyscf" in name and importlib.util.find_spec("pyscf") is None:
        pytest.skip("needs PySCF")
    if "hbn" in name and not hosts.COMPLEX_BUILD:
        pytest.skip("needs a complex PETSc")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if inspect.isroutine(thing)])
def test_a_function_has_an_example_and_names_each_parameter(name):
    text = PUBLIC[name].__doc__
    assert ">>>" in text
    if name.startswith("Problem."):
        text += "".join(
            thing.__doc__ for thing in (bsempi.Problem, bsempi.Problem.from_omega, bsempi.Problem.from_callback)
        )
    assert [parameter for parameter in inspect.signature(PUBLIC[name]).parameters if parameter not in text] == []


def test_williamson_declares_every_option_of_solve():
    declared = {*inspect.signature(bsempi.williamson).parameters, *bsempi._solver.solve.Keywords.__annotations__}
    assert set(inspect.signature(bsempi.solve).parameters) - declared == {"problem"}
