"""The text files of a result, and the combined table of a list or sweep.

A column that is new since format 1 comes after `format_version`, and holds numbers, so that older readers still work.
"""

from __future__ import annotations

import csv
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from .._formats import storage
from .._formats.crystal import LABELS
from .._jobfile import units
from .._kernels.stacks import Array
from .stored_result import StoredResult, load_result

SUMMARY, TABLE, SPECTRUM, TRANSITIONS, CASES, POLARIZABILITY, DISPERSION = NAMES = (
    "summary.json",
    "eigenvalues.csv",
    "spectrum.csv",
    "transitions.csv",
    "cases.csv",
    "polarizability.csv",
    "dispersion.csv",
)


def write_tables(directory: Path) -> None:
    """From result.h5. summary.json comes last, so where it is new the others are too."""
    stored = load_result(directory, vectors=False)
    for name, text in (
        (TABLE, _eigenvalues(stored)),
        (SPECTRUM, _spectrum(stored)),
        (TRANSITIONS, _transitions(stored)),
        (POLARIZABILITY, _polarizability(stored)),
    ):
        if text is None:
            (directory / name).unlink(missing_ok=True)
        else:
            storage.write_text(directory / name, text)
    write_summary(directory, stored.summary)


def write_summary(directory: Path, summary: dict[str, Any]) -> None:
    if "cases" in summary:
        storage.write_text(directory / CASES, _cases(summary["cases"]))
    if any("q_index" in case for case in summary.get("cases", [])):
        storage.write_text(directory / DISPERSION, _dispersion(summary["cases"]))
    storage.write_text(directory / SUMMARY, json.dumps(summary, indent=2) + "\n")


def in_each_unit(summary: dict[str, Any], energies: Any) -> dict[str, Array]:
    """By the unit's symbol: in those of the matrix, and in those asked for."""
    known = dict.fromkeys(filter(None, (summary.get("units"), summary.get("output_units"))))
    return {units.symbol(name): np.asarray(energies) * units.factor(summary["units"], name) for name in known}


def as_shown(summary: dict[str, Any], energies: Any) -> tuple[str, Array]:
    """In the units asked for, with their symbol if there are any."""
    return [("", np.asarray(energies)), *in_each_unit(summary, energies).items()][-1]


def axis_names(count: int) -> list[str]:
    return list("xyz"[:count]) if count <= 3 else [str(number + 1) for number in range(count)]


def by_axis(curves: Array | None) -> dict[str, Array]:
    """The columns by the names of their directions, without those that are not defined."""
    named = () if curves is None else zip(axis_names(curves.shape[1]), curves.T, strict=True)
    return {axis: values for axis, values in named if not np.isnan(values).all()}


def _energy_columns(summary: dict[str, Any], energies: Any, name: str = "energy") -> dict[str, Array]:
    return {f"{name}_{unit}": values for unit, values in in_each_unit(summary, energies).items()}


def _state_columns(summary: dict[str, Any]) -> dict[str, Array]:
    """The energy of each state, and the gap and the binding energy where the gap is known."""
    columns = _energy_columns(summary, summary["eigenvalues"])
    if "gap" in summary:
        columns |= _energy_columns(summary, np.full(len(summary["eigenvalues"]), summary["gap"]), "gap")
        columns |= _energy_columns(summary, summary["binding_energies"], "binding_energy")
    return columns


def _eigenvalues(stored: StoredResult) -> str:
    index = np.arange(len(stored.eigenvalues)) + 1
    columns = {"index": index, "eigenvalue": stored.eigenvalues, "residual": stored.residuals}
    if stored.transition_dipoles is not None and stored.oscillator_strengths is not None:
        columns["oscillator_strength"] = stored.oscillator_strengths
        for axis, moment in zip(
            axis_names(stored.transition_dipoles.shape[1]), stored.transition_dipoles.T, strict=True
        ):
            columns |= {f"dipole_{axis}_re": moment.real, f"dipole_{axis}_im": moment.imag}
    return _csv(columns, _state_columns(stored.summary))


def _spectrum(stored: StoredResult) -> str | None:
    if stored.spectrum is None:
        return None
    energy, intensity = stored.spectrum
    valid, more = (
        (energy <= stored.summary["spectrum_valid_below"]).astype(int),
        _energy_columns(stored.summary, energy),
    )
    for name, curves in (("eps", stored.dielectric_function), ("alpha", stored.alpha)):
        for axis, values in by_axis(curves).items():
            more |= {f"{name}1_{axis}": values.real, f"{name}2_{axis}": values.imag}
    more |= {f"absorbance_{axis}": values for axis, values in by_axis(stored.absorbance).items()}
    return _csv({"energy": energy, "intensity": intensity, "valid": valid}, more)


