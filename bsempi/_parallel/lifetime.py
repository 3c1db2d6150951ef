"""Our duplicates of the host's communicators, and when they and dropped PETSc objects are freed.

Freeing is collective, but Python drops objects at different moments on different ranks. So petsc4py parks dropped
objects on their communicator, where they stay for good once the host has freed it. Every public call therefore
collects for all communicators of the same ranks, and frees each duplicate that no rank uses any more.

Each rank frees PETSc's communicator with the last object on it. An error on some ranks can leave objects on those
alone, and if only the others freed it, the next object made there would hang. So after such an error all ranks keep it.
"""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from typing import Any, Self
from weakref import WeakSet

import numpy as np

from . import machine
from .runtime import MPI, PETSc


class Closable(ABC):
    """Something that holds PETSc or MPI objects, which `close` or a `with` block frees."""

    def close(self) -> None:
        """Free the PETSc and MPI objects that it holds. Call it on all ranks."""
        if (mpi := self._release()) is not None:
            collect_garbage(mpi)

    @abstractmethod
    def _release(self) -> Any:
        """Lets go of everything, without communicating. Returns the MPI communicator, or None if that was done."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        """An exception may be this rank's alone, so the collective part is then left to the next call."""
        if kind is None:
            self.close()
        else:
            self._release()


class Duplicate:
    """Our messages travel on `mpi`, and never meet the host's."""

    def __init__(self, anchor: Any) -> None:
        self.anchor = anchor  # PETSc keeps a communicator alive for as long as an object lives on it
        self.petsc = anchor.getComm()
        self.mpi = self.petsc.tompi4py().Dup()
        node = self.mpi.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node, self.threads = machine.node_share(node.allgather(machine.own_cores()))
        self.own_ranks_on_node = node.size
        node.Free()
        self.users: WeakSet[Any] = WeakSet()
        self.history = 0
        """A checksum of what this rank has noted."""

    def note(self, event: str) -> None:
        """Records something that leaves objects behind unless it happens on all ranks."""
        self.history = zlib.crc32(event.encode(), self.history)

    def free(self, *, in_step: bool) -> None:
        _DUPLICATES.remove(self)
        PETSc.garbage_cleanup(self.petsc)
        self.mpi.Free()
        if not in_step:
            self.anchor.incRef()
        self.anchor.destroy()


_DUPLICATES: list[Duplicate] = []
"""Oldest first. All ranks of a group make and free theirs together, so they list them alike."""


def duplicate_of(comm: Any) -> Duplicate:
    anchor = PETSc.IS().createStride(0, 0, 1, comm=comm)
    for duplicate in _DUPLICATES:
        if duplicate.petsc.tompi4py() == anchor.getComm().tompi4py():
            anchor.destroy()
            return duplicate
    _DUPLICATES.append(Duplicate(anchor))
    return _DUPLICATES[-1]


def congruent(first: Any, second: Any) -> bool:
    """Whether two MPI communicators have the same ranks in the same order."""
    return MPI.Comm.Compare(first, second) in (MPI.IDENT, MPI.CONGRUENT)


def collect_garbage(mpi: Any) -> None:
    group = [duplicate for duplicate in _DUPLICATES if congruent(duplicate.mpi, mpi)]
    # PETSc loses track of objects that are dropped while it collects, so their owners must outlive that.
    owners = [list(duplicate.users) for duplicate in group]
    for duplicate in group:
        PETSc.garbage_cleanup(duplicate.petsc)
    del owners
    states = np.array([(len(duplicate.users), duplicate.history, -duplicate.history) for duplicate in group])
    mpi.Allreduce(MPI.IN_PLACE, states, MPI.MAX)
    for duplicate, (users, highest, lowest) in zip(group, states, strict=True):
        if not users:
            duplicate.free(in_step=highest == -lowest)
