"""Running Quantum ESPRESSO and Yambo themselves, on cubic SiC unless another system is named."""

import os
import re
import shutil
from typing import NamedTuple

import h5py
import numpy as np
import pytest

from tests.support import processes

HARTREE = 27.2113834  # in eV, as Yambo has it
needs_yambo = pytest.mark.skipif(
    not os.environ.get("BSEMPI_TEST_NEEDS_PROGRAMS") and not (shutil.which("yambo") and shutil.which("pw.x")),
    reason="needs Yambo and Quantum ESPRESSO, which .ci/programs installs",
)
_INPUT = """&control calculation='{step}', prefix='x', pseudo_dir='/usr/share/espresso/pseudo', outdir='.' /
&system {cell}, nat={count}, ntyp={kinds}, force_symmorphic=.true., {more} /
&electrons conv_thr=1e-8, diago_full_acc=.true. /
ATOMIC_SPECIES
{species}
ATOMIC_POSITIONS crystal
{atoms}
K_POINTS automatic
{grid}
"""
_PSEUDOPOTENTIALS = {"Si": "Si.pz-vbc.UPF", "C": "C.UPF", "H": "H.pz-vbc.UPF", "As": "As.pz-bhs.UPF"}
_MAGNET = "nspin=2, starting_magnetization(1)=1, occupations='smearing', degauss=0.002"
_SYSTEMS = {  # the cell, the atoms, and the periodic directions
    "crystal": ("ibrav=2, celldm(1)=8.24, ecutwfc=20", ["Si 0 0 0", "C 0.25 0.25 0.25"], "xyz"),
    "sheet": (
        "ibrav=4, celldm(1)=5.8, celldm(3)=3.4, ecutwfc=17",
        ["Si 0.333333333333 0.666666666667 0", "C 0.666666666667 0.333333333333 0"],
        "xy",
    ),
    "wire": ("ibrav=6, celldm(1)=10, celldm(3)=0.45, ecutwfc=10", ["H 0 0 0.17", "H 0 0 -0.17"], "z"),
    "molecule": ("ibrav=8, celldm(1)=10, celldm(2)=1.05, celldm(3)=1.1, ecutwfc=8", ["H 0.07 0 0", "H -0.07 0 0"], ""),
    "magnet": (f"ibrav=1, celldm(1)=9.5, ecutwfc=8, {_MAGNET}", ["As 0 0 0"], "xyz"),
}
SETTINGS = {
    **dict.fromkeys(("optics", "bse", "bsk", "bss", "em1s", "dipoles", "WRbsWF", "WehCpl"), True),
    "Chimod": "HARTREE",
    "BndsRnXs": (1, 12),
    "NGsBlkXs": (2, "Ry"),
    "LongDrXs": (1.0, 0.0, 0.0),
    "BSKmod": "SEX",
    "BSEmod": "coupling",
    "BSSmod": "d",
    "BSENGexx": (10, "Ry"),
    "BSENGBlk": (2, "Ry"),
    "BSEBands": (2, 6),
    "BSEQptR": (1, 1),
    "KfnQP_E": (1.0, 1.0, 1.0),
    "BLongDir": (1.0, 0.0, 0.0),
    "BEnRange": (0.0, 15.0, "eV"),
    "BDmRange": (0.15, 0.15, "eV"),
    "BEnSteps": 301,
}


def succeed(*words, **keywords):
    done = processes.run(list(map(str, words)), **keywords)
    assert done.returncode == 0, done.stdout[-1500:] + done.stderr[-1500:]
    return done


