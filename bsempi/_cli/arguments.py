"""The command line's grammar."""

from __future__ import annotations

import argparse
import re
import textwrap
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from .._formats.settings import PACKINGS
from .._jobfile import units
from .._jobfile.schema import FILE_KEYS
from .._strategy.options import CHOICES
from .._version import __version__

_EPILOG = (
    "PETSc's options, such as -log_view and -bse_monitor, may follow the command. "
    "Exit codes: 0 converged; 2 bad input; 3 stopped before convergence (results so far are saved); "
    "4 Omega is not positive definite; 1 anything else"
)
_FORMATS = """formats, told from the contents:
  Matrix Market; text tables, CSV and lists of "i j re im"; NumPy .npy and .npz;
  SciPy sparse .npz; HDF5 and NetCDF (FILE:/dataset); MATLAB .mat; PETSc binary;
  Rutherford-Boeing; Fortran unformatted records; raw binary. Each may be in
  gz, bz2, xz, tar or zip.

examples:
  bsempi solve --model hbn:grid=48 --nev 10 --out hbn
  bsempi solve --a A.npy --b B.npy --nev 5 --units hartree --output-units eV
  bsempi solve --a kernel.h5:/A --order fortran --nev 5
  mpiexec -n 4 bsempi solve --abinit si_BSR --nev 20
  bsempi solve --yambo ndb.BS_PAR_Q1 --nev 50 --broadening 0.15eV --out sic
  bsempi solve --yambo bse --nev 4 --out dispersion
"""
PROBLEM_FLAGS = {
    "a": "the Hermitian block A. Without --b the problem is Tamm-Dancoff",
    "b": "the symmetric block B, with --a",
    "omega": "Omega = [[A, B], [conj B, conj A]]",
    "hamiltonian": "H = [[A, B], [-conj B, -conj A]]",
    "bsepack": "A and B in BSEPACK's text format",
    "abinit": "Abinit's BSR file; its BSC file is found",
    "yambo": "Yambo's ndb.BS_PAR_Q1, or its folder for every q; the other files are found",
    "spd": "a real positive definite matrix, for its symplectic eigenvalues",
    "model": "a built-in problem: hbn:grid=48, gauss:n=400 or wiresaw:n=2000",
    "dipoles": "n rows of up to 3 directions (12 with --yambo or --abinit), or that code's file, for the spectrum",
    "energies": "the transition energies, which files of Yambo 5.2 lack",
    "scissor": "for Yambo, in place of its last run's: a shift such as 1.5eV, or stored for the kernel's own energies",
    "units": "the units of the matrix: hartree, rydberg or eV",
    "order": "c or fortran, for files that do not say: by rows or by columns",
    "dtype": "the numbers of a raw binary file: float32, float64, complex64 or complex128",
    "packed": f"the order of a packed triangle: {', '.join(PACKINGS)}",
    "ordering": "the rows of --spd: xxpp (default) or xpxp",
}
SPECTRUM_FLAGS = {
    "broadening": "the half width of a line, such as 0.15eV (default: a 200th of the lowest eigenvalue)",
    "shape": "lorentzian (default) or gaussian",
    "range": "the lowest and the highest energy (default: around the states)",
    "points": "the number of energies on the curve (default 2001)",
    "spin_factor": "the factor for spin in the intensities (default 2)",
    "volume": "the volume of a cell times the number of k-points, for the dielectric function",
    "antiresonant": "true or false: whether the dielectric function has the terms of negative energy",
    "polarizability": "complex frequencies for the tensor over all states, such as 0 0.5i 2+0.1ieV",
}
SOLVER_FLAGS = {
    "nev": "the number of states",
    "above": "find only eigenvalues above this energy; a small value leaves out zero modes",
    "up_to": "find every eigenvalue up to this energy, in place of --nev",
    "tol": "the tolerance of the residual (default 1e-14)",
    "method": ", ".join(CHOICES["method"]),
    "preconditioner": ", ".join(CHOICES["preconditioner"]),
    "max_iterations": "the most iterations (default 200)",
    "block_size": "the states that are iterated on together (default: chosen, and enlarged where needed)",
    "criterion": ", ".join(CHOICES["criterion"]),
    "seed": "the seed of the random start",
}
CHECKPOINT_FLAGS = {
    "checkpoint_every": "save a checkpoint every so many iterations",
    "checkpoint_interval": "save one after so many seconds (default 600)",
    "wall_time": "save one and stop after so many seconds, or HH:MM:SS",
    "progress": "auto (default), live, plain or none",
}
LIBRARY_FLAGS = {
    "cflags": "print the compiler flags for bsempi.h instead",
    "libs": "build the plain library, and print the flags that link it",
    "fortran": "print the path of the Fortran module's source",
}
_SHAPES: dict[str, dict[str, Any]] = {
    "yambo": {"nargs": "+", "metavar": "PATH"},
    "range": {"nargs": 2, "metavar": "E"},
    "polarizability": {"nargs": "+", "metavar": "Z"},
}
_OUR_NAMES = {*SOLVER_FLAGS, "tamm_dancoff"}  # with one dash they are slips, which PETSc would ignore


def split_petsc_options(argv: list[str]) -> tuple[list[str], list[str]]:
    """(Our words, PETSc's). Its options have one dash and an underscore, and may be followed by a value."""
    ours: list[str] = []
    petscs: list[str] = []
    expects_value = False
    for word in argv:
        if is_option := bool(re.fullmatch(r"-(info|[a-zA-Z]\w*_\w+)", word)) and word[1:] not in _OUR_NAMES:
            petscs.append(word)
        elif expects_value and not re.fullmatch(r"-[^\d.].*|[a-z]+(\.\w+)*=.*|[^:]*\.ya?ml", word):
            petscs.append(word)  # neither a flag, an override nor a job
        else:
            ours.append(word)
        expects_value = is_option
    return ours, petscs


def parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bsempi",
        description="Bethe-Salpeter and symplectic eigenvalues, with or without mpiexec.",
        epilog=f"{_FORMATS}\n{textwrap.fill(_EPILOG, 79)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"bsempi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, epilog=_EPILOG, allow_abbrev=False)
        sub.add_argument(
            "--json", action="store_true", help="print one JSON object, and nothing else, on standard output"
        )
        return sub

    solve = command("solve", "solve one problem, from files or built in")
    solve.epilog, solve.formatter_class = (
        f"{_FORMATS}\n{textwrap.fill(_EPILOG, 79)}",
        argparse.RawDescriptionHelpFormatter,
    )
    groups = {
        "problem": PROBLEM_FLAGS,
        "solver": SOLVER_FLAGS,
        "spectrum": SPECTRUM_FLAGS,
        "long runs": CHECKPOINT_FLAGS,
    }
    for title, flags in groups.items():
        group = solve.add_argument_group(title)
        for name, text in flags.items():
            shape = _SHAPES.get(name, {"metavar": "FILE"} if name in FILE_KEYS else {})
            group.add_argument(f"--{name.replace('_', '-')}", help=text, **shape)
    solve.add_argument(
        "--whole-spectrum", action="store_true", help="the spectrum over all states; --nev is then optional"
    )
    solve.add_argument("--output-units", metavar="UNITS", help="also give the energies in these")
    solve.add_argument("--tamm-dancoff", action="store_true", help="solve with B = 0")
    solve.add_argument(
        "--general",
        action="store_true",
        help="the lower blocks of --omega or --hamiltonian are independent: D need not be conj A, nor B symmetric",
    )
    solve.add_argument(
        "--repair",
        action="store_true",
        help="fill in an empty triangle, or average away noise of up to 1%% of the largest entry",
    )
    solve.add_argument("--out", metavar="DIR", help="save the results here")
    solve.add_argument("--write-yambo", metavar="DIR", help="also write DIR/ndb.BS_diago_Q*, for ypp and Yambo")

    run, check = (
        command("run", "run a YAML job"),
        command("check", "validate a job, and show its plan and its memory, without solving"),
    )
    for sub in (run, check):
        sub.add_argument("job", type=Path, metavar="JOB.yaml")
        sub.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="such as solver.nev=20")
    for sub in (solve, run):
        sub.add_argument("--overwrite", action="store_true", help="replace earlier results")
        sub.add_argument("--resume", action="store_true", help="continue from the checkpoint, if there is one")
    check.add_argument("--ranks", type=int, help="the number of ranks to estimate for (default: those running)")

    command("plot", "draw a result, a sweep or a dispersion").add_argument("directory", type=Path)
    verify = command("verify", "check a result against its problem, and that no root is missing")
    verify.add_argument("directory", type=Path)
    verify.add_argument("--tol", type=float, help="default: the job's")
    example = command("example", "list the example jobs, or write one into the current folder with its data")
    example.add_argument("name", nargs="?", metavar="NAME")
    command("info", "show versions, scalar type, MPI, BLAS, the kernel and threads")
    plugin = command("plugin", "build the SLEPc plug-in if need be, and print its path").add_mutually_exclusive_group()
    for name, text in LIBRARY_FLAGS.items():
        plugin.add_argument(f"--{name}", dest="part", action="store_const", const=name, help=text)
    installs = "install the plain library there instead, with its header, Fortran module, bsempi.pc and CMake config"
    plugin.add_argument("--prefix", metavar="DIR", help=installs)

    # argparse stops taking positional arguments at the first flag.
    args, rest = parser.parse_known_args(_with_units_joined(argv))
    if rest and (not hasattr(args, "overrides") or any(word.startswith("-") for word in rest)):
        known = [flag for action in commands.choices[args.command]._actions for flag in action.option_strings]
        parser.error(f"unrecognized arguments: {' '.join(rest)}{_guess(rest, known)}")
    if (
        args.command == "solve"
        and args.nev is None
        and args.up_to is None
        and not (args.whole_spectrum or args.polarizability)
    ):
        solve.error("the following arguments are required: --nev (or --up-to, or --whole-spectrum)")
    if args.command == "solve" and not args.out:
        for name in ("resume", *list(CHECKPOINT_FLAGS)[:2]):
            if getattr(args, name):
                solve.error(f"--{name.replace('_', '-')} needs the folder of the checkpoints, --out DIR")
    if rest:
        args.overrides += rest
    args.words = argv
    return args


def _with_units_joined(argv: list[str]) -> list[str]:
    """The shell makes two words of 0.1 eV."""
    words: list[str] = []
    for word in argv:
        if words and units.is_unit(word) and re.fullmatch(r"(\S+=)?[-+.\d][-+.\deEdDij]*", words[-1]):
            words[-1] += f" {word}"
        else:
            words.append(word)
    return words


def _guess(unknown: list[str], known: list[str]) -> str:
    flags = [
        f"--{word.partition('=')[0].lstrip('-').lower().replace('_', '-')}" for word in unknown if word.startswith("-")
    ]
    close = [
        [name for name in known if name.startswith(flag)] or get_close_matches(flag, known, 1, 0.7) for flag in flags
    ]
    guesses = [names[0] for names in close if names]
    return f". Did you mean {' and '.join(guesses)}?" if guesses else ""
