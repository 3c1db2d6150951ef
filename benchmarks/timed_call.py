"""One timed call for `at_scale`, which prints its seconds and its values. The first argument is bsempi's checkout."""

import json
import signal
import sys
import warnings

import numpy as np

sys.path.insert(0, sys.argv[1])

import bsempi

from . import peers, shares
from .common import WORLD, gemm_rate, timed

BROADENING = 0.02  # of the lowest diagonal entry: 0.15 eV for boron nitride, and 0.07 eV for silicon


def states(A, B, nev, solver, setting):
    """`scale` turns bsempi's tolerance into a peer's. It needs the range of the values, which the diagonal gives."""
    norm, diagonal = np.linalg.norm(A) / np.sqrt(len(A)), np.sort(A.diagonal().real)
    solve = shares.settings(len(A), B is not None, nev)[solver][0]
    seconds, answer = timed(lambda: solve(A, B, nev, shares.TOLERANCE, (norm + diagonal[0], diagonal[nev]), **setting))
    signal.alarm(0)
    values = np.zeros(0) if answer is None else np.sort(answer[0])
    return {"seconds": seconds, "values": values.tolist(), "sound": shares.is_right(A, B, answer, values, norm)}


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


def main(folder, work, solver, setting, limit):
    warnings.simplefilter("ignore", bsempi.StructureWarning)
    A, B = np.load(f"{folder}/A.npy"), np.load(f"{folder}/B.npy") if work.startswith("coupled") else None
    bsempi.solve(bsempi.Problem.from_blocks(np.diag(np.arange(1.0, 99))), 2, method="adaptive")  # loads every library
    signal.alarm(int(np.ceil(float(limit))))
    setting = json.loads(setting)
    found = (
        spectrum(A, solver, setting) if work == "spectrum" else states(A, B, int(work.split("-")[-1]), solver, setting)
    )
    signal.alarm(0)
    found["gemm"] = gemm_rate(order=1500)
    if WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[2:])