def ground_state(folder, grid, system="", bands=12, kind="crystal"):
    """Returns the folder that holds SAVE."""
    cell, atoms, periodic = _SYSTEMS[kind]
    names = dict.fromkeys(atom.split()[0] for atom in atoms)
    species = "\n".join(f"{name} 1.0 {_PSEUDOPOTENTIALS[name]}" for name in names)
    fixed = {"cell": cell, "count": len(atoms), "kinds": len(names), "species": species, "atoms": "\n".join(atoms)}
    for step, points, more in (("scf", 3, ""), ("nscf", grid, f"nbnd={bands},")):
        sizes = [points if axis in periodic else 1 for axis in "xyz"] + [int(step == "scf" and kind == "crystal")] * 3
        text = _INPUT.format(step=step, more=more + system, grid=" ".join(map(str, sizes)), **fixed)
        (folder / f"{step}.in").write_text(text.replace(" /", "\n/"))
        succeed("pw.x", "-in", f"{step}.in", cwd=folder)
    for program in ("p2y", "yambo"):
        succeed(program, cwd=folder / "x.save")
    return folder / "x.save"


def input_text(settings):
    def lines(name, value):
        if not isinstance(value, tuple):
            return name if value is True else f"{name}= {value!r}".replace("'", '"')
        *numbers, unit = value if isinstance(value[-1], str) else (*value, "")
        return (
            f"{name}= {numbers[0]} {unit}"
            if len(numbers) == 1
            else f"% {name}\n{'|'.join(map(str, numbers))}| {unit}\n%"
        )

    return "".join(f"{lines(name, value)}\n" for name, value in settings.items() if value is not False)


class Outcome(NamedTuple):
    energies: np.ndarray
    epsilon: np.ndarray
    products: int
    seconds: float
    said: list


def start(folder, job, *flags, **changes):
    """Runs Yambo as a user does, who leaves the reports of earlier runs in place."""
    name = job.partition(",")[0]
    (folder / f"{name}.in").write_text(input_text(SETTINGS | changes))
    for old in folder.glob(f"{name}/ndb.BS_diago*"):
        old.unlink()
    succeed("yambo", "-F", f"{name}.in", "-J", job, *flags, cwd=folder)


def results(folder, job, q=1):
    """The positive energies of its last run, and its ε or α."""
    with h5py.File(folder / job / f"ndb.BS_diago_Q{q}") as file:
        energies = np.sort(file["BS_Energies"][:, 0])
    paths = [path for kind in ("eps", "alpha") for path in folder.rglob(f"o-{job}.{kind}_q{q}_*")]
    table = np.loadtxt(max(paths, key=lambda path: path.name))
    return energies[energies > 0], table[:, 2] + 1j * table[:, 1]


def run(folder, job, ranks=1, options="", keep_excitons=False, **changes):
    """Makes the kernel, unless the job has one, and solves it. `options` are PETSc's."""
    (folder / f"{job}.in").write_text(input_text(SETTINGS | changes))
    for old in [*folder.glob(f"[or]-{job}[._]*"), *([] if keep_excitons else folder.glob(f"{job}/ndb.BS_diago*"))]:
        old.unlink()
    launcher = ["mpiexec", "--oversubscribe", "-n", ranks] if ranks > 1 else []
    environment = {"PETSC_OPTIONS": f"-log_view :{job}.log {options}"}
    done = succeed(*launcher, "yambo", "-F", f"{job}.in", "-J", job, cwd=folder, env=environment)
    with h5py.File(next(folder.glob(f"{job}/ndb.BS_diago*"))) as file:
        energies = np.sort(file["BS_Energies"][:, 0])
    table = np.loadtxt(next(folder.glob(f"o-{job}.eps*")))
    log = path.read_text() if (path := folder / f"{job}.log").exists() else ""
    products = sum(map(int, re.findall(r"(?m)^MatMult(?:Transpose|HermTrans\w*)? +(\d+)", log)))
    seconds = sum(map(float, re.findall(r"(?m)^EPSSolve +\d+ +\S+ +(\S+)", log)))
    said = [line for line in done.stderr.splitlines() if line.startswith("bsempi")]
    return Outcome(energies, table[:, 2] + 1j * table[:, 1], products, seconds, said)
