"""YAML as plain data of a bounded size, in which paths and names stay as they were typed."""

from __future__ import annotations

from typing import Any

from ruamel.yaml import YAML, YAMLError, events, nodes
from ruamel.yaml.constructor import DuplicateKeyError

from .._errors import InputError
from .schema import TEXT_KEYS

# No real job comes near these, and they keep a wrong file from exhausting the memory.
MOST_CHARACTERS, _MOST_DEPTH, _MOST_VALUES = 2**20, 20, 100_000


def parse(text: str, source: str, key: str = "") -> Any:
    """The value of `key`, or a whole job. The safe loader refuses every tag that would run code."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{source} is longer than {MOST_CHARACTERS:,} characters, the limit for a job")
    try:
        _check_limits(text, source)
        yaml = YAML(typ="safe", pure=True)
        if (tree := yaml.compose(text)) is None:
            return None
        _keep_text(tree, key)
        return yaml.constructor.construct_document(tree)
    except InputError:
        raise
    except (YAMLError, ValueError, TypeError, KeyError, AssertionError, OverflowError) as error:
        mark = getattr(error, "problem_mark", None)
        what = getattr(error, "problem", None) or str(error)
        if isinstance(error, DuplicateKeyError):
            what = f"{what.split(' with value')[0]}; keep only one"
        elif "\\t" in what:
            what += "; indent with spaces, not tabs"
        elif "constructor for the tag" in what:
            what += "; a job holds plain data, without tags"
        raise InputError(
            f"{source}{f', line {mark.line + 1}' if mark else ''}: this is not valid YAML: {what}"
        ) from None


def _check_limits(text: str, source: str) -> None:
    """On the stream of events, before anything is built. An alias counts as all that it stands for."""
    anchored: dict[str, tuple[int, int] | None] = {}  # values and depth
    unfinished: list[list[Any]] = [[None, 0, 0]]  # anchor, the values before it, and the depth reached inside
    total = 0
    for event in YAML(typ="safe", pure=True).parse(text):
        where, values, depth = f"{source}, line {event.start_mark.line + 1}", 0, 0
        if isinstance(event, events.AliasEvent):
            if (size := anchored.get(event.anchor, (1, 0))) is None:
                raise InputError(f"{where}: the alias *{event.anchor} is inside what it stands for")
            values, depth = size
        elif isinstance(event, events.CollectionStartEvent):
            unfinished.append([event.anchor, total, 0])
            anchored[event.anchor], values = None, 1
        elif isinstance(event, events.CollectionEndEvent):
            anchor, before, inside = unfinished.pop()
            anchored[anchor], depth = (total - before, inside + 1), inside + 1
        elif isinstance(event, events.ScalarEvent):
            anchored[event.anchor], values = (1, 0), 1
        total, unfinished[-1][2] = total + values, max(unfinished[-1][2], depth)
        if len(unfinished) - 1 + depth > _MOST_DEPTH:
            raise InputError(f"{where}: it is nested more than {_MOST_DEPTH} deep, the limit for a job")
        if total > _MOST_VALUES:
            raise InputError(f"{where}: with its aliases it has over {_MOST_VALUES:,} values, the limit for a job")


def _keep_text(node: Any, key: str) -> None:
    """Otherwise 007 would be a number, and 2026-12-21 a date."""
    if isinstance(node, nodes.MappingNode):
        for name, value in node.value:
            _keep_text(value, str(name.value) if isinstance(name, nodes.ScalarNode) else "")
    elif isinstance(node, nodes.SequenceNode):
        for item in node.value:
            _keep_text(item, key)
    elif is_text(key) and str(node.tag).rpartition(":")[2] in ("int", "float", "bool", "timestamp"):
        node.tag = "tag:yaml.org,2002:str"


def is_text(key: str) -> bool:
    return key.rpartition(".")[2] in TEXT_KEYS
