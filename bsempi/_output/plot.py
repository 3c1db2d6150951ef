"""Pictures of a stored result."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import InputError
from .._formats import storage
from . import results
from .stored_result import RESULT, StoredResult, load_result, result_path
from .tables import as_shown, axis_names

_BLUE, _RED, _GREY = "#1f5fa8", "#c0392b", "#777777"
_NAMED_CASES = 12  # more would fill the picture with their legend


def plot_folder(location: Path) -> tuple[list[Path], Path | None]:
    """Draws plot.png beside each result in a job's folder, and one of all cases of a list or sweep."""
    cases = results.listed_cases(location)
    folders = [location / name for name, error in cases.items() if not error] if cases else [location]
    if not (paths := list(filter(Path.exists, map(result_path, folders)))):
        raise InputError(f"{location} holds no {RESULT}")
    stored = {path.parent: load_result(path, vectors=False) for path in paths}
    pictures = [_save(draw(result), folder) for folder, result in stored.items()]
    named = {" ".join(filter(None, _name(folder.name, result))): result for folder, result in stored.items()}
    return pictures, _save(draw_cases(named), location) if cases else None


def _name(case: str, result: StoredResult) -> tuple[str, ...]:
    """A folder's name has lost the spaces and brackets of the problem's."""
    number, _, rest = case.partition("-")
    name = result.job["problem"].get("name", "")
    return number, name, rest[len(name) :].lstrip("-")


def _save(figure: Figure, folder: Path) -> Path:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    with storage.atomic(folder / "plot.png") as stream:
        metadata = {"format_version": str(storage.FORMAT_VERSION), "Software": "bsempi"}
        figure.savefig(stream, format="png", dpi=110, metadata=metadata)
    return folder / "plot.png"


def _scale(result: StoredResult) -> tuple[str, float]:
    """The unit as it follows a label, and the factor that brings energies to it."""
    symbol, factor = as_shown(result.summary, 1.0)
    symbol = symbol or "eV" * (result.job["spectrum"].get("units") == "ev-angstrom")  # older results say no more
    return f" ({symbol})" if symbol else "", float(factor)


def _intensity_label(unit: str) -> str:
    return "oscillator strength per energy" + unit.replace("(", "(1/")


def draw(result: StoredResult) -> Figure:
    panels = [_convergence if len(result.history) > 1 else _residuals, _levels] * bool(len(result.eigenvalues))
    panels += [_spectrum] * bool(result.spectrum) + [_dielectric] * (result.dielectric_function is not None)
    if not panels:
        raise InputError("there is nothing to plot, because no eigenvalue lies in the range of this result")
    figure = Figure(figsize=(4.3 * len(panels), 3.6), layout="constrained")
    for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        panel(axes, result, *_scale(result))
    if name := result.job["problem"].get("name"):
        figure.suptitle(name, parse_math=False)
    return figure


def draw_cases(cases: dict[str, StoredResult]) -> Figure:
    spectra = any(result.spectrum for result in cases.values())
    figure = Figure(figsize=(6 + 5 * spectra, 4.2), layout="constrained")
    levels, *rest = figure.subplots(1, 1 + spectra, squeeze=False)[0]
    unit = next(iter(units)) if len(units := {_scale(result)[0] for result in cases.values()}) == 1 else ""
    for index, (name, result) in enumerate(cases.items()):
        (own, factor), color = _scale(result), f"C{index % 10}"
        levels.hlines(factor * result.eigenvalues, index + 0.6, index + 1.4, color=color, label=name + own * (not unit))
        if result.spectrum:
            rest[0].plot(factor * result.spectrum[0], result.spectrum[1] / factor, color=color)
    levels.set(xlabel="case", ylabel=f"eigenvalue{unit}", title="Levels")
    levels.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in rest:
        axes.set(xlabel=f"energy{unit}", ylabel=_intensity_label(unit), title="Absorption")
    if len(cases) <= _NAMED_CASES:
        for text in levels.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
            text.set_parse_math(False)
    return figure


def _convergence(axes: Any, result: StoredResult, unit: str, factor: float) -> None:
    history = result.history
    steps = [record.iteration for record in history]
    axes.semilogy(steps, np.maximum([record.residuals for record in history], 1e-18), color=_BLUE, alpha=0.25, lw=0.7)
    axes.semilogy(steps, [max(record.residual, 1e-18) for record in history], ".-", color=_BLUE, label="largest")
    switch = next((record.iteration for record in history if record.inner_product != history[0].inner_product), None)
    if switch is not None:
        axes.axvline(switch, color=_RED, ls="--", label="switch to the Ω inner product")
    _finish_residuals(axes, result, "iteration", "Convergence")


def _residuals(axes: Any, result: StoredResult, unit: str, factor: float) -> None:
    """A direct solve has no history."""
    axes.semilogy(np.arange(len(result.residuals)) + 1, np.maximum(result.residuals, 1e-18), ".", color=_BLUE)
    _finish_residuals(axes, result, "state", "Residuals")


def _finish_residuals(axes: Any, result: StoredResult, label: str, title: str) -> None:
    axes.axhline(result.summary["options"]["tol"], color=_GREY, ls=":", label="tolerance")
    axes.set(xlabel=label, ylabel="residual", title=title if result.converged else "Not converged")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=8)


def _levels(axes: Any, result: StoredResult, unit: str, factor: float) -> None:
    index = np.arange(len(result.eigenvalues)) + 1
    axes.hlines(factor * result.eigenvalues, index - 0.4, index + 0.4, color=_BLUE, lw=2)
    axes.set(xlabel="state", ylabel=f"eigenvalue{unit}", title="Levels")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _spectrum(axes: Any, result: StoredResult, unit: str, factor: float) -> None:
    assert result.spectrum is not None
    energies = factor * result.eigenvalues
    axes.plot(factor * result.spectrum[0], result.spectrum[1] / factor, color=_BLUE)
    if result.oscillator_strengths is not None:
        heights = result.oscillator_strengths * np.interp(result.eigenvalues, *result.spectrum).max() / factor
        axes.vlines(energies, 0, heights / (result.oscillator_strengths.max() or 1) / 2, color=_RED, lw=1)
        axes.plot(energies, np.zeros_like(energies), ".", color=_RED, ms=3, clip_on=False, label="states")
    axes.set(ylabel=_intensity_label(unit), title="Absorption", ylim=(0, None))
    _finish_curve(axes, result, unit, factor)


def _dielectric(axes: Any, result: StoredResult, unit: str, factor: float) -> None:
    assert result.spectrum is not None and result.dielectric_function is not None
    columns = result.dielectric_function.T
    for index, (name, values) in enumerate(zip(axis_names(len(columns)), columns, strict=True)):
        axes.plot(factor * result.spectrum[0], values.imag, color=f"C{index}", lw=1.2, label=f"ε₂, {name}")
        axes.plot(factor * result.spectrum[0], values.real, "--", color=f"C{index}", lw=0.7)
    axes.set(ylabel="ε₂, and ε₁ dashed", title="Dielectric function")
    _finish_curve(axes, result, unit, factor)


def _finish_curve(axes: Any, result: StoredResult, unit: str, factor: float) -> None:
    assert result.spectrum is not None
    low, high = factor * result.spectrum[0][[0, -1]]
    if (limit := factor * result.summary["spectrum_valid_below"]) < high:
        axes.axvspan(max(limit, low), high, color=_GREY, alpha=0.15, lw=0, label="higher states missing")
    axes.set(xlabel=f"energy{unit}", xlim=(low, high))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize=8, loc="upper right")
