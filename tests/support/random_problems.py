"""Random problems, each with random options. `judge.py` runs them.

The options are drawn independently of each other, so every two of them meet.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from . import hosts, kernels
from .families import FAMILIES

UNSTRUCTURED = ("dominant", "banded", "clustered", "conditioned")
STORAGES = ("dense", "sparse", "omega", "shell", "callback", "no copy", "williamson")
METHODS = ("adaptive", "cihl", "omega-ihl", "c", "lanczos", "slepc", "dense", "auto", "gd", "default")
TOLERANCES = (1e-3, 1e-5, 1e-6, 1e-8, 1e-10, None)
NAMES = "none diagonal block-diagonal cholesky shifted-diagonal factor shifted-factor block-jacobi multigrid"
OPTIONS = {
    "above": (0.3, ("between levels", "at a level", "in the interior", "near the top")),
    "up_to": (0.12, ("between levels",)),
    "deflate": (0.25, (1, 2, 3)),
    "initial": (0.2, ("nearby", "too high", "noise")),
    "general": (0.2, (True,)),
    "tamm_dancoff": (0.2, ("stable", "negative roots")),
    "preconditioner": (0.3, (*NAMES.split(), "model", "model", "function", "function")),
    "criterion": (0.25, ("absolute", "relative")),
    "block_size": (0.12, (1, 4, 12)),
    "seed": (0.3, (1, 2, 3)),
    "monitor": (0.2, (True,)),
    "orthogonalization": (0.08, ("cgs2", "mgs2")),
    "slepc_variant": (0.08, ("gruning", "projected")),
}
"""For each option, how often it is set, and the ways to set it."""
SCALES = {
    "shift": (0.35, (-1e4, -100, -3, 3, 100, 1e3, 1e4)),
    "masks": (0.25, (1e6, 1e8, 1e10, 1e12, 1e14)),
    "soft mode": (0.15, (1e-3, 1e-5, 1e-7)),
    "dark state": (0.25, (1e-3, 1e-2, 0.1)),
    "exact copies": (0.15, (True,)),
    "weak lines": (0.6, (0.0, 1e-4, 1e-2)),
    "dipole scale": (0.3, (1e-30, 1e30)),
}
"""The same for what `scales.py` does to the problem. A shift is in spreads, and is negative only for Tamm–Dancoff."""
_SPECTRUM_SHARE, _LARGE_SHARE, _HUGE_SHARE = 0.1, 0.05, 0.05
_ITERATING_SHARE, _NO_B_SHARE, _PYTHON_HOST_SHARE, _ROUGH_SHARE = 0.6, 0.6, 0.3, 0.7
_SHIFT_WITHOUT_B_SHARE, _BLOCK_CYCLIC_SHARE = 0.4, 0.4


@dataclass(frozen=True)
class Case:
    family: str
    n: int
    nev: int
    real: bool
    coupling: float
    """From 0 to 1."""
    decades: float
    """Of the condition number, roughly."""
    storage: str
    method: str
    """A method of `solve`, or "spectrum"."""
    seed: int
    tol: float | None = None
    options: dict = field(default_factory=dict)

    def system(self):
        return FAMILIES[self.family](self, np.random.default_rng(self.seed))

    def blocks(self):
        system = self.system()
        return system.A, system.B


def draw(seed):
    case, rng = draw_ordinary(seed), np.random.default_rng([seed, 5])
    ways = {name: ways[rng.integers(len(ways))] for name, (share, ways) in SCALES.items() if rng.random() < share}
    if case.method == "spectrum" and rng.random() < OPTIONS["above"][0]:
        ways["above"] = "below the lowest line"
    if "shift" in ways and case.storage != "williamson" and case.n <= 600 and rng.random() < _SHIFT_WITHOUT_B_SHARE:
        ways["tamm_dancoff"] = "stable"
    if case.storage in ("dense", "no copy") and rng.random() < _BLOCK_CYCLIC_SHARE:
        ways["block-cyclic"] = True
    return replace(case, options=ways | case.options)


def draw_ordinary(seed):
    """With the origin, the norm and the gaps all of about one size."""
    rng = np.random.default_rng([seed, 1])

    def one_of(choices):
        return choices[rng.integers(len(choices))]

    options = {name: one_of(ways) for name, (share, ways) in OPTIONS.items() if rng.random() < share}
    family, storage, tol = one_of(list(FAMILIES)), one_of(STORAGES), one_of(TOLERANCES)
    method = "spectrum" if rng.random() < _SPECTRUM_SHARE else "default" if rng.random() < 0.5 else one_of(METHODS)
    real, size = bool(rng.random() < 0.6) or not hosts.COMPLEX_BUILD, rng.random()
    n = int(rng.integers(1 if family in UNSTRUCTURED else 60, 160))
    nev = int(rng.integers(1, (n if rng.random() < 0.06 else min(n, 10)) + 1))
    if size < _HUGE_SHARE:
        family, n, nev, storage, real = (
            "collective",
            one_of((1000, 5000, 20000)),
            one_of((1, 1, 2, 5)),
            "callback",
            True,
        )
        method = one_of(("default", "default", "default", "adaptive", "omega-ihl", "gd"))
        options = {name: way for name, way in options.items() if _suits_a_huge_shell(name, way)}
    elif size < _HUGE_SHARE + _LARGE_SHARE:
        n, nev, real = int(rng.integers(480, 600)), int(one_of((rng.integers(1, 20), rng.integers(41, 80)))), True
        method = method if method in ("spectrum", "gd") else "default"
        family = "levels" if family in ("clustered", "conditioned") else family
        options = {name: way for name, way in options.items() if name not in ("general", "orthogonalization")}
    if method == "spectrum":
        storage = "dense" if storage == "williamson" else storage
        options = {name: way for name, way in options.items() if name in ("general", "tamm_dancoff")}
    if storage == "williamson":
        options = {name: way for name, way in options.items() if name not in ("general", "tamm_dancoff")}
    decades = (10 if not {"above", "up_to"} & set(options) and method != "spectrum" else 4) * rng.random()
    case = Case(family, n, nev, real, rng.random(), decades, storage, method, seed, tol, options)
    if rng.random() < _ITERATING_SHARE:
        options["max_iterations"] = 201  # any limit asks for iterations, where the default would be direct
    if rng.random() < _NO_B_SHARE and "tamm_dancoff" in options and "general" not in options:
        options["no B"] = True
    if rng.random() < _PYTHON_HOST_SHARE and storage in ("dense", "sparse", "shell"):
        options["python host"] = True  # each rank's own rows, or SciPy's LinearOperator for a shell
    if rng.random() < _ROUGH_SHARE:
        options["kernel"] = one_of(kernels.NAMES)  # which then serves at this size too
    return case


def _suits_a_huge_shell(name, way):
    """No matrix of that size may be formed, and only its lowest eigenvalues are known."""
    if name == "preconditioner":
        return way in ("diagonal", "shifted-diagonal", "function")
    return name not in ("general", "tamm_dancoff") and way not in ("in the interior", "near the top")


def draw_large(seed):
    """For the default method: shells that are not formed, and half of the time several windows."""
    rng = np.random.default_rng([seed, 2])
    n, nev = int(rng.integers(480, 640)), int(rng.integers(41, 100) if rng.random() < 0.5 else rng.integers(1, 20))
    real = bool(rng.random() < 0.8) or not hosts.COMPLEX_BUILD
    family = str(rng.choice(["levels", "levels", "hidden", "hidden", "dominant"]))
    storage, tol = str(rng.choice(["iterated", "no copy", "no copy", "callback"])), rng.choice([None, 1e-10, 1e-6])
    return Case(family, n, nev, real, rng.random(), 10 * rng.random(), storage, "default", seed, tol)


def draw_dense(seed, *, full_size=False):
    """A dense problem that is iterated on. At `full_size` it is large enough for the compiled kernel as it is."""
    case, rng = draw(seed), np.random.default_rng([seed, 4])
    if case.n >= 1000:  # a huge shell
        case = replace(case, family="hidden", n=200)
    method = case.method if case.method in ("spectrum", "gd", "omega-ihl") else "default"
    options = case.options | {"max_iterations": 201, "kernel": kernels.NAMES[seed % len(kernels.NAMES)]}
    case = replace(case, storage="dense", method=method, options=options)
    if not full_size:
        return case
    family = str(rng.choice(["levels", "hidden", "dominant"]))
    options = {name: way for name, way in options.items() if name not in ("kernel", "general", "orthogonalization")}
    case = replace(case, real=case.real or seed % 4 > 0)  # the references of complex ones are slow
    return replace(case, family=family, n=int(rng.integers(520, 600)), nev=min(case.nev, 60), options=options)
