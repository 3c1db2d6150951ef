"""A rank's share of its node: cores and memory."""

from __future__ import annotations

import math
import os
import resource
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from . import launcher

NEGLIGIBLE_BYTES = 2**20  # To look up the free memory for less would take a good part of a tiny solve.
_BLAS_BUFFER_BYTES = 2**27  # The BLAS libraries map so much address space on first use, and abort without it.


def own_cores() -> frozenset[int]:
    return frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def node_share(neighbours: list[frozenset[int]]) -> tuple[int, int]:
    """(ranks on this node, threads for this rank), from the cores of the communicator's ranks on the node."""
    # A sub-communicator does not see the other ranks on its node, but the launcher does.
    ranks, mine = max(launcher.tasks_on_node(), len(neighbours)), own_cores()
    sharing = sum(bool(mine & cores) for cores in neighbours)
    if sharing == len(neighbours) and len(mine) * ranks > (os.cpu_count() or 1):
        sharing = ranks  # not bound to cores of its own, so the unseen ranks compete too
    return ranks, max(1, len(mine) // sharing)


@cache
def thread_pools() -> Any:
    """NumPy, SciPy and PETSc each load their own BLAS."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


@cache
def _pools_of_numpy() -> list[Any]:
    pools = thread_pools().select(user_api="blas").lib_controllers
    return [pool for pool in pools if "numpy" in pool.filepath] or pools


def blas_threads() -> int:
    """The threads that NumPy's BLAS now runs on."""
    return max((pool.get_num_threads() for pool in _pools_of_numpy()), default=1)


@contextmanager
def at_most_threads(threads: int) -> Iterator[None]:
    """Lowers every thread pool to `threads` for a while. A lower setting by the user or host stands."""
    with ExitStack() as stack:
        for pool in thread_pools().lib_controllers:
            if (before := pool.get_num_threads()) > threads:
                pool.set_num_threads(threads)
                stack.callback(pool.set_num_threads, before)
        yield


def available_memory(sharing: float = 1) -> float:
    """Bytes that this process can still get, where so many take from the node alike."""
    return min(_free_on_node() / sharing, _within_limits())


def _free_on_node() -> int:
    """Within the limits of the job's control groups."""
    free = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, KeyError):
        free = _kilobytes("/proc/meminfo")["MemAvailable"]
    for group in _control_groups():
        free = min(free, _headroom(group, free))
    return free


def _within_limits() -> float:
    """What `ulimit -v` and `ulimit -d` leave."""
    left = math.inf
    for limit, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            if _left_of(most, used) > _BLAS_BUFFER_BYTES:
                _map_blas_buffers()
            mapped = _map_blas_buffers.cache_info().currsize
            left = min(left, max(_left_of(most, used) / (1 if mapped else 4), 0))
    return left


def _left_of(limit: int, used: str) -> int:
    with suppress(OSError, KeyError):
        return limit - _kilobytes("/proc/self/status")[used]
    return limit


@cache
def _map_blas_buffers() -> None:
    """After a product in NumPy's and in SciPy's BLAS, what is left of a limit is free for arrays."""
    from scipy.linalg import blas

    matrix = np.ones((256, 256))
    blas.dgemm(1.0, matrix @ matrix, matrix)


def resident_memory() -> int:
    with suppress(OSError, KeyError):
        return _kilobytes("/proc/self/status")["VmRSS"]
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory_advice() -> str:
    return "Raise `ulimit -v` or `ulimit -d`, or use more ranks" if _within_limits() < math.inf else "Use more nodes"


def _kilobytes(path: str) -> dict[str, int]:
    """The sizes in a file of /proc, in bytes."""
    with open(path) as file:
        lines = [line.split() for line in file if line.endswith(" kB\n")]
    return {words[0].rstrip(":"): 1024 * int(words[1]) for words in lines}


@cache
def _control_groups() -> list[Path]:
    groups: list[Path] = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                root = Path("/sys/fs/cgroup", controllers)
                groups += [root / str(folder).lstrip("/") for folder in (Path(group), *Path(group).parents)]
    return groups


def _headroom(group: Path, default: int) -> int:
    for limit, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
        with (
            suppress(OSError, ValueError, KeyError),
            open(f"{group}/{limit}") as limits,
            open(f"{group}/memory.stat") as statistics,
        ):
            return int(limits.read()) - int(dict(map(str.split, statistics))[used])
    return default


def readable_size(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"
