"""Runs the benchmarks and prints Markdown tables: `launch/exec python -m benchmarks [--full] [PART...]`.

Each part runs in its own processes, with one BLAS thread a rank. Real problems run on a real PETSc, which is built on
first use, because that is the faster one for SLEPc.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from .tables import row, say, table

ROOT = Path(__file__).resolve().parents[1]
# Forcing old BLAS kernels would slow NumPy's and not PETSc's.
ENVIRONMENT = {key: value for key, value in os.environ.items() if key not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")}
ENVIRONMENT |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def launch(module, *words, ranks=1, scalar="complex", capture=False, folder=ROOT, petsc="auto"):
    shell = 'source "$0/launch/environment.sh"; activate test; exec mpiexec "$@"'  # the test tools include PySCF
    command = ["bash", "-c", shell, ROOT, "-n", ranks, "python", "-m", f"benchmarks.{module}", *words]
    environment = ENVIRONMENT | {"BSEMPI_SCALAR": scalar, "BSEMPI_PETSC": os.environ.get("BSEMPI_PETSC", petsc)}
    done = subprocess.run(
        list(map(str, command)),
        cwd=folder,
        env=environment,
        check=True,
        stdout=subprocess.PIPE if capture else None,
        timeout=6 * 3600,
    )
    return json.loads(done.stdout) if capture else None


def peers(full):
    quick = [] if full else ["--quick"]
    launch("side_by_side", "hbn48", *(["si2000", "hbn56"] if full else quick))
    launch("side_by_side", *(["naphthalene", "fv1", "apache1"] if full else ["fv1"]), *quick, scalar="real")


def large(full):
    if full:
        launch("side_by_side", "hbn100", "--quick", ranks=2)


def many_pairs(full):
    launch("many_pairs", "growth")
    if full:
        launch("many_pairs", "thousand", ranks=2)


def spectrum(full):
    if full:
        launch("whole_spectrum", "si2000")
    launch("whole_spectrum", 320 if full else 100, ranks=2)


def limits(full):
    grid = 100 if full else 48
    turns = [[launch("limits", grid, ranks=ranks, capture=True) for ranks in (1, 2)] for _ in range(3)]
    # Of each three, the median by time relative to its own GEMM.
    runs = [sorted(three, key=lambda run: run["seconds"] * run["rates"][0])[1] for three in zip(*turns, strict=True)]
    headings = "Time over flops", "The same, single at its own rate", "Peak over A and B"
    table(f"hbn{grid}, 50 pairs, against the machine", "Ranks", "Seconds", "Iterations", "GEMM (Gflop/s)", *headings)
    for ranks, run in enumerate(runs, start=1):
        (double, single), seconds = run["rates"], run["seconds"]
        flops, cheap = run["counts"]["flops"], run["counts"].get("single_precision_flops", 0)
        ideals = flops / double, (flops - cheap) / double + cheap / single
        ratios = *(seconds / ideal for ideal in ideals), run["memory"]["peak"] / run["matrix_bytes"]
        row(ranks, f"{seconds:.1f}", run["iterations"], f"{double / 1e9:.0f}", *(f"{ratio:.2f}×" for ratio in ratios))
    ours, gemm = runs[0]["seconds"] / runs[1]["seconds"], runs[1]["rates"][0] / runs[0]["rates"][0]
    say(f"\nTwo ranks are {ours:.2f}× as fast as one, which is {ours / gemm:.0%} of GEMM's {gemm:.2f}×.")
    say("Seconds by phase on one rank:", ", ".join(f"{name} {value:.1f}" for name, value in runs[0]["phases"].items()))


def matrix_free(full):
    grids = (320, 1000) if full else (100, 320)
    runs = [launch("limits", grid, "--matrix-free", ranks=2, capture=True) for grid in grids]
    headings = "Seconds an iteration", "Peak (MB)", "Working memory (blocks of [X; Y])"
    table("Matrix-free, 6 pairs to 1e-10, on 2 ranks", "Grid", "Iterations", "Residual", *headings)
    steps, peaks = [run["seconds"] / run["iterations"] for run in runs], [run["memory"]["peak"] for run in runs]
    for grid, run, step, peak in zip(grids, runs, steps, peaks, strict=True):
        blocks = (peak - run["memory"]["built"]) / run["block_bytes"]
        row(grid, run["iterations"], f"{run['residual']:.0e}", f"{step:.2f}", f"{peak / 1e6:.0f}", f"{blocks:.1f}")
    net = [peak - run["memory"]["at_rest"] for peak, run in zip(peaks, runs, strict=True)]
    say(f"\nTime an iteration grows {steps[1] / steps[0]:.1f}×.")
    say(f"Memory grows {peaks[1] / peaks[0]:.1f}×, or {net[1] / net[0]:.1f}× above that of the idle program.")


def traffic(full):
    counts = range(1, 17) if full else (1, 2, 4)
    table("A rank in one iteration of 10 pairs: reductions (kB), messages (kB)", "Ranks", "Dense hbn24", "Matrix-free")
    for ranks in counts:
        cells = (
            f"{c['reductions']} ({c['reduced_bytes'] / 1e3:.0f}), {c['messages']} ({c['exchanged_bytes'] / 1e3:.0f})"
            for c in launch("traffic", ranks=ranks, capture=True)
        )
        row(ranks, *cells)
    launch("scaling_model")


def alone(module, *words, petsc="auto"):
    """For a benchmark that starts its own ranks."""
    shell = 'source "$0/launch/environment.sh"; activate test; exec python -m "$@"'
    environment = {"BSEMPI_PETSC": petsc} | ENVIRONMENT
    subprocess.run(["bash", "-c", shell, ROOT, f"benchmarks.{module}", *words], cwd=ROOT, env=environment, check=True)


def release(full):
    """Against the git revision in BSEMPI_AGAINST, the best of six solves, each in a process of its own, in turns."""
    revision = os.environ.get("BSEMPI_AGAINST", "b81d640")
    cases = [("hbn48", 10, 1), ("hbn48", 50, 1), ("naphthalene", 10, 1), ("naphthalene", 50, 1), ("hbn320", 6, 2)]
    table(f"This checkout over {revision}", "Case, pairs", "Ranks", "Seconds", "Time", "Peak (MB)", "Memory")
    with tempfile.TemporaryDirectory() as old:
        subprocess.run(f'git -C "{ROOT}" archive {revision} bsempi | tar -x', shell=True, cwd=old, check=True)
        shutil.copytree(ROOT / "benchmarks", Path(old, "benchmarks"))
        if full:
            launch("crystals", "si2000", silicon := Path(old, "si2000.npy"))
            cases += [(silicon, nev, 1) for nev in (10, 50) if silicon.exists()]
        for name, nev, ranks in cases if full else cases[:1]:
            settings = {"ranks": ranks, "scalar": "real" if name == "naphthalene" else "complex", "capture": True}
            runs = {old: [], ROOT: []}
            for folder in [old, ROOT, ROOT, old] * 3:
                runs[folder].append(launch("one_solve", name, nev, folder=folder, **settings))
            cells = []
            for key, unit in (("seconds", 1), ("bytes", 1e6)):
                before, now = (min(run[key] for run in runs[folder]) for folder in (old, ROOT))
                cells += [f"{now / unit:.3g}", f"{now / before:.2f}×"]
            row(f"{Path(name).stem}, {nev}", ranks, *cells)


PARTS = {
    "release": release,
    "peers": peers,
    "large": large,
    "products": lambda full: launch("products", "hbn48", *(["si2000"] if full else ["--quick"])),
    "molecules": lambda full: launch("molecules", *([] if full else ["--quick"]), scalar="real"),
    "plugin": lambda full: alone("plugin", "start", "hbn48", *(["si2000", "crossovers"] if full else ["--quick"])),
    "many-pairs": many_pairs,
    "shares": lambda full: launch("shares", *(["si2000", "hbn48"] if full else ["hbn24"]), petsc="conda"),
    "at-scale": lambda full: launch("at_scale", *(["hbn100"] if full else ["hbn48", "--work", "10"]), petsc="conda"),
    "in-a-host": lambda full: alone("in_a_host", *([] if full else ["--n", "2000", "--nev", "50"]), petsc="conda"),
    "borrowed-memory": lambda full: full and alone("borrowed_memory"),
    "kernel-memory": lambda full: full and alone("kernel_memory"),
    "interior": lambda full: launch("interior", 48 if full else 30),
    "spectrum": spectrum,
    "limits": limits,
    "matrix-free": matrix_free,
    "traffic": traffic,
    "slow-link": lambda full: full and alone("slow_link"),
    "memory": lambda full: full and alone("memory"),
    "crossovers": lambda full: full and launch("crossovers"),
    "paper": lambda full: launch("paper", *([] if full else ["--quick"])),
    "robustness": lambda full: launch("robustness", "--count", 5000 if full else 50),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument(
        "--full", action="store_true", help="every case, in about three hours; the default takes minutes"
    )
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in args.parts or PARTS:
        PARTS[name](args.full)
