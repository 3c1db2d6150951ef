import os
import sys
import zlib
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
CHECKED_FOLDERS = (
    "methods",
    "plan",
    "strategy",
    "problem",
    "results",
    "solver",
)  # for the routes that their solves take

os.environ["PYTHONWARNINGS"] = "error::RuntimeWarning"  # NumPy's warnings are errors in the programs that tests start.

# Every rank must draw the same examples, so they are seeded, and shrunk only on one rank.
phases = [Phase.explicit, Phase.generate, *([Phase.shrink] if WORLD.size == 1 else [])]
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, phases=phases, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--sweeps", action="store_true", help="run the long tests, and more cases on several ranks")


def is_run(item, sampled, sweeps):
    """Sweeps aside, one rank runs every case of a test. Several run a share of them, and at least one."""
    if item.get_closest_marker("sweep") and not sweeps:
        return False
    first = item.function not in sampled
    sampled.add(item.function)
    if item.get_closest_marker("case_sweep") and not sweeps:
        return first
    mpi = item.get_closest_marker("mpi")
    if WORLD.size == 1 or mpi is None or mpi.kwargs.get("min_size"):
        return True
    one_in = 2 * WORLD.size * (WORLD.size - 1) if sweeps else WORLD.size**3
    return first or zlib.crc32(f"{WORLD.size} {item.nodeid}".encode()) % one_in == 0


def pytest_itemcollected(item):
    if item.path.parent.name == "compiled":
        item.add_marker("compiled")


def pytest_collection_modifyitems(config, items):
    sampled = set()
    run = {item: is_run(item, sampled, config.getoption("--sweeps")) for item in items}
    config.hook.pytest_deselected(items=[item for item in items if not run[item]])
    items[:] = [item for item in items if run[item]]


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if WORLD.rank:
        config.get_terminal_writer()._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_runtest_logreport(report):
    if report.failed and WORLD.rank:
        print(
            f"\nrank {WORLD.rank}: {report.nodeid} failed: {report.longreprtext[-600:]}",
            file=sys.__stderr__,
            flush=True,
        )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Fails a test whose solves took another route than it says: see `support/routes.py`."""
    iterates = item.get_closest_marker("iterates")
    if not iterates and (item.path.parent.name not in CHECKED_FOLDERS or item.get_closest_marker("direct")):
        return (yield)
    from tests.support import routes

    with routes.recorded() as solves, routes.as_if_large() if iterates else nullcontext():
        outcome = yield
    if complaints := sorted(set(routes.complaints(solves, iterates and iterates.args))):
        pytest.fail("; ".join(complaints))
    return outcome


@pytest.fixture
def shared_path(tmp_path):
    """A folder that is the same on all ranks."""
    yield Path(WORLD.bcast(str(tmp_path)))
    WORLD.barrier()


@pytest.fixture
def kernel(request):
    """The name of a kernel, which then multiplies dense matrices of any size."""
    from tests.support import kernels

    with kernels.at_any_size(request.param) as name:
        yield name


@pytest.fixture
def petsc_options():
    """Sets options in PETSc's database for one test."""
    from petsc4py import PETSc

    database, keys = PETSc.Options(), []

    def put(**options):
        for key, value in options.items():
            database[key] = value
            keys.append(key)

    yield put
    for key in keys:
        database.delValue(key)
