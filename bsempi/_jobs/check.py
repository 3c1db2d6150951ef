"""What `bsempi check` foresees of a job: the plan of each case, and its memory."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

from .._direct import cost
from .._errors import InputError, NotDefiniteError
from .._jobfile.inputs import Source
from .._jobfile.parser import Case
from .._kernels import native
from .._operators.kernels import Held, Kernel, copy_fits
from .._parallel import libraries, limits
from .._parallel.communicator import Communicator
from .._parallel.cyclic import smallest_order
from .._parallel.machine import available_memory, resident_memory
from .._parallel.runtime import MPI
from .._plan.facts import Facts
from .._plan.memory import memory_of
from .._plan.plan import Plan
from .._plan.request import Request
from .._plan.routes import plan
from .._plan.words import method_of, steps_of
from .._solver.call import facts_and_request
from .._strategy.options import Options
from . import physics

_BYTES_OF_LIBRARIES = 2**24  # A solve adds so many to the idle program: BLAS's buffers, code, and temporaries.
# The problems of a job are read until they add up to so many bytes, which takes a few seconds and suits a login node.
# Each counts as at least so many, because a long sweep of tiny problems takes time too.
_MOST_BYTES_TO_READ, _LEAST_BYTES_OF_A_CASE = 2**28, 2**21
_GUESSED_FILL = 10  # Until a sparse matrix is read, its factor is taken to have so many entries for each of its own.


def estimates(cases: list[Case], ranks: int, sharing: int = 1) -> list[dict[str, Any]]:
    """Validates the cases, and gives the plan of each and the bytes that its fullest rank will need.

    `sharing` ranks are taken to share the memory that is free here.
    """
    idle, free = resident_memory() + _BYTES_OF_LIBRARIES, available_memory(sharing)
    found, start_of_order, allowed = [], None, min(_MOST_BYTES_TO_READ, cost.MEMORY_SHARE * free)
    for case in cases:
        physics.fill_in_defaults(case.job, source := Source(case.job.problem))
        options = case.job.solver.for_checks.overridden().checked(source.extent.n)
        held = source.extent.stored_bytes / ranks
        held *= 1.5 if options.tamm_dancoff and not source.uncoupled else 1.0  # A alone is half of Ω.
        reads = (size := max(source.extent.stored_bytes, _LEAST_BYTES_OF_A_CASE)) <= allowed
        allowed -= size * reads
        foreseen = _foreseen(source, options, ranks, max(0.0, free - held), start_of_order == source.extent.n, reads)
        parts = {"small_problems": 0.0, "operator": held, "vectors": 0.0} | foreseen["parts"] | {"program": float(idle)}
        foreseen |= {"parts": parts, "bytes_per_rank": sum(parts.values())}
        foreseen |= {} if case.job.solver.wants_pairs else {"method": None}
        found.append({"name": case.name, "n": source.extent.n, "ranks": ranks} | foreseen)
        start_of_order = source.extent.n if case.q_index is None else None  # A case starts from the one before.
    return found


def _foreseen(source: Source, options: Options, ranks: int, free: float, started: bool, reads: bool) -> dict[str, Any]:
    """From the entries if it `reads` them. A fault in those is left for the run to report."""

    def described(facts: Facts, request: Request, *, from_headers: bool) -> dict[str, Any]:
        chosen = plan(_on_ranks(facts, ranks, free), replace(request, start_to_come=started))
        words = {"method": method_of(chosen), "plan": steps_of(chosen), "from_headers": from_headers}
        return words | {"block_size": _block_size(chosen), "parts": memory_of(chosen)}

    guessed = described(_from_headers(source, options, ranks), options.request(), from_headers=True)
    if not reads:
        return guessed
    with suppress(InputError, NotDefiniteError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with source.load(Communicator(MPI.COMM_SELF)).problem as problem, problem._operator.comm.working():
            return described(*facts_and_request(problem, options), from_headers=False)
    return guessed


def _block_size(chosen: Plan) -> int:
    return next((one.settings.block_size for one in chosen.in_order() if one.method), 0)


def _from_headers(source: Source, options: Options, ranks: int) -> Facts:
    """The diagonal of a dense matrix is taken to dominate. A sparse one is taken to need a factor that is cheap."""
    extent, n, coupled = source.extent, source.extent.n * (1 + source.general), not options.tamm_dancoff
    sparse = extent.storage.is_sparse
    entries = (extent.entries if sparse else (2.0 if extent.real else 4.0) * n * n) / (1 if coupled else 2)
    in_one_mat = entries / (2 if coupled or not extent.real else 1) / (2 if coupled and extent.real else 1)
    limits.require_petsc_indices(n, ranks, sparse * in_one_mat / ranks)  # At least, where A and B have one pattern.
    factor = (
        cost.of_dense_factor(entries * _GUESSED_FILL, _GUESSED_FILL) if sparse else cost.of_dense_factor(entries, n)
    )
    return Facts(
        n,
        extent.real,
        coupled,
        extent.storage,
        entries,
        factor=lambda: cost.FactorCost(extent.storage, entries, n, extent.real, coupled, factor, 1, False),
        off_diagonal_share=lambda: float(sparse),
        states_below=source.states_below,
        held=Held(entries, extent.in_single, native.chosen() != native.BLAS) if extent.storage.is_dense else None,
        general=source.general,
    )


def _on_ranks(facts: Facts, ranks: int, free: float) -> Facts:
    """The same problem on so many ranks, each with so many bytes free beside it."""
    library = libraries.find_elpa().library or libraries.find_scalapack().library
    library, fullest = library if facts.n >= smallest_order(ranks) else None, -(-facts.n // ranks)
    shared = ranks > 1 and (cost.has_parallel_sparse_solver() if facts.storage.is_sparse else library is not None)

    def has_room(kernel: Kernel, pairs: int, reserved: float) -> bool:
        size = kernel.copy_bytes * facts.entries / ranks
        return not size or copy_fits(size, pairs * facts.pair_bytes * fullest, free - reserved)

    return replace(
        facts,
        factor=lambda: facts.factor()._replace(ranks=ranks, shared=shared),
        ranks=ranks,
        fullest=fullest,
        spare_memory=lambda: cost.MEMORY_SHARE * free,
        has_room=has_room,
        library=lambda: library,
    )
