"""Collective operations that count themselves, and that keep all ranks on the same path."""

from __future__ import annotations

import pickle
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from .._errors import AllocationError, InputError, OutOfMemoryError
from .._kernels.stacks import Array
from . import launcher, lifetime, machine, messages
from .profile import Profile
from .runtime import MPI, PETSc, require_double_precision
from .watchdog import Watchdog

T = TypeVar("T")
_PETSC_MEMORY = 55  # This is PETSc's error code for a failed allocation.


class Communicator:
    """Our private duplicate of the host's communicator, with the profile and the PETSc objects of the present call."""

    def __init__(self, comm: Any = None) -> None:
        require_double_precision()
        if comm is None:
            comm = PETSc.COMM_WORLD
            if warning := launcher.separate_jobs(MPI.COMM_WORLD.size):
                warnings.warn(warning, stacklevel=1)
        elif not isinstance(comm, (MPI.Intracomm, PETSc.Comm)) or not comm:
            raise InputError(f"comm must be an mpi4py or PETSc communicator that holds this rank, not {comm!r}")
        self._duplicate = duplicate = lifetime.duplicate_of(comm)
        duplicate.users.add(self)
        self.petsc, self.mpi = duplicate.petsc, duplicate.mpi
        self.ranks_on_node, self.threads = duplicate.ranks_on_node, duplicate.threads
        lifetime.collect_garbage(self.mpi)
        self.rank: int = self.mpi.rank
        self.size: int = self.mpi.size
        self.profile = Profile(self.size)
        self._temporaries: list[Any] | None = None
        self.nested = False
        """The present public call was made from within another."""
        self.failing = False
        """The host's code has raised on this rank, which may be out of step there and must not call it again."""
        self._trust_ranks, self._seeds = True, 0
        self._failure: Exception | None = None
        self._watchdog = Watchdog(self.mpi)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Surrounds each public call: shares out the cores, and destroys the call's PETSc objects at its end."""
        lifetime.collect_garbage(self.mpi)
        outer, self._temporaries = self._temporaries, []
        self._seeds *= outer is not None
        was_nested, self.nested = self.nested, outer is not None
        try:
            with machine.at_most_threads(self.threads):
                yield
        except (MemoryError, PETSc.Error) as error:
            if isinstance(error, OutOfMemoryError) or getattr(error, "ierr", _PETSC_MEMORY) != _PETSC_MEMORY:
                raise
            raise self._out_of_memory(error) from error
        finally:
            for thing in reversed(self._temporaries):
                with suppress(PETSc.Error):  # an error in the host's code can leave it locked
                    thing.destroy()
            self._temporaries, self.nested = outer, was_nested

    def _out_of_memory(self, cause: Exception) -> AllocationError:
        """It waits for the other ranks to run out too. If they are waiting for this one instead, the job is aborted."""
        error = AllocationError(
            f"the memory has run out ({str(cause) or 'no details'}). {machine.memory_advice()}. Asking for fewer "
            "states at a time, or giving the matrix with copy=False, also saves memory"
        )
        if self.size > 1:
            self._watchdog.start(error, "at work")
            messages.meet_apart(self.mpi)
            self._watchdog.ranks_met()
        return error

    def fresh_seed(self) -> int:
        """A seed that is new in this public call, and the same on all ranks. The same call gets the same ones again."""
        self._seeds += 1
        return self._seeds

    def temporary(self, thing: T) -> T:
        """A PETSc object that lasts until the end of the public call, if one is under way."""
        if self._temporaries is not None:
            self._temporaries.append(thing)
        return thing

    def open_for(self, user: object) -> None:
        """From now on our duplicate of the communicator lasts as long as such users do."""
        self._duplicate.users.add(user)
        self._duplicate.users.discard(self)

    def close_for(self, user: object) -> Any:
        self._duplicate.users.discard(user)
        self._duplicate.note(f"closed a {type(user).__name__}")
        return self.mpi

    def congruent(self, comm: Any) -> bool:
        """Whether a PETSc communicator has our ranks in our order."""
        return lifetime.congruent(self.mpi, comm.tompi4py())

    def memory_per_rank(self) -> float:
        return -self.max(-machine.available_memory(self.ranks_on_node))

    def require_memory(self, size: float, what: str, *, on_root: bool = False) -> None:
        """With `on_root`, rank 0 alone needs it, and may take the shares of our other ranks on its node."""
        size, lent = self.max(size), self._duplicate.own_ranks_on_node
        if size < machine.NEGLIGIBLE_BYTES:
            return
        free = (
            self.broadcast(machine.available_memory(self.ranks_on_node / lent)) if on_root else self.memory_per_rank()
        )
        if size > free:
            raise OutOfMemoryError(
                f"{what} needs {machine.readable_size(size)} on a rank, but only {machine.readable_size(free)} of "
                f"memory is free for it. {self.broadcast(machine.memory_advice())}"
            )

    # Reductions. Each also spreads any failure that `foreign` or `deferred` has caught since the last.

    def sum(self, *parts: Array | float) -> list[Array]:
        """The sums over all ranks of several real or complex arrays, in one reduction."""
        arrays = [np.asarray(part, complex if np.iscomplexobj(part) else float) for part in parts]
        if self.size == 1:
            self._count_reduction(8 + sum(array.nbytes for array in arrays), self._failure is not None)
            return [array.copy() for array in arrays]
        reals = [array.ravel().view(float) for array in arrays]
        totals = self._reduce(np.concatenate([*reals, [0.0]]), MPI.SUM)
        ends = accumulate(map(len, reals))
        return [
            totals[end - len(flat) : end].view(array.dtype).reshape(array.shape)
            for array, flat, end in zip(arrays, reals, ends, strict=True)
        ]

    def max(self, value: float) -> float:
        return float(self._reduce(np.array([value, 0.0]), MPI.MAX)[0])

    def any(self, flag: object) -> bool:
        return self.max(float(bool(flag))) > 0

    def _reduce(self, buffer: Array, operation: Any) -> Array:
        buffer[-1] = self._failure is not None
        if self.size > 1:
            messages.reduce_in_place(self.mpi, buffer, operation)
        self._count_reduction(buffer.nbytes, bool(buffer[-1]))
        return buffer[:-1]

    def _count_reduction(self, size: int, failed: bool) -> None:
        self._watchdog.ranks_met()
        self.profile.counts["reductions"] += 1
        self.profile.counts["reduced_bytes"] += size
        if failed:
            self._raise_everywhere()

    def broadcast(self, value: T) -> T:
        return messages.broadcast(self.mpi, value)

    def collect(self, value: T) -> list[T]:
        return messages.collect(self.mpi, value)

    def deal(self, values: list[T]) -> list[T]:
        """Sends one Python object to each rank, and returns the one from each."""
        return messages.deal(self.mpi, values)

    def swap(self, array: Array, partner: int, shape: tuple[int, ...]) -> Array:
        received = np.empty(shape, array.dtype)
        messages.transfer(self.mpi, {partner: array}, {partner: received})
        return received

    def exchange(self, pieces: list[Array], shapes: Sequence[tuple[int, ...]]) -> list[Array]:
        """Sends one array to each rank, and returns those received, whose shapes are known."""
        if self.size == 1:
            return pieces
        received = [np.empty(shape, pieces[0].dtype) for shape in shapes]
        received[self.rank][...] = pieces[self.rank].reshape(shapes[self.rank])
        others = [rank for rank in range(self.size) if rank != self.rank]
        messages.transfer(self.mpi, {rank: pieces[rank] for rank in others}, {rank: received[rank] for rank in others})
        self.count_exchange([pieces[rank].nbytes for rank in others])
        return received

    def count_exchange(self, sizes: list[int]) -> None:
        self.profile.counts.update(messages=sum(size > 0 for size in sizes), exchanged_bytes=sum(sizes))

    def agreed(self, kernel: Callable[..., T], *args: Any, **keywords: Any) -> T:
        """A small dense problem, solved on every rank, with the same answer on all.

        Different processors can pick different bases for a cluster, or keep different numbers of columns. So
        checksums are compared before the answer is used, and once they differ rank 0 decides for all.
        """
        answer: Any = None
        checksum = 0.0
        with self.deferred(), machine.at_most_threads(1):  # the pools of NumPy and SciPy would spin against each other
            if self._trust_ranks or self.rank == 0:
                answer = kernel(*args, **keywords)
            if self._trust_ranks and self.size > 1:
                checksum = zlib.crc32(pickle.dumps(answer, protocol=5))
        highest, lowest = self._reduce(np.array([checksum, -checksum, 0.0], float), MPI.MAX)
        if highest != -lowest:
            self._trust_ranks = False
            self.profile.counts["rank_disagreements"] += 1
        return answer if self._trust_ranks else self.broadcast(answer)

    # Failures on some ranks only.

    @contextmanager
    def together(self) -> Iterator[None]:
        """For work that does not communicate: an exception on any rank is raised on all."""
        try:
            yield
        except Exception as error:
            self._hold(error)
        self.sum()

    def on_root(self, task: Callable[[], T]) -> T:
        """Runs a task on rank 0. All ranks get its value or its exception."""
        value: Any = None
        with self.together():
            if self.rank == 0:
                value = task()
        return self.broadcast(value)

    @contextmanager
    def foreign(self) -> Iterator[None]:
        """For the host's code, which may communicate. The next reduction raises its exception on all ranks.

        If the other ranks never get there, because they wait for this one inside that code, the job is aborted with
        the cause.
        """
        finished = False
        self._watchdog.host_called()
        with self.deferred():
            yield
            finished = True
        self.failing = self.failing or not finished
        if self._failure is not None and self.failing and self.size > 1:
            self._watchdog.start(self._failure)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """For work that does not communicate. The next reduction raises its exception on all ranks."""
        try:
            yield
        except Exception as error:
            self._duplicate.note("failed")  # its traceback holds on to the Mats of the product under way
            self._hold(error)

    def _hold(self, error: Exception) -> None:
        cause = error.__cause__ if isinstance(error, PETSc.Error) else None  # petsc4py wraps what a Python shell raises
        self._failure = self._failure or (cause if isinstance(cause, Exception) else error)

    def _raise_everywhere(self) -> None:
        mine, self._failure, self.failing = self._failure, None, False
        reports = self.collect(_portable(mine))
        rank, error = next((rank, error) for rank, error in enumerate(reports) if error is not None)
        if mine is not None and type(mine) is type(error) and str(mine) == str(error):
            raise mine  # with its traceback
        error.add_note(f"(raised on rank {rank})")
        raise error


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
