"""sᴴ(Ω − zC_n)⁻¹s for some sources s and many complex z, from one subspace that grows where it is needed.

It is Davidson's method for linear equations, on a few frequencies at a time. Where a rough product is cheaper, that
finds the solutions first. Their span then gets exact products, from which all values and errors come.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._blocks.block import Block
from ..._errors import NotDefiniteError
from ..._kernels import stacks
from ..._kernels.ritz import softest_direction
from ..._kernels.stacks import Array, Stack, columns_of, tr
from ..._operators.operator import Operator
from ..._pencil.definiteness import least_curvature, refuse_unfactored
from ..._pencil.pencil import Pencil
from ..._plan.facts import MOST_ROUNDING_OF_DIAGONAL
from ..._preconditioners.automatic import AutomaticResponse
from ..run import Iteration, Run
from ..subspace import Subspace
from .directions import new_directions
from .equations import Equations, Remainders, remainders
from .errors import Inverses
from .folded import Folded
from .modes import Modes
from .sources import Sources

# A sector of the subspace has so many columns. Fewer force restarts, and more make the small problems slow.
_LEAST_CAPACITY, _MOST_CAPACITY, _CAPACITY_PER_SOLUTION = 120, 1000, 12
# It holds so many times the solutions under way: they and the ones before, their corrections, and as much again.
_LEAST_ROOM = 4
# At least and at most so many are worked on together, where there is room, since they share directions.
_BATCH_FREQUENCIES = 4, 64
_MOST_RESONANT = 8  # With more frequencies than these among the eigenvalues, rough products save no time.
# Rough products end at this share of the tolerance, or of their own rounding, below which they gain nothing.
_ROUGH_SHARE, _ROUGH_FLOOR = 0.25, 0.5
# The span of all rough solutions may lose this squared share of each, which is below their own error.
_MOST_LOST_SQUARE = 1e-14
# No error is claimed below so many times that of a product, or what shows of that of the small problem.
_FLOOR_IN_ROUNDINGS = 4


class Values(NamedTuple):
    tensors: Array
    errors: Array
    """For each frequency, an estimate of the largest error of an entry."""
    floors: Array
    """The part of that which is rounding."""
    iterations: int


def respond(pencil: Pencil, sources: Sources, frequencies: Array, tol: float, run: Run) -> Values:
    """`tol` is relative to the largest entry at each frequency.

    The probe also finds instabilities and zero modes that the sources do not reach. Those are no error.
    """
    with pencil.direct.stage():
        try:
            return _Response(pencil, sources, frequencies, run, probing=True).converge(tol)
        except NotDefiniteError:
            if pencil.shiftable:
                raise
        return _Response(pencil, sources, frequencies, run, probing=False).converge(tol)


class _Response:
    """An *equation* is one source, or the probe, at one *shift*, which is one term's argument for one frequency."""

    def __init__(self, pencil: Pencil, sources: Sources, frequencies: Array, run: Run, *, probing: bool) -> None:
        space, terms, operators = pencil.space, sources.terms, sources.mixings.shape[2]
        self._run, self._sources, self._probing = run, sources, probing
        self._count, self._S = len(sources.block), space.join(sources.block, space.random(1, 73, gaussian=True))
        self._masks = Folded(pencil, self._S)
        pencil = self._pencil = self._masks.pencil
        self._shifts = sources.arguments(frequencies) + pencil.shift
        self._inverses = Inverses(pencil, self._shifts)
        self._per_frequency = 2 * terms * len(self._S)
        self._subspace = Subspace(pencil, self._capacity(len(frequencies)))
        self._preconditioner = AutomaticResponse(pencil, len(self._S))
        self._tensors = np.zeros((len(frequencies), operators, operators), complex)
        self._errors, self._floors = np.full(len(frequencies), np.inf), np.zeros(len(frequencies))
        self._before = space.form.zeros(0, 0)
        """The coefficients of the last iteration's solutions, which a restart keeps."""

    def _capacity(self, frequencies: int) -> int:
        space, least = self._pencil.space, min(_LEAST_ROOM * self._per_frequency, self._masks.sites)
        pair_bytes = 2 * space.pair_bytes * int(space.sites.counts.max())
        space.comm.require_memory(2 * least * pair_bytes, f"the response to {self._count} operators at n = {space.n}")
        wanted = np.clip(_CAPACITY_PER_SOLUTION * self._per_frequency * frequencies, _LEAST_CAPACITY, _MOST_CAPACITY)
        return int(
            max(least, min(wanted // space.width, self._masks.sites, self._pencil.direct.spare_memory // pair_bytes))
        )

    def converge(self, tol: float) -> Values:
        if (rough := self._rough_product()).rounding and self._run.iterations_left > 1:
            with suppress(NotDefiniteError):  # which only exact products may say
                self._iterate(rough, _ROUGH_SHARE * tol)
            self._make_exact()
        self._iterate(self._pencil.omega, tol)
        return Values(self._tensors, self._errors, self._floors, len(self._run.history))

    def _rough_product(self) -> Operator:
        """The exact one for many frequencies among the eigenvalues, whose solutions need as many exact products."""
        pencil, z = self._pencil, self._shifts
        if not pencil.omega.storage.is_dense:
            return pencil.omega
        lowest = float(pencil.diagonal.lowest(1)[0][0])
        unit, near = float(pencil.scale.unit(lowest)), z.real if pencil.space.hermitian else np.abs(z.real)
        if ((near > lowest - unit / 2) & (np.abs(z.imag) < unit)).sum() > _MOST_RESONANT:
            return pencil.omega
        return pencil.omega.within(MOST_ROUNDING_OF_DIAGONAL * unit, 2 * len(self._S))

    def _iterate(self, omega: Operator, tol: float) -> None:
        subspace, run, pending = self._subspace, self._run, np.arange(len(self._tensors))
        batch, ended = pending[:0], False
        if not subspace.size:
            self._start(self._shifts[self._shifts_of(self._filled(batch, pending))], omega)
        while len(pending):
            batch = self._filled(batch, pending)
            ended = ended or run.stopped_by is not None or len(run.history) >= run.limit - bool(omega.rounding)
            unfinished, R, shifts, solutions = self._examine(batch, tol, omega.rounding)
            unfinished &= not ended
            pending, batch = np.setdiff1d(pending, batch[~unfinished]), batch[unfinished]
            if len(batch):
                ended = not self._extend(R, shifts, solutions, omega)

    def _start(self, shifts: Array, omega: Operator) -> None:
        """From the sources, or from the probe if they lie wholly on folded masks."""
        for sources in (self._S[: self._count], self._S[self._count :]):
            R = sources.chosen(np.tile(np.arange(len(sources)), len(shifts)))
            if self._extend(R.space.join(R, R.space.zeros(len(R))), shifts.repeat(len(sources)), self._before, omega):
                return

    def _filled(self, batch: Array, pending: Array) -> Array:
        """The batch with further frequencies from all over the rest. It grows with the cost of the small problem."""
        subspace, others = self._subspace, np.setdiff1d(pending, batch)
        room = len(subspace.V) // (_LEAST_ROOM * self._per_frequency) if len(subspace.V) < self._masks.sites else np.inf
        size = max(1, min(room, np.clip(subspace.size // self._per_frequency, *_BATCH_FREQUENCIES)))
        more = int(np.clip(size - len(batch), 0, len(others)))
        return np.append(batch, others[np.linspace(0, len(others) - 1, more).astype(int)])

    def _shifts_of(self, batch: Array) -> Array:
        return (self._sources.terms * batch[:, None] + np.arange(self._sources.terms)).ravel()

    def _examine(self, batch: Array, tol: float, rounding: float) -> tuple[Array, Block, Array, Stack]:
        """Notes the values of these frequencies, and returns which are unfinished.

        It also returns the residuals and the shifts of the equations that need a correction, and the coefficients of
        the solutions that are still in use.
        """
        comm, which, terms = self._pencil.comm, self._shifts_of(batch), self._sources.terms
        seen = self._modes.norm_of_inverse(z := self._shifts[which])
        probing = comm.broadcast(self._inverses.need_probe(which, seen) & self._probing)
        equations = Equations.of(z, self._count, probing)
        solutions = self._modes.solutions(self._overlaps, equations.sources, equations.z)
        left = remainders(self._subspace, self._masks, self._S, equations, solutions, rough=rounding > 0)
        open_probes, of_probes = probing.copy(), left.squares[equations.is_probe]
        open_probes[probing] = self._inverses.probed(which[probing], seen[probing], of_probes, rounding)

        expected = self._inverses.expected(which, seen, open_probes | (probing & (rounding > 0)))
        floors = self._floors[batch] = self._least_errors(equations, left, expected, rounding)
        of_sources = (self._modes.tensors(self._overlaps, z) + self._masks.tensor)[:, :-1, :-1]
        self._tensors[batch] = self._sources.tensors(of_sources)
        self._errors[batch] = self._sources.worst(left.squares, self._inverses.at(which, seen)) + floors

        goals = np.maximum(tol * np.abs(self._tensors[batch]).max(axis=(1, 2)), 2 * floors)
        unsolved = self._sources.worst(left.squares, expected) + floors > goals
        unfinished = (unsolved | open_probes.reshape(-1, terms).any(axis=1)) & (self._errors[batch] > goals)
        unfinished, unsolved, open_probes = comm.broadcast((unfinished, unsolved, open_probes))
        kept = unfinished[equations.at // terms]
        active = kept & np.where(equations.is_probe, open_probes[equations.at], unsolved[equations.at // terms])
        columns = columns_of(np.flatnonzero(np.tile(kept, 2)), self._pencil.space.form)
        return (
            unfinished,
            left.R.keep(np.flatnonzero(np.tile(active, 2))),
            equations.z[active],
            solutions[:, :, columns],
        )

    def _least_errors(self, equations: Equations, left: Remainders, inverses: Array, rounding: float) -> Array:
        """For each frequency, the error that rough products leave, or else the rounding and the folded masks."""
        if rounding:
            return self._sources.worst(left.lengths, inverses * (_ROUGH_FLOOR * rounding) ** 2)
        scale, lost = self._pencil.scale, self._masks.error(equations.sources, equations.z, left.lengths)
        errors = scale.noise * scale.norm * left.lengths + left.defects + lost
        return _FLOOR_IN_ROUNDINGS * self._sources.worst(errors, np.ones(len(inverses)))

    def _extend(self, R: Block, shifts: Array, solutions: Stack, omega: Operator) -> bool:
        """By the corrections for these residuals. Returns whether they added a direction."""
        subspace = self._subspace
        if subspace.size + len(R) > len(subspace.V) < self._masks.sites:
            T = subspace.comm.agreed(_span_of, solutions, subspace.padded(self._before))
            subspace.restrict(T)
            solutions = tr(T) @ solutions
        self._before = solutions
        with subspace.comm.profile.phase("preconditioner"):
            self._preconditioner.respond(W := R.copy(), shifts)
        room = len(subspace.V) - subspace.size
        if not len(new := new_directions(subspace, self._masks.cleared(W), room)) and not self._pencil.masked:
            new = new_directions(subspace, R, room)
        if len(new):
            subspace.extend(new, omega)
            self._report()
        if subspace.size:
            self._decompose()
        return len(new) > 0

    def _report(self) -> None:
        worst, nothing = float(self._errors.max()), np.zeros(0)
        self._run.report(Iteration(self._run.next_iteration, worst, 0, "Omega", nothing, nothing))

    def _decompose(self) -> None:
        subspace, comm = self._subspace, self._pencil.comm
        with comm.profile.phase("rayleigh_ritz"):
            modes = comm.agreed(Modes.of, subspace.G, subspace.K)
        if modes is None or modes.lengths.max() * least_curvature(self._pencil) > 1:
            refuse_unfactored(self._pencil, subspace.span.combine(comm.agreed(softest_direction, subspace.G)))
        self._modes, self._overlaps = modes, comm.sum(subspace.span.gram(self._S))[0]

    def _make_exact(self) -> None:
        """Restarts on the rough solutions, or on all of V if the rough run has broken down."""
        subspace, count, z = self._subspace, self._count, self._shifts
        if np.isfinite(self._errors).all() and self._overlaps.shape[1] == subspace.G.shape[1]:
            solutions = self._modes.solutions(self._overlaps, np.tile(np.arange(count), len(z)), z.repeat(count))
            subspace.restrict(subspace.comm.agreed(_span_of, solutions), renewed=subspace.size)
        else:
            subspace.refresh()
        self._report()
        self._before = subspace.space.form.zeros(0, 0)
        self._decompose()


def _span_of(*solutions: Stack) -> Stack:
    """Orthonormal coefficients, of as few pairs as will do."""
    x = np.concatenate(solutions, axis=2)
    lengths = stacks.squares(x).sum(axis=1, keepdims=True)
    x = np.divide(x, np.sqrt(lengths), out=np.zeros_like(x), where=lengths > stacks.EPS**2 * lengths.max())
    left, values = zip(
        *(np.linalg.svd(stacks.real_if_it_is(sector), full_matrices=False)[:2] for sector in x), strict=True
    )
    width = stacks.width(x)
    count = max(int((np.square(own) > _MOST_LOST_SQUARE).sum()) for own in values)
    return np.array(left, x.dtype)[:, :, : -(-count // width) * width]
