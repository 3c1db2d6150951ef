"""What `bsempi check` foresees of a job. `benchmarks.memory` sets its memory beside the measured peak."""

from __future__ import annotations

from typing import Any

from .._direct import cost, parallel_ldl
from .._jobfile.inputs import Source
from .._jobfile.parser import Case
from .._kernels import native
from .._operators.kernels import Held
from .._parallel import libraries, limits
from .._parallel.cyclic import smallest_order
from .._parallel.machine import available_memory, resident_memory
from .._strategy.facts import Facts
from .._strategy.forecast import forecast
from . import physics

_LIBRARIES = 2**24  # bytes that a solve adds to the idle program: BLAS's buffers, code, and temporaries in panels
_SPARSE_FILL = 10  # entries of a factor for each of a sparse matrix, as a guess until the matrix has been read


def estimate(case: Case, ranks: int, sharing: int = 1) -> dict[str, Any]:
    """Validates a case against its files' headers, and gives its plan and the bytes that each rank will need.

    `sharing` ranks are taken to share the memory that is free here.
    """
    physics.fill_in_defaults(case.job, source := Source(case.job.problem))
    extent, options = source.extent, case.job.solver.for_checks.checked(source.extent.n)
    idle, held = resident_memory() + _LIBRARIES, extent.stored_bytes / ranks
    held *= 1.5 if options.tamm_dancoff and not source.uncoupled else 1.0  # A alone is half of Ω
    facts = _facts(source, ranks, max(0.0, available_memory(sharing) - held), coupled=not options.tamm_dancoff)
    found = forecast(facts, options.request())
    parts = {"small_problems": 0.0, "operator": held, "vectors": 0.0} | found.memory | {"program": float(idle)}
    return {
        "name": case.name,
        "n": extent.n,
        "block_size": found.block_size,
        "ranks": ranks,
        "plan": found.steps,
        "bytes_per_rank": sum(parts.values()),
        "parts": parts,
    }


def _facts(source: Source, ranks: int, free: float, coupled: bool) -> Facts:
    """From the headers alone, for ranks that each have so many bytes free beside the problem."""
    extent, n = source.extent, source.extent.n * (1 + source.general)
    sparse, spare = extent.storage.is_sparse, cost.MEMORY_SHARE * free
    entries = (extent.entries if sparse else (2.0 if extent.real else 4.0) * n * n) / (1 if coupled else 2)
    factor = cost.of_dense_factor(entries * (_SPARSE_FILL if sparse else 1), n)
    distributed = sparse and ranks > 1 and parallel_ldl.package() is not None
    library = libraries.find_elpa().library or libraries.find_scalapack().library
    library = library if n >= smallest_order(ranks) else None
    shared = distributed if sparse else ranks > 1 and library is not None
    in_one_mat = entries / (2 if coupled or not extent.real else 1) / (2 if coupled and extent.real else 1)
    limits.require_petsc_indices(n, ranks, sparse * in_one_mat / ranks)  # at least, where A and B have one pattern

    def factor_is_countable(shifted: bool) -> bool:
        order = cost.factor_order(n, extent.real, coupled, shifted)
        return cost.factor_is_countable(extent.storage, entries, factor, order, ranks, shared)

    return Facts(
        n,
        extent.real,
        extent.storage,
        entries,
        ranks,
        -(-n // ranks),
        lambda: spare,
        lambda shifted: cost.factor_bytes(extent.storage, entries, factor, ranks, shared, shifted),
        lambda k: sparse,
        source.states_below,
        general=source.general,
        coupled=coupled,
        distributed_factors=distributed,
        library=lambda: library,
        factor_is_countable=factor_is_countable,
        held=Held(entries, extent.in_single, native.chosen() != native.BLAS),
    )
