"""Finding all states up to the wanted ones, where Ω may be singular or indefinite by rounding."""

from __future__ import annotations

from dataclasses import replace
from typing import NoReturn

import numpy as np

from .._blocks.block import Block
from .._errors import NotDefiniteError, TooFewError
from .._kernels.ritz import softest_direction
from .._kernels.stacks import Array
from .._methods.request import Eigenpairs, Request, Solver
from .._methods.run import Run
from .._methods.tolerance import Tolerance
from .._pencil.definiteness import refuse_if_soft
from .._pencil.pencil import Pencil
from .._pencil.rayleigh_ritz import rayleigh_ritz
from .._pencil.residuals import evaluate
from .._preconditioners.factor import Factor
from .lifting import Lifted, frequencies, softness

_SHIFT = 1e-7, 100  # of ‖Ω‖, and times the noise: enough to make it definite, and small beside any gap
_SURVEY_TOLERANCE = 0.01  # of that shift
_SOFT = 0.5  # a pair that owes more than this of its curvature to the shift cannot do without it
_MOST_ROUNDS, _PROGRESS = 12, 0.5


_SAME = 1e-10  # relative; an eigenvalue this near the energy is not above it


def threshold(pencil: Pencil, request: Request) -> float:
    return float(request.above or 0.0) * (1 + _SAME) + pencil.shift


def too_few(request: Request, count: int) -> TooFewError:
    error = TooFewError(f"fewer than nev = {request.count} eigenvalues lie above {request.above:g}")
    vars(error)["count"] = count
    return error


