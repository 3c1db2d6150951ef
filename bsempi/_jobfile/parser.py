"""From a YAML file and command-line overrides to validated cases."""

from __future__ import annotations

import copy
import difflib
import math
import os
import re
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from .._errors import InputError
from .._formats.failures import reading
from .._formats.text import open_text
from .._formats.yambo.folders import kernels_in, q_index
from . import plain_yaml
from .paths import expanded
from .schema import FILE_KEYS, Job

# A job with more cases, or a key with more parts, is a mistake that would only exhaust the memory.
_MOST_CASES, _LONGEST_KEY = 10_000, 8


@dataclass
class Case:
    """One problem of a job file, which may hold a list or a sweep of them."""

    job: Job
    name: str
    """Its folder within the output directory. Empty if it is the only case."""
    swept: dict[str, Any]
    q_index: int | None = None
    """From 1, if it is one of the kernels of a folder of Yambo's."""


def load(path: Path, overrides: list[str]) -> list[Case]:
    with reading(path):
        try:
            with open_text(path, errors="surrogateescape") as stream:
                text = re.sub("[\udc80-\udcff]", "\ufffd", stream.read(plain_yaml.MOST_CHARACTERS + 1))
        except UnicodeError:
            raise InputError(f"{path} is not in UTF-8 or UTF-16; save it as UTF-8") from None
    # Text copied from a web page has no-break spaces, which YAML does not count as spaces.
    text = re.sub("(?m)(?:^|(?<=[:,]))[ \xa0]+", lambda gap: " " * len(gap[0]), text)
    data = plain_yaml.parse(text, str(path))
    if not isinstance(data, dict):
        raise InputError(f"{path}: a job is a mapping with the keys `problem` and `solver`")
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals or not key:
            raise InputError(f"the override {override!r} must look like solver.nev=20")
        if key.count(".") > _LONGEST_KEY:
            raise InputError(f"the override {key[:60]}… has no such key")
        _assign(data, key, _value_of(key, value), str(path))
        if isinstance(data.get("sweep"), dict):
            data["sweep"].pop(key, None)
    cases = from_data(data, path.parent, str(path))
    for case in cases:
        case.job.output.directory = case.job.output.directory or str(Path("out", path.stem))
    return cases


def from_data(data: dict[str, Any], base: Path, source: str) -> list[Case]:
    """Input paths are taken relative to `base`."""
    return at_every_q(as_written(data, base, source))


def at_every_q(cases: list[Case]) -> list[Case]:
    """A case that names a folder of Yambo's, or a pattern, becomes one for each kernel."""
    found = []
    for case in cases:
        problem = case.job.problem
        if (kernels := kernels_in(Path(problem.yambo)) if problem.yambo else None) is None:
            found.append(case)
        elif problem.energies and len(kernels) > 1:
            raise InputError(f"`energies` are those of one q, but {problem.yambo} has {len(kernels)} kernels")
        else:
            found += [_at_one_q(case, kernel) for kernel in kernels]
    return found


def _at_one_q(case: Case, kernel: Path) -> Case:
    job, index = case.job.model_copy(deep=True), q_index(kernel)
    job.problem.yambo, job.problem.dipoles = str(kernel), job.problem.dipoles if index == 1 else None
    return Case(job, "-".join(filter(None, [case.name, f"Q{index}"])), case.swept, index)


def as_written(data: dict[str, Any], base: Path, source: str) -> list[Case]:
    """The cases of the list and the sweep, in which a folder of Yambo's is still one."""
    sweep = data.pop("sweep", None) or {}
    if not isinstance(sweep, dict) or not all(isinstance(values, list) and values for values in sweep.values()):
        raise InputError(f"{source}: sweep: it must map keys to lists, such as `problem.model.grid: [12, 24]`")
    if any(str(key).split(".")[0] in ("output", "checkpoint") for key in sweep):
        raise InputError(f"{source}: sweep: only keys of problem, solver and spectrum can be swept")
    listed = isinstance(data.get("problem"), list) and bool(data["problem"])
    if math.prod(map(len, sweep.values())) * (len(data["problem"]) if listed else 1) > _MOST_CASES:
        raise InputError(f"{source}: sweep: it makes more than {_MOST_CASES} cases")
    if any(str(key).count(".") > _LONGEST_KEY for key in sweep):
        raise InputError(f"{source}: sweep: a key has more than {_LONGEST_KEY} parts")
    cases: list[Case] = []
    for index, problem in enumerate(data["problem"] if listed else [None]):
        for values in product(*sweep.values()):
            one = copy.deepcopy(data | {"problem": problem} if listed else data)
            for key, value in zip(sweep, values, strict=True):
                _assign(one, str(key), copy.deepcopy(value), source)
            job = validated(one, f"{source} (problem {index + 1})" if listed else source)
            _resolve_paths(job, base, source)
            swept = {
                str(key): str(value) if type(value) not in (int, float) else value
                for key, value in zip(sweep, values, strict=True)
            }
            settings = [
                f"{str(key).split('.')[-1]}={Path(str(value)).name}" for key, value in zip(sweep, values, strict=True)
            ]
            label = "-".join([f"{len(cases) + 1:03d}", *filter(None, [job.problem.name]), *settings])
            cases.append(Case(job, re.sub(r"[^\w.+=-]", "_", label)[:120] if listed or sweep else "", swept))
            job.output.yambo = job.output.yambo and str(Path(job.output.yambo, cases[-1].name))
    return cases