def _polarizability(stored: StoredResult) -> str | None:
    if stored.polarizability is None:
        return None
    z, tensors, errors = stored.polarizability
    columns, axes = {"frequency_re": z.real, "frequency_im": z.imag}, axis_names(tensors.shape[1])
    for a, b in np.ndindex(tensors.shape[1:]):
        name = f"alpha_{axes[a]}{axes[b]}"
        columns |= {f"{name}_re": tensors[:, a, b].real, f"{name}_im": tensors[:, a, b].imag}
    return _csv(columns | {"error": errors}, {})


def _transitions(stored: StoredResult) -> str | None:
    """Only where the transitions have names. result.h5 always has them."""
    if stored.transitions is None or "labels" not in stored.transitions:
        return None
    index, weight, labels = (stored.transitions[key] for key in ("index", "weight", "labels"))
    state = np.arange(len(index)).repeat(index.shape[1])
    columns = {"state": state + 1, "transition": index.ravel(), "weight": weight.ravel()}
    columns |= dict(zip(LABELS, labels.reshape(-1, len(LABELS)).T, strict=True))
    more = _energy_columns(stored.summary, stored.eigenvalues[state])
    for key, axes in (("k_reduced", "123"), ("k_cartesian", "xyz")):
        if key in stored.transitions:
            more |= {f"k_{axis}": stored.transitions[key][..., at].ravel() for at, axis in enumerate(axes)}
    return _csv(columns, more)


def _dispersion(cases: list[dict[str, Any]]) -> str:
    """Only finished solves have rows. `case` counts the cases of the job, as in cases.csv."""
    blank = ("q_index", "q_x", "q_y", "q_z", "q", "index", "energy_eV", "format_version")
    rows = []
    for number, case in enumerate(cases, start=1):
        if "q_index" in case and case["exit_code"] == 0:
            q, count = case.get("q", [np.nan] * 3), len(case["eigenvalues"])
            columns = dict(zip(blank, (case["q_index"], *q, np.linalg.norm(q), np.arange(count) + 1), strict=False))
            columns |= _state_columns(case | {"output_units": "ev"}) | {"residual": case["residuals"]}
            columns |= {"oscillator_strength": case.get("oscillator_strengths", np.nan), "case": number}
            rows.append({name: np.broadcast_to(values, count) for name, values in columns.items()})
    joined = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]} if rows else {}
    return _csv(joined or dict.fromkeys(blank, np.zeros(0)), {})


def _csv(columns: dict[str, Array], more: dict[str, Array]) -> str:
    """The version is a column, because a comment line would trip most readers."""
    columns = columns | {"format_version": np.full(len(next(iter(columns.values()))), storage.FORMAT_VERSION)} | more
    rows = zip(*(map(repr, values.tolist()) for values in columns.values()), strict=True)
    return "".join(",".join(line) + "\n" for line in (columns, *rows))


def _cases(cases: list[dict[str, Any]]) -> str:
    """Text is quoted. One that a spreadsheet would run as a formula gets an apostrophe in front."""
    swept = list(dict.fromkeys(key for case in cases for key in case.get("swept", {})))
    table = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    headings = "index", "energy", "units", "residual", "oscillator_strength", "exit_code", "format_version"
    table.writerow(["case", "name", *swept, *headings])
    for case in cases:
        unit, energies = as_shown(case, case["eigenvalues"])
        labels = [case["name"], case.get("label") or "", *(case.get("swept", {}).get(key, "") for key in swept)]
        labels = [label if type(label) in (int, float) else str(label) for label in labels]
        labels = [f"'{text}" if isinstance(text, str) and text.startswith(tuple("=+-@")) else text for text in labels]
        strengths = case.get("oscillator_strengths") or [""] * len(energies)
        states = zip(energies.tolist(), case["residuals"], strengths, strict=True)
        rows = [[index + 1, energy, unit, *rest] for index, (energy, *rest) in enumerate(states)]
        table.writerows([*labels, *row, case["exit_code"], storage.FORMAT_VERSION] for row in rows or [[""] * 5])
    return text.getvalue()
