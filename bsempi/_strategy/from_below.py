"""The states above an energy, by finding all states up to them. Ω may be singular, or indefinite by rounding.

A survey solves Ω + δI, which is definite. Where it shows zero modes, they are lifted (see `lifting`), and the problem
is solved again from the survey's vectors until the lifted modes are accurate enough.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import NoReturn

import numpy as np

from .._blocks.block import Block
from .._errors import NotDefiniteError
from .._kernels.stacks import Array
from .._methods.eigenpairs import Eigenpairs, Reason
from .._methods.run import Goal, Iteration, Run
from .._methods.tolerance import Tolerance
from .._pencil.definiteness import refuse_if_soft
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz, softest_in
from .._plan.plan import Plan
from .._plan.request import OWN, Request
from .._plan.routes import SURVEY_TOLERANCE
from .deflation import judged_anew
from .lifting import Lifted, frequencies, softness
from .null_space import past_null_space
from .solver import Solver

_STIFFENING = 1e-7  # δ is this share of ‖Ω‖, which is enough to make it definite, and small beside any gap.
_STIFFENING_IN_ROUNDINGS = 100  # It is at least so many roundings, so that noisy products keep it definite.
_LEAST_SOFT_SHARE = 0.5  # A pair that owes more than this share of its curvature to δ cannot do without it.
# The λ² of a zero mode is δ times the curvature of its partner, which is at most so many times ‖Ω‖.
_STIFFEST_PARTNER = 20
_MOST_ZERO_MODE_VALUE = 100  # Without B, a Ritz value that has fallen to so many times δ is on its way to a zero mode.
# Once the lowest Ritz value is below this share of ‖Ω‖, a survey goes on until it shows whether they are zero.
_MOST_LOW_VALUE = 0.01
_CURVATURE_IN_ROUNDINGS = 2  # Rounding can give a zero mode and its partner together so much curvature.
_LEAST_SETTLED_RATIO = 0.99  # A Ritz value that keeps more than this share of its last value has settled.
# A round that does not halve the excess has reached rounding, and more rounds are never needed.
_MOST_ROUNDS, _MOST_EXCESS_KEPT = 12, 0.5
_LEAST_MODES_TO_PASS = 12  # From so many zero modes on, a filter is cheaper than finding them.
# A solve holds so many for each state that it finds in one block, or in windows.
_ONE_BLOCK_VECTORS, _LOCKED_VECTORS = 10, 3
_MOST_PASSED = 100  # The filter gives up if more other states lie below the energy, since it must find them all.
MORE_BELOW = "more states lie below the energy than the diagonal suggests"


class MoreBelowError(Exception):
    """So many states lie below the energy that another route may be better."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.count = count


def from_below(chosen: Plan, find: Solver) -> Solver:
    """It gives up when it has seen more states below the energy than the plan allows."""

    def solve(pencil: Pencil, request: Request, run: Run) -> Eigenpairs:
        with ExitStack() as stages:
            return _Climb(find, pencil, request, run, stages).reach(chosen)

    return solve


