"""Dipoles in a file."""

from __future__ import annotations

from .._assembly.rows import Rows
from .._errors import InputError
from .._kernels.stacks import Array
from .._operators.products import require_finite
from .crystal import Crystal
from .failures import reading
from .files import open_matrix, split_location

# A file has one vector for each axis, but a crystal's may have one for each direction of the field.
_MOST_AXES, _MOST_DIRECTIONS = 3, 12


def open_dipoles(location: str | None, n: int, crystal: Crystal | None) -> Rows | None:
    """Those that the user names, in a code's own file or as a matrix, and otherwise those beside the kernel."""
    if location is None:
        return crystal.dipoles if crystal else None
    path, part = split_location(location)
    with reading(path):
        own = crystal.read_dipoles(path, part) if crystal else None
    rows, most = own or open_matrix(location, "dipoles"), _MOST_DIRECTIONS if crystal else _MOST_AXES
    if n not in rows.shape[: 1 + (rows.shape[0] <= most)]:
        raise InputError(f"{rows.name} has shape {rows.shape}, but the problem has n = {n} rows")
    if (components := rows.shape[rows.shape[0] == n]) > most:
        raise InputError(
            f"{rows.name} has {components} components, but there can be at most {most}. "
            "In text, write a complex one as (re,im), or head its columns re and im"
        )
    return rows


def own_entries(rows: Rows, n: int, own: range) -> Array:
    """Those of this rank's transitions, with a row for each direction."""
    if rows.shape[0] == n:
        dipoles = rows.read_dense(own.start, own.stop).T
    else:
        dipoles = rows.read_dense(0, rows.shape[0])[:, own.start : own.stop]
    require_finite(dipoles, rows.name)
    return dipoles
