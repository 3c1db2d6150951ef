"""What `bsempi check` foresees of a job. `benchmarks.memory` sets its memory beside the measured peak."""

from __future__ import annotations

from typing import Any

from .._direct import cost, parallel_ldl
from .._jobfile.inputs import Source
from .._jobfile.parser import Case
from .._parallel import elpa
from .._parallel.cyclic import smallest_order
from .._parallel.machine import available_memory, resident_memory
from .._strategy.facts import Facts
from .._strategy.forecast import forecast
from . import physics

_LIBRARIES = 2**24  # bytes that a solve adds to the idle program: BLAS's buffers, code, and temporaries in panels
_SPARSE_FILL = 10  # entries of a factor for each of a sparse matrix, as a guess until the matrix has been read


def estimate(case: Case, ranks: int) -> dict[str, Any]:
    """Validates a case against its files' headers, and gives its plan and the bytes that each rank will need."""
    physics.fill_in_defaults(case.job, source := Source(case.job.problem))
    extent, options = source.extent, case.job.solver.for_checks.checked(source.extent.n)
    found = forecast(_facts(source, ranks, coupled=not options.tamm_dancoff), options.request())
    share = (1.0 - source.uncoupled / 2) + (options.tamm_dancoff and not source.uncoupled) / 2  # A alone is half of Ω
    parts = {"small_problems": 0.0, "operator": extent.stored_bytes / ranks * share, "vectors": 0.0} | found.memory
    parts["program"] = float(resident_memory() + _LIBRARIES)
    return {
        "name": case.name,
        "n": extent.n,
        "block_size": found.block_size,
        "ranks": ranks,
        "plan": found.steps,
        "bytes_per_rank": sum(parts.values()),
        "parts": parts,
    }


def _facts(source: Source, ranks: int, coupled: bool) -> Facts:
    """From the headers alone, for ranks that each have as much free memory as this process."""
    extent, n = source.extent, source.extent.n * (1 + source.general)
    sparse, spare = extent.kind == "sparse", cost.MEMORY_SHARE * available_memory()
    entries = (extent.entries if sparse else (2.0 if extent.real else 4.0) * n * n) / (1 if coupled else 2)
    factor = cost.of_dense_factor(entries * (_SPARSE_FILL if sparse else 1), n)
    distributed = sparse and ranks > 1 and parallel_ldl.package() is not None
    has_elpa = n >= smallest_order(ranks) and elpa.find().library is not None
    shared = distributed if sparse else ranks > 1 and has_elpa
    return Facts(
        n,
        extent.real,
        extent.kind,
        entries,
        ranks,
        -(-n // ranks),
        lambda: spare,
        lambda shifted: cost.factor_bytes(extent.kind, entries, factor, ranks, shared, shifted),
        lambda k: sparse,
        source.states_below,
        general=source.general,
        coupled=coupled,
        distributed_factors=distributed,
        has_elpa=lambda: has_elpa,
    )