class _Climb:
    """One search from the bottom of the spectrum. Its solves share the factor of Ω + δI, if one is made."""

    def __init__(self, find: Solver, pencil: Pencil, request: Request, run: Run, stages: ExitStack) -> None:
        self._find, self._pencil, self._request, self._run, self._stages = find, pencil, request, run, stages
        self._energy, self._tolerance = request.threshold(pencil), Tolerance(pencil, request)
        self._one_block = False
        """Whether there are many zero modes, which converge slowly in a window that holds only some of them."""
        self._stiffen(max(_STIFFENING, _STIFFENING_IN_ROUNDINGS * pencil.scale.noise) * pencil.scale.norm)
        self._may_pass = False
        """Whether `past_null_space` is still to be tried, if there are many."""

    def _stiffen(self, delta: float) -> None:
        """The deflated vectors are no eigenvectors of Ω + δI, so residuals along them are left out."""
        self._stages.close()
        stiffened = self._pencil.with_operator(self._pencil.omega.shifted(delta))
        self._delta, self._stiffened = delta, replace(stiffened, projected=len(stiffened.deflated) > 0, soft=True)
        self._stages.enter_context(stiffened.direct.stage())

    def reach(self, chosen: Plan) -> Eigenpairs:
        nev, everything = self._request.count, self._pencil.unmasked
        count, start, may_cut_short, most = chosen.count, self._request.start, True, chosen.most_below
        self._may_pass = chosen.passes_zero_modes
        while True:
            count = min(count, everything)
            survey = self._survey(count, start, self._all_below() if may_cut_short and count < everything else None)
            cut_short = survey.reason is Reason.STOPPED and self._run.stopped_by is None
            if survey.interrupted and not cut_short:
                return self._unfinished(survey)
            soft = self._softness(survey) > _LEAST_SOFT_SHARE
            if soft.any() or cut_short:
                self._pencil.comm.profile.learn("there are zero modes, or states that are nearly as low")
            passed = int((soft | (survey.residuals.theta <= self._energy)).sum())
            all_soft = soft.all() or (cut_short and survey.residuals.theta.max() < self._softest)
            if all_soft and self._may_pass and count >= _LEAST_MODES_TO_PASS:
                self._may_pass = False
                if found := past_null_space(self._pencil, self._request, self._run, most or _MOST_PASSED):
                    return found
            if all_soft and self._may_pass and count < everything:
                count = _LEAST_MODES_TO_PASS
                continue
            if cut_short and passed < count:  # these are low states of a stiff problem, and no zero modes
                may_cut_short = False
                continue
            self._one_block |= bool(soft.all())
            if count == everything or (count - passed >= nev and not soft[-1]):
                found = self._refine(survey, survey.Z.chosen(soft))
                if len(found.Z) == nev or count == self._pencil.remaining:
                    return found
                everything = self._pencil.remaining if count == everything else everything
                count += count // 2
            below = passed if passed < len(soft) else max(2 * count, self._counted(most is not None))
            if most is not None and below > most:
                raise MoreBelowError(below)
            self._require_room(below)
            self._pencil.comm.profile.learn(MORE_BELOW)
            count, start = nev + max(count, below), None

    def _require_room(self, below: int) -> None:
        space = self._pencil.space
        what = (
            f"about {below} states lie at or below above = {self._request.above:g}, and to find and set aside them all"
        )
        vectors = _ONE_BLOCK_VECTORS if self._one_block else _LOCKED_VECTORS
        self._pencil.comm.require_memory(vectors * below * space.pair_bytes * space.sites.local, what)

    def _counted(self, may_change_route: bool) -> int:
        """The unknown states below the energy, by inertia. It is zero where that would not be worth a factor."""
        pencil, storage = self._pencil, self._pencil.omega.storage
        worth = may_change_route if storage.is_dense else storage.is_sparse and self._one_block
        if not worth or not pencil.direct.fits(shifted=True):
            return 0
        count = pencil.direct.count_roughly(self._energy, pencil.scale.norm, np.float64) or 0
        return count - int((pencil.deflated_values <= self._energy).sum())

    @property
    def _softest(self) -> float:
        """A Ritz value below this may be that of a zero mode."""
        if self._pencil.space.hermitian:
            return _MOST_ZERO_MODE_VALUE * self._delta
        return float(np.sqrt(_STIFFEST_PARTNER * self._delta * self._pencil.scale.norm))

    def _all_below(self) -> Goal:
        """It holds once a survey seems to contain no wanted state, which need then not be converged."""
        previous, softest = np.inf, self._softest

        def holds(record: Iteration) -> bool:
            nonlocal previous
            top, before = float(record.eigenvalues.max()) + self._pencil.shift, previous
            previous = top
            low = record.eigenvalues.min() + self._pencil.shift < _MOST_LOW_VALUE * self._pencil.scale.norm
            enough = min(self._energy, softest) if low and self._may_pass else self._energy
            return record.converged < len(record.eigenvalues) and (
                top <= enough or _LEAST_SETTLED_RATIO * before < top < softest
            )

        return holds

    def _solve(
        self, pencil: Pencil, count: int, tol: float, start: Block | None, guard: bool, until: Goal | None = None
    ) -> Eigenpairs:
        request = replace(self._request.for_count(count), above=None, tol=tol, criterion=OWN, start=start)
        request = replace(request, block_size=request.block(pencil.remaining)) if self._one_block else request
        run = self._run.showing_last(self._request.count, until)
        return self._find(pencil, replace(request, guard=guard and request.guard), run).ascending()

    def _survey(self, count: int, start: Block | None, until: Goal | None) -> Eigenpairs:
        """The lowest pairs of Ω + δI, with δ raised until that is definite."""
        while True:
            try:
                return self._solve(self._stiffened, count, SURVEY_TOLERANCE, start, guard=True, until=until)
            except NotDefiniteError as error:
                curvature = min(error.curvature or 0.0, 0.0) - self._delta
                unstable = -curvature > max(self._energy, 2 * self._delta) or self._delta > self._pencil.scale.norm
                if unstable or self._pencil.shiftable:
                    self._refuse(-curvature, error.direction, curvature)
                self._pencil.comm.profile.learn("rounding has made Ω indefinite")
                self._stiffen(-4 * curvature)

    def _refine(self, survey: Eigenpairs, modes: Block) -> Eigenpairs:
        """From the survey to the eigenpairs of Ω itself. It has fewer than were asked for if the survey had too few."""
        pencil, nev, found, best = self._pencil, self._request.count, survey, np.inf
        aim = Tolerance.aim(pencil, self._request)
        tol = min(float(aim.goals(survey.residuals)[-nev:].min()), SURVEY_TOLERANCE)
        soft = len(modes)
        for _ in range(_MOST_ROUNDS):
            found = self._solve(self._exact(modes), len(found.Z), tol / (1 + bool(soft)), found.Z, guard=False)
            if found.interrupted:
                return self._unfinished(found)
            shares = self._softness(found) if soft else np.zeros(len(found.Z))
            if (shares > _LEAST_SOFT_SHARE / 2).sum() < soft and len(found.Z) < pencil.remaining:
                return Eigenpairs.none(pencil)  # a mode was lifted above the others, and it may be a wanted one
            modes, others, values = _split(found, shares, soft)
            instability, stable = self._judge(modes)
            answer = self._lowest(found, pencil.space.join(stable, others.chosen(values > self._energy)))
            excess = self._tolerance.excess(answer.residuals) if len(answer.Z) else 0.0
            if not soft or excess <= 1 or excess > _MOST_EXCESS_KEPT * best:
                break
            best = excess
        if instability > self._least_instability:
            self._refuse_modes(instability, modes)
        return replace(answer, complete=survey.complete)

    def _exact(self, modes: Block) -> Pencil:
        """A definite pencil with the eigenpairs of Ω, but for the modes. It is preconditioned as the survey was."""
        omega, stiffened = self._pencil.omega, self._stiffened
        if len(modes):
            return stiffened.applying(Lifted(omega, modes, 2 * self._delta))
        return (
            stiffened.applying(omega)
            if not omega.storage.has_entries
            else replace(self._pencil, projected=stiffened.projected)
        )

    @property
    def _least_instability(self) -> float:
        """Rounding alone can give a zero mode an imaginary energy of this size, and `above` allows as much."""
        scale = self._pencil.scale
        rounding = float(scale.rounding(0.0))
        return max(self._energy, rounding if self._pencil.space.hermitian else (rounding * scale.norm) ** 0.5)

    def _softness(self, found: Eigenpairs) -> Array:
        return softness(found.Z, self._pencil.omega.apply(found.Z), found.residuals.theta)

    def _judge(self, modes: Block) -> tuple[float, Block]:
        """Their largest instability, and those of them that are soft, but lie above the energy."""
        if not len(modes):
            return 0.0, modes
        comm, omega = self._pencil.comm, self._pencil.omega
        grams = comm.sum(modes.gram(omega.apply(modes)), modes.skew_gram(modes), modes.gram(modes))
        least = _CURVATURE_IN_ROUNDINGS * float(self._pencil.scale.rounding(0.0))
        instability, coefficients = comm.agreed(frequencies, *grams, self._energy, least)
        ritz = rayleigh_ritz(span, omega.apply(span), len(span)) if (span := modes.combine(coefficients)) else None
        return instability, span.combine(ritz.Z) if ritz else modes[:0]

    def _lowest(self, found: Eigenpairs, above: Block) -> Eigenpairs:
        pencil, nev = self._pencil, self._request.count
        values = pencil.comm.sum(above.dots(pencil.omega.apply(above)))[0] if len(above) else np.zeros(0)
        order, below = np.argsort(values, kind="stable"), len(found.Z) - len(above)
        following = float(values[order[nev]]) if len(order) > nev else found.following
        below += int((pencil.deflated_values <= self._energy).sum())
        return judged_anew(
            pencil, self._request, replace(found, Z=above.chosen(order[:nev]), below=below, following=following)
        )

    def _unfinished(self, found: Eigenpairs) -> Eigenpairs:
        """What an interrupted search has to show."""
        highest = replace(found, Z=found.Z[-self._request.count :].copy(), complete=False)
        return judged_anew(self._pencil, self._request, highest)

    def _refuse_modes(self, instability: float, modes: Block) -> NoReturn:
        try:
            refuse_if_soft(self._pencil, softest_in(modes, self._pencil.omega.apply(modes)))
        except NotDefiniteError as error:
            self._refuse(instability, error.direction, error.curvature)
        self._refuse(instability, None, None)

    def _refuse(self, size: float, direction: Array | None, curvature: float | None) -> NoReturn:
        raise NotDefiniteError(
            f"{'M' if self._pencil.symplectic else 'Ω'} is not positive definite: an imaginary or negative excitation "
            f"energy of at least {size:.3e} is larger than above = {self._request.above:g}, so it is no zero mode. "
            "Find the stable reference state, or raise above if this is only the error of the reference",
            direction,
            curvature,
        ) from None


def _split(found: Eigenpairs, shares: Array, soft: int) -> tuple[Block, Block, Array]:
    """The `soft` pairs with the largest shares, and the others with their eigenvalues."""
    chosen = np.zeros(len(shares), bool)
    chosen[np.argsort(-shares, kind="stable")[:soft]] = True
    return found.Z.chosen(chosen), found.Z.chosen(~chosen), found.residuals.theta[~chosen]
