"""What a spectrum needs beside Yambo's kernel: the cell, the geometry, the dipoles and the settings of the run."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

from ..._assembly.rows import Rows, from_array
from ..._errors import InputError
from ..._kernels.stacks import Array
from ..crystal import Crystal
from ..settings import name_of
from . import dipoles
from .geometry import geometry_of
from .run import YamboRun


def with_optics(crystal: Crystal, run: YamboRun, energies: Array) -> Crystal:
    """With the volume and the dipoles where they can be had, and otherwise with the reason why not."""
    retarded = run.input.text("BSEmod").lower() in ("retarded", "causal")
    crystal = replace(crystal, antiresonant=crystal.antiresonant or retarded, q=run.q)
    crystal.read_dipoles = partial(_named_dipoles, crystal, run, energies)
    if run.ground is not None:
        crystal.lattice, crystal.k_points = run.ground.lattice, run.ground.reduced_points
    try:
        crystal.confinement, crystal.feedback, caveats = geometry_of(run)
    except InputError as reason:
        crystal.no_spectrum = str(reason)
        crystal.notes.append(f"{run.kernel} gets eigenvalues, but no oscillator strengths or spectrum: {reason}")
        return crystal
    crystal.volume, crystal.caveats = run.ground.volume if run.ground else None, caveats + _caveats(crystal, run)
    if run.is_optical:
        try:
            found = dipoles.find(run, energies)
        except InputError as reason:
            crystal.notes.append(f"{reason}. For a spectrum, name the dipoles in {name_of('dipoles')}")
            return crystal
    elif (found := _at_finite_q(run)) is None:
        crystal.no_spectrum = "Yambo does not store the matrix elements of a finite q"
    if found is not None:
        crystal.companions.append(found.path)
        crystal.dipoles = _taken(crystal, run, found)
    return crystal


def _at_finite_q(run: YamboRun) -> dipoles.Dipoles | None:
    """A third block has matrix elements of its own, and a shifted q or the velocity gauge has another normalization."""
    shifted = run.input.numbers("QShiftOrder", 1)[0] > 1 or run.input.text("Gauge").lower() == "velocity"
    three_blocks = run.table is None or len(run.table) > run.n
    return None if shifted or three_blocks or run.ground is None else dipoles.from_excitons(run)


def _named_dipoles(crystal: Crystal, run: YamboRun, energies: Array, path: Path, part: str | None) -> Rows | None:
    if part not in (None, "DIP_iR", "/DIP_iR") or not dipoles.holds_dipoles(path):
        return None
    try:
        if crystal.no_spectrum or not run.is_optical:
            raise InputError(
                crystal.no_spectrum if run.is_optical else "it is for q = 0, and the kernel has a finite q"
            )
        return _taken(crystal, run, dipoles.read(run, path, energies))
    except InputError as reason:
        raise InputError(f"{path} cannot be used with {run.kernel}: {reason}") from None


def _taken(crystal: Crystal, run: YamboRun, found: dipoles.Dipoles) -> Rows:
    """Without a cutoff, the long-range exchange holds the direction of the field, and gives ε along that alone."""
    crystal.caveats += [caveat for caveat in found.caveats if caveat not in crystal.caveats]
    if not (run.is_optical and crystal.feedback):
        return found.rows
    if (sheet := crystal.confinement) and len(sheet.in_plane) == len(run.direction):
        crystal.confinement = sheet._replace(in_plane=(not run.direction[sheet.in_plane.index(False)],))
    return from_array(found.rows.read(0, run.n) @ run.direction[:, None], found.rows.name)


def _caveats(crystal: Crystal, run: YamboRun) -> list[str]:
    given, path = run.input, run.record.path
    if path is None:
        mode = "" if crystal.antiresonant else 'BSEmod="resonant" (for "retarded" set --antiresonant true), '
        return [
            f"Yambo's report (r-*) for {run.kernel} was not found, so these are assumed: {mode}the length gauge, "
            "a field along x, no lifetimes, no Z factors, and no change of the scissor since the kernel was made"
        ]
    lifetimes = "W" in given.database[0] or any(given.numbers(f"KfnQP_W{kind}").any() for kind in "vc")
    differences = {
        "the velocity gauge, but this spectrum is in the length gauge": given.text("Gauge").lower() == "velocity",
        "lifetimes, which are left out here: every line has the one broadening": lifetimes,
        "a Drude term, which is left out here": given.numbers("DrudeWBS").any(),
        "ImposeAbsPropChiBSE, which is not followed here": given.has("ImposeAbsPropChiBSE") and crystal.feedback,
    }
    found = [f"{path} asks for {words}" for words, applies in differences.items() if applies]
    others = [str(record.path) for record in run.records.last if record.settings != run.record.settings]
    return found + [f"the settings of {path} are used, but {', '.join(others)} has others, and may be later"] * bool(
        others
    )
