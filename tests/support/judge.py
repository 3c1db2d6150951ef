"""Runs a random problem, and judges `solve`, `verify` and `spectrum` against its known spectrum."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse

import bsempi

from . import hosts, judge_response, kernels, matrices, routes, scales
from .families import Collective

WORLD = hosts.WORLD


@dataclass
class Outcome:
    verdict: str
    """"right", "refused" with a clear error, or "wrong"."""
    details: str
    condition: float = 1.0
    method: str = ""
    iterations: int = 0
    products: int = 0
    reductions: int = 0
    pairs: int = 0
    """The pairs that the last solve had to reach: those that it returned, and any below them."""
    rough: bool = False
    """Its last solve, or its spectrum, used rough products."""
    as_planned: bool | None = None
    """Its last solve ran the method of its plan. Otherwise the result has said what was learned."""


_FROM_PYTHON = {"dense": "rows", "sparse": "sparse rows", "shell": "linear operator"}


def judge(case, *, verify=True):
    with kernels.at_any_size(case.options["kernel"]) if "kernel" in case.options else nullcontext():
        return _judge(case, verify)


def _judge(case, verify):
    trial = Trial(case)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bsempi.InstabilityWarning)
            warnings.simplefilter("error", RuntimeWarning)
            outcome = trial.spectrum() if case.method == "spectrum" else trial.solve(verify)
    except bsempi.NotConvergedError as error:
        outcome = Outcome("refused", f"{error} [{getattr(error.result, 'method', '')}]")
    except bsempi.NotDefiniteError as error:
        outcome = Outcome("refused" if trial.system.condition > 1e12 else "wrong", str(error))
    except AssertionError as error:
        outcome = Outcome("wrong", str(error))
    outcome.condition = trial.system.condition
    return outcome


def problem_of(system, storage):
    if isinstance(system, Collective) or (system.D is not None and storage == "callback"):
        rows = hosts.own(hosts.even(system.n))

        def apply(X, Y):
            return tuple(half[rows] for half in system.times(*(np.concatenate(WORLD.allgather(h)) for h in (X, Y))))

        diagonal = system.diagonal if system.D is None else (system.diagonal, system.D.diagonal().real)
        general = system.D is not None
        return bsempi.Problem.from_callback(apply, system.n, real=system.real, diagonal=diagonal, general=general)
    if system.D is None:
        return hosts.problem(system.A, system.B, storage)
    forms = {"sparse": sparse.csr_matrix, "omega": hosts.mat, "shell": partial(hosts.mat, kind="block-shell")}
    omega = forms.get(storage, np.asarray)(system.omega)
    return bsempi.Problem.from_omega(omega, copy=storage != "no copy", general=True)


class Trial:
    """`given` is what the user hands over, and `system` what is to be solved: without B for Tamm–Dancoff."""

    def __init__(self, case):
        self.case, self.ways, self.rng = case, case.options, np.random.default_rng([case.seed, 3])
        self.given = given = self._awkward(case.system())
        self.system = given.tamm_dancoff() if "tamm_dancoff" in self.ways else given
        self.values = self.system.values
        self.singular = bool((np.abs(self.values) < 1e-7).any())
        self.spread = 2 * scales.spread_of(self.values)
        self.norm = float(np.abs(self.values).max()) if "masks" in self.ways else self.system.norm
        """Without the masks."""
        self.tol = case.tol or 1e-14
        if case.storage == "williamson":
            self.problem = matrices.real_form(given.A, given.B)
            self.run = partial(bsempi.williamson, self.problem)
        else:
            without_b = "no B" in self.ways and case.storage in ("dense", "sparse", "shell", "no copy")
            storage = _FROM_PYTHON[case.storage] if "python host" in self.ways and given.D is None else case.storage
            if "block-cyclic" in self.ways and given.D is None and case.storage in ("dense", "no copy"):
                storage = f"block-cyclic, {case.storage}"
            self.problem = hosts.problem(given.A, None, storage) if without_b else problem_of(given, storage)
            self.run = partial(bsempi.solve, self.problem)

    def _awkward(self, given):
        ways, rng = self.ways, np.random.default_rng([self.case.seed, 6])
        if isinstance(given, Collective):  # it has its shift and its mask already
            return given
        given = scales.with_sectors(given, ways, rng)
        given = given.general(self.rng) if "general" in ways else given
        if ways.get("tamm_dancoff") == "negative roots" and given.n > 3:
            given = given.lowered(given.tamm_dancoff().values[2] + 1e-3 * given.norm)
        if "shift" in ways:
            shift = ways["shift"] if "tamm_dancoff" in ways else abs(ways["shift"])
            given = given.lowered(-shift * scales.spread_of(np.linalg.eigvalsh(given.A)))
        return scales.masked(given, rng, ways["masks"]) if "masks" in ways else given

    def unit(self, values):
        """What a gap at these values is small or large beside."""
        return np.minimum(np.abs(values) + 3 * abs(min(self.values[0], 0)), self.spread)

    def solve(self, verify):
        """With `deflate`, each page of a chain is judged."""
        options, first = self._options()
        wanted = self.values[first:]
        pages, nev = [], min(self.case.nev, len(wanted))
        for _ in range(min(self.ways.get("deflate", 0), len(wanted) // nev - 1, 30 // nev)):
            pages.append(self.run(nev, **options, deflate=list(pages) or None))
            self._check(pages[-1], wanted[:nev])
            wanted = wanted[nev:]
        if "up_to" in self.ways and (cut := self._next_gap(len(self.values) - len(wanted) + nev)) is not None:
            options["up_to"], count, nev = cut, int((wanted < cut).sum()), None
            options.pop("block_size", None)
        else:
            count = nev
        with routes.planned() as plans:
            result = self.run(nev, **options, deflate=pages or None, initial=self._start(count))
        self._check(result, wanted[:count])
        assert result.method == plans[0] or result.learned, f"the plan was {plans[0]}, but {result.method} ran"
        if verify:
            self._verify(result)
        counts, pairs = result.counts, len(self.values) - len(wanted) + count
        figures = result.iterations, counts["operator_vectors"], counts["reductions"], pairs
        rough, as_planned = "single_precision_flops" in counts, result.method == plans[0]
        return Outcome("right", result.message, 1.0, result.method, *figures, rough, as_planned)

    def _options(self):
        """The options of the solve, and the index of the first eigenvalue that they ask for."""
        case, ways, n = self.case, self.ways, len(self.values)
        options = {
            name: ways[name]
            for name in ("seed", "orthogonalization", "slepc_variant", "max_iterations")
            if name in ways
        }
        options |= {"tol": case.tol, "method": case.method}
        if "criterion" in ways and case.tol:  # with a tolerance that stays well above rounding
            unit = (
                1.0
                if ways["criterion"] == "absolute"
                else np.abs(self.values).min(where=abs(self.values) > 1e-7, initial=self.norm)
            )
            options |= {"criterion": ways["criterion"]} if case.tol * unit > 1e-13 * self.norm else {}
        if "tamm_dancoff" in ways:
            options["tamm_dancoff"] = True
        if "block_size" in ways:
            options["block_size"] = case.nev + ways["block_size"]
        if "monitor" in ways:
            options["monitor"] = lambda record: None
        if (preconditioner := self._preconditioner()) is not None:
            options["preconditioner"] = preconditioner
        if {"preconditioner", "block_size"} & set(options):
            options["max_iterations"] = 1000
        if not hosts.COMPLEX_BUILD and case.storage == "williamson" and case.method == "slepc":
            options["method"] = "auto"
        passed = {"in the interior": n // 2, "near the top": n - case.nev}.get(ways.get("above"), self.rng.integers(12))
        above = self._next_gap(passed) if "above" in ways else None
        if above and ways["above"] == "at a level" and abs(level := self.values[self.values < above][-1]) > 1e-3:
            exact = level - self.values[self.values > level - 1e-6 * self.unit(level)][0] < 1e-12 * self.unit(level)
            above = level if exact and self.system.condition < 1e3 and abs(level) < 200 * self.spread else above
        above = above or (1e-4 if self.singular and self.values[-1] > 1e-4 else None)
        if above is None:
            return options, 0
        return options | {"above": above}, int((self.values <= above + 1e-10 * self.unit(above)).sum())

    def _next_gap(self, count):
        """An energy in the first clear gap that has at least `count` eigenvalues below it."""
        values = self.values
        clear = np.diff(values) > 1e-3 * self.unit(values[1:]) + 1e-4
        gaps = np.flatnonzero(clear & (np.arange(1, len(values)) >= count))
        return float(values[gaps[0] : gaps[0] + 2].mean()) if len(gaps) else None

    def _preconditioner(self):
        way, given, storage = self.ways.get("preconditioner"), self.given, self.case.storage
        if way == "multigrid":
            sparse_enough = 7 * np.count_nonzero(given.omega) < given.omega.size
            return way if sparse_enough and storage in ("sparse", "omega") else None
        if way == "model" and storage != "williamson":
            return problem_of(given.lowered(-0.02 * self.unit(self.values[: self.case.nev]).max() - 1e-3), "dense")
        if way == "function" and storage != "williamson" and given.D is None:
            origin = self.values[0] - self.spread / 4 if "shift" in self.ways else 0.0
            d = np.abs(given.diagonal[hosts.own(hosts.even(given.n)), None] - origin) + 0.01
            return lambda X, Y, theta: (X / d, Y / d)
        return None if way in ("model", "function") else way

    def _start(self, count):
        way, system = self.ways.get("initial"), self.system
        if way is None:
            return None
        noise = matrices.gaussian(self.rng, (2 * system.n, count), system.real)
        if isinstance(system, Collective):  # the traps are eigenvectors
            traps = np.argsort(system.d)[:count]
            Z = (np.arange(2 * system.n)[:, None] == traps) + (way == "noise") * noise
        elif way == "noise" or self.values[0] <= 0 < 1 - system.zero_modes or len(self.values) < count + 2:
            Z = noise
        else:
            Z = system.states[1][:, way == "too high" :][:, :count]
            Z = Z + 1e-6 * (way == "nearby") * noise[:, : Z.shape[1]]
        return tuple(np.vsplit(Z, 2))

    def _halves(self, result):
        """X and Y. Those of `williamson` come from the columns of S, by the paper's Theorem 3."""
        if self.case.storage != "williamson":
            return result.gather()
        first, second = np.hsplit(result.gather(), 2)
        q, p = np.vsplit(first + 1j * second, 2)
        return (q - 1j * p) / 2, (q + 1j * p) / 2

    def _check(self, result, expected):
        system, values = self.system, result.eigenvalues
        said = f"[{result.method}; {result.preconditioner}; {result.message}]"
        if not result.converged:
            raise bsempi.NotConvergedError(result.message, result)
        assert len(values) == len(expected), f"{len(values)} eigenvalues for {len(expected)} {said}"
        X, Y = self._halves(result)
        Z = np.vstack([X, Y])
        lengths = np.linalg.norm(Z, axis=0)
        errors = np.linalg.norm(np.vstack(system.times(X, Y)) - np.vstack([X, -Y]) * values, axis=0) / lengths
        norm = max(system.norm, result.norm)  # that of a shell is a random estimate
        units = {"normalized": norm + abs(values), "relative": abs(values), "absolute": 1.0}
        allowed = self.tol * units[result.options["criterion"]] + 2 * np.finfo(float).eps * norm
        assert (errors <= allowed).all(), f"the residuals are {(errors / allowed).max():.2f} times too large {said}"
        loss = np.abs(X.conj().T @ X - Y.conj().T @ Y - np.eye(len(values))).max()
        loss = max(loss, np.abs(X.T @ Y - Y.T @ X).max() * (system.D is None))
        assert loss <= 1e-12 * lengths.max() ** 2, f"the vectors are not orthonormal: {loss:.1e} {said}"
        # An eigenvalue may be off by its residual, by no more than 2e-5 of the unit, and by the rounding of the matrix.
        slack = np.minimum(2 * allowed * lengths**2, 2e-5 * self.unit(expected)) + self._rounding(expected)
        off = np.abs(values - expected) > slack
        assert not off.any(), f"found {values[off][:3]} for {expected[off][:3]} {said}"

    def _rounding(self, values):
        return (1e-12 + 2e-15 * self.system.condition) * abs(values) + 1e-13 * self.norm * (self.values[0] <= 0)

    def _verify(self, result):
        """It must pass the result, and must not call states complete of which one was taken out."""
        found = bsempi.verify(self.problem, result)
        assert found, f"verify fails a right result: {found.message} [{result.method}]"
        system, count = self.system, min(self.case.nev + 1, len(self.values))
        if isinstance(system, Collective) or self.values[0] < 1e-7 or count < 2:
            return
        values, Z = system.states
        kept = np.delete(np.arange(count), skipped := self.rng.integers(count - 1))
        if values[count - 1] - values[skipped] < 4e-4 * self.unit(values[count - 1]) + 100 * self._rounding(
            values[count - 1]
        ):
            return  # only a copy of the top level is lacking
        storage = "dense" if self.case.storage == "williamson" else self.case.storage
        found = bsempi.verify(problem_of(system, storage), self._blurred(Z[:, kept]), tol=max(self.tol, 1e-13))
        assert not found.complete, f"verify passes states without number {skipped} of {count}: {found.message}"

    def _blurred(self, Z):
        """Ritz pairs with residuals of about a third of the tolerance, as another solver might give them."""
        system, signs = self.system, np.repeat([1.0, -1.0], self.system.n)[:, None]
        noise = matrices.gaussian(self.rng, Z.shape, system.real) * (np.abs(Z).max(axis=1, keepdims=True) > 1e-6)
        noise[system.n :] *= system.B.any()
        size = np.linalg.norm(system.omega @ noise - signs * noise * self.values[0], axis=0).max()
        Z = Z + min(self.tol * self.norm / 3 / (size or 1.0), 0.01 / np.sqrt(system.n)) * noise
        values, mixing = linalg.eigh(Z.conj().T @ system.omega @ Z, Z.conj().T @ (signs * Z))
        return values, *np.vsplit(Z @ mixing, 2)

    def spectrum(self):
        """A negative root has no oscillator strength, and a zero mode has no static polarizability."""
        dipoles, window = judge_response.dipoles_for(self), judge_response.window(self)
        found = judge_response.spectrum(self, dipoles, *window) if self.values[0] > -1e-7 else None
        rough = "single_precision_flops" in self.problem._operator.comm.profile.counts
        if not self.singular:
            judge_response.polarizability(self, dipoles, *window)
        steps = found.iterations if found else 0
        return Outcome("right", found.message if found else "", 1.0, "spectrum", steps, steps, 0, 1, rough)
