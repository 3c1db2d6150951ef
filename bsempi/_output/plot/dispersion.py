"""The picture of the excitons' energies against their momentum."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..._errors import InputError
from ..tables import as_shown
from .one_result import GREY

_MOST_IN_LEGEND = 8  # More directions would fill the picture with their legend.
_DIRECTION_DIGITS = 3  # Directions that agree to so many digits are one, whatever rounding their q-points have.


def draw_dispersion(cases: list[dict[str, Any]]) -> Figure:
    """From the summaries of the cases. Lines join only the momenta that lie in one direction from q = 0."""
    if not (done := [case for case in cases if case["exit_code"] == 0 and case["eigenvalues"] and "q" in case]):
        raise InputError("there is no dispersion to plot, because no q has a finished solve and a known momentum")
    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes, rays = figure.subplots(), sorted(_rays(done).items(), key=lambda item: -len(item[1]))
    for index, (name, ray) in enumerate(rays):
        lengths, color = [np.linalg.norm(case["q"]) for case in ray], f"C{index}" if index < _MOST_IN_LEGEND else GREY
        levels = np.full((len(ray), max(len(case["eigenvalues"]) for case in ray)), np.nan)
        for row, case in zip(levels, ray, strict=True):
            row[: len(case["eigenvalues"])] = as_shown(case, case["eigenvalues"])[1]
        lines = axes.plot(lengths, levels, "o-", ms=3.5, lw=1 if index < _MOST_IN_LEGEND else 0, color=color)
        lines[0].set_label(name if index < _MOST_IN_LEGEND else None)
    gaps = [(np.linalg.norm(case["q"]), as_shown(case, case["gap"])[1]) for case in done]
    axes.plot(*zip(*gaps, strict=True), "_", ms=12, color="black", label="lowest transition")
    unit = as_shown(done[0], 0.0)[0]
    axes.set(xlabel="|q| (1/bohr)", ylabel=f"energy ({unit})", title=done[0].get("label") or "Exciton dispersion")
    for text in (axes.title, *axes.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1)).texts):
        text.set_parse_math(False)
    return figure


def _rays(cases: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """By their names. Each starts at its own q = 0, which tells apart the folders of a list or sweep."""
    found, origins = defaultdict(list), {}
    for case in sorted(cases, key=lambda case: np.linalg.norm(case["q"])):
        q, job = np.array(case["q"]), case["name"].rpartition("Q")[0].replace("-", " ")
        if not q.any():
            origins[job] = case
            continue
        direction = ", ".join(f"{round(value, _DIRECTION_DIGITS) + 0.0:g}" for value in q / np.abs(q).max())
        found[job, f"{job}along ({direction})"].append(case)
    alone = {f"{job}q = 0": [case] for job, case in origins.items() if all(job != key[0] for key in found)}
    return {name: [origins[job], *ray] if job in origins else ray for (job, name), ray in found.items()} | alone
