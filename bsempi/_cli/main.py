"""The entry point: one rank speaks, and all ranks exit with the same code."""

from __future__ import annotations

import io
import json
import os
import sys
import time
import traceback
from argparse import Namespace
from contextlib import ExitStack, redirect_stderr, redirect_stdout

from .._errors import InputError
from .._hosts.compiled import build, install
from .._jobs.runner import EXPECTED, exit_code, failure
from .._jobs.signals import Stopper
from .._parallel import launcher, machine
from .._parallel.communicator import Communicator
from .._parallel.runtime import MPI, start_petsc
from . import arguments, commands, examples


def main(argv: list[str] | None = None) -> int:
    stopper = Stopper()
    argv, petsc_options = arguments.split_petsc_options(sys.argv[1:] if argv is None else argv)
    if solving := bool({"solve", "run"} & set(argv[:1])):
        stopper.listen()
    if argv[:1] in (["plugin"], ["example"]):
        return _without_mpi(arguments.parse(argv))
    world = MPI.COMM_WORLD
    with ExitStack() as silence:
        if world.rank:
            silence.enter_context(redirect_stdout(io.StringIO()))
            silence.enter_context(redirect_stderr(io.StringIO()))
        args = arguments.parse(argv)
    output = sys.stdout
    if isinstance(output, io.TextIOWrapper):
        output.reconfigure(errors="surrogateescape")  # a path that is not in UTF-8 is printed as it is
    if args.json:  # whatever PETSc or a library prints goes to standard error
        output = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)
    try:
        start_petsc(petsc_options)
        comm = Communicator(world)
        if world.rank == 0 and (warning := launcher.separate_jobs(world.size)):
            print(f"bsempi: warning: {warning}", file=sys.stderr, flush=True)
        if solving:
            stopper.listen()
        report, text = getattr(commands, args.command)(args, comm, stopper)
    except EXPECTED as error:
        report, text = failure(str(error), exit_code(error)), None
        if world.rank == 0:
            print(f"bsempi: error: {error}", file=sys.stderr, flush=True)
    except MemoryError as error:
        report, text = failure(f"out of memory ({str(error) or 'no details'}). {machine.memory_advice()}", 1), None
        print(f"bsempi: error: {report['error']}", file=sys.stderr, flush=True)
        if world.size > 1:  # the other ranks may not have it
            time.sleep(0.2)  # lets the launcher forward the message
            world.Abort(1)
    except Exception:
        traceback.print_exc()
        sys.stderr.flush()
        if world.size > 1:  # the other ranks may not have it
            world.Abort(1)
        return 1
    if world.rank == 0 and (args.json or text):
        print(json.dumps(report, indent=2) if args.json else text, file=output, flush=True)
    return int(report["exit_code"])


def _without_mpi(args: Namespace) -> int:
    """These commands start no MPI, which a login node may forbid."""
    try:
        if args.command == "plugin":
            report, text = _plugin(args)
        else:
            report, text = examples.listed() if args.name is None else examples.written(args.name)
    except InputError as error:
        print(f"bsempi: error: {error}", file=sys.stderr)
        if args.json:
            print(json.dumps(failure(str(error), 2)))
        return 2
    print(json.dumps(report | {"exit_code": 0}) if args.json else text)
    return 0


def _plugin(args: Namespace) -> commands.Report:
    part = args.part or ("plugin" if args.prefix is None else "prefix")
    parts = {
        "prefix": lambda: install.install(args.prefix),
        "plugin": build.plugin,
        "cflags": build.compile_flags,
        "libs": build.link_flags,
        "fortran": build.fortran_module,
    }
    answer = str(parts[part]())
    return {part: answer}, answer
