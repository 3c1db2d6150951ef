"""The example jobs that come with the package. In a checkout, their folder is a link to configs/."""

from __future__ import annotations

import os
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from .._errors import InputError

_FOLDER = Path(__file__).parents[1] / "_examples"


def listed() -> tuple[dict[str, Any], str]:
    """Each job opens with a comment, whose first sentence says what it is."""
    lines = {name: job.read_text("utf-8").partition("\n")[0] for name, job in _jobs().items()}
    summaries = {name: line.removeprefix("# ").partition(". ")[0].rstrip(".") for name, line in lines.items()}
    rows = (f"{name:<16} {summary}" for name, summary in summaries.items())
    report = {"examples": [{"name": name, "summary": summary} for name, summary in summaries.items()]}
    return report, "\n".join([*rows, "", "`bsempi example NAME` writes one into the current folder, with its data."])


def written(name: str) -> tuple[dict[str, Any], str]:
    """Nothing is written if that would replace a file with other contents."""
    if (job := (jobs := _jobs()).get(name.removesuffix(".yaml"))) is None:
        guess = "".join(f" Did you mean {close}?" for close in get_close_matches(name, jobs, 1))
        raise InputError(f"there is no example {name!r}.{guess} The examples are {', '.join(jobs)}")
    contents = {path.relative_to(job.parent): path.read_bytes() for path in (job, *_data_of(job))}
    try:
        if taken := [path for path, data in contents.items() if os.path.lexists(path) and path.read_bytes() != data]:
            raise InputError(f"{taken[0]} exists, and differs from the example's. Move it, or use another folder")
        for path, data in contents.items():
            path.parent.mkdir(exist_ok=True)
            (partial := path.with_name(f".{path.name}.{os.getpid()}")).write_bytes(data)
            partial.replace(path)
    except OSError as error:
        raise InputError(f"the example cannot be written into the current folder: {error}") from None
    before = [f"abinit {path}; " for path in contents if path.suffix == ".abi"]
    text = f"wrote {', '.join(map(str, contents))}\nto run it: {''.join(before)}bsempi run {job.name}"
    return {"job": job.name, "files": list(map(str, contents))}, text


def _jobs() -> dict[str, Path]:
    return {job.stem: job for job in sorted([*_FOLDER.glob("*.yaml"), *_FOLDER.glob("*/*.yaml")], key=lambda p: p.stem)}


def _data_of(job: Path) -> list[Path]:
    """The files that the job names, in its keys or in its comments."""
    text, others = job.read_text("utf-8"), (path for path in sorted(job.parent.rglob("*.*")) if path != job)
    return [path for path in others if path.is_file() and f" {path.relative_to(job.parent)}" in text]
