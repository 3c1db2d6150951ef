"""A result as a table for the terminal."""

from __future__ import annotations

from typing import Any

from .._formats.crystal import LABELS
from .._output.tables import as_shown, in_each_unit


def as_text(summary: dict[str, Any]) -> str:
    cases = summary.get("cases", [])
    return "\n\n".join([*map(_one, cases or [summary]), *([_overview(cases)] if len(cases) > 1 else [])])


def _one(summary: dict[str, Any]) -> str:
    lines = [*([summary["name"]] if "name" in summary else []), *_curve(summary), *_tensors(summary)]
    if not summary["eigenvalues"]:
        return "\n".join([*lines, summary.get("error") or summary["message"]])
    (unit, values), *converted = (in_each_unit(summary, summary["eigenvalues"]) or {"": summary["eigenvalues"]}).items()
    columns = {
        "": [f"{j + 1:>4}" for j in range(len(values))],
        f"eigenvalue ({unit})" if unit else "eigenvalue": [f"{value:>#22.15g}" for value in values],
        "residual": [f"{residual:>9.1e}" for residual in summary["residuals"]],
    }
    if strengths := summary.get("oscillator_strengths"):
        columns["oscillator strength"] = [f"{strength:.6f}" for strength in strengths]
    columns |= {f"energy ({unit})": [f"{value:.6f}" for value in values] for unit, values in converted}
    if "gap" in summary:
        unit, (gap, *bindings) = as_shown(summary, [summary["gap"], *summary["binding_energies"]])
        lines.append(f"the gap, which is the lowest transition{_at_q(summary)}, is {gap:.6f} {unit}")
        columns[f"binding energy ({unit})"] = [f"{binding:.6f}" for binding in bindings]
    if states := summary.get("leading_transitions"):
        columns["leading transition"] = [_transition(state[0]) for state in states]
    return "\n".join([*lines, *_aligned(columns), summary["message"]])


def _curve(summary: dict[str, Any]) -> list[str]:
    """A whole spectrum that has no folder to go to."""
    curve = summary.get("spectrum", {})
    return _aligned({name: [f"{value:.8g}" for value in values] for name, values in curve.items()})


def _tensors(summary: dict[str, Any]) -> list[str]:
    lines = []
    for entry in summary.get("polarizability", []):
        lines.append(f"polarizability at {complex(*entry['frequency']):.6g}, to within {entry['error']:.1e}")
        for row in zip(entry["real"], entry["imag"], strict=True):
            lines.append("".join(f"{complex(*parts):>32.8g}" for parts in zip(*row, strict=True)))
    return lines


def _transition(leading: dict[str, Any]) -> str:
    k, valence, conduction, spin = (leading.get(name) for name in LABELS)
    point = f" {_vector(leading['k_reduced'])}" if "k_reduced" in leading else ""
    words = [f"k {k}{point}" if k else f"no. {leading['index']}", *[f"band {valence} to {conduction}"] * bool(valence)]
    return ", ".join([*words, *[f"spin {spin}"] * bool(spin and spin > 1)]) + f" ({leading['weight']:4.0%})"


def _at_q(summary: dict[str, Any]) -> str:
    return f" at q = {_vector(summary['q'])}/bohr" if any(summary.get("q", ())) else ""


def _vector(components: list[float]) -> str:
    return f"({', '.join(f'{round(value, 4) + 0.0:g}' for value in components)})"


def _overview(cases: list[dict[str, Any]]) -> str:
    columns: dict[str, list[str]] = {"case": [], "lowest": [], "highest": [], "iterations": [], "exit code": []}
    for case in cases:
        unit, values = as_shown(case, case["eigenvalues"])
        ends = [f"{values[at]:.10g} {unit}".strip() if len(values) else "" for at in (0, -1)]
        for column, cell in zip(
            columns.values(), (case["name"], *ends, case["iterations"], case["exit_code"]), strict=True
        ):
            column.append(str(cell))
    return "\n".join(_aligned(columns))


def _aligned(columns: dict[str, list[str]]) -> list[str]:
    padded = ([cell.rjust(max(map(len, [name, *cells]))) for cell in (name, *cells)] for name, cells in columns.items())
    return ["  ".join(row) for row in zip(*padded, strict=True)]
