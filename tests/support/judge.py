"""Runs a random problem, and judges `solve`, `verify` and `spectrum` against its known spectrum."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

import bsempi

from . import hosts, kernels, matrices
from .families import Collective, System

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


_FROM_PYTHON = {"dense": "rows", "sparse": "sparse rows", "shell": "linear operator"}


def judge(case, *, verify=True):
    with kernels.at_any_size(case.options["kernel"]) if "kernel" in case.options else nullcontext():
        return _judge(case, verify)


def _judge(case, verify):
    trial = Trial(case)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bsempi.InstabilityWarning)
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
        given = case.system()
        given = given.general(self.rng) if "general" in self.ways else given
        if self.ways.get("tamm_dancoff") == "negative roots" and case.method != "spectrum" and given.n > 3:
            given = given.lowered(given.tamm_dancoff().values[2] + 1e-3 * given.norm)
        self.given, self.system = given, given.tamm_dancoff() if "tamm_dancoff" in self.ways else given
        self.values = self.system.values
        self.singular = bool((np.abs(self.values) < 1e-7).any())
        self.tol = case.tol or 1e-14
        if case.storage == "williamson":
            self.problem = matrices.real_form(given.A, given.B)
            self.run = partial(bsempi.williamson, self.problem)
        else:
            without_b = "no B" in self.ways and case.storage in ("dense", "sparse", "shell", "no copy")
            storage = _FROM_PYTHON[case.storage] if "python host" in self.ways and given.D is None else case.storage
            self.problem = hosts.problem(given.A, None, storage) if without_b else problem_of(given, storage)
            self.run = partial(bsempi.solve, self.problem)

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
        result = self.run(nev, **options, deflate=pages or None, initial=self._start(count))
        self._check(result, wanted[:count])
        if verify:
            self._verify(result, plain=not pages and not {"above", "up_to", "tamm_dancoff"} & set(options))
        counts, pairs = result.counts, len(self.values) - len(wanted) + count
        figures = result.iterations, counts["operator_vectors"], counts["reductions"], pairs
        return Outcome("right", result.message, 1.0, result.method, *figures, "single_precision_flops" in counts)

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
            unit = 1.0 if ways["criterion"] == "absolute" else np.abs(self.values[np.abs(self.values) > 1e-7]).min()
            options |= {"criterion": ways["criterion"]} if case.tol * unit > 1e-13 * self.system.norm else {}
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
        if above and ways["above"] == "at a level" and (level := self.values[self.values < above][-1]) > 1e-3:
            exact = np.abs(self.values[self.values > level * (1 - 1e-6)][0] - level) < 1e-12 * level
            above = level if exact and self.system.condition < 1e3 else above
        above = above or (1e-4 if self.singular and self.values[-1] > 1e-4 else None)
        if above is None:
            return options, 0
        return options | {"above": above}, int((self.values <= above * (1 + 1e-10)).sum())

    def _next_gap(self, count):
        """A positive energy in the first clear gap that has at least `count` eigenvalues below it."""
        values = self.values
        clear = np.diff(values) > 1e-3 * np.abs(values[1:]) + 1e-4
        gaps = np.flatnonzero(clear & (values[:-1] > -1e-7) & (np.arange(1, len(values)) >= count))
        return float(values[gaps[0] : gaps[0] + 2].mean()) if len(gaps) else None

    def _preconditioner(self):
        way, given, storage = self.ways.get("preconditioner"), self.given, self.case.storage
        if way == "multigrid":
            sparse_enough = 7 * np.count_nonzero(given.omega) < given.omega.size
            return way if sparse_enough and storage in ("sparse", "omega") else None
        if way == "model" and storage != "williamson":
            return problem_of(given.lowered(-0.02 * np.abs(self.values[: self.case.nev]).max() - 1e-3), "dense")
        if way == "function" and storage != "williamson" and given.D is None:
            d = np.abs(given.diagonal[hosts.own(hosts.even(given.n)), None]) + 0.01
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
        elif way == "noise" or self.values[0] <= 0 < 1 - system.zero_modes or system.n < count + 2:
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
        # An eigenvalue may be off by its residual, by no more than 2e-5 of itself, and by the rounding of the matrix.
        slack = np.minimum(2 * allowed * lengths**2, 2e-5 * (abs(expected) + 3 * abs(min(self.values[0], 0))))
        slack += (1e-12 + 2e-15 * system.condition) * abs(expected) + 1e-13 * norm * (self.values[0] <= 0)
        off = np.abs(values - expected) > slack
        assert not off.any(), f"found {values[off][:3]} for {expected[off][:3]} {said}"

    def _verify(self, result, plain):
        """It must pass the result, and fail it without its lowest pair where that lies clearly below the highest."""
        found = bsempi.verify(self.problem, result)
        assert found, f"verify fails a right result: {found.message} [{result.method}]"
        values = result.eigenvalues
        if (
            plain
            and self.case.storage != "williamson"
            and values[-1] > 1.002 * values[0] + 20 * found.error_bounds.max()
        ):
            rest = (part[..., 1:] for part in (values, *result.gather()))
            found = bsempi.verify(self.problem, tuple(rest), tol=max(self.tol, 1e-13))
            assert not found.complete, f"verify passes a result without its lowest root: {found.message}"

    def spectrum(self):
        rng, system = self.rng, self.system
        system = System(system.A, system.B, system.D, zero_modes=int((abs(self.values) < 1e-7).sum()))
        values = system.states[0]
        dipoles = matrices.gaussian(rng, (system.n, rng.integers(1, 4)), rng.random() < 0.5)
        dipoles = np.abs(dipoles) if rng.random() < 0.3 else dipoles  # which gives a collective state most weight
        width, shape = values[-1] * 10 ** rng.uniform(-2.5, -1), str(rng.choice(["lorentzian", "gaussian"]))
        ends = np.sort(rng.uniform(0, 1.3, 2)) if rng.random() < 0.7 else (0, 1.1)
        energies, tol = values[-1] * np.linspace(*ends, rng.choice([7, 60, 400])), max(self.tol, 1e-6)
        tol = 1e-3 if self.singular else tol  # rounding limits the accuracy of a spectrum with zero modes
        options = {"broadening": width, "shape": shape, "tol": tol, "tamm_dancoff": "tamm_dancoff" in self.ways}
        found = bsempi.spectrum(
            self.problem, dipoles, energies, **options, **({"above": 1e-3} if self.singular else {})
        )
        rough = "single_precision_flops" in self.problem._operator.comm.profile.counts
        exact = system.absorption(dipoles, energies, width, shape)
        empty = 1e-9 * system.strengths(dipoles).sum() / width
        error = np.abs(found.intensity - exact).max() / max(exact.max(), empty)
        assert error <= found.error + 1e-9, f"the spectrum is off by {error:.1e}, but {found.message}"
        if not self.singular:
            self._polarizability(dipoles, np.append(energies[:: len(energies) // 3] + 1j * width, [0, 1j * values[0]]))
        return Outcome("right", found.message, 1.0, "spectrum", found.iterations, found.iterations, 0, 1, rough)

    def _polarizability(self, dipoles, frequencies):
        """Against LAPACK's solution of the linear equations."""
        omega, sources = self.system.omega, np.vstack([dipoles, dipoles.conj()])
        signs = np.diag(np.repeat([1.0, -1.0], self.system.n))
        options = {"tol": self.case.tol and max(self.tol, 1e-6), "tamm_dancoff": "tamm_dancoff" in self.ways}
        found = bsempi.polarizability(self.problem, dipoles, frequencies, **options)
        for z, tensor, estimate in zip(frequencies, found, found.error, strict=True):
            exact = 2 * sources.conj().T @ np.linalg.solve(omega - z * signs, sources)
            error = np.abs(tensor - exact).max()
            assert error <= estimate + 1e-11 * np.abs(exact).max(), f"α({z}) is off by {error:.1e}, not {estimate:.1e}"
