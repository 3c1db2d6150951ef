"""The picture of a list or sweep: how the states move from case to case, and the spectra on top of each other."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._kernels.stacks import Array
from ..stored_result import StoredResult
from ..tables import by_axis
from .one_result import GREY, alpha_unit, intensity_label, scale

_MOST_IN_LEGEND = 12  # More cases or states would fill the picture with their legend.
_STYLES = ("-", "--", ":", "-.")
_LEAST_RATIO_FOR_LOG_AXIS = 100  # Swept values that span this factor would crowd a linear axis.


def draw_cases(cases: dict[str, StoredResult], swept: list[dict[str, Any]] | None = None) -> Figure:
    """`swept` has the swept values of each case."""
    stored = list(cases.values())
    panels = [any(len(result.eigenvalues) for result in stored), any(result.spectrum for result in stored)]
    figure = Figure(figsize=(6.2 * max(1, sum(panels)), 4.2), layout="constrained")
    axes = figure.subplots(1, max(1, sum(panels)), squeeze=False)[0]
    unit = next(iter(units)) if len(units := {scale(result)[0] for result in stored}) == 1 else ""
    if panels[0] and (steps := _steps(stored, swept or [{}] * len(stored))) and len(units) == 1:
        _convergence(axes[0], cases, *steps, unit)
    elif panels[0]:
        _levels(axes[0], cases, unit)
    if panels[1]:
        _spectra(axes[-1], {name: result for name, result in cases.items() if result.spectrum}, unit)
    for panel in axes:
        if 0 < len(panel.get_legend_handles_labels()[0]) <= _MOST_IN_LEGEND + 1:
            for text in panel.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
                text.set_parse_math(False)
    return figure


def _steps(stored: list[StoredResult], swept: list[dict[str, Any]]) -> tuple[str, list[float]] | None:
    """What grows from case to case, with its values. It is None for a list of unrelated problems."""
    choices = {"k-points": [result.summary.get("k_points") for result in stored]}
    choices |= {str(key): [values.get(key) for values in swept] for key in swept[0]}
    choices["transitions"] = [result.summary.get("n") if swept[0] else None for result in stored]
    for name, values in choices.items():
        numbers = [value for value in values if isinstance(value, (int, float))]
        if len(numbers) == len(values) and len(set(numbers)) > 1 and len(_series(stored, numbers)) < len(numbers):
            return name, numbers
    return None


def _series(stored: list[StoredResult], steps: list[Any]) -> list[list[int]]:
    """The cases that belong on one line, in the order of their steps. They have the same cell and the same bands."""
    seen: Counter[Any] = Counter()
    found = defaultdict(list)
    for index, (result, step) in enumerate(zip(stored, steps, strict=True)):
        facts = result.summary
        system = f"{facts.get('cell_volume', 0):.6g}", facts["n"] / facts.get("k_points", facts["n"])
        found[system, seen[system, step]].append(index)
        seen[system, step] += 1
    return [sorted(series, key=steps.__getitem__) for series in found.values()]


def _convergence(axes: Any, cases: dict[str, StoredResult], name: str, steps: list[float], unit: str) -> None:
    stored = list(cases.values())
    factor, count = scale(stored[0])[1], max(len(result.eigenvalues) for result in stored)
    for number, series in enumerate(all_series := _series(stored, steps)):
        x, style = [steps[index] for index in series], _STYLES[number % len(_STYLES)]
        levels = np.full((count, len(series)), np.nan)
        for column, index in enumerate(series):
            levels[: len(stored[index].eigenvalues), column] = factor * stored[index].eigenvalues
        for state, energies in enumerate(levels):
            label = f"state {state + 1}" if len(all_series) == 1 and count <= _MOST_IN_LEGEND else None
            axes.plot(x, energies, style, marker="o", ms=3, lw=1, color=f"C{state % 10}", label=label)
        if len(all_series) > 1:
            axes.plot([], [], style, color="black", label=f"from {list(cases)[series[0]]}")
        if all("gap" in stored[index].summary for index in series):
            gaps = [factor * stored[index].summary["gap"] for index in series]
            axes.plot(x, gaps, style, marker="_", lw=2, color=GREY, label=None if number else "gap")
    axes.set(xlabel=name, ylabel=f"energy{unit}", title="The energy of each state")
    if 0 < _LEAST_RATIO_FOR_LOG_AXIS * min(steps) <= max(steps):
        axes.set_xscale("log")
    elif len(set(steps)) <= _MOST_IN_LEGEND:
        axes.set_xticks(sorted(set(steps)))


def _levels(axes: Any, cases: dict[str, StoredResult], unit: str) -> None:
    for index, (name, result) in enumerate(cases.items()):
        (own, factor), color = scale(result), f"C{index % 10}"
        axes.hlines(factor * result.eigenvalues, index + 0.6, index + 1.4, color=color, label=name + own * (not unit))
    axes.set(xlabel="case", ylabel=f"eigenvalue{unit}", title="Levels")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _spectra(axes: Any, cases: dict[str, StoredResult], unit: str) -> None:
    """A curve is dotted where it lacks higher states, which on a finer grid begins at a lower energy."""
    label, curves = _comparable(list(cases.values()), unit)
    for index, ((name, result), curve) in enumerate(zip(cases.items(), curves, strict=True)):
        assert result.spectrum is not None
        energies, color = scale(result)[1] * result.spectrum[0], f"C{index % 10}"
        valid = result.spectrum[0] <= result.summary["spectrum_valid_below"]
        axes.plot(energies, np.where(valid, curve, np.nan), color=color, label=name)
        if not valid.all():
            axes.plot(energies, curve, ":", color=color, lw=1)
    if any(line.get_linestyle() == ":" for line in axes.lines):
        axes.plot([], [], ":", color=GREY, label="higher states missing")
    axes.set(xlabel=f"energy{unit}", ylabel=label, title="Absorption")


def _comparable(stored: list[StoredResult], unit: str) -> tuple[str, list[Array]]:
    """A curve for each case that does not grow with its number of k-points, as the oscillator strengths do."""
    one_geometry = len({result.summary.get("geometry") for result in stored}) == 1
    for symbol, name in [("α₂", "alpha")] * one_geometry + [("ε₂", "dielectric_function")]:
        columns = [by_axis(getattr(result, name)) for result in stored]
        if shared := [axis for axis in columns[0] if all(axis in own for own in columns)]:
            axis = max(shared, key=lambda axis: round(float(columns[-1][axis].imag.max()), 1))
            return f"{symbol}, {axis}{alpha_unit(stored[0]) * (name == 'alpha')}", [own[axis].imag for own in columns]
    curves, label = (
        [result.spectrum[1] / scale(result)[1] for result in stored if result.spectrum],
        intensity_label(unit),
    )
    for key, each in (("k_points", "k-point"), ("n", "transition")):
        counts = [result.summary.get(key, 0) for result in stored]
        if all(counts) and len(set(counts)) > 1:
            return f"{label},\nfor each {each}", [curve / count for curve, count in zip(curves, counts, strict=True)]
    return label, curves
