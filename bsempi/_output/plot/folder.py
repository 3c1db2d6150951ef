"""The pictures of a job's folder."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from ..._errors import InputError
from ..._formats import storage
from .. import results
from ..stored_result import RESULT, StoredResult, load_result, result_path
from ..tables import DISPERSION
from .cases import draw_cases
from .dispersion import draw_dispersion
from .one_result import draw


def plot_folder(location: Path) -> tuple[list[Path], Path | None]:
    """Draws plot.png beside each result in a job's folder, and one of all cases of a list, a sweep or a dispersion."""
    location = location.parent if location.name == DISPERSION else location
    cases = {case["name"]: case for case in results.listed_cases(location)}
    folders = [location / name for name, case in cases.items() if not case.get("error")] if cases else [location]
    if not (paths := list(filter(Path.exists, map(result_path, folders)))):
        raise InputError(f"{location} holds no {RESULT}")
    stored = {path.parent: load_result(path, vectors=False) for path in paths}
    pictures = [_save(draw(result), folder) for folder, result in stored.items()]
    if not cases:
        return pictures, None
    if any("q_index" in case for case in cases.values()):
        return pictures, _save(draw_dispersion(list(cases.values())), location)
    named = {_name(folder.name, result): result for folder, result in stored.items()}
    return pictures, _save(draw_cases(named, [cases[folder.name].get("swept", {}) for folder in stored]), location)


def _name(case: str, result: StoredResult) -> str:
    """A folder's name has lost the spaces and brackets of the problem's."""
    number, _, rest = case.partition("-")
    name = result.job["problem"].get("name", "")
    return " ".join(filter(None, (number, name, rest[len(name) :].lstrip("-"))))


def _save(figure: Figure, folder: Path) -> Path:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    with storage.atomic(folder / "plot.png") as stream:
        metadata = {"format_version": str(storage.FORMAT_VERSION), "Software": "bsempi"}
        figure.savefig(stream, format="png", dpi=110, metadata=metadata)
    return folder / "plot.png"
