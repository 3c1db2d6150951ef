"""The commands. Each returns its report as data, with the exit code in it, and as text."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._formats.yambo.folders import pattern_for
from .._jobfile import parser
from .._jobs.check import estimates
from .._jobs.progress import Progress
from .._jobs.resuming import Resumption
from .._jobs.runner import EXPECTED, Runner
from .._jobs.signals import Stopper
from .._jobs.verification import verify_stored
from .._output import results
from .._output.folder_lock import FolderTakenError
from .._parallel import launcher
from .._parallel.communicator import Communicator
from .._parallel.environment import versions
from .._parallel.machine import readable_size
from .arguments import PROBLEM_FLAGS, SOLVER_FLAGS, SPECTRUM_FLAGS
from .tables import as_text

Report = tuple[dict[str, Any], str]


def solve(args: Namespace, comm: Communicator, stopper: Stopper) -> Report:
    def given(*names: str) -> dict[str, Any]:
        return {
            name.removeprefix("checkpoint_"): getattr(args, name) for name in names if getattr(args, name) is not None
        }

    args.yambo = args.yambo and pattern_for(args.yambo)
    data = {
        "problem": given(*PROBLEM_FLAGS, "repair", "general"),
        "solver": given(*SOLVER_FLAGS, "tamm_dancoff"),
        "spectrum": given(*SPECTRUM_FLAGS) | {"whole": args.whole_spectrum},
        "output": {
            "directory": args.out,
            "overwrite": args.overwrite,
            "units": args.output_units,
            "yambo": args.write_yambo,
        }
        | given("progress"),
        "checkpoint": given("checkpoint_every", "checkpoint_interval", "wall_time"),
    }
    (written,) = comm.on_root(lambda: parser.as_written(data, Path(), "the command line"))
    cases = comm.on_root(lambda: parser.at_every_q([written]))
    return _run(cases, args, comm, stopper, Resumption.of_solve(args.words, comm.size, written.job))


def run(args: Namespace, comm: Communicator, stopper: Stopper) -> Report:
    overrides = [*args.overrides, *(["output.overwrite=true"] if args.overwrite else [])]
    cases = comm.on_root(lambda: parser.load(args.job, overrides))
    return _run(cases, args, comm, stopper, Resumption(args.words, comm.size, bool(cases[0].job.output.yambo)))


def _run(
    cases: list[parser.Case], args: Namespace, comm: Communicator, stopper: Stopper, resumption: Resumption
) -> Report:
    progress = Progress(cases[0].job.output.progress, comm.rank)
    try:
        summary = Runner(comm, stopper, progress, args.resume, resumption).run(cases)
    except FolderTakenError as error:
        cause = launcher.separate_jobs(comm.size)
        raise InputError(f"{error}. {cause}" if cause else str(error)) from None
    return summary, as_text(summary)


def check(args: Namespace, comm: Communicator, stopper: Stopper) -> Report:
    ranks = comm.size if args.ranks is None else args.ranks
    if ranks < 1:
        raise InputError(f"--ranks must be at least 1, not {ranks}")
    cases = comm.on_root(lambda: estimates(parser.load(args.job, args.overrides), ranks, comm.ranks_on_node))
    lines = [f"{args.job} is valid"]
    for case in cases:
        parts = ", ".join(f"{name.replace('_', ' ')} {readable_size(size)}" for name, size in case["parts"].items())
        lines.append(
            f"{case['name'] or 'problem'}: n = {case['n']}, block size {case['block_size']}; memory per rank "
            f"on {ranks} rank(s) is about {readable_size(case['bytes_per_rank'])} ({parts})"
        )
        lines += [f"  {number}. {step}" for number, step in enumerate(case["plan"], start=1)]
        if case["from_headers"]:
            lines.append("  This plan is made from the headers alone. The run makes it again from the entries.")
    return {"valid": True, "cases": cases, "exit_code": 0}, "\n".join(lines)


def plot(args: Namespace, comm: Communicator, stopper: Stopper) -> Report:
    from .._output.plot import plot_folder  # Matplotlib takes a second to import

    pictures, combined = comm.on_root(lambda: plot_folder(args.directory))
    files, more = list(map(str, pictures)), {"combined": str(combined)} if combined else {}
    return {"files": files, **more, "exit_code": 0}, "\n".join([*files, *more.values()])


def verify(args: Namespace, comm: Communicator, stopper: Stopper) -> Report:
    cases = comm.on_root(lambda: results.listed_cases(args.directory))
    if not cases:
        return _verify_one(comm, args.directory, args.tol)
    reports, texts = [], []
    for name, error in ((case["name"], case.get("error")) for case in cases):
        report, text = _unverified(error) if error else _verify_case(comm, args.directory / name, args.tol)
        reports.append(report | {"name": name})
        texts.append(f"{name}\n{text}")
    passed = all(report["passed"] for report in reports)
    return {"passed": passed, "cases": reports, "exit_code": int(not passed)}, "\n\n".join(texts)


def _unverified(reason: str) -> Report:
    message = f"FAILED: {reason}"
    return {"passed": False, "message": message, "exit_code": 1}, message


def _verify_case(comm: Communicator, location: Path, tol: float | None) -> Report:
    try:
        return _verify_one(comm, location, tol)
    except EXPECTED as error:
        return _unverified(str(error))


def _verify_one(comm: Communicator, location: Path, tol: float | None) -> Report:
    found = verify_stored(comm, location, tol)
    bounds = [bound if bound < float("inf") else None for bound in found.error_bounds.tolist()]
    report = vars(found) | {
        "residuals": found.residuals.tolist(),
        "error_bounds": bounds,
        "exit_code": int(not found.passed),
    }
    rows = (
        f"{j + 1:>4}  {r:>9.1e}  {b:>11.1e}"
        for j, (r, b) in enumerate(zip(found.residuals, found.error_bounds, strict=True))
    )
    return report, "\n".join(
        [f"{'':>4}  {'residual':>9}  error bound", *rows, f"orthogonality {found.orthogonality:.1e}", found.message]
    )


def info(args: Namespace, comm: Communicator, stopper: Stopper) -> Report:
    found = versions(comm)
    shown = found | {"blas": "; ".join(found["blas"]), "threads": f"{found['threads']} for each rank"}
    lines = (f"{name.replace('_', ' '):<14} {value or 'not installed'}" for name, value in shown.items())
    return found | {"exit_code": 0}, "\n".join(lines)