class FromBelow:
    def __init__(self, find: Solver, pencil: Pencil, request: Request, run: Run, energy: float) -> None:
        self.find, self.pencil, self.request, self._run, self.energy = find, pencil, request, run, energy
        self.nev, self.tolerance = request.count, Tolerance(pencil, request)
        self.shift = max(_SHIFT[0], _SHIFT[1] * pencil.scale.noise) * pencil.scale.norm
        self.shifted, self.seen = pencil, 0

    def run(self, below: int, most_below: int) -> Eigenpairs | None:
        """`below` is a guess of the states to pass. None where there are more than `most_below`."""
        count, start = self.nev + below + 1, self.request.start
        while count - self.nev <= most_below + 1:
            survey = self._survey(count := min(count, self.pencil.remaining), start)
            if survey.interrupted:
                return self._top(survey, survey.Z)
            lacking = softness(survey.Z, self.pencil.omega.apply(survey.Z), survey.residuals.theta)
            passed = int(((lacking > _SOFT) | (survey.residuals.theta <= self.energy)).sum())
            if count == self.pencil.remaining or (count - passed >= self.nev and lacking[-1] <= _SOFT):
                if (found := self._refine(survey, int((lacking > _SOFT).sum()))) is not None:
                    return found
                if count == self.pencil.remaining:
                    raise too_few(self.request, self.seen)
            count, start = self.nev + 2 * max(passed, count - self.nev), None
            count = min(count, self.pencil.remaining) if most_below == self.pencil.remaining else count
        return None

    def _solve(self, pencil: Pencil, count: int, tol: float, start: Block | None) -> Eigenpairs:
        request = replace(self.request.for_count(count), tol=tol, criterion="normalized", above=None, start=start)
        if (
            pencil.omega.kind == "shell"
            and self.shifted.direct._kept.get("factor")
            and (request.automatic_preconditioner or request.model)
        ):
            request = replace(request, preconditioner=Factor("factor", self.shifted.direct.factorize()))
        self.shifted.direct._depth = max(1, self.shifted.direct._depth)
        found = self.find(pencil, request, self._run.showing_last(self.nev))
        order = np.argsort(found.residuals.theta, kind="stable")
        found.Z.local[:] = found.Z.local[order]
        return replace(found, residuals=type(found.residuals)(*(values[order] for values in found.residuals)))

    def _survey(self, count: int, start: Block | None) -> Eigenpairs:
        """The lowest pairs of Ω + δI, with δ raised until that is definite."""
        pencil = self.pencil
        while True:
            if self.shifted is pencil:
                self.shifted = pencil.with_operator(pencil.omega.shifted(self.shift))
            try:
                return self._solve(self.shifted, count, _SURVEY_TOLERANCE * _SHIFT[0], start)
            except NotDefiniteError as error:
                curvature = min(error.curvature or 0.0, 0.0) - self.shift
                if -curvature > max(self.energy, 2 * self.shift) or self.shift > pencil.scale.norm:
                    self._refuse(-curvature, error.direction, curvature)
                self.shift, self.shifted = -4 * curvature, pencil

    def _refine(self, found: Eigenpairs, soft: int) -> Eigenpairs | None:
        """From the survey to the eigenpairs of Ω itself. None where too few of them lie above the energy."""
        pencil, count, best = self.pencil, len(found.Z), np.inf
        tol = float(self.tolerance.goals(found.residuals)[-self.nev :].min())
        modes = self._split(found, soft)[0]
        for _ in range(_MOST_ROUNDS):
            lifted = (
                pencil.with_operator(Lifted(self.shifted.omega, pencil.omega, modes, 2 * self.shift))
                if soft
                else pencil
            )
            found = self._solve(lifted, count, tol / (1 + bool(soft)), found.Z)
            if found.interrupted:
                return self._top(found, found.Z)
            modes, others, values = self._split(found, soft)
            instability, stable = self._judge(modes)
            above = pencil.space.join(stable, others.chosen(values > self.energy))
            self.seen = len(above)
            if self.seen < self.nev:
                return None
            answer = self._lowest(found, above, count - len(above))
            excess = self.tolerance.excess(answer.residuals)
            if not soft or excess <= 1 or excess > _PROGRESS * best:
                break
            best = excess
        if instability > max(self.energy, np.sqrt(pencil.scale.rounding(np.zeros(1))[0] * pencil.scale.norm)):
            self._refuse_modes(instability, modes)
        return answer

    def _split(self, found: Eigenpairs, soft: int) -> tuple[Block, Block, Array]:
        """The softest pairs, and the others with their eigenvalues."""
        Z, theta = found.Z, found.residuals.theta
        chosen = np.zeros(len(Z), bool)
        if soft:
            chosen[np.argsort(-softness(Z, self.pencil.omega.apply(Z), theta), kind="stable")[:soft]] = True
        return Z.chosen(chosen), Z.chosen(~chosen), theta[~chosen]

    def _judge(self, modes: Block) -> tuple[float, Block]:
        """Their largest instability, and those of them that are soft, but lie above the energy."""
        if not len(modes):
            return 0.0, modes
        comm = self.pencil.comm
        G, K = comm.sum(modes.gram(self.pencil.omega.apply(modes)), modes.skew_gram(modes))
        floor = float(np.sqrt(self.pencil.scale.rounding(np.zeros(1))[0] * self.pencil.scale.norm))
        instability, coefficients = comm.agreed(frequencies, G, K, max(self.energy, floor))
        if not (span := modes.combine(coefficients)) or not (
            ritz := rayleigh_ritz(span, self.pencil.omega.apply(span), len(span))
        ):
            return instability, modes[:0]
        return instability, span.combine(ritz.Z)

    def _lowest(self, found: Eigenpairs, above: Block, passed: int) -> Eigenpairs:
        values = self.pencil.comm.sum(above.dots(self.pencil.omega.apply(above)))[0]
        Z = above.chosen(np.argsort(values, kind="stable")[: self.nev])
        residuals = evaluate(self.pencil, Z)
        return replace(found, Z=Z, residuals=residuals, reason=self.tolerance.verdict(residuals), below=passed)

    def _top(self, found: Eigenpairs, Z: Block) -> Eigenpairs:
        """What an interrupted search has to show."""
        Z = Z[len(Z) - self.nev :].copy()
        return replace(found, Z=Z, residuals=evaluate(self.pencil, Z), complete=False)

    def _refuse_modes(self, instability: float, modes: Block) -> NoReturn:
        G = self.pencil.comm.sum(modes.gram(self.pencil.omega.apply(modes)))[0]
        try:
            refuse_if_soft(self.pencil, modes.combine(self.pencil.comm.agreed(softest_direction, G)))
        except NotDefiniteError as error:
            self._refuse(instability, error.direction, error.curvature)
        self._refuse(instability, None, None)

    def _refuse(self, size: float, direction: Array | None, curvature: float | None) -> NoReturn:
        raise NotDefiniteError(
            f"{'M' if self.pencil.symplectic else 'Ω'} is not positive definite: an imaginary or negative excitation "
            f"energy of at least {size:.3e} is larger than above = {self.request.above:g}, so it is no zero mode. "
            "Find the stable reference state, or raise above if this is only the error of the reference",
            direction,
            curvature,
        ) from None
