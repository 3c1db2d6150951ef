"""The three ways in which Ω is held."""

from __future__ import annotations

from typing import NamedTuple


class Storage(NamedTuple):
    """What can be done with Ω, beside multiplying by it."""

    name: str
    """For messages."""
    has_entries: bool = True
    """They can be read, gathered and factored. Those of a shell must first be formed, from n products."""
    is_sparse: bool = False

    @property
    def is_dense(self) -> bool:
        return self.has_entries and not self.is_sparse


DENSE, SPARSE, SHELL = Storage("dense"), Storage("sparse", is_sparse=True), Storage("shell", has_entries=False)
