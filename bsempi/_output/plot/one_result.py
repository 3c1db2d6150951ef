"""The picture of one result: its convergence, its levels and its spectra."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._errors import InputError
from ..stored_result import StoredResult
from ..tables import as_shown, by_axis

_BLUE, _RED, GREY = "#1f5fa8", "#c0392b", "#777777"
_ALPHA_UNITS = {"sheet": " (bohr)", "wire": " (bohr²)", "molecule": " (bohr³)"}


def scale(result: StoredResult) -> tuple[str, float]:
    """The unit as it follows a label, and the factor that brings energies to it."""
    symbol, factor = as_shown(result.summary, 1.0)
    if not symbol and result.job["spectrum"].get("units") == "ev-angstrom":  # Older results say no more.
        symbol = "eV"
    return f" ({symbol})" if symbol else "", float(factor)


def intensity_label(unit: str) -> str:
    return "oscillator strength per energy" + unit.replace("(", "(1/")


def alpha_unit(result: StoredResult) -> str:
    return _ALPHA_UNITS.get(result.summary.get("geometry", ""), "")


def draw(result: StoredResult) -> Figure:
    panels = [_convergence if len(result.history) > 1 else _residuals, _levels] * bool(len(result.eigenvalues))
    panels += [_spectrum] * bool(result.spectrum) + [_response] * (result.dielectric_function is not None)
    panels += [_absorbance] * (result.absorbance is not None)
    if not panels:
        raise InputError("there is nothing to plot, because no eigenvalue lies in the range of this result")
    figure = Figure(figsize=(4.3 * len(panels), 3.6), layout="constrained")
    for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        panel(axes, result, *scale(result))
    if name := result.job["problem"].get("name"):
        figure.suptitle(name, parse_math=False)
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
    axes.axhline(result.summary["options"]["tol"], color=GREY, ls=":", label="tolerance")
    axes.set(xlabel=label, ylabel="residual", title=title if result.converged else "Not converged")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=8)


def _levels(axes: Any, result: StoredResult, unit: str, factor: float) -> None:
    index = np.arange(len(result.eigenvalues)) + 1
    axes.hlines(factor * result.eigenvalues, index - 0.4, index + 0.4, color=_BLUE, lw=2)
    if "gap" in result.summary:
        axes.axhline(factor * result.summary["gap"], color=GREY, ls="--", label="gap")
        axes.legend(frameon=False, fontsize=8, loc="lower right")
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
    axes.set(ylabel=intensity_label(unit), title="Absorption", ylim=(0, None))
    _finish_curve(axes, result, unit, factor)


def _response(axes: Any, result: StoredResult, unit: str, factor: float) -> None:
    """The ε of a cell with vacuum in it depends on that vacuum, so α takes its place."""
    assert result.spectrum is not None
    symbol, curves = ("ε", result.dielectric_function) if result.alpha is None else ("α", result.alpha)
    for index, (name, values) in enumerate(by_axis(curves).items()):
        axes.plot(factor * result.spectrum[0], values.imag, color=f"C{index}", lw=1.2, label=f"{symbol}₂, {name}")
        axes.plot(factor * result.spectrum[0], values.real, "--", color=f"C{index}", lw=0.7)
    title = "Dielectric function" if result.alpha is None else f"Polarizability of the {result.summary['geometry']}"
    axes.set(ylabel=f"{symbol}₂, and {symbol}₁ dashed{alpha_unit(result)}", title=title)
    _finish_curve(axes, result, unit, factor)


def _absorbance(axes: Any, result: StoredResult, unit: str, factor: float) -> None:
    assert result.spectrum is not None
    for index, (name, values) in enumerate(by_axis(result.absorbance).items()):
        axes.plot(factor * result.spectrum[0], 100 * values, color=f"C{index}", lw=1.2, label=name)
    axes.set(ylabel="absorbance (%)", title="Absorbance of the sheet", ylim=(0, None))
    _finish_curve(axes, result, unit, factor)


def _finish_curve(axes: Any, result: StoredResult, unit: str, factor: float) -> None:
    assert result.spectrum is not None
    low, high = factor * result.spectrum[0][[0, -1]]
    if (limit := factor * result.summary["spectrum_valid_below"]) < high:
        axes.axvspan(max(limit, low), high, color=GREY, alpha=0.15, lw=0, label="higher states missing")
    axes.set(xlabel=f"energy{unit}", xlim=(low, high))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize=8, loc="upper right")
