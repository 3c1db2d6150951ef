"""Which transition energies go with a kernel.

Yambo stores them once, when it makes the kernel. A later run with another scissor or database of quasiparticles uses
the same kernel, with energies that it does not store.
"""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np

from ..._errors import InputError
from ..._kernels.stacks import Array
from ..settings import name_of
from .bands import SAME_ENERGY
from .inputs import HARTREE, NUMBER, UNIT, YamboInput
from .records import Record
from .run import YamboRun

STORED = "stored"
# Gaps within so many hartree agree. Quasiparticle shifts may reorder bands that were degenerate, which the report
# ignores.
_SAME_GAP = 1e-3
_CHOICE = (
    f"To choose, set {name_of('scissor')} to a shift such as 1.5eV, or to {STORED} for the energies in the kernel; "
    f"or name a file of them in {name_of('energies')}"
)


def checked_scissor(scissor: object) -> str:
    """The word `stored`, or Yambo's KfnQP_E: a shift, which is in eV unless it has a unit, and two stretches."""
    text = " ".join(map(str, scissor)) if isinstance(scissor, (list, tuple)) else str(scissor).strip().lower()
    if not re.fullmatch(rf"{STORED}|{NUMBER} *({UNIT})?(([ ,|]+{NUMBER}){{2}})?", text, re.IGNORECASE):
        raise InputError(
            f"scissor must be {STORED}, a shift such as 1.5eV, or a shift and two stretches such as 1.5eV,1.1,1.0, "
            f"not {scissor!r}"
        )
    return text


def energies_meant(run: YamboRun, stored: Array, scissor: str | None) -> tuple[Array, list[str]]:
    """Those of the user's scissor or else of the last run, with any warning. It raises if the files cannot tell."""
    if scissor is not None:
        return _chosen(run, stored, scissor), []
    last = run.records.last
    wanted = [_of_run(run, record, stored) for record in last]
    differing = [(record, found) for record, found in zip(last, wanted, strict=True) if _differ(found, stored)]
    if not differing:
        return stored, _doubts(run, stored, known=all(found is not None for found in wanted))
    record, energies = differing[0]
    assert energies is not None
    if not record.has_run and len(last) > 1:
        return stored, [f"{_listed(last)}. No report shows which was run, so the stored energies are used. {_CHOICE}"]
    if not record.has_run:
        raise _undecided(run, f"{_listed(last)}, which the stored energies do not have, but no report shows a run")
    if not (record.report or run.records.maker or _is_a_plain_shift(run, stored)):
        raise _undecided(run, f"{_listed([record])}, which the stored energies do not have, but there is no report")
    if any(found is None or _differ(found, energies) for found in wanted):
        raise _undecided(run, f"{_listed(last)}, and nothing shows which of these runs was the last")
    change = np.abs(energies - stored).max() * HARTREE
    return energies, [
        f"{record.path} used this kernel again with {record.correction}, which moves the transitions by up to "
        f"{change:.3g} eV from the stored ones. The later one is used, as in Yambo. {_CHOICE}"
    ]


def _chosen(run: YamboRun, stored: Array, scissor: str) -> Array:
    if scissor == STORED:
        return stored
    try:
        ground = run.known_ground()
        if ground.is_metal(0.0):
            raise InputError("the ground state has no gap")
        return _like(stored, run, ground.under(YamboInput({"kfnqp_e": scissor}).scissors(len(ground.levels))))
    except InputError as reason:
        raise InputError(f"the scissor cannot be applied to {run.kernel}: {reason}") from None


def _of_run(run: YamboRun, record: Record, stored: Array) -> Array | None:
    """None where they cannot be worked out."""
    maker = run.records.maker
    if record.made_kernel or (record.report and maker and record.corrected_bands == maker.corrected_bands):
        return stored
    with suppress(InputError):
        levels = _levels(run, record)
        if levels is not None and np.isfinite(energies := _like(stored, run, levels)).all():
            return energies
    return None


def _levels(run: YamboRun, record: Record) -> Array | None:
    """A report shows the gaps that came out, and so checks the work."""
    ground, given = run.known_ground(), record.input
    spins = len(ground.levels)
    if record.report and not record.corrected_bands:
        return ground.levels
    # Yambo may interpolate or fit the values of a database, so only a report can confirm them.
    from_database = "E" in given.database[0]
    if not record.report and (from_database or (spins == 2 and record.has_run)):
        return None
    if ground.is_metal(given.energy("ElecTemp", ground.temperature)):
        return None
    levels = ground.under(given.scissors(spins)) + (run.quasiparticles(record)[0] if from_database else 0)
    confirmed = all(np.isclose(gap, record.direct_gaps, 0, SAME_ENERGY).any() for gap in ground.direct_gaps(levels))
    return levels if confirmed or not record.report else None


def _like(stored: Array, run: YamboRun, levels: Array) -> Array:
    """Without a third block, a second half of the stored energies is not used, and stays as it is."""
    energies = run.transition_energies(levels)
    return np.append(energies, stored[len(energies) :])


def _doubts(run: YamboRun, stored: Array, *, known: bool) -> list[str]:
    """Warnings for stored energies that nothing has replaced. It raises if the last run is known to have had others."""
    record, maker = run.record, run.records.maker
    if known:
        today = run.records.input_file(record)
        if today.path is None or today.input.correction in {record.input.correction, *run.records.corrections_run}:
            return []
        return [f"{_listed([today, record])}. No later report was found, so the stored energies are used. {_CHOICE}"]
    if not record.report:
        if "E" in record.input.database[0] and _is_a_plain_shift(run, stored):
            raise _undecided(run, f"{_listed([record])}, which the stored energies do not have")
        return []
    if maker is not None or _has_another_gap(run, stored):
        raise _undecided(
            run, f"{record.path} used it again with other bands, which cannot be worked out from the files"
        )
    return [f"{record.path} used this kernel again, and the stored energies are assumed to hold for it too. {_CHOICE}"]


def _is_a_plain_shift(run: YamboRun, stored: Array) -> bool:
    with suppress(InputError):
        return bool(np.ptp((stored - _like(stored, run, run.known_ground().levels))[: run.n]) < SAME_ENERGY)
    return False


def _has_another_gap(run: YamboRun, stored: Array) -> bool:
    gaps = run.record.direct_gaps
    if not gaps or not run.is_optical or run.flips_spin or (run.head.get("EH_E_RANGE", np.zeros(1)) > 0).any():
        return False
    return not np.isclose(stored[: run.n].min(), gaps, 0, _SAME_GAP).any()


def _differ(energies: Array | None, others: Array) -> bool:
    return energies is not None and bool(np.abs(energies - others).max() > SAME_ENERGY)


def _listed(records: list[Record]) -> str:
    return ", and ".join(f"{record.path} has {record.correction}" for record in records)


def _undecided(run: YamboRun, finding: str) -> InputError:
    return InputError(
        f"the files cannot tell which transition energies are meant for {run.kernel}: {finding}. {_CHOICE}"
    )
