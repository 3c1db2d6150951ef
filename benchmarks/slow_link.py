"""The model's communication terms, against two nodes whose link has a delay. It needs root and Slurm.

The nodes are network namespaces on this machine, as in tests/cluster.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .tables import row, say, table

SCRIPTS = Path(__file__).resolve().parents[1] / "tests" / "cluster"
DELAYS = (0, 2, 5, 20)  # ms each way


def on_two_nodes():
    import bsempi

    from .common import WORLD, timed
    from .scaling import Network, iteration_marks

    def exchange(size):
        data = np.zeros((2, size), np.uint8)
        swap = lambda: [WORLD.Sendrecv(data[0], 1 - WORLD.rank, recvbuf=data[1]) for _ in range(5)]  # noqa: E731
        return np.median([timed(swap)[0] for _ in range(5)]) / 5

    latency = exchange(8)
    network = Network(latency, 2**18 / max(exchange(2**18) - latency, 1e-6))
    marks = iteration_marks(bsempi.models.hbn(48), max_iterations=16, preconditioner="none")
    seconds, reductions, reduced, messages, exchanged = np.median(np.diff(marks, axis=0)[2:], axis=0)
    modelled = network.reductions(reductions, reduced, 2) + network.exchange(messages, exchanged)
    say(json.dumps([*network, seconds, modelled]))


def measure(delay):
    with tempfile.TemporaryDirectory() as folder:
        network, environment = SCRIPTS / "network.sh", os.environ | {"SLURM_CONF": f"{folder}/slurm.conf"}
        try:
            subprocess.run([network, "up", folder, str(delay)], check=True, timeout=60)
            subprocess.run([SCRIPTS / "slurm.sh", folder], check=True, timeout=120)
            words = (
                network,
                "on",
                folder,
                "head",
                "srun",
                "--mpi=pmi2",
                "-N2",
                sys.executable,
                "-m",
                __spec__.name,
                "rank",
            )
            return json.loads(subprocess.check_output(words, env=environment, stdin=subprocess.DEVNULL, timeout=100))
        finally:
            subprocess.run([network, "down", folder], timeout=60)


def main():
    if os.geteuid() or not all(map(shutil.which, ("slurmd", "ip"))):
        return say("(slow-link is skipped: it needs root, and the packages of .ci/cluster)")
    headings = "Latency (ms)", "Bandwidth (MB/s)", "Iteration (ms)", "Its communication", "The model's", "Ratio"
    table("Two nodes, stored hbn48, 10 states", "Delay (ms)", *headings)
    runs = [measure(delay) for delay in DELAYS]
    arithmetic = runs[0][2] - runs[0][3]
    for delay, (latency, bandwidth, seconds, modelled) in zip(DELAYS, runs, strict=True):
        times = (f"{1e3 * value:.1f}" for value in (seconds, seconds - arithmetic, modelled))
        ratio = f"{(seconds - arithmetic) / modelled:.2f}" if delay else ""
        row(delay, f"{1e3 * latency:.2f}", f"{bandwidth / 1e6:.0f}", *times, ratio)


if __name__ == "__main__":
    on_two_nodes() if sys.argv[1:] else main()
