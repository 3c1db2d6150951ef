"""A complex matrix that a container holds as two real arrays, such as A_re and A_im."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._assembly.rows import Rows
from .._errors import InputError

_PARTS = (("real", "imaginary"), ("real", "imag"), ("re", "im"))
_SEPARATORS = "[_./ -]?"


def pairs_among(names: list[str]) -> dict[str, tuple[str, str]]:
    """The real and the imaginary array of each matrix, by the name that they share. The part may come first or last."""
    by_lower, found = {name.lower(): name for name in names}, {}
    for name in names:
        for real, imaginary in _PARTS:
            ending = re.fullmatch(rf"(?P<stem>.*?){_SEPARATORS}(?P<part>{real})", name, re.IGNORECASE)
            match = ending or re.fullmatch(rf"(?P<part>{real}){_SEPARATORS}(?P<stem>.+)", name, re.IGNORECASE)
            if (
                match
                and (other := f"{name[: match.start('part')]}{imaginary}{name[match.end('part') :]}".lower())
                in by_lower
            ):
                found[match["stem"]] = name, by_lower[other]
    return {stem: pair for stem, pair in found.items() if stem not in names}


def whole_names(names: list[str]) -> list[str]:
    """With each pair under its shared name."""
    pairs = pairs_among(names)
    return [*pairs, *(name for name in names if not any(name in pair for pair in pairs.values()))]


def joined(real: Rows, imaginary: Rows, name: str) -> Rows:
    if (
        real.shape != imaginary.shape
        or real.is_complex
        or imaginary.is_complex
        or real.is_sparse != imaginary.is_sparse
    ):
        raise InputError(f"{name} needs a real and an imaginary part of the same shape, and both must be real arrays")

    def both(way: str) -> Callable[[int, int], Any] | None:
        first, second = getattr(real, way), getattr(imaginary, way)
        return first and second and (lambda start, stop: first(start, stop) + 1j * second(start, stop))

    shared = real.share_out or imaginary.share_out
    return replace(
        real,
        name=name,
        is_complex=True,
        entries=real.entries + imaginary.entries,
        in_single=real.in_single and imaginary.in_single,
        in_memory=real.in_memory or imaginary.in_memory,
        fetch=both("fetch") or real.fetch,
        columns=both("columns"),
        share_out=shared and (lambda owners: joined(real.shared_among(owners), imaginary.shared_among(owners), name)),
    )