def _value_of(key: str, text: str) -> Any:
    """A path or name is taken as typed, unless it is in quotes or is null."""
    if plain_yaml.is_text(key) and not key.startswith("sweep.") and not re.fullmatch(r"null|'.*'|\".*\"|", text):
        here = key.rpartition(".")[2] in FILE_KEYS and any(map(os.path.exists, (text, text.rpartition(":")[0])))
        return str(Path(text).absolute()) if here else text  # as the shell completed it
    return plain_yaml.parse(text, f"the override {key}", key)


def _assign(data: Any, key: str, value: Any, source: str) -> None:
    """In a list, a number picks an item, from 1, and a name goes to all items."""
    first, _, rest = key.partition(".")
    if isinstance(data, list) and first.isdigit() and 1 <= int(first) <= len(data) and rest:
        _assign(data[int(first) - 1], rest, value, source)
    elif isinstance(data, list):
        for item in data:
            _assign(item, key, value, source)
    elif not isinstance(data, dict):
        raise InputError(f"{source}: cannot set {key} inside the value {data!r}")
    elif first == "sweep" and rest:
        data["sweep"] = (data.get("sweep") or {}) | {rest: value}
    elif rest:
        data[first] = {} if data.get(first) is None else data[first]
        _assign(data[first], rest, value, source)
    else:
        data[first] = value


def validated(data: dict[str, Any], source: str) -> Job:
    try:
        return Job.model_validate(data)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the news.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError("\n".join(f"{source}: {_explain(fault)}" for fault in faults[:10])) from None


def _explain(fault: Any) -> str:
    location = [str(part) for part in fault["loc"]]
    key = ".".join(location)
    if fault["type"] == "extra_forbidden":
        known = _keys_at(location[:-1])
        close = difflib.get_close_matches(location[-1].lower(), known, n=1, cutoff=0.55)
        elsewhere = [f"{name}.{location[-1]}" for name in Job.model_fields if location[-1] in _keys_at([name])]
        guess = (elsewhere or close or [""])[0]
        return f"{key}: unknown key. " + (
            f"Did you mean `{guess}`?" if guess else f"The keys here are: {', '.join(known)}"
        )
    if fault["type"] == "missing":
        return f"{key}: this key is missing; add it"
    if fault["type"] == "model_type":
        return f"{key}: it must be a mapping with the keys {', '.join(_keys_at(location))}"
    message = fault["msg"].removeprefix("Value error, ").replace("Input should be", "it must be")
    return (f"{key}: {message}" if key else message) + (
        "" if isinstance(fault["input"], (dict, list)) else f" (found {fault['input']!r})"
    )


def _keys_at(location: list[str]) -> list[str]:
    section: Any = Job
    for name in location:
        kind = section.model_fields[name].annotation
        section = next(
            part for part in (kind, *get_args(kind)) if isinstance(part, type) and issubclass(part, BaseModel)
        )
    return [*section.model_fields, *([] if location else ["sweep"])]


def _resolve_paths(job: Job, base: Path, source: str) -> None:
    if "\ufffd" in repr(job):
        raise InputError(f"{source}: a name or path is in a legacy code page; save the file as UTF-8")
    for key in FILE_KEYS:
        if (location := getattr(job.problem, key)) is not None:
            setattr(job.problem, key, str(expanded(location, base, f"{source}: problem.{key}").absolute()))
    for key in ("directory", "yambo"):
        if (folder := getattr(job.output, key)) is not None:
            setattr(job.output, key, str(expanded(folder, Path(), f"{source}: output.{key}")))
