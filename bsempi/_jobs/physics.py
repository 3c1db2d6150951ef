"""From a job's settings, and what its files say, to the units and the optics in force."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import InputError
from .._formats.crystal import Crystal
from .._jobfile.inputs import Loaded, Source
from .._jobfile.schema import Job
from .._jobfile.units import energy_in
from .._kernels.stacks import Array
from .._methods.spectrum.estimate import DEFAULT_BROADENING
from .._output.absorption import Optics

_MOST_BARE_BROADENING = 0.25  # A bare number above this share of the lowest eigenvalue was probably meant in eV.
FACTS = ("units", "output_units", "gap", "binding_energies", "correction", "q", "k_points", "cell_volume", "geometry")
"""The keys of a summary that `facts` gives."""


def fill_in_defaults(job: Job, source: Source) -> None:
    """Fills in the defaults that depend on the files, and refuses what cannot be met, before any work."""
    spectrum, crystal = job.spectrum, source.crystal
    for key, tol in (("solver", job.solver.tol * (job.solver.criterion != "absolute")), ("spectrum", spectrum.tol)):
        if tol > 1:
            raise InputError(f"{key}.tol = {tol:g} is above 1, which any answer meets. Did you mean {1 / tol:g}?")
    units = job.problem.units = source.units or {"atomic": "hartree", "ev-angstrom": "ev"}.get(str(spectrum.units))
    if job.output.units and not units:
        raise InputError(
            f"results are wanted in {job.output.units}, but the matrix has no units. Set problem.units (--units)"
        )
    job.output.units = job.output.units or ("ev" if source.files and source.files.units else units)
    job.solver.tamm_dancoff |= source.uncoupled
    job.solver.above = job.solver.above and energy_in(units, job.solver.above, "solver.above")
    job.solver.up_to = job.solver.up_to and energy_in(units, job.solver.up_to, "solver.up_to")
    for value in (spectrum.broadening or 0, *(spectrum.range or ())):
        energy_in(units, value, "an energy of the spectrum")
    if spectrum.range and not energy_in(units, spectrum.range[0], "") < energy_in(units, spectrum.range[1], ""):
        raise InputError(f"spectrum.range must go from a lower energy to a higher one, not {spectrum.range}")
    if crystal and spectrum.units == "ev-angstrom":
        raise InputError("this code's dipoles are in atomic units. For results in eV, set output.units")
    if crystal and "spin_factor" not in spectrum.model_fields_set:
        spectrum.spin_factor = crystal.spin_factor
    if crystal and crystal.no_spectrum and source.dipoles is None:
        _without_a_spectrum(job, crystal)


def _without_a_spectrum(job: Job, crystal: Crystal) -> None:
    """The states are still worth having, as at the finite q of a folder whose q = 0 has a spectrum."""
    if job.solver.wants_pairs:
        if dropped := [f"spectrum.{key}" for key in ("whole", "polarizability") if getattr(job.spectrum, key)]:
            crystal.notes.append(f"{' and '.join(dropped)} is left out: {crystal.no_spectrum}")
        job.spectrum.whole, job.spectrum.polarizability = False, None
    else:
        raise InputError(f"this kernel gives no spectrum: {crystal.no_spectrum}. For its eigenvalues set --nev")


def caveats(job: Job, loaded: Loaded) -> list[str]:
    """What a user should know of the spectrum, and the requests that cannot be met."""
    crystal = loaded.crystal
    if loaded.dipoles is not None:
        unsaved = job.spectrum.asked and not job.output.directory and not job.spectrum.whole
        found = ["the spectrum is not saved, because there is no output folder (--out)"] * bool(unsaved)
        if job.spectrum.polarizability and crystal and crystal.feedback:
            found.append(_how_alpha_gives_epsilon(crystal.feedback))
        return found + (crystal.caveats if crystal else [])
    requests = [f"spectrum.{key}" for key in sorted(job.spectrum.asked)]
    lacking = (crystal and crystal.no_spectrum) or "there are no dipoles (problem.dipoles, or --dipoles)"
    found = [f"no spectrum is written, although {', '.join(requests)} is set: {lacking}"] * bool(requests)
    return found + [f"the excitons for Yambo get no intensities: {lacking}"] * bool(job.output.yambo)


def _how_alpha_gives_epsilon(feedback: float) -> str:
    if feedback == -1:
        return (
            'the kernel has the long-range exchange (Lkind="full"), so its polarizability α is the response to the '
            "applied field, and gives ε = 1/(1 − 4πα/V) in place of 1 + 4πα/V"
        )
    return (
        'the kernel lacks the long-range exchange (Lkind="bar"), so its polarizability α gives '
        f"ε = 1 + χ/(1 + {feedback:.6g}χ), with χ = 4πα/V"
    )


def facts(job: Job, loaded: Loaded, energies: Array) -> dict[str, Any]:
    """What a summary says of the units and the crystal, as far as it is known."""
    found: dict[str, Any] = {"units": job.problem.units, "output_units": job.output.units} if job.problem.units else {}
    if job.problem.model and job.problem.model.grid:
        found["k_points"] = job.problem.model.grid**2
    if (crystal := loaded.crystal) is None:
        return found
    if crystal.labels is not None:
        found["k_points"] = int(crystal.labels[:, 0].max())
    if crystal.lattice is not None:
        found["cell_volume"] = abs(float(np.linalg.det(crystal.lattice)))
    if crystal.gap is not None:
        found |= {"gap": crystal.gap, "binding_energies": (crystal.gap - energies).tolist()}
    if crystal.q is not None:
        found["q"] = crystal.q.tolist()
    words = {"correction": crystal.correction, "geometry": crystal.confinement and crystal.confinement.kind}
    return found | {key: text for key, text in words.items() if text}


def mixed_corrections(summaries: list[dict[str, Any]]) -> list[str]:
    """Warnings for a dispersion whose q were last run with different bands."""
    folders: dict[str, dict[str, str]] = {}
    for case in summaries:
        if "q_index" in case and "correction" in case:
            folders.setdefault(case["name"].rpartition("Q")[0], {}).setdefault(case["correction"], case["name"])
    mixes = [[f"{name} has {words}" for words, name in found.items()] for found in folders.values() if len(found) > 1]
    advice = "Give all q the same with --scissor (problem.scissor)"
    return [f"the dispersion mixes different bands: {', and '.join(mix)}. {advice}" for mix in mixes]


def antiresonant(job: Job, loaded: Loaded) -> bool:
    """As the job says, or else as the code that made the files has it."""
    if job.spectrum.antiresonant is not None:
        return job.spectrum.antiresonant
    return loaded.crystal.antiresonant if loaded.crystal else True


def optics_for(job: Job, loaded: Loaded, energies: Array) -> tuple[Optics, list[str]]:
    """With any warning. It fills in the job's blanks, so that the result records them."""
    settings, units, crystal = job.spectrum, job.problem.units, loaded.crystal
    size = float(abs(energies).max() if energies.min() <= 0 else energies.min())
    bare = isinstance(settings.broadening, float) and units != job.output.units
    settings.units = settings.units or ("ev-angstrom" if units == "ev" else "atomic")
    settings.broadening = settings.broadening or max(loaded.broadening or 0.0, 0.0) or DEFAULT_BROADENING * size
    settings.volume = settings.volume or (crystal.volume if crystal else None)
    settings.antiresonant = antiresonant(job, loaded)
    low, high = (energy_in(units, value, "spectrum.range") for value in settings.range or (0, 0))
    width = energy_in(units, settings.broadening, "spectrum.broadening")
    optics = Optics(
        units or "hartree",
        settings.units == "ev-angstrom",
        settings.spin_factor,
        width,
        settings.shape,
        settings.range and (low, high),
        settings.points,
        settings.volume,
        settings.antiresonant,
        crystal.feedback if crystal else 0.0,
        crystal.confinement if crystal else None,
    )
    warning = f"the broadening {width:g} is in {units}, like the matrix. For another unit write it as '{width:g} eV'"
    return optics, [warning] * (bare and width > _MOST_BARE_BROADENING * size)
