"""One timed call for `dense`, which prints its seconds and its values. The first argument is bsempi's checkout."""

import json
import signal
import sys
import warnings

import numpy as np

sys.path.insert(0, sys.argv[1])

import bsempi

del sys.path[0]  # The benchmarks come from this checkout.

from . import peers  # noqa: E402
from .common import WORLD, gemm_rate, timed  # noqa: E402

BROADENING = 0.02  # of the lowest diagonal entry: 0.15 eV for boron nitride, and 0.07 eV for silicon


def states(A, B, nev, tol, solver, setting):
    """`scale` turns bsempi's tolerance into a peer's. It needs the range of the values, which the diagonal gives."""
    norm, diagonal = np.linalg.norm(A) / np.sqrt(len(A)), np.sort(A.diagonal().real)
    solve = peers.settings(len(A), B is not None, nev)[solver][0]
    scale = norm + diagonal[0], diagonal[min(nev, len(A) - 1)]
    seconds, answer = timed(lambda: solve(A, B, nev, tol, scale, **setting))
    signal.alarm(0)
    if answer is None or len(answer[0]) != nev:
        return {"seconds": seconds, "values": [], "sound": False}
    # A peer has no refinement, so its answer stands up to the rounding of a direct solver.
    sound = largest_residual(A, B, answer, norm) < 3 * max(tol, 1e-13 * (solver != "bsempi"))
    return {"seconds": seconds, "values": np.sort(answer[0]).tolist(), "sound": bool(sound)}


def largest_residual(A, B, answer, norm):
    """Of a sample of the vectors."""
    values, X, Y = (part[..., :: max(1, len(answer[0]) // 20)] for part in answer)
    R = [A @ X - X * values]
    if B is not None:
        R = [R[0] + B @ Y, (B @ X.conj() + A @ Y.conj()).conj() + Y * values]
    return (np.linalg.norm(np.vstack(R), axis=0) / np.linalg.norm(np.vstack([X, Y]), axis=0) / (norm + values)).max()


def spectrum(A, solver, setting):
    lowest = A.diagonal().real.min()
    dipoles = 1 + np.random.default_rng(0).standard_normal((len(A), 6)).view(complex) / 2
    energies, width = lowest * np.linspace(0.5, 2.5, 1001), BROADENING * lowest

    def ours():
        with bsempi.Problem.from_blocks(A) as problem:
            found = bsempi.spectrum(problem, dipoles, energies, broadening=width)
        return found.intensity, found.iterations

    seconds, (curve, steps) = timed(
        ours if solver == "bsempi" else lambda: peers.haydock(A, dipoles, energies, width, **setting)
    )
    return {"seconds": seconds, "values": curve.tolist(), "sound": True, "steps": steps}


def main(folder, work, tol, solver, setting, limit):
    warnings.simplefilter("ignore", bsempi.StructureWarning)
    A, B = np.load(f"{folder}/A.npy"), np.load(f"{folder}/B.npy") if work.startswith("coupled") else None
    bsempi.solve(bsempi.Problem.from_blocks(np.diag(np.arange(1.0, 99))), 2, method="adaptive")  # loads every library
    signal.alarm(int(np.ceil(float(limit))))
    if work == "spectrum":
        found = spectrum(A, solver, json.loads(setting))
    else:
        found = states(A, B, int(work.split("-")[-1]), float(tol), solver, json.loads(setting))
    signal.alarm(0)
    found["gemm"] = gemm_rate(order=1000)
    if WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[2:])
